/* What a controller's plan must meet, and the barrier and the elasticity that follow from that.

   A plant may start at rest, so the first plan tells little of the later ones. The tolerance and
   the scales therefore follow each iterate. */

/* The shares of the tolerance that the barrier and Newton's method may leave. */
#define BARRIER_SHARE 0.3
#define NEWTON_SHARE 0.1
/* A constraint's yield moves the control as much as the value, so it has this share of the
   control's tolerance. */
#define YIELD_SHARE 0.3
/* The cost's scale is the largest of any good plan, but at most so many times this plan's, since
   that may have answered a wild measurement. It is at least this share of the one described. */
#define MOST_SEEN 1e6
#define LEAST_COST 1e-8
/* No tolerance is under this share of the cost's scale and its terms, for their round-off. */
#define LEAST_TOLERANCE 1e-13
/* Delta is set to this share of the largest that the tolerance allows, which may then fall. */
#define DELTA_AIM 0.3
/* After so many Newton steps, one that leaves over this share of the error before is slow. */
enum { EASY_STEPS = 3 };
#define SLOW 0.1
/* The barrier then rises to this share of that error, and to this share of the cost at most. */
#define RAISED_SHARE 1e-4
#define MOST_BARRIER 0.01
/* It falls by this factor whenever the error is under so many times itself. */
#define DELTA_FALL 0.01
#define FALLS_UNDER 10.0
/* A constraint gives way rather than have a higher multiplier than this, in scaled units. Noise
   often leaves one just out of reach, and the last of its miss would call for wild controls. But
   none is called infeasible before it has had the second price. */
#define USUAL_PRICE 30.0
#define MOST_PRICE 1e4
#define LEAST_SOFTNESS 1e-12

typedef struct {
    Tally tally;
    double limit;  /* On the value's error. */
    double share;  /* Of a scale, for what must have only half as many digits, as a control. */
    double delta;  /* The largest within that. */
    double volume; /* What the barrier costs for each unit of delta, at most. */
    double yield;  /* What the constraints gain by giving way, over what they may. */
    double price;  /* The largest multiplier, over what it may be. */
} Goal;

/* A state's scale is as it was described, or how far it moves in this trial if that is more. */
static void rescale(pmp_controller *c, const double *trial)
{
    const pmp_arc *arc = c->problem.arc;
    const int d = arc->program.states;
    const double *first = trial + arc->trial.nodes + 2 * d;
    copy(c->scales, c->described.scales, (size_t)d);
    for (const double *x = first; x < first + (size_t)arc->links * 2 * d; x += 2 * d)
        FOR(a, d) c->scales[a] = most(c->scales[a], fabs(x[a] - first[a]));
}

static double price_in(const pmp_problem *problem, const double *trial)
{
    const pmp_arc *arc = problem->arc;
    const pmp_program *g = &arc->program;
    double top = 0;
    FOR(i, g->penalized) {
        V sum = ZERO;
        FOR(index, arc->batches)
            sum += batch_of(arc, index).live *
                   combined(arc->rule->state[PMP_STAGES], trial_at(arc, trial, index).z + i);
        top = most(top, sum_of(sum) * g->row_scales[i]);
    }
    for (const pmp_repeat *repeat = arc->repeat + 1; repeat < arc->repeat + arc->repeats;
         repeat++) {
        const pmp_arc *own = &repeat->arc;
        FOR(i, own->program.penalized) {
            double sum = 0;
            FOR(e, repeat->count) sum += stage_in(own, trial, (size_t)e)[(own->trial.z + i) * ROW];
            top = most(top, own->steps[0] * sum * own->program.row_scales[i]);
        }
    }
    FOR(i, arc->targets) {
        const double multiplier = fabs(trial[arc->trial.multipliers + i]);
        top = most(top, multiplier * arc->target_scales[i]);
    }
    return top / problem->cost;
}

