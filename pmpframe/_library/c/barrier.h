/* The barrier's equations (1) at each point. A row c <= 0 has a slack s, a multiplier z and a yield
   v, with c + s = v, v = give z and s z = delta. Linearised, z changes by a push plus the row's
   stiffness times its change. */

/* A step leaves this share of each multiplier. */
#define BOUNDARY_FRACTION 0.005
/* In a restoring step, using up a slack is as far as the root of this many scales. */
#define SLACK_WEIGHT 0.03
/* A slack times its multiplier may be this many times delta in a solution. */
#define LAGGING 10.0
/* The least eigenvalue of a matrix with a unit diagonal: just above round-off. */
#define LEAST_EIGENVALUE 2e-15

/* The slopes of output i in x, in u, and in both. */
#define IN_STATES(e, g, i) for (int e = (g)->function->start[i]; e < (g)->pattern->split[i]; e++)
#define IN_CONTROLS(e, g, i)                                                                       \
    for (int e = (g)->pattern->split[i]; e < (g)->function->start[(i) + 1]; e++)
#define IN_ALL(e, f, i) for (int e = (f)->start[i]; e < (f)->start[(i) + 1]; e++)

static inline void add_product(Row *to, const Row *a, const Row *b)
{
    EACH_STAGE(j) to->at[j] += a->at[j] * b->at[j];
}

/* The change of output i along a change of w. */
static inline Row along(const pmp_function *f, const Row *slopes, int i, const Row *change)
{
    Row found = row_of(0);
    IN_ALL(e, f, i) add_product(&found, slopes + e, change + f->column[e]);
    return found;
}

/* The function's inputs but the time and the constants. Its weights are (p, 1, z). */
static inline void load_unknowns(const pmp_program *g, const Point *at, Row *inputs)
{
    Row *weights = inputs + g->function->variables + 1 + g->function->constants;
    FOR(i, g->function->variables) inputs[i] = at->w[i];
    FOR(a, g->states) weights[a] = at->p[a];
    weights[g->states] = row_of(1);
    FOR(i, g->rows) weights[g->states + 1 + i] = at->z[i];
}

static inline const Row *weight_of(const pmp_program *g, const Point *at, int output,
                                   const Row *one)
{
    return output < g->states    ? at->p + output
           : output == g->states ? one
                                 : at->z + (output - g->states - 1);
}

static inline V pull_cost(const pmp_program *g, const Point *at, int j)
{
    V cost = ZERO;
    FOR(b, g->controls) {
        V offset = at->w[g->states + b].at[j] - g->centre[b];
        cost += offset * offset * (g->pull[b] / 2);
    }
    return cost;
}

/* The sum of delta log(s / scale). Rows with equal deltas share a logarithm, as long as their
   product stays in range. */
static V logarithms(const pmp_program *g, const Point *at, int j)
{
    V sum = ZERO, product = all(1);
    FOR(i, g->rows) {
        V share = at->s[i].at[j] / g->row_scales[i];
        Mask above = share > all(1e-30), below = share < all(1e30);
        if (any((above & below) == 0))
            sum += g->deltas[i] * logarithm(share);
        else
            product *= share;
        if (i % 8 == 7 || i + 1 == g->rows || g->deltas[i + 1] != g->deltas[i]) {
            sum += g->deltas[i] * logarithm(product);
            product = all(1);
        }
    }
    return sum;
}

/* What the pull, the barrier and the yields add to the cost. */
static inline V barrier_cost(const pmp_program *g, const Point *at, int j)
{
    V cost = pull_cost(g, at, j) - logarithms(g, at, j);
    FOR(i, g->penalized)
        if (g->give[i] > 0)
            cost += at->v[i].at[j] * at->v[i].at[j] * (0.5 / g->give[i]);
    return cost;
}

/* From the function's results, find a point's gradient, miss and value. Returns its cost. */
static Row find_residuals(const pmp_program *g, const Point *at)
{
    const pmp_function *f = g->function;
    const int d = g->states;
    Row cost, one = row_of(1);
    FOR(a, d) at->gradient[a] = row_of(0);
    FOR(b, g->controls)
        EACH_STAGE(j) at->gradient[d + b].at[j] = g->pull[b] * (at->w[d + b].at[j] - g->centre[b]);
    FOR(i, f->outputs)
        IN_ALL(e, f, i)
            add_product(at->gradient + f->column[e], weight_of(g, at, i, &one), at->slopes + e);
    EACH_STAGE(j) {
        V value = cost.at[j] = at->values[d].at[j] + barrier_cost(g, at, j);
        FOR(a, d) value += at->p[a].at[j] * at->values[a].at[j];
        FOR(i, g->rows) {
            at->miss[i].at[j] = at->values[d + 1 + i].at[j] + at->s[i].at[j] - at->v[i].at[j];
            value += at->z[i].at[j] * at->miss[i].at[j];
        }
        at->value->at[j] = value;
    }
    return cost;
}

