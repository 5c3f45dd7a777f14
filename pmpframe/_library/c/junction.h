/* A junction's conditions (4), as the engine's conditions.py has them. */

/* What a target saves by yielding, as a multiple of its multiplier times its miss. */
#define YIELD_BOUND 8.0

/* An arc's end in a trial or in a direction. `after` is the next arc's first node, or NULL. */
typedef struct {
    double *x, *p, *multipliers, *slacks, *after_x, *after_p;
    int equalities;
} End;

static inline End end_in(const pmp_problem *problem, int k, const double *buffer, int is_trial)
{
    const pmp_arc *arc = problem->arc + k;
    const pmp_places *at = is_trial ? &arc->trial : &arc->direction;
    double *own = (double *)buffer,
           *x = own + at->nodes + (size_t)arc->links * 2 * arc->program.states;
    End end = {x,    x + arc->program.states,         own + at->multipliers, own + at->slacks, NULL,
               NULL, arc->targets - arc->inequalities};
    if (k + 1 < problem->arcs) {
        end.after_x = own + (is_trial ? arc[1].trial.nodes : arc[1].direction.nodes);
        end.after_p = end.after_x + arc[1].program.states;
    }
    return end;
}

/* The junction's output i has these slopes. Its cost is the first. */
static inline const double *junction_slopes(const pmp_arc *arc, const double *trial, int i)
{
    return trial + arc->trial.slopes + (size_t)i * arc->program.states;
}

static pmp_status junction_model(const pmp_problem *problem, int k, double *trial, double *scratch)
{
    const pmp_arc *arc = problem->arc + k;
    const int d = arc->program.states, outputs = arc->junction->outputs;
    End end = end_in(problem, k, trial, 1);
    double *weights = carve(&scratch, (size_t)outputs), *rates = carve(&scratch, (size_t)outputs);
    double *values = trial + arc->trial.values, *slopes = trial + arc->trial.slopes;
    double *bends = trial + arc->trial.bends, time = arc->span;
    weights[0] = 1;
    FOR(i, arc->targets) weights[1 + i] = end.multipliers[i];
    FOR(i, arc->onward) weights[1 + arc->targets + i] = end.after_p[i];
    clear(slopes, (size_t)outputs * d);
    clear(bends, (size_t)d * d);
    const pmp_table inputs[4] = {
        {end.x, 0}, {&time, 0}, {(double *)arc->program.constants, 0}, {weights, 0}};
    double *const results[4] = {values, slopes, bends, rates};
    if (!derivatives(arc->junction, 1, inputs, results, scratch))
        return PMP_LOST;
    FOR(a, arc->anchor ? d : 0) {
        double away = end.x[a] - arc->anchor[a], curvature = arc->anchor_curvatures[a];
        values[0] += curvature * away * away / 2;
        slopes[a] += curvature * away;
        bends[(size_t)a * d + a] += curvature;
    }
    return PMP_DONE;
}

/* Find its residuals, and add its part to the norms. Returns its part of the action. */
static double measure_junction(const pmp_problem *problem, int k, double *trial, pmp_norms *norms)
{
    const pmp_arc *arc = problem->arc + k;
    const int d = arc->program.states, q = arc->targets;
    const double *values = trial + arc->trial.values, *first_p = trial + arc->trial.nodes + d;
    double *transversality = trial + arc->trial.transversality, *miss = trial + arc->trial.miss;
    double *jump = trial + arc->trial.jump, cost = values[0], priced = 0, violation = 0, worst = 0,
           sum = 0;
    End end = end_in(problem, k, trial, 1);
    FOR(a, d) transversality[a] = end.p[a] - junction_slopes(arc, trial, 0)[a];
    FOR(i, q + arc->onward) {
        double weight = i < q ? end.multipliers[i] : end.after_p[i - q], missed;
        FOR(a, d) transversality[a] -= weight * junction_slopes(arc, trial, 1 + i)[a];
        if (i < q) {
            miss[i] = values[1 + i] - arc->target_give[i] * weight;
            cost += arc->target_give[i] * weight * weight / 2;
            if (i >= end.equalities) {
                double slack = end.slacks[i - end.equalities];
                miss[i] += slack;
                cost -= arc->target_delta * log(slack / arc->target_scales[i]);
                worst = most(worst, fabs(slack * weight - arc->target_delta) / problem->cost);
            }
            priced += weight * miss[i];
            missed = fabs(miss[i]) / arc->target_scales[i];
        } else {
            jump[i - q] = end.after_x[i - q] - values[1 + i];
            priced -= weight * jump[i - q];
            missed = fabs(jump[i - q]) / arc[1].scales[i - q];
        }
        violation += missed;
        worst = most(worst, missed);
    }
    FOR(a, d) {
        /* A steep terminal cost magnifies the round-off in x, so its row counts as one for x. */
        double size = problem->cost / arc->scales[a];
        if (a >= arc->given)
            worst = most(worst, fabs(first_p[a]) / size);
        FOR(b, d) size += fabs(trial[arc->trial.bends + (size_t)a * d + b]) * arc->scales[b];
        worst = most(worst, fabs(transversality[a]) / size);
        sum += transversality[a];
    }
    norms->cost += cost;
    norms->violation += violation;
    norms->boundary += worst;
    norms->residual = most(norms->residual, worst);
    norms->finite &= isfinite(sum) != 0;
    return cost + priced;
}

