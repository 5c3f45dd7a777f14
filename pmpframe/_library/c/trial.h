/* A trial's residuals and norms. */

static inline void load_times(const pmp_arc *arc, const Batch *batch, Row *to)
{
    EACH_STAGE(j)
        to->at[j] =
            gather(arc->times + PMP_STAGES * (size_t)batch->first + j, PMP_STAGES, batch->count);
}

static pmp_status model(const pmp_problem *problem, const pmp_arc *arc, double *trial,
                        const double *fed, double *scratch)
{
    const pmp_program *g = &arc->program;
    const pmp_function *f = g->function;
    Row *inputs = carve_rows(&scratch, inputs_of(f)), *constants = inputs + f->variables + 1;
    Watch watch = {problem, 0};
    int lost = 0;
    FOR(i, fed ? 0 : f->constants) constants[i] = row_of(g->constants[i]);
    FOR(index, arc->batches) {
        Batch batch = batch_of(arc, index);
        Point at = trial_at(arc, trial, index);
        load_unknowns(g, &at, inputs);
        load_times(arc, &batch, inputs + f->variables);
        if (fed) {
            size_t width = (size_t)f->constants;
            pmp_table own = {(double *)fed + (size_t)batch.first * PMP_STAGES * width, width};
            write_rows((double *)constants, 0, 0, f->constants, 0, batch.count, own);
        }
        run(f, inputs, at.values, (Row *)scratch, ROW);
        lost |= is_lost(f, at.values);
        if (is_interrupted(&watch, 4.0 * ROW * f->operations))
            return PMP_INTERRUPTED;
    }
    return lost ? PMP_LOST : PMP_DONE;
}

/* Those of (2) and (3), for a state or a costate that goes from the node `from` to the
   node `to`. */
static inline Defects defects_of(const double table[][PMP_STAGES], V step, V from, V to,
                                 const Row *stages, const Row *rates)
{
    Defects found;
    EACH_STAGE(i) found.stages.at[i] = (stages->at[i] - from) - step * combined(table[i], rates);
    found.node = (to - from) - step * combined(table[PMP_STAGES], rates);
    return found;
}

static inline Defects state_defects(const pmp_arc *arc, const Batch *batch, const double *trial,
                                    const Point *at, int a)
{
    const double *nodes = trial + arc->trial.nodes;
    V from = at_nodes(arc, batch, nodes, 0, a), to = at_nodes(arc, batch, nodes, 1, a);
    return defects_of(arc->rule->state, batch->step, from, to, at->w + a, at->values + a);
}

static inline Defects costate_defects(const pmp_arc *arc, const Batch *batch, const double *trial,
                                      const Point *at, int a)
{
    const double *nodes = trial + arc->trial.nodes;
    int i = arc->program.states + a;
    V from = at_nodes(arc, batch, nodes, 1, i), to = at_nodes(arc, batch, nodes, 0, i);
    return defects_of(arc->rule->costate, batch->step, from, to, at->p + a, at->gradient + a);
}

/* The scaled sum of their sizes. It also raises the `peak`. */
static inline V size_of(const Defects *defects, double per_unit, V *peak)
{
    V sum = absolute(defects->node), top = sum;
    EACH_STAGE(i) {
        sum += absolute(defects->stages.at[i]);
        top = larger(top, absolute(defects->stages.at[i]));
    }
    *peak = larger(*peak, top * per_unit);
    return sum * per_unit;
}

static inline V price_of(const pmp_arc *arc, V step, int mode)
{
    V fineness = all(mode == PMP_STAGES - 2 ? arc->mesh_price : 0);
    FOR(i, arc->price_power) fineness *= step / arc->span;
    return arc->prices[mode] + fineness;
}

/* The singular-arc penalty of the controls u, per unit of time. Unless it is NULL, `force` gets its
   slope times `weight` added. */
static V vary(const pmp_arc *arc, V step, const Row *u, double weight, Row *force)
{
    const int m = arc->program.controls;
    V cost = ZERO;
    FOR(mode, PMP_STAGES - 1) {
        const double *shape = arc->rule->modes[mode];
        double reading[PMP_STAGES];
        V price = price_of(arc, step, mode);
        EACH_STAGE(j) reading[j] = shape[j] * arc->rule->state[PMP_STAGES][j];
        FOR(a, m) {
            V slope = ZERO;
            FOR(b, m)
                if (arc->variation[a * m + b] != 0)
                    slope += arc->variation[a * m + b] * combined(reading, u + b);
            cost += price * slope * combined(reading, u + a) / 2;
            if (force)
                EACH_STAGE(j) force[a].at[j] += weight * shape[j] * price * slope;
        }
    }
    return cost;
}