/* `held` is the shift, in units of cost per time. */
static void stiffen(const pmp_program *g, const Point *at, double held, int restoring,
                    Row *stiffness, Row *push)
{
    FOR(i, g->rows)
        EACH_STAGE(j) {
            V s = at->s[i].at[j], z = at->z[i].at[j], miss = at->miss[i].at[j], own;
            if (restoring) { /* A slack's change counts in proportion to itself. */
                own = 1 / (g->give[i] + s * s * (1 / (SLACK_WEIGHT * held)));
                push[i].at[j] = own * miss;
            } else {
                own = z / (s + g->give[i] * z);
                push[i].at[j] = own * (miss + g->deltas[i] / z + at->v[i].at[j]) - z;
            }
            stiffness[i].at[j] = own;
        }
}

/* The place of an entry of the curvature in u, which is only a diagonal unless it is coupled. */
static inline int entry(const pmp_program *g, int a, int b)
{
    return g->pattern->coupled ? a * g->controls + b : a;
}

/* Jacobi's method, on m x m numbers. The rows of `axes` become the eigenvectors. */
static void diagonalize(double *a, double *axes, int m)
{
    FOR(i, m * m) axes[i] = i % (m + 1) == 0;
    for (int sweep = 0, turned = 1; turned && sweep < 40; sweep++) { /* Only NaN gets that far. */
        turned = 0;
        FOR(p, m)
            FOR(q, p) {
                double off = a[p * m + q];
                if (fabs(off) <= 1e-17 * (fabs(a[p * m + p]) + fabs(a[q * m + q])))
                    continue;
                double ratio = (a[q * m + q] - a[p * m + p]) / (2 * off);
                double tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
                FOR(i, m) {
                    double u = axes[p * m + i], v = axes[q * m + i];
                    axes[p * m + i] = cosine * u - sine * v;
                    axes[q * m + i] = sine * u + cosine * v;
                    if (i != p && i != q) {
                        u = a[p * m + i], v = a[q * m + i];
                        a[p * m + i] = a[i * m + p] = cosine * u - sine * v;
                        a[q * m + i] = a[i * m + q] = sine * u + cosine * v;
                    }
                }
                a[p * m + p] -= tangent * off;
                a[q * m + q] += tangent * off;
                a[p * m + q] = a[q * m + p] = 0;
                turned = 1;
            }
    }
}

/* Replace the eigenvalues of one lane's matrix by their sizes. */
static void reflect(Row *unit, int m, int j, int l, double *scratch)
{
    double *a = scratch, *axes = a + m * m;
    FOR(i, m * m) a[i] = LANE(unit[i].at[j], l);
    diagonalize(a, axes, m);
    FOR(p, m)
        FOR(q, m) {
            double sum = 0;
            FOR(i, m)
                sum +=
                    most(fabs(a[i * m + i]), LEAST_EIGENVALUE) * axes[i * m + p] * axes[i * m + q];
            LANE(unit[p * m + q].at[j], l) = sum;
        }
}

/* LDL' in the lower triangle of stage j, with one over the pivots on the diagonal. Returns the
   least of those. */
static V factor_in_lanes(Row *a, int m, int j)
{
    V lowest = all(1);
    FOR(p, m) {
        V inverse = a[p * m + p].at[j] = 1 / a[p * m + p].at[j];
        lowest = smaller(lowest, inverse);
        for (int i = m - 1; i > p; i--) {
            V factor = a[i * m + p].at[j] * inverse;
            for (int q = p + 1; q <= i; q++) a[i * m + q].at[j] -= factor * a[q * m + p].at[j];
            a[i * m + p].at[j] = factor;
        }
    }
    return lowest;
}

/* Give the curvature positive eigenvalues, and a diagonal of at least `sizes`. Stiff rows grade it
   over many decades, so it is first scaled to a unit diagonal. */