/* How far target i gives way per unit of its multiplier, with its slack eliminated. */
static inline double give_of(const pmp_arc *arc, const End *end, int i)
{
    return arc->target_give[i] +
           (i < end->equalities ? 0 : end->slacks[i - end->equalities] / end->multipliers[i]);
}

/* What the shift, the proximal term and the margin add to the curvature in state a. */
static inline double added_at_end(const pmp_equations *eq, const pmp_arc *arc, int a)
{
    double scaled = eq->terms.shift + (a < arc->given ? 0 : eq->terms.proximal - eq->terms.margin);
    return scaled / eq->problem->arcs * eq->problem->cost / (arc->scales[a] * arc->scales[a]);
}

/* Row a of the junction's regularised Hessian, times a change of x. */
static inline double bent_at_end(const pmp_equations *eq, const pmp_arc *arc, int a,
                                 const double *change)
{
    const int d = arc->program.states;
    double own =
        eq->terms.restoring ? 0 : dot(eq->trial + arc->trial.bends + (size_t)a * d, change, d);
    return own + added_at_end(eq, arc, a) * change[a];
}

/* Complete the direction with the slacks' changes. Returns the junction's curvature along it. */
static double follow_at_end(const pmp_equations *eq, int k, double *direction)
{
    const pmp_arc *arc = eq->problem->arc + k;
    End end = end_in(eq->problem, k, eq->trial, 1), change = end_in(eq->problem, k, direction, 0);
    double curvature = 0;
    FOR(a, arc->program.states) curvature += change.x[a] * bent_at_end(eq, arc, a, change.x);
    FOR(i, arc->targets)
        curvature += give_of(arc, &end, i) * change.multipliers[i] * change.multipliers[i];
    FOR(i, arc->inequalities) {
        double held = end.multipliers[end.equalities + i], slack = end.slacks[i];
        change.slacks[i] = -slack * change.multipliers[end.equalities + i] / held;
        if (!eq->terms.restoring) /* That keeps each slack times its multiplier as it is. */
            change.slacks[i] += arc->target_delta / held - slack;
    }
    return curvature;
}

static void take_at_end(const pmp_problem *problem, int k, const double *trial,
                        const double *direction, double length, double *next)
{
    End end = end_in(problem, k, trial, 1), change = end_in(problem, k, direction, 0);
    End to = end_in(problem, k, next, 1);
    FOR(i, problem->arc[k].targets) {
        to.multipliers[i] = end.multipliers[i] + length * change.multipliers[i];
        if (i >= end.equalities) {
            int own = i - end.equalities;
            to.multipliers[i] = most(to.multipliers[i], BOUNDARY_FRACTION * end.multipliers[i]);
            to.slacks[own] = most(end.slacks[own] + length * change.slacks[own],
                                  BOUNDARY_FRACTION * end.slacks[own]);
        }
    }
}

static double left_at_end(const pmp_problem *problem, int k, const double *trial,
                          const double *direction, const double *after)
{
    const pmp_arc *arc = problem->arc + k;
    End end = end_in(problem, k, trial, 1), change = end_in(problem, k, direction, 0);
    double left = 0;
    FOR(a, arc->program.states) left += fabs(change.x[a] * after[arc->trial.transversality + a]);
    FOR(i, arc->targets) {
        /* A target with no multiplier has one that doubles in a step or two, and is met slowly. */
        left += 2 * YIELD_BOUND * fabs(change.multipliers[i] * after[arc->trial.miss + i]);
        if (i >= end.equalities) {
            /* A multiplier that wanted to turn negative still holds a state that should leave. */
            left -= least(end.multipliers[i] + change.multipliers[i], 0) * arc->target_scales[i];
            left += fabs(change.multipliers[i] * change.slacks[i - end.equalities]);
        }
    }
    return left;
}