static void measure_arc(const pmp_problem *problem, int k, double *trial, pmp_norms *norms)
{
    const pmp_arc *arc = problem->arc + k;
    const pmp_program *g = &arc->program;
    const int d = g->states;
    const double *weights = arc->rule->state[PMP_STAGES], *nodes = trial + arc->trial.nodes;
    V cost = ZERO, states = ZERO, costates = ZERO, rows = ZERO, peak = ZERO;
    V action = ZERO, terms = ZERO, variation = ZERO;
    FOR(index, arc->batches) {
        Batch batch = batch_of(arc, index);
        Point at = trial_at(arc, trial, index);
        Row own = find_residuals(g, &at), carried = row_of(0), running = *at.value,
            missed = row_of(0), sizes;
        V counts = pick(batch.live > ZERO, all(1), ZERO);
        FOR(a, d) {
            Defects of_x = state_defects(arc, &batch, trial, &at, a);
            Defects of_p = costate_defects(arc, &batch, trial, &at, a);
            states += counts * size_of(&of_x, 1 / arc->scales[a], &peak);
            costates += counts * size_of(&of_p, arc->scales[a] / problem->cost, &peak);
            action -= counts * at_nodes(arc, &batch, nodes, 1, d + a) * of_x.node;
            add_product(&carried, at.p + a, at.values + a);
            EACH_STAGE(j) running.at[j] -= at.gradient[a].at[j] * of_x.stages.at[j];
        }
        FOR(i, g->rows)
            EACH_STAGE(j) missed.at[j] += absolute(at.miss[i].at[j]) * (1 / g->row_scales[i]);
        EACH_STAGE(j) {
            running.at[j] -= carried.at[j];
            sizes.at[j] = absolute(at.value->at[j]) + absolute(carried.at[j]);
        }
        cost += batch.live * combined(weights, &own);
        rows += batch.live * combined(weights, &missed);
        action += batch.live * combined(weights, &running);
        terms += batch.live * combined(weights, &sizes);
        if (arc->variation)
            variation += batch.live * vary(arc, batch.step, at.w + d, 0, NULL);
    }
    double at_end = measure_junction(problem, k, trial, norms), largest = 0;
    for (const double *y = nodes; y <= nodes + (size_t)arc->links * 2 * d; y += 2 * d)
        FOR(a, d) largest = most(largest, fabs(y[a] * y[d + a]));
    norms->cost += sum_of(cost);
    norms->violation += sum_of(states) / PMP_STAGES + sum_of(rows) / whole_of(problem, arc);
    norms->total += sum_of(states + costates) / PMP_STAGES;
    norms->dual += sum_of(costates) / PMP_STAGES;
    norms->residual = most(norms->residual, top_of(peak));
    norms->action += at_end + sum_of(action);
    norms->rounding += ROUNDING * (fabs(at_end) + sum_of(terms) + largest);
    norms->variation += sum_of(variation);
    EACH_REPEAT(repeat, arc) measure_repeat(problem, repeat, nodes, trial, norms);
}

static void measure(const pmp_problem *problem, double *trial, pmp_norms *norms)
{
    *norms = (pmp_norms){.finite = 1};
    FOR(k, problem->arcs) {
        pmp_norms own = {.finite = 1};
        measure_arc(problem, k, trial, &own);
        own.finite &= isfinite(own.cost + own.violation + own.total + own.action) != 0;
        trial[problem->arc[k].trial.cost] = own.cost;
        trial[problem->arc[k].trial.finite] = own.finite;
        norms->cost += own.cost;
        norms->violation += own.violation;
        norms->total += own.total;
        norms->dual += own.dual;
        norms->residual = most(norms->residual, own.residual);
        norms->boundary += own.boundary;
        norms->action += own.action;
        norms->rounding += own.rounding;
        norms->variation += own.variation;
        norms->finite &= own.finite;
    }
    if (!norms->finite)
        norms->residual = INFINITY;
}

static size_t edges_scratch(const pmp_function *f)
{
    return function_scratch(f) + 2 * (size_t)f->outputs * ROW;
}

/* An edge's nearness is the share of the way to it per unit of each state. One that the states
   cross as they are is no edge after all, and gets zeros. */
