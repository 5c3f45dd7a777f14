/* The events of a junction that repeats, as the engine's repeats.py has them: their residuals, and
   their unknowns after a step. A batch's events are the stages of its intervals. */

/* Entry i of the rows that begin a batch's events, or if `later` of those that follow them. */
static inline Row at_events(const pmp_repeat *repeat, const Batch *batch, const double *rows,
                            size_t stride, int later, int i)
{
    Row found;
    EACH_LANE(l) {
        const int *links =
            repeat->links + PMP_STAGES * (batch->first + (l < batch->count ? l : batch->count - 1));
        EACH_STAGE(j) LANE(found.at[j], l) = rows[(size_t)(links[j] + later) * stride + i];
    }
    return found;
}

static inline void to_events(const pmp_repeat *repeat, const Batch *batch, Row row, double *rows,
                             size_t stride)
{
    const int *links = repeat->links + PMP_STAGES * batch->first;
    FOR(l, batch->count)
        EACH_STAGE(j) rows[(size_t)links[PMP_STAGES * l + j] * stride] = LANE(row.at[j], l);
}

/* The sum over a batch's events, of which the last may be repeated. */
static inline double over_events(const pmp_repeat *repeat, const Batch *batch, Row row)
{
    const int left = repeat->count - PMP_STAGES * batch->first;
    double sum = 0;
    FOR(l, batch->count)
        EACH_STAGE(j) sum += PMP_STAGES * l + j < left ? LANE(row.at[j], l) : 0;
    return sum;
}

/* Copy x from before a batch's events, and p from after them. */
static inline void load_events(const pmp_repeat *repeat, const Batch *batch, const double *nodes,
                               const Point *to)
{
    const int d = repeat->arc.program.states;
    FOR(a, d) {
        to->w[a] = at_events(repeat, batch, nodes, 2 * (size_t)d, 0, a);
        to->p[a] = at_events(repeat, batch, nodes, 2 * (size_t)d, 1, d + a);
    }
}

/* That of entry i of y: of x after the events, or of p before them. */
static inline Row event_defect(const pmp_repeat *repeat, const Batch *batch, const double *nodes,
                               const Point *at, int i)
{
    const int d = repeat->arc.program.states;
    const Row *from = i < d ? at->w + i : at->p + (i - d);
    const Row *rate = i < d ? at->values + i : at->gradient + (i - d);
    Row found = at_events(repeat, batch, nodes, 2 * (size_t)d, i < d, i);
    EACH_STAGE(j) found.at[j] = (found.at[j] - from->at[j]) - batch->step * rate->at[j];
    return found;
}

/* Find its residuals, and add its part to the norms of its arc, which has these `nodes`. */
static void measure_repeat(const pmp_problem *problem, const pmp_repeat *repeat,
                           const double *nodes, double *trial, pmp_norms *norms)
{
    const pmp_arc *arc = &repeat->arc;
    const pmp_program *g = &arc->program;
    const int d = g->states;
    const double step = arc->steps[0];
    V peak = ZERO;
    FOR(index, arc->batches) {
        Batch batch = batch_of(arc, index);
        Point at = trial_at(arc, trial, index);
        Row cost = find_residuals(g, &at), carried = row_of(0), priced = row_of(0), sizes;
        Row defects[2] = {row_of(0), row_of(0)}, missed = row_of(0);
        FOR(i, 2 * d) {
            const double per_unit = i < d ? 1 / arc->scales[i] : arc->scales[i - d] / problem->cost;
            Row own = event_defect(repeat, &batch, nodes, &at, i);
            if (i < d) {
                add_product(&priced, at.p + i, &own);
                add_product(&carried, at.p + i, at.values + i);
            }
            EACH_STAGE(j) {
                defects[i >= d].at[j] += absolute(own.at[j]) * per_unit;
                peak = larger(peak, absolute(own.at[j]) * per_unit);
            }
        }
        FOR(i, g->rows)
            EACH_STAGE(j) missed.at[j] += absolute(at.miss[i].at[j]) * (1 / g->row_scales[i]);
        EACH_STAGE(j) {
            priced.at[j] = step * (at.value->at[j] - carried.at[j]) - priced.at[j];
            sizes.at[j] = absolute(at.value->at[j]) + absolute(carried.at[j]);
        }
        const double states = over_events(repeat, &batch, defects[0]);
        norms->cost += step * over_events(repeat, &batch, cost);
        norms->violation +=
            states + step * over_events(repeat, &batch, missed) / whole_of(problem, arc);
        const double costates = over_events(repeat, &batch, defects[1]);
        norms->total += states + costates;
        norms->dual += costates;
        norms->action += over_events(repeat, &batch, priced);
        norms->rounding += ROUNDING * step * over_events(repeat, &batch, sizes);
    }
    norms->residual = most(norms->residual, top_of(peak));
}

/* Set the held states to the controls of the first repeat. Each of those has been kept in its set
   on its own, and the states must not run ahead of that. */
static void hold_still(const pmp_arc *arc, double *trial)
{
    const int d = arc->program.states, first = arc->held, m = arc->holds;
    const double *control = NULL;
    FOR(n, m ? arc->links : 0) {
        const pmp_link link = arc->link[n];
        if (!link.repeat)
            control = stage_in(&arc->repeat->arc, trial, (size_t)link.index) + d * ROW;
        FOR(b, m) trial[arc->trial.nodes + (size_t)(n + 1) * 2 * d + first + b] = control[b * ROW];
        /* Idle lanes repeat the last interval. */
        const int end = link.index + 1 < arc->intervals ? link.index + 1 : arc->batches * LANES;
        for (int i = link.index; link.repeat < 0 && i < end; i++) {
            double *stage = stage_in(arc, trial, PMP_STAGES * (size_t)i) + first * ROW;
            FOR(b, m)
                EACH_STAGE(j) stage[b * ROW + j * LANES] = control[b * ROW];
        }
    }
}

/* Finish a trial that has its nodes and its events' own unknowns. */
static void place_events(const pmp_problem *problem, int k, double *trial)
{
    const pmp_arc *arc = problem->arc + k;
    EACH_REPEAT(repeat, arc)
    FOR(index, repeat->arc.batches) {
        Batch batch = batch_of(&repeat->arc, index);
        Point at = trial_at(&repeat->arc, trial, index);
        load_events(repeat, &batch, trial + arc->trial.nodes, &at);
    }
}

static void take_events(const pmp_problem *problem, int k, const double *trial,
                        const double *direction, double length, int restoring, double *next)
{
    EACH_REPEAT(repeat, problem->arc + k)
    {
        const pmp_arc *own = &repeat->arc;
        FOR(index, own->batches) {
            Point at = trial_at(own, trial, index), to = trial_at(own, next, index);
            Point change = direction_at(own, direction, index);
            EACH_STAGE(j) advance(&own->program, &at, &change, j, all(length), restoring, &to);
        }
    }
    hold_still(problem->arc + k, next);
    place_events(problem, k, next);
}

static double left_at_events(const pmp_repeat *repeat, const double *trial, const double *direction,
                             const double *after)
{
    const pmp_arc *arc = &repeat->arc;
    double left = 0;
    FOR(index, arc->batches) {
        Batch batch = batch_of(arc, index);
        Point at = trial_at(arc, trial, index), there = trial_at(arc, after, index);
        Point change = direction_at(arc, direction, index);
        Row own;
        EACH_STAGE(j) own.at[j] = left_after(&arc->program, &at, &change, &there, j);
        left += arc->steps[0] * over_events(repeat, &batch, own);
    }
    return left;
}
