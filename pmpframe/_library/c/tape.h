/* Run a function's tape on a row of points at a time. */

static inline int slopes_of(const pmp_function *f) { return f->start[f->outputs]; }

static inline int inputs_of(const pmp_function *f)
{
    return f->variables + 1 + f->constants + f->outputs;
}

static inline int results_of(const pmp_function *f)
{
    return f->outputs + slopes_of(f) + f->bends + f->rates;
}

static inline double sign_of(double u) { return u > 0 ? 1 : u < 0 ? -1 : u; }

static inline double locate_in(const double *column, double u)
{
    int first = 0, end = (int)column[0];
    while (first < end) {
        const int middle = first + (end - first) / 2;
        if (column[1 + middle] <= u)
            first = middle + 1;
        else
            end = middle;
    }
    return first;
}

static inline double read_in(const double *column, double u)
{
    return column[(int)least(most(1, u + 1.5), column[0])];
}

#define VECTORS(formula)                                                                           \
    EACH_STAGE(j) {                                                                                \
        V u = first->at[j], v = second->at[j];                                                     \
        (void)v;                                                                                   \
        to->at[j] = formula;                                                                       \
    }                                                                                              \
    break
#define TEST(formula) VECTORS(pick(formula, all(1), ZERO))
#define NUMBERS(formula)                                                                           \
    FOR(i, ROW) {                                                                                  \
        double u = ((const double *)first)[i], v = ((const double *)second)[i];                    \
        (void)v;                                                                                   \
        ((double *)to)[i] = i < points ? formula : 0;                                              \
    }                                                                                              \
    break

/* Only the first `points` numbers of each row are sure to be right. */
static void run(const pmp_function *f, const Row *inputs, Row *results, Row *registers, int points)
{
    for (const pmp_operation *op = f->tape, *end = op + f->operations; op < end; op++) {
        if (op->code <= PMP_CONSTANT) {
            registers[op->to] =
                op->code == PMP_INPUT ? inputs[op->first] : row_of(f->numbers[op->first]);
            continue;
        }
        const Row *first = registers + op->first, *second = registers + op->second;
        Row *to = (op->code == PMP_OUTPUT ? results : registers) + op->to;
        switch (op->code) {
        case PMP_OUTPUT:
            VECTORS(u);
        case PMP_ADD:
            VECTORS(u + v);
        case PMP_SUBTRACT:
            VECTORS(u - v);
        case PMP_MULTIPLY:
            VECTORS(u * v);
        case PMP_DIVIDE:
            VECTORS(u / v);
        case PMP_NEGATIVE:
            VECTORS(-u);
        case PMP_ABSOLUTE:
            VECTORS(absolute(u));
        case PMP_SQRT:
            VECTORS(root(u));
        case PMP_MAXIMUM:
            VECTORS(pick((u > v) | (u != u), u, v));
        case PMP_MINIMUM:
            VECTORS(pick((u < v) | (u != u), u, v));
        case PMP_GATE:
            VECTORS(pick(u != ZERO, v, ZERO));
        case PMP_LESS:
            TEST(u < v);
        case PMP_LESS_EQUAL:
            TEST(u <= v);
        case PMP_EQUAL:
            TEST(u == v);
        case PMP_NOT_EQUAL:
            TEST(u != v);
        case PMP_LOGICAL_AND:
            TEST((u != ZERO) & (v != ZERO));
        case PMP_LOGICAL_OR:
            TEST((u != ZERO) | (v != ZERO));
        case PMP_LOCATE:
            NUMBERS(locate_in(f->store + (size_t)v, u));
        case PMP_READ:
            NUMBERS(read_in(f->store + (size_t)v, u));
        case PMP_POWER:
            NUMBERS(pow(u, v));
        case PMP_ARCTAN2:
            NUMBERS(atan2(u, v));
        case PMP_SIN:
            NUMBERS(sin(u));
        case PMP_COS:
            NUMBERS(cos(u));
        case PMP_TAN:
            NUMBERS(tan(u));
        case PMP_ARCSIN:
            NUMBERS(asin(u));
        case PMP_ARCCOS:
            NUMBERS(acos(u));
        case PMP_ARCTAN:
            NUMBERS(atan(u));
        case PMP_SINH:
            NUMBERS(sinh(u));
        case PMP_COSH:
            NUMBERS(cosh(u));
        case PMP_TANH:
            NUMBERS(tanh(u));
        case PMP_ARCSINH:
            NUMBERS(asinh(u));
        case PMP_ARCCOSH:
            NUMBERS(acosh(u));
        case PMP_ARCTANH:
            NUMBERS(atanh(u));
        case PMP_EXP:
            NUMBERS(exp(u));
        case PMP_EXPM1:
            NUMBERS(expm1(u));
        case PMP_LOG:
            NUMBERS(log(u));
        case PMP_LOG1P:
            NUMBERS(log1p(u));
        case PMP_SIGN:
            NUMBERS(sign_of(u));
        case PMP_FLOOR:
            NUMBERS(floor(u));
        case PMP_CEIL:
            NUMBERS(ceil(u));
        }
    }
}