static void make_positive(int m, Row *curvature, const Row *sizes, double *scratch)
{
    Row *roots = carve_rows(&scratch, m), *factors = carve_rows(&scratch, m * m);
    EACH_STAGE(j) {
        V linked = ZERO;
        FOR(a, m) roots[a].at[j] = root(sizes[a].at[j]);
        FOR(a, m)
            FOR(b, a) {
                V unit = curvature[a * m + b].at[j] / (roots[a].at[j] * roots[b].at[j]);
                curvature[a * m + b].at[j] = curvature[b * m + a].at[j] = unit;
                linked += absolute(unit);
            }
        FOR(a, m) {
            V own = curvature[a * m + a].at[j] / sizes[a].at[j];
            own = own - absolute(own) + (1 + LEAST_EIGENVALUE);
            curvature[a * m + a].at[j] = pick(linked == ZERO, all(1), own);
        }
        FOR(i, m * m) factors[i].at[j] = curvature[i].at[j];
        V lowest = factor_in_lanes(factors, m, j);
        EACH_LANE(l)
            if (LANE(lowest, l) <= 0)
                reflect(curvature, m, j, l, scratch);
        FOR(a, m)
            FOR(b, m) curvature[a * m + b].at[j] *= roots[a].at[j] * roots[b].at[j];
    }
}

/* The curvature in u, made positive. `slope` is the Lagrangian's, without the rows' pushes. */
static void find_curvature(const pmp_program *g, const Point *at, double held, int restoring,
                           const Row *stiffness, const Row *push, const Row *slope, Row *curvature,
                           double *scratch)
{
    const pmp_function *f = g->function;
    const int d = g->states, m = g->controls;
    Row *sizes = carve_rows(&scratch, m);
    FOR(i, curvatures_of(g)) curvature[i] = row_of(0);
    FOR(b, m)
        curvature[entry(g, b, b)] =
            row_of(held / (g->sizes[b] * g->sizes[b]) + (restoring ? 0 : g->pull[b]));
    FOR(e, restoring ? 0 : f->bends)
        if (f->bend_row[e] >= d)
            EACH_STAGE(j)
                curvature[entry(g, f->bend_column[e] - d, f->bend_row[e] - d)].at[j] +=
                    at->bends[e].at[j];
    FOR(e, restoring && g->conic ? f->bends : 0)
        if (f->bend_row[e] >= d && f->bend_row[e] == f->bend_column[e])
            EACH_STAGE(j)
                curvature[entry(g, f->bend_row[e] - d, f->bend_row[e] - d)].at[j] +=
                    larger(at->bends[e].at[j], ZERO);
    FOR(i, g->rows)
        IN_CONTROLS(e, g, d + 1 + i) {
            for (int other = g->pattern->split[d + 1 + i]; other <= e; other++) {
                Row *to = curvature + entry(g, f->column[e] - d, f->column[other] - d);
                EACH_STAGE(j)
                    to->at[j] += stiffness[i].at[j] * at->slopes[e].at[j] * at->slopes[other].at[j];
            }
        }
    /* Far from its minimum a curved cost may be flat, so the control then moves about one scale.
       The misses are left out, since a correction changes them. */
    const int is_floored = g->curved && !restoring;
    FOR(b, m) sizes[b] = is_floored ? slope[b] : row_of(0);
    FOR(i, is_floored ? g->rows : 0)
        IN_CONTROLS(e, g, d + 1 + i)
            EACH_STAGE(j)
                sizes[f->column[e] - d].at[j] +=
                    (push[i].at[j] - stiffness[i].at[j] * at->miss[i].at[j]) * at->slopes[e].at[j];
    FOR(b, m)
        EACH_STAGE(j) {
            V reach = larger(0.5 * absolute(at->w[d + b].at[j] - g->centre[b]), all(g->sizes[b]));
            V floor = absolute(sizes[b].at[j]) / reach + TINY;
            sizes[b].at[j] = larger(absolute(curvature[entry(g, b, b)].at[j]), floor);
        }
    if (g->pattern->coupled)
        make_positive(m, curvature, sizes, scratch);
    else
        FOR(b, m) curvature[b] = sizes[b];
}

/* Factor that curvature in place, for `divide`. */
static void invert(const pmp_program *g, Row *curvature)
{
    EACH_STAGE(j) {
        if (g->pattern->coupled)
            factor_in_lanes(curvature, g->controls, j);
        else
            FOR(b, g->controls) curvature[b].at[j] = 1 / curvature[b].at[j];
    }
}

