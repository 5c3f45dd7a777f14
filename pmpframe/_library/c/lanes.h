/* Vectors of LANES numbers. C's operators work on them, and on one of them with a number. */

#if LANES == 1
typedef double V;
typedef int Mask;

static inline V pick(Mask test, V yes, V no) { return test ? yes : no; }
static inline V absolute(V a) { return fabs(a); }
#else
typedef double V __attribute__((vector_size(8 * LANES), aligned(8)));
typedef __typeof__((V){0} < (V){0}) Mask;

static inline V pick(Mask test, V yes, V no)
{
    return (V)((test & (Mask)yes) | (~test & (Mask)no));
}
static inline V absolute(V a) { return (V)((Mask)a & ~(Mask)(-(V){0})); }
#endif

#ifdef __GNUC__
#define UNROLLED static inline __attribute__((always_inline))
#else
#define UNROLLED static inline
#endif

#define ZERO ((V){0})
#define LANE(vector, l) (((double *)&(vector))[l])
#define EACH_LANE(l) for (int l = 0; l < LANES; l++)
#define EACH_STAGE(j) for (int j = 0; j < PMP_STAGES; j++)
#define FOR(i, count) for (int i = 0; i < (count); i++)

/* One quantity at all stages of a batch. */
typedef struct {
    V at[PMP_STAGES];
} Row;

enum { ROW = PMP_STAGES * LANES };

/* Stands for zero in a divisor. */
#define TINY 1e-300

static inline V all(double number) { return number - ZERO; }

/* These keep a NaN in their first argument, and drop one in their second. */
static inline V larger(V a, V b) { return pick(b > a, b, a); }
static inline V smaller(V a, V b) { return pick(b < a, b, a); }
static inline double most(double a, double b) { return b > a ? b : a; }
static inline double least(double a, double b) { return b < a ? b : a; }

static inline Mask is_finite(V a) { return a - a == ZERO; }

static inline V root(V a)
{
    EACH_LANE(l) LANE(a, l) = sqrt(LANE(a, l));
    return a;
}

static inline V logarithm(V a)
{
    EACH_LANE(l) LANE(a, l) = log(LANE(a, l));
    return a;
}

static inline double sum_of(V a)
{
    double found = LANE(a, 0);
    for (int l = 1; l < LANES; l++) found += LANE(a, l);
    return found;
}

static inline double top_of(V a)
{
    double found = LANE(a, 0);
    for (int l = 1; l < LANES; l++) found = most(found, LANE(a, l));
    return found;
}

static inline int any(Mask test) { return sum_of(pick(test, all(1), ZERO)) > 0; }

static inline Row row_of(double number) { return (Row){{all(number), all(number), all(number)}}; }

/* weights . row */
static inline V combined(const double *weights, const Row *row)
{
    return weights[0] * row->at[0] + weights[1] * row->at[1] + weights[2] * row->at[2];
}

/* Numbers that are `stride` apart. Lanes from `count` on repeat the last, so that they stay finite
   and change no maximum. */
static inline V gather(const double *from, size_t stride, int count)
{
#if LANES == 4
    if (count == LANES)
        return (V){from[0], from[stride], from[2 * stride], from[3 * stride]};
#endif
    V found = ZERO;
    EACH_LANE(l) LANE(found, l) = from[(size_t)(l < count ? l : count - 1) * stride];
    return found;
}

static inline void scatter(V vector, double *to, size_t stride, int count)
{
    FOR(l, count) to[(size_t)l * stride] = LANE(vector, l);
}

/* Rounded up to whole vectors. */
static inline int padded(int count) { return (count + LANES - 1) / LANES * LANES; }

/* Take so many numbers from a buffer, whose next part then stays aligned. */
static inline size_t reserve(size_t *used, size_t count)
{
    size_t place = *used;
    *used += (count + LANES - 1) / LANES * LANES;
    return place;
}

static inline double *carve(double **free, size_t count)
{
    double *found = *free;
    *free += (count + LANES - 1) / LANES * LANES;
    return found;
}

static inline Row *carve_rows(double **free, int count)
{
    return (Row *)carve(free, (size_t)count * ROW);
}

static inline void clear(void *numbers, size_t count)
{
    memset(numbers, 0, count * sizeof(double));
}

static inline void copy(void *to, const void *from, size_t count)
{
    memcpy(to, from, count * sizeof(double));
}

/* Counts work in operations, and asks now and then whether to stop. */
typedef struct {
    const pmp_problem *problem;
    double work;
} Watch;

static inline int is_interrupted(Watch *watch, double work)
{
    if ((watch->work += work) < 2e7 || !watch->problem->interrupted)
        return 0;
    watch->work = 0;
    return watch->problem->interrupted(watch->problem->context);
}

/* The response of a long chain decays into denormal numbers, on which some processors are a hundred
   times slower. Between these two calls they are zeros. */
#if defined(__GNUC__) && defined(__x86_64__)
static inline unsigned flush_denormals(void)
{
    unsigned before = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(before | 0x8040);
    return before;
}

static inline void restore_denormals(unsigned before) { __builtin_ia32_ldmxcsr(before); }
#else
static inline unsigned flush_denormals(void) { return 0; }
static inline void restore_denormals(unsigned before) { (void)before; }
#endif