static int edges(const pmp_arc *arc, const double *trial, double *nearness, double *scratch)
{
    const pmp_function *f = arc->edges;
    const int d = arc->program.states, count = slopes_of(f);
    Row *inputs = carve_rows(&scratch, inputs_of(f)),
        *results = carve_rows(&scratch, results_of(f));
    Row *above = carve_rows(&scratch, f->outputs), *below = carve_rows(&scratch, f->outputs);
    int crossed = 0;
    clear(inputs, (size_t)inputs_of(f) * ROW);
    FOR(b, f->variables - d) inputs[d + b] = row_of(arc->edge_controls[b]);
    FOR(i, f->constants) inputs[f->variables + 1 + i] = row_of(arc->program.constants[i]);
    FOR(i, f->outputs) above[i] = below[i] = row_of(1);
    FOR(index, arc->batches) {
        Batch batch = batch_of(arc, index);
        copy(inputs, trial_at(arc, trial, index).w, (size_t)d * ROW);
        load_times(arc, &batch, inputs + f->variables);
        run(f, inputs, results, (Row *)scratch, ROW);
        FOR(i, f->outputs)
            EACH_STAGE(j) {
                above[i].at[j] = pick(results[i].at[j] > ZERO, above[i].at[j], ZERO);
                below[i].at[j] = pick(results[i].at[j] < ZERO, below[i].at[j], ZERO);
                IN_ALL(e, f, i) {
                    V share =
                        f->column[e] < d ? results[f->outputs + e].at[j] / results[i].at[j] : ZERO;
                    ((Row *)nearness)[(size_t)index * count + e].at[j] =
                        pick(is_finite(share), share, ZERO);
                }
            }
    }
    FOR(a, d) inputs[a] = row_of(trial[arc->trial.nodes + a]);
    inputs[f->variables] = row_of(0);
    run(f, inputs, results, (Row *)scratch, 1);
    FOR(i, f->outputs) {
        const double ones[PMP_STAGES] = {1, 1, 1};
        int positive = sum_of(combined(ones, above + i)) == ROW;
        int apart = positive || sum_of(combined(ones, below + i)) == ROW;
        crossed |= !apart || positive != (LANE(results[i].at[0], 0) > 0);
        FOR(index, apart ? 0 : arc->batches)
            IN_ALL(e, f, i) ((Row *)nearness)[(size_t)index * count + e] = row_of(0);
    }
    return crossed;
}

/* A row's share of the curvature in u: near 1 where it holds the control, and near 0 where not. */
static Row leverage_of(const pmp_program *g, const Point *at, const Pointwise *own, int i)
{
    const int d = g->states, *column = g->function->column;
    Row share = row_of(0);
    FOR(b, g->controls) own->slope[b] = row_of(0);
    IN_CONTROLS(e, g, d + 1 + i) own->slope[column[e] - d] = at->slopes[e];
    divide(g, own->factors, own->slope);
    IN_CONTROLS(e, g, d + 1 + i) add_product(&share, at->slopes + e, own->slope + (column[e] - d));
    EACH_STAGE(j) share.at[j] = smaller(2 * own->stiffness[i].at[j] * share.at[j], all(1));
    return share;
}

/* Keeping off a row costs between nothing and s z, by weak duality, so the middle is taken. A row
   with little hold on the control costs less. */
static void bias(const pmp_arc *arc, const double *trial, double *gaps, double *bounds,
                 double *scratch)
{
    const pmp_program *g = &arc->program;
    FOR(index, arc->batches) {
        Batch batch = batch_of(arc, index);
        Point at = trial_at(arc, trial, index);
        double *free = scratch;
        Pointwise own = pointwise(g, &at, &free);
        Row gap, bound;
        EACH_STAGE(j) {
            V pulled = pull_cost(g, &at, j);
            gap.at[j] = logarithms(g, &at, j) - pulled;
            bound.at[j] = 2 * pulled;
        }
        FOR(i, g->rows) {
            Row share =
                i >= g->penalized && g->controlled[i] ? leverage_of(g, &at, &own, i) : row_of(1);
            EACH_STAGE(j) {
                V kept_off = share.at[j] * at.s[i].at[j] * at.z[i].at[j];
                V yielded = g->give[i] * at.z[i].at[j] * at.z[i].at[j];
                gap.at[j] += (yielded - kept_off) / 2;
                bound.at[j] += kept_off + 1.5 * yielded;
            }
        }
        read_rows((double *)&gap, 0, 0, 1, batch.count,
                  (pmp_table){gaps + PMP_STAGES * (size_t)batch.first, 1});
        read_rows((double *)&bound, 0, 0, 1, batch.count,
                  (pmp_table){bounds + PMP_STAGES * (size_t)batch.first, 1});
    }
}

static void rates_in_time(const pmp_arc *arc, const double *trial, double *rates)
{
    const pmp_program *g = &arc->program;
    FOR(index, arc->batches) {
        Batch batch = batch_of(arc, index);
        Point at = trial_at(arc, trial, index);
        Row rate = row_of(0), one = row_of(1);
        FOR(e, g->function->rates)
            add_product(&rate, weight_of(g, &at, g->function->rate_row[e], &one), at.rates + e);
        read_rows((double *)&rate, 0, 0, 1, batch.count,
                  (pmp_table){rates + PMP_STAGES * (size_t)batch.first, 1});
    }
}
