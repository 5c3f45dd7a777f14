/* Dense matrices, with vectors along their rows. Each row is padded to whole vectors. */

typedef struct {
    double *data;
    int lead;
} Matrix;

static inline double *row_in(Matrix matrix, int i) { return matrix.data + (size_t)i * matrix.lead; }

static inline Matrix corner(Matrix matrix, int row, int column)
{
    return (Matrix){row_in(matrix, row) + column, matrix.lead};
}

/* These three work on whole vectors, and so on up to a vector beyond `count`. */
static inline void set_scaled(double *to, double factor, const double *from, int count)
{
    for (int q = 0; q < count; q += LANES) *(V *)(to + q) = factor * *(const V *)(from + q);
}

static inline void add_scaled(double *to, double factor, const double *from, int count)
{
    for (int q = 0; q < count; q += LANES) *(V *)(to + q) += factor * *(const V *)(from + q);
}

static inline double padded_dot(const double *a, const double *b, int count)
{
    V found = ZERO;
    for (int q = 0; q < count; q += LANES) found += *(const V *)(a + q) * *(const V *)(b + q);
    return sum_of(found);
}

static inline double dot(const double *a, const double *b, int count)
{
    double found = 0;
    FOR(i, count) found += a[i] * b[i];
    return found;
}

/* A tile's sums stay in registers: sixteen hold 4 x 3 of them and their factors. */
enum { TILE_ROWS = 4, TILE_VECTORS = 3 };

#if defined(__GNUC__) && !defined(__clang__)
#define UNROLL _Pragma("GCC unroll 4")
#else
#define UNROLL
#endif

UNROLLED void tile(Matrix to, Matrix a, Matrix b, int inner, const int rows, const int vectors)
{
    V sums[TILE_ROWS][TILE_VECTORS];
    UNROLL FOR(i, rows) UNROLL FOR(q, vectors) sums[i][q] = ((V *)row_in(to, i))[q];
    FOR(e, inner) {
        const double *left = row_in(a, e);
        const V *right = (const V *)row_in(b, e);
        UNROLL FOR(i, rows) UNROLL FOR(q, vectors) sums[i][q] += left[i] * right[q];
    }
    UNROLL FOR(i, rows) UNROLL FOR(q, vectors)((V *)row_in(to, i))[q] = sums[i][q];
}

UNROLLED void tiles(Matrix to, Matrix a, Matrix b, int inner, const int rows, int first, int end)
{
    int q = first;
    for (; q + 2 * LANES < end; q += 3 * LANES)
        tile(corner(to, 0, q), a, corner(b, 0, q), inner, rows, 3);
    if (q + LANES < end)
        tile(corner(to, 0, q), a, corner(b, 0, q), inner, rows, 2);
    else if (q < end)
        tile(corner(to, 0, q), a, corner(b, 0, q), inner, rows, 1);
}

/* to += a' b in the rows from `first` to `end`, where a and b have `inner` rows. If it is `upper`,
   what lies under the diagonal may get anything. */
static void product(Matrix to, Matrix a, Matrix b, int inner, int first, int end, int columns,
                    int upper)
{
    for (int i = first; i < end;) {
        int left = upper ? i / LANES * LANES : 0, rows = end - i >= 4 ? 4 : end - i >= 2 ? 2 : 1;
        if (rows == 4)
            tiles(corner(to, i, 0), corner(a, 0, i), b, inner, 4, left, columns);
        else if (rows == 2)
            tiles(corner(to, i, 0), corner(a, 0, i), b, inner, 2, left, columns);
        else
            tiles(corner(to, i, 0), corner(a, 0, i), b, inner, 1, left, columns);
        i += rows;
    }
}

static inline void mirror(Matrix matrix, int first, int end)
{
    for (int i = first; i < end; i++)
        for (int j = first; j < i; j++) row_in(matrix, i)[j] = row_in(matrix, j)[i];
}

/* A pivot under this share of its diagonal entry is round-off, and is given the expected sign. */
#define PIVOT_NOISE 1e-15

/* LDL' with no pivoting, for the unknowns from `first` to `end` of a symmetric matrix, of which the
   upper triangle counts. Their rows become minus the factor's, without its diagonal, and `inverses`
   gets one over the pivots. `before` gets what `update` needs. Returns how many pivots lack the
   expected `sign`. */
static int eliminate(Matrix matrix, int size, int first, int end, double sign, double *inverses,
                     Matrix before)
{
    int unexpected = 0;
    for (int p = first; p < end; p++) {
        double *row = row_in(matrix, p), *kept = row_in(before, p - first);
        double noise = PIVOT_NOISE * fabs(row[p]);
        if (p > first)
            product(matrix, corner(matrix, first, 0), before, p - first, p, p + 1, size, 1);
        double pivot = fabs(row[p]) < noise ? sign * noise : row[p];
        unexpected += !(sign * pivot > 0);
        inverses[p] = 1 / pivot;
        FOR(q, p + 1) row[q] = 0;
        set_scaled(kept, 1, row, size);
        set_scaled(row, -inverses[p], kept, size);
    }
    return unexpected;
}

/* After `eliminate`, leave the Schur complement in the rest. */
static inline void update(Matrix matrix, int size, int first, int end, Matrix before)
{
    product(matrix, corner(matrix, first, 0), before, end - first, end, size, size, 1);
}
