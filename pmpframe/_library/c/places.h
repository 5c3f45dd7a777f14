/* What lies where in the buffers, and how large they are. */

/* A batch of a trial. That of a direction has the changes of the first five. */
typedef struct {
    Row *w, *p, *s, *z, *v;               /* The unknowns; w is (x, u). */
    Row *values, *slopes, *bends, *rates; /* The function's results. */
    Row *gradient, *miss, *value;         /* The Lagrangian's slope in w; c + s - v; H. */
} Point;

/* The barrier's unknowns (u, s, z, v) at a point. */
static inline int inner_width(const pmp_program *g) { return g->controls + 3 * g->rows; }

static inline int unknowns_of(const pmp_program *g) { return 2 * g->states + inner_width(g); }

static inline int rows_of(const pmp_program *g)
{
    return unknowns_of(g) + results_of(g->function) + g->states + g->controls + g->rows + 1;
}

static inline Point unknowns_in(const pmp_program *g, const void *rows)
{
    Point at = {0};
    at.w = (Row *)rows;
    at.s = at.w + g->states + g->controls;
    at.z = at.s + g->rows;
    at.v = at.z + g->rows;
    at.p = at.v + g->rows;
    return at;
}

static inline Point point_in(const pmp_program *g, const void *rows)
{
    Point at = unknowns_in(g, rows);
    at.values = at.p + g->states;
    at.slopes = at.values + g->function->outputs;
    at.bends = at.slopes + slopes_of(g->function);
    at.rates = at.bends + g->function->bends;
    at.gradient = at.rates + g->function->rates;
    at.miss = at.gradient + g->states + g->controls;
    at.value = at.miss + g->rows;
    return at;
}

static inline Point trial_at(const pmp_arc *arc, const double *trial, int batch)
{
    return point_in(&arc->program,
                    trial + arc->trial.batches + (size_t)batch * arc->trial.rows * ROW);
}

static inline Point direction_at(const pmp_arc *arc, const double *direction, int batch)
{
    size_t place = arc->direction.batches + (size_t)batch * arc->direction.rows * ROW;
    return unknowns_in(&arc->program, direction + place);
}

/* A batch's intervals. `live` is the step, but zero in the lanes that only repeat the last. */
typedef struct {
    int first, count;
    V step, live;
} Batch;

static inline Batch batch_of(const pmp_arc *arc, int index)
{
    Batch found;
    found.first = index * LANES;
    found.count = arc->intervals - found.first < LANES ? arc->intervals - found.first : LANES;
    found.live = found.step = gather(arc->steps + found.first, 1, found.count);
    for (int l = found.count; l < LANES; l++) LANE(found.live, l) = 0;
    return found;
}