/* Zero where these rows are all finite, and else NaN. */
static inline V unless_finite(const Row *rows, int count, int j)
{
    V found = ZERO;
    FOR(i, count) found += 0.0 * rows[i].at[j];
    return found;
}

/* Whether some derivative is not finite at a point where the values are. */
static int is_lost(const pmp_function *f, const Row *results)
{
    int lost = 0;
    EACH_STAGE(j) {
        V derivatives = unless_finite(results + f->outputs, results_of(f) - f->outputs, j);
        lost |= any((derivatives != ZERO) & (unless_finite(results, f->outputs, j) == ZERO));
    }
    return lost;
}

/* Rows from the points of a table, from `first` on. Those beyond `points` repeat the last. */
static void load_points(Row *rows, int count, pmp_table table, size_t first, int points)
{
    FOR(n, ROW) {
        const double *from =
            table.data + (first + (size_t)(n < points ? n : points - 1)) * table.stride;
        FOR(i, count) ((double *)(rows + i))[n] = from[i];
    }
}

static inline void store_points(const Row *row, double *to, size_t stride, int points)
{
    FOR(n, points) to[(size_t)n * stride] = ((const double *)row)[n];
}

static size_t function_scratch(const pmp_function *f)
{
    return (size_t)(inputs_of(f) + results_of(f) + f->registers) * ROW;
}

/* Run it on the points from n on, with its inputs and then its registers in the scratch. Returns
   how many they are. */
static int run_points(const pmp_function *f, size_t n, size_t count, const pmp_table tables[4],
                      Row *results, double *scratch)
{
    const int widths[4] = {f->variables, 1, f->constants, f->outputs};
    const int points = count - n < ROW ? (int)(count - n) : ROW;
    Row *inputs = (Row *)scratch, *to = inputs;
    FOR(i, 4) {
        if (!n || tables[i].stride)
            load_points(to, widths[i], tables[i], n, points);
        to += widths[i];
    }
    run(f, inputs, results, to, points);
    return points;
}

static void nonzeros(const pmp_function *f, size_t count, const pmp_table tables[4], double *to,
                     double *scratch)
{
    const size_t width = (size_t)results_of(f);
    Row *results = carve_rows(&scratch, results_of(f));
    for (size_t n = 0; n < count; n += ROW) {
        const int points = run_points(f, n, count, tables, results, scratch);
        FOR(i, results_of(f)) store_points(results + i, to + n * width + i, width, points);
    }
}

static int derivatives(const pmp_function *f, size_t count, const pmp_table tables[4],
                       double *const arrays[4], double *scratch)
{
    const size_t k = (size_t)f->variables, r = (size_t)f->outputs;
    Row *results = carve_rows(&scratch, results_of(f));
    const Row *slopes = results + r, *bends = slopes + slopes_of(f), *rates = bends + f->bends;
    int finite = 1;
    for (size_t n = 0; n < count; n += ROW) {
        const int points = run_points(f, n, count, tables, results, scratch);
        FOR(i, f->outputs) {
            store_points(results + i, arrays[0] + n * r + i, r, points);
            for (int e = f->start[i]; e < f->start[i + 1]; e++)
                store_points(slopes + e, arrays[1] + (n * r + i) * k + f->column[e], r * k, points);
        }
        FOR(e, f->bends) {
            int a = f->bend_row[e], b = f->bend_column[e];
            store_points(bends + e, arrays[2] + (n * k + a) * k + b, k * k, points);
            store_points(bends + e, arrays[2] + (n * k + b) * k + a, k * k, points);
        }
        FOR(e, f->rates) store_points(rates + e, arrays[3] + n * r + f->rate_row[e], r, points);
        Row checks;
        EACH_STAGE(j) checks.at[j] = unless_finite(results, results_of(f), j);
        FOR(i, points) finite &= ((double *)&checks)[i] == 0;
    }
    return finite;
}