/* It also sets the scales. */
static Goal goal_at(pmp_controller *c, const double *trial)
{
    const pmp_arc *arc = c->problem.arc;
    const double *p = trial + arc->trial.nodes + arc->program.states;
    Goal goal = {tally(arc, trial), 0, 0, 0, 0, 0, 0};
    double variation = 0;
    int rows = arc->program.rows + arc->inequalities;
    EACH_REPEAT(repeat, arc) rows += repeat->arc.program.rows;
    rescale(c, trial);
    /* A cost may have a large constant part, so it counts for no more than the states can move it.
     */
    FOR(a, c->measured) variation += fabs(p[a]) * arc->scales[a];
    variation = most(variation, c->first_cost);
    const double own = least(goal.tally.terms, variation);
    c->problem.cost =
        most(most(own, least(c->seen_cost, MOST_SEEN * own)), LEAST_COST * c->first_cost);
    const double size = least(fabs(goal.tally.value), variation);
    const double limit =
        most(c->atol + c->rtol * size, LEAST_TOLERANCE * (c->problem.cost + goal.tally.terms));
    goal.limit = limit + c->rtol * goal.tally.yielded;
    goal.volume = arc->span * (rows ? rows : 1);
    goal.delta = BARRIER_SHARE * goal.limit / goal.volume;
    goal.share = sqrt(least(most(c->rtol + c->atol / c->problem.cost, 1e-10), 1e-4));
    goal.yield = goal.tally.yielded / (YIELD_SHARE * (limit + goal.share * size));
    goal.price = price_in(&c->problem, trial) / (c->insists ? MOST_PRICE : USUAL_PRICE);
    return goal;
}

/* Whether the constraints give way by too much, and could be firmer. */
static inline int is_too_soft(const pmp_controller *c, const Goal *goal)
{
    return goal->yield > 1 && goal->price < 0.3 && c->softness > LEAST_SOFTNESS;
}

/* Whether they are softer than described for a price that they no longer have. Their yield then
   understates what they gain. */
static inline int is_slack(const pmp_controller *c, const Goal *goal)
{
    return c->softness > 1 && goal->price < 0.1;
}

/* Bring the programs to the controller's delta and softness. */
static void set_barrier(pmp_controller *c)
{
    pmp_arc *arc = c->problem.arc;
    const double ratio = c->delta / arc->program.delta;
    const double softer = c->softness * c->first_cost / c->problem.cost;
    FOR(r, 1 + arc->repeats) {
        const pmp_program *g = &c->parts[r].described;
        double *deltas = c->parts[r].numbers, *give = deltas + g->rows, *pull = give + g->rows;
        FOR(i, g->rows) {
            deltas[i] = ratio * g->deltas[i];
            give[i] = softer * g->give[i];
        }
        FOR(b, g->controls) {
            const int a = arc->held + b, is_held = r == 1 && b < arc->holds;
            const double wider = is_held ? c->scales[a] / c->described.scales[a] : 1;
            pull[b] = ratio * g->pull[b] / (wider * wider);
        }
    }
    FOR(i, arc->targets) c->target_give[i] = softer * c->described.target_give[i];
    arc->target_delta = c->delta * arc->span;
}

/* Choose delta and the softness after a step that has `left` this error. Delta rises only if it
   `may_rise`, which it then no longer may. Returns whether either has changed. */
static int steer(pmp_controller *c, const Goal *goal, double left, int *may_rise)
{
    const double delta = c->delta, softness = c->softness, aim = DELTA_AIM * goal->delta;
    const double raised = least(RAISED_SHARE * left, MOST_BARRIER * c->problem.cost) / goal->volume;
    const int is_low = delta <= 4 * goal->delta;
    if (delta < aim / 2 ||
        (delta > goal->delta && (is_low || left <= FALLS_UNDER * delta * goal->volume)))
        c->delta = most(aim, DELTA_FALL * delta);
    if (*may_rise && c->unfinished >= EASY_STEPS && left > SLOW * c->left &&
        raised > 10 * c->delta) {
        c->delta = raised;
        c->softness = most(c->softness, 1);
        *may_rise = 0;
    }
    if (goal->price > 2)
        c->softness *= least(goal->price, 10);
    else if (is_slack(c, goal) && is_low && left < goal->limit)
        c->softness = most(1, c->softness * goal->price / 0.3);
    else if (is_too_soft(c, goal) && is_low && left < goal->tally.yielded)
        c->softness *= most(most(goal->price, 0.3 / goal->yield), 0.1);
    c->left = left;
    return c->delta != delta || c->softness != softness;
}

/* After a plan that misses a constraint: make them all firmer, unless that has been tried. */
static int insist(pmp_controller *c, const Goal *goal)
{
    if (c->was_infeasible || (c->insists && goal->price >= 0.3) || c->softness < LEAST_SOFTNESS)
        return 0;
    c->insists = 1;
    c->softness /= 10;
    return 1;
}

/* After a plan that did not need them, the softness and the price head back to the usual. */
static void relax(pmp_controller *c, const Goal *goal, int is_infeasible)
{
    c->was_infeasible = is_infeasible;
    c->insists &= !is_infeasible && goal->price * MOST_PRICE > USUAL_PRICE;
    if (c->softness < 1 && goal->yield < 0.03)
        c->softness = least(1, 3 * c->softness);
}