#define EACH_REPEAT(own, arc)                                                                      \
    for (pmp_repeat *own = (arc)->repeat, *own##_end = own ? own + (arc)->repeats : NULL;          \
         own != own##_end; own++)

/* The link of interval n, which is also the node that begins it. */
static inline size_t link_of(const pmp_arc *arc, int n)
{
    return (size_t)(arc->repeats ? arc->first[n] : n);
}

static inline pmp_link link_at(const pmp_arc *arc, int n)
{
    return arc->repeats ? arc->link[n] : (pmp_link){-1, n};
}

/* The first entries of the `rows` that belong to a batch's links. */
static inline V at_links(const pmp_arc *arc, const Batch *batch, const double *rows, size_t stride)
{
    if (!arc->repeats)
        return gather(rows + (size_t)batch->first * stride, stride, batch->count);
    V found = ZERO;
    EACH_LANE(l)
        LANE(found, l) =
            rows[link_of(arc, batch->first + (l < batch->count ? l : batch->count - 1)) * stride];
    return found;
}

static inline void to_links(const pmp_arc *arc, const Batch *batch, V vector, double *rows,
                            size_t stride)
{
    if (!arc->repeats)
        scatter(vector, rows + (size_t)batch->first * stride, stride, batch->count);
    else
        FOR(l, batch->count) rows[link_of(arc, batch->first + l) * stride] = LANE(vector, l);
}

/* Entry i of y = (x, p) at the batch's first nodes, or if `later` at their second ones. */
static inline V at_nodes(const pmp_arc *arc, const Batch *batch, const double *nodes, int later,
                         int i)
{
    size_t width = 2 * (size_t)arc->program.states;
    return at_links(arc, batch, nodes + later * width + i, width);
}

/* Stage s of an arc, counted through all its intervals. Row i of it is at [i * ROW]. */
static inline double *stage_in(const pmp_arc *arc, const double *trial, size_t s)
{
    size_t n = s / PMP_STAGES, batch = arc->trial.batches + n / LANES * arc->trial.rows * ROW;
    return (double *)trial + batch + s % PMP_STAGES * LANES + n % LANES;
}

/* The round-off of the action, as a share of its terms. */
#define ROUNDING (4 * 2.220446049250313e-16)

static inline double whole_of(const pmp_problem *problem, const pmp_arc *arc)
{
    return arc->span * problem->arcs;
}

/* --- The aim: what a step is to remove. --- */

/* One state's or costate's defects at the stages, and at the node that its equation leads to. */
typedef struct {
    Row stages;
    V node;
} Defects;

enum { DEFECTS = ROW + LANES };

typedef struct {
    Defects *states, *costates;
    Row *miss, *push, *slope; /* z changes by the push if w does not. The slope is that in u. */
} Aim;

typedef struct {
    double *transversality, *unchosen, *miss, *jump, *batches;
} EndAim;

static inline size_t aim_batch_size(const pmp_program *g)
{
    return 2 * (size_t)g->states * DEFECTS + (size_t)(2 * g->rows + g->controls) * ROW;
}

static inline size_t end_aim_size(const pmp_arc *arc)
{
    return (size_t)padded(2 * arc->program.states + arc->targets + arc->onward);
}

static inline size_t aim_size(const pmp_arc *arc)
{
    return end_aim_size(arc) + (size_t)arc->batches * aim_batch_size(&arc->program);
}

static inline EndAim end_aim_in(const pmp_arc *arc, const double *buffer)
{
    double *own = (double *)buffer + arc->aim, *miss = own + 2 * arc->program.states;
    return (EndAim){own, own + arc->program.states, miss, miss + arc->targets,
                    own + end_aim_size(arc)};
}

static inline Aim aim_at(const pmp_arc *arc, const double *aim, int batch)
{
    const pmp_program *g = &arc->program;
    Defects *states = (Defects *)(end_aim_in(arc, aim).batches + (size_t)batch * aim_batch_size(g));
    Row *miss = (Row *)(states + 2 * g->states);
    return (Aim){states, states + g->states, miss, miss + g->rows, miss + 2 * g->rows};
}

/* --- The factors. --- */

/* Row i holds the equation of stage i. */
typedef struct {
    Row row[PMP_STAGES];
} Block;

/* A batch's: each row's stiffness, the curvature in u made positive, and the stages' LU. */
typedef struct {
    Row *stiffness, *curvature;
    Block *blocks;
} Local;

static inline int curvatures_of(const pmp_program *g)
{
    return g->pattern->coupled ? g->controls * g->controls : g->controls;
}

static inline size_t local_size(const pmp_program *g)
{
    return ((size_t)g->rows + curvatures_of(g) + PMP_STAGES * (size_t)g->pattern->blocks) * ROW;
}

/* A link's unknowns are its controls, at all stages of an interval; x; and the carried multipliers.
   All links have room for the same number of controls, and the first of those are `used`. */
typedef struct {
    int controls, used, states, carried;
    int width; /* Of the first two, padded. */
    int size, lead;
} Shape;

static inline Shape shape_of(const pmp_arc *arc, int carried, int switches)
{
    int used = PMP_STAGES * (arc->program.controls + switches), d = arc->program.states;
    int controls = used > arc->most_controls ? used : arc->most_controls,
        size = controls + d + carried;
    return (Shape){controls, used, d, carried, padded(controls + d), size, padded(size)};
}

/* That of a link, from that of the intervals. */
static inline Shape shape_at(const pmp_arc *arc, Shape shape, pmp_link link)
{
    shape.used = link.repeat < 0 ? shape.used : arc->repeat[link.repeat].arc.program.controls;
    return shape;
}

/* `onward` takes the controls and x to the next node. `matrix` has the controls eliminated, and so
   ends in the Hessian of the cost to go. */
typedef struct {
    Matrix onward, matrix;
    double *inverses;
} Interval;

static inline size_t interval_size(Shape shape)
{
    return (size_t)shape.states * shape.width + (size_t)(shape.size + 1) * shape.lead;
}

/* An arc's factors. riccati.h explains those of its ends. */
typedef struct {
    double *carried; /* Their number. */
    Matrix slopes;   /* The junction's rows, each with the next three. */
    double *give, *weights, *slots;
    Matrix start;
    double *start_inverses, *locals, *intervals;
    size_t size;
} Factors;

static inline int most_rows(const pmp_problem *problem, int k)
{
    return problem->arc[k].targets + (k + 1 < problem->arcs ? problem->arc[k + 1].most_carried : 0);
}

/* With no buffer, only the size is of use. */
static Factors factors_in(const pmp_problem *problem, int k, double *buffer)
{
    const pmp_arc *arc = problem->arc + k;
    int d = arc->program.states, lead = padded(d + arc->most_carried);
    size_t rows = (size_t)most_rows(problem, k), used = 0;
    size_t carried = reserve(&used, 1), slopes = reserve(&used, rows * d),
           give = reserve(&used, 3 * rows);
    size_t start = reserve(&used, (size_t)(lead + 1) * lead);
    size_t locals = reserve(&used, (size_t)arc->batches * local_size(&arc->program));
    size_t each = interval_size(shape_of(arc, arc->most_carried, 1));
    size_t intervals = reserve(&used, (size_t)(arc->links + 1) * each);
    Factors found = {0};
    if (buffer) {
        double *own = buffer + arc->factors;
        found = (Factors){
            own + carried,
            {own + slopes, d},
            own + give,
            own + give + rows,
            own + give + 2 * rows,
            {own + start, lead},
            own + start + (size_t)lead * lead,
            own + locals,
            own + intervals,
            0,
        };
    }
    found.size = used;
    return found;
}

static inline Local local_at(const pmp_arc *arc, const Factors *factors, int batch)
{
    const pmp_program *g = &arc->program;
    Row *stiffness = (Row *)(factors->locals + (size_t)batch * local_size(g));
    return (Local){stiffness, stiffness + g->rows,
                   (Block *)(stiffness + g->rows + curvatures_of(g))};
}

/* Events have no blocks. */
static inline size_t events_local_size(const pmp_program *g)
{
    return ((size_t)g->rows + curvatures_of(g)) * ROW;
}

static inline Local events_local(const pmp_arc *arc, double *factors, int batch)
{
    Row *stiffness =
        (Row *)(factors + arc->factors + (size_t)batch * events_local_size(&arc->program));
    return (Local){stiffness, stiffness + arc->program.rows, NULL};
}

/* That of link n. One after the last holds only the last node's Hessian. */
static inline Interval interval_at(const Factors *factors, Shape shape, int n)
{
    double *onward = factors->intervals + (size_t)n * interval_size(shape);
    Matrix matrix = {onward + (size_t)shape.states * shape.width, shape.lead};
    return (Interval){{onward, shape.width}, matrix, row_in(matrix, shape.size)};
}

/* --- What a direction leaves of the linear equations. It lies at the start of the scratch. --- */

/* For each link and then the last node: that of the equations for its unknowns, and after
   `lead` numbers that of the next node. Then come those of the start, and the junction's. */
typedef struct {
    Matrix intervals;
    int lead;
    double *start, *rows, *jump;
    size_t size;
} Remainder;

static inline Remainder remainder_in(const pmp_problem *problem, int k, double *scratch)
{
    const pmp_arc *arc = problem->arc + k;
    int d = arc->program.states, lead = shape_of(arc, arc->most_carried, 0).lead + LANES;
    size_t used = 0, intervals = reserve(&used, (size_t)(arc->links + 1) * (lead + padded(d)));
    size_t start = reserve(&used, (size_t)lead),
           rows = reserve(&used, (size_t)most_rows(problem, k));
    size_t jump = reserve(&used, (size_t)arc->onward);
    if (!scratch)
        return (Remainder){{NULL, 0}, 0, NULL, NULL, NULL, used};
    double *own = scratch + arc->remainder;
    return (Remainder){
        {own + intervals, lead + padded(d)}, lead, own + start, own + rows, own + jump, used};
}

/* The part of the scratch that is free for any routine's own use. */
static inline double *after_remainders(const pmp_problem *problem, double *scratch)
{
    int last = problem->arcs - 1;
    return scratch + problem->arc[last].remainder + remainder_in(problem, last, NULL).size;
}

static inline size_t greater(size_t a, size_t b) { return a > b ? a : b; }

/* Enough for `make_positive` and `invert`. */
static inline size_t barrier_scratch(const pmp_program *g)
{
    return (size_t)(3 * curvatures_of(g) + 4 * g->controls + 3 * g->rows + 1) * ROW;
}

static size_t arc_scratch(const pmp_problem *problem, int k)
{
    const pmp_arc *arc = problem->arc + k;
    const pmp_program *g = &arc->program;
    Shape shape = shape_of(arc, arc->most_carried, 1);
    size_t outputs = (size_t)(1 + arc->targets + arc->onward);
    size_t found = greater(function_scratch(g->function), barrier_scratch(g));
    found = greater(found, function_scratch(arc->junction) + 2 * (outputs + LANES));
    /* Condensing takes the most dense rows. A junction's may be as wide as the next arc. */
    size_t rows = 3 * PMP_STAGES * (size_t)g->states + 2 * (size_t)shape.size + 4;
    found = greater(found, rows * shape.lead + (size_t)(arc->onward + 1) * padded(g->states));
    EACH_REPEAT(repeat, arc)
    {
        const pmp_program *own = &repeat->arc.program;
        found = greater(found, greater(function_scratch(own->function), barrier_scratch(own)));
        found = greater(found, (size_t)(own->states + own->controls) * ROW);
    }
    return greater(found, (size_t)(2 * g->states + 2 * g->controls) * ROW +
                              4 * (size_t)most_rows(problem, k));
}

static pmp_places places_of(const pmp_arc *arc, int is_trial, size_t *used)
{
    const pmp_program *g = &arc->program;
    size_t d = (size_t)g->states, outputs = is_trial ? (size_t)(1 + arc->targets + arc->onward) : 0;
    pmp_places at = {0};
    at.nodes = reserve(used, (size_t)(arc->links + 1) * 2 * d);
    if (!is_trial && arc->repeats) /* The events' controls, by link. */
        at.moves = reserve(used, (size_t)arc->links * shape_of(arc, 0, 0).controls);
    at.multipliers = reserve(used, (size_t)arc->targets);
    at.slacks = reserve(used, (size_t)arc->inequalities);
    if (is_trial) {
        at.cost = reserve(used, 2);
        at.finite = at.cost + 1;
        at.values = reserve(used, outputs);
        at.slopes = reserve(used, outputs * d);
        at.bends = reserve(used, d * d);
        at.transversality = reserve(used, d);
        at.miss = reserve(used, (size_t)arc->targets);
        at.jump = reserve(used, (size_t)arc->onward);
    }
    at.u = g->states;
    at.s = at.u + g->controls;
    at.z = at.s + g->rows;
    at.p = at.z + 2 * g->rows;
    at.results = unknowns_of(g);
    at.gradient = at.results + results_of(g->function);
    at.value = rows_of(g) - 1;
    at.rows = is_trial ? rows_of(g) : unknowns_of(g);
    at.batches = reserve(used, (size_t)arc->batches * at.rows * ROW);
    return at;
}

static void prepare(pmp_problem *problem)
{
    size_t remainders = 0, own = 0;
    problem->trial = problem->factors = problem->aim = problem->direction = 0;
    for (int k = problem->arcs - 1, later = 0; k >= 0; k--) {
        pmp_arc *arc = problem->arc + k;
        arc->batches = (arc->intervals + LANES - 1) / LANES;
        arc->links = arc->intervals;
        arc->most_controls = 0;
        EACH_REPEAT(repeat, arc)
        {
            pmp_arc *events = &repeat->arc;
            events->batches = (events->intervals + LANES - 1) / LANES;
            events->trial = places_of(events, 1, &problem->trial);
            events->direction = places_of(events, 0, &problem->direction);
            events->aim = reserve(&problem->aim, aim_size(events));
            events->factors =
                reserve(&problem->factors, events->batches * events_local_size(&events->program));
            arc->links += repeat->count;
            if (events->program.controls > arc->most_controls)
                arc->most_controls = events->program.controls;
        }
        /* No more rows on the onward states can be independent than there are of those. */
        later = arc->most_carried = arc->targets + (later < arc->onward ? later : arc->onward);
    }
    FOR(k, problem->arcs) {
        pmp_arc *arc = problem->arc + k;
        arc->trial = places_of(arc, 1, &problem->trial);
        arc->direction = places_of(arc, 0, &problem->direction);
        arc->aim = reserve(&problem->aim, aim_size(arc));
        arc->factors = reserve(&problem->factors, factors_in(problem, k, NULL).size);
        arc->remainder = reserve(&remainders, remainder_in(problem, k, NULL).size);
        own = greater(own, arc_scratch(problem, k));
    }
    problem->scratch = remainders + own;
}

static void write_rows(double *batches, int rows, int row, int count, int first, int end,
                       pmp_table table)
{
    for (int n = first; n < end; n += LANES) {
        Row *to = (Row *)batches + (size_t)(n / LANES) * rows + row;
        const double *from = table.data + (size_t)(n - first) * PMP_STAGES * table.stride;
        int lanes = end - n < LANES ? end - n : LANES;
        FOR(i, count)
            EACH_STAGE(j)
                to[i].at[j] = gather(from + j * table.stride + i, PMP_STAGES * table.stride, lanes);
    }
}

static void read_rows(const double *batches, int rows, int row, int count, int intervals,
                      pmp_table table)
{
    FOR(n, intervals) {
        const Row *from = (const Row *)batches + (size_t)(n / LANES) * rows + row;
        double *to = table.data + (size_t)n * PMP_STAGES * table.stride;
        EACH_STAGE(j)
            FOR(i, count) to[j * table.stride + i] = LANE(from[i].at[j], n % LANES);
    }
}