static void divide(const pmp_program *g, const Row *factors, Row *x)
{
    const int m = g->controls, linked = g->pattern->coupled ? m : 0;
    EACH_STAGE(j) {
        FOR(a, linked)
            FOR(b, a) x[a].at[j] -= factors[a * m + b].at[j] * x[b].at[j];
        FOR(a, m) x[a].at[j] *= factors[entry(g, a, a)].at[j];
        for (int a = linked - 1; a > 0; a--)
            FOR(b, a) x[b].at[j] -= factors[a * m + b].at[j] * x[a].at[j];
    }
}

/* The changes of s, z and v that go with that of w. */
static void follow(const pmp_program *g, const Point *at, const Row *stiffness, const Row *push,
                   const Row *miss, int restoring, const Point *change)
{
    FOR(i, g->rows) {
        Row moved = along(g->function, at->slopes, g->states + 1 + i, change->w);
        EACH_STAGE(j) {
            V dz = push[i].at[j] + stiffness[i].at[j] * moved.at[j];
            V dv =
                restoring ? g->give[i] * dz : g->give[i] * (at->z[i].at[j] + dz) - at->v[i].at[j];
            change->z[i].at[j] = dz;
            change->v[i].at[j] = dv;
            change->s[i].at[j] = dv - (miss[i].at[j] + moved.at[j]);
        }
    }
}

/* u, s, z and v of stage j, this share of the way. Each point keeps within its own bounds. */
static void advance(const pmp_program *g, const Point *at, const Point *change, int j, V length,
                    int restoring, const Point *to)
{
    V closing = all(-TINY);
    FOR(i, g->rows)
        if (g->stops[i])
            closing = smaller(closing, change->s[i].at[j] / ((1 - g->kept[i]) * at->s[i].at[j]));
    V own = pick(closing < all(-TINY), smaller(length, -1 / closing), length);
    for (int b = g->states; b < g->states + g->controls; b++)
        to->w[b].at[j] = at->w[b].at[j] + own * change->w[b].at[j];
    FOR(i, g->rows) {
        V each = g->controlled[i] ? own : length; /* A row on the state alone moves as that does. */
        V s = at->s[i].at[j], z = at->z[i].at[j];
        V slack = larger(s + each * change->s[i].at[j], g->kept[i] * s);
        /* A restoring step's multipliers are not the problem's. */
        to->z[i].at[j] = restoring ? z * s / slack
                                   : larger(z + length * change->z[i].at[j], BOUNDARY_FRACTION * z);
        to->s[i].at[j] = slack;
        to->v[i].at[j] = at->v[i].at[j] + each * change->v[i].at[j];
    }
}

/* What a whole step may leave in H at stage j, from the residuals `after` it. */
static V left_after(const pmp_program *g, const Point *at, const Point *change, const Point *after,
                    int j)
{
    V left = ZERO;
    for (int b = g->states; b < g->states + g->controls; b++)
        left += absolute(change->w[b].at[j] * after->gradient[b].at[j]);
    FOR(i, g->rows) {
        V dz = change->z[i].at[j];
        left += absolute(dz) * (absolute(change->s[i].at[j]) + absolute(after->miss[i].at[j]));
        if (g->penalized) /* One that is left over from a neighbour may lag behind. */
            left += larger(after->s[i].at[j] * after->z[i].at[j] - LAGGING * g->deltas[i], ZERO);
        /* A multiplier that wanted to turn negative still holds a control that should leave. */
        left -= smaller(at->z[i].at[j] + dz, ZERO) * g->row_scales[i];
    }
    return left;
}

/* The equations for u alone, with no shift: the rows' terms, the force on u, and its factors. */
typedef struct {
    Row *stiffness, *push, *slope, *factors;
} Pointwise;

static Pointwise pointwise(const pmp_program *g, const Point *at, double **scratch)
{
    Pointwise own;
    own.stiffness = carve_rows(scratch, g->rows);
    own.push = carve_rows(scratch, g->rows);
    own.slope = carve_rows(scratch, g->controls);
    own.factors = carve_rows(scratch, curvatures_of(g));
    stiffen(g, at, 0, 0, own.stiffness, own.push);
    FOR(b, g->controls) own.slope[b] = at->gradient[g->states + b];
    find_curvature(g, at, 0, 0, own.stiffness, own.push, own.slope, own.factors, *scratch);
    FOR(i, g->rows)
        IN_CONTROLS(e, g, g->states + 1 + i)
            add_product(own.slope + (g->function->column[e] - g->states), own.push + i,
                        at->slopes + e);
    invert(g, own.factors);
    return own;
}
