/* A controller's step: shift the plan, take Newton's steps from the measured state, and judge. */

#include <stdlib.h>
#include <stdio.h>
static inline double P(const char *name, double usual) { const char *s = getenv(name); return s ? atof(s) : usual; }

/* The shares of the tolerance that the barrier and Newton's method may each leave. */
#define BARRIER_SHARE 0.3
#define NEWTON_SHARE 0.1
/* No tolerance is under this share of the cost's scale and its terms, for their round-off. */
#define LEAST_TOLERANCE 1e-13
/* The first shift, how much it grows until the equations are convex, and the last. */
#define FIRST_SHIFT 1e-4
#define SHIFT_GROWTH 8.0
#define LAST_SHIFT 1e8
/* A step is halved so often at most. The loop is lost after so many steps far from a solution. */
enum { MAX_HALVINGS = 12, MAX_ADRIFT = 60 };

static inline pmp_arc *part_at(pmp_arc *arc, int r) { return r ? &arc->repeat[r - 1].arc : arc; }

static inline double *taken(double *workspace, size_t *used, size_t count, const double *first)
{
    const size_t place = reserve(used, count);
    if (workspace && first)
        copy(workspace + place, first, count);
    return workspace ? workspace + place : NULL;
}

static size_t open_controller(pmp_controller *c, double *workspace)
{
    pmp_problem *problem = &c->problem;
    pmp_arc *arc = problem->arc;
    size_t used = 0;
    prepare(problem);
    c->plan_size = events_place(arc, arc->repeats);
    c->trial = taken(workspace, &used, problem->trial, NULL);
    c->next = taken(workspace, &used, problem->trial, NULL);
    c->factors = taken(workspace, &used, problem->factors, NULL);
    c->aim = taken(workspace, &used, problem->aim, NULL);
    c->direction = taken(workspace, &used, problem->direction, NULL);
    c->scratch = taken(workspace, &used, greater(problem->scratch, function_scratch(&c->derive)), NULL);
    c->plan = taken(workspace, &used, c->plan_size, c->first_plan);
    c->good = taken(workspace, &used, c->plan_size, c->first_plan);
    c->store = taken(workspace, &used, (size_t)c->stored, c->first_store);
    c->easing = taken(workspace, &used, 2 * (size_t)arc->program.rows, NULL);
    double *times = taken(workspace, &used, PMP_STAGES * (size_t)arc->intervals, arc->times);
    double *start = taken(workspace, &used, (size_t)arc->given, arc->start);
    double *give = taken(workspace, &used, (size_t)arc->targets, NULL);
    FOR(r, 1 + arc->repeats) {
        pmp_program *g = &part_at(arc, r)->program;
        double *rows = taken(workspace, &used, 2 * (size_t)g->rows, NULL);
        if (workspace) {
            c->originals[r] = (pmp_original){*g->function, g->deltas, g->give};
            c->originals[r].function.store = g->constants = c->store;
            g->function = &c->originals[r].function;
            g->deltas = rows;
            g->give = rows + g->rows;
        }
    }
    if (!workspace)
        return used;
    c->junction = *arc->junction;
    c->junction.store = c->derive.store = c->store;
    c->first_times = arc->times;
    c->first_target_give = arc->target_give;
    c->first_cost = problem->cost;
    c->first_delta = arc->program.delta;
    arc->junction = &c->junction;
    arc->times = times;
    arc->start = start;
    arc->target_give = give;
    c->plan_time = c->good_time = c->first_time;
    c->delta = c->shift = c->value = c->mesh_error = c->miss = 0;
    c->is_eased = c->adrift = c->steps = c->missed = 0;
    return used;
}

static int are_usable(const pmp_controller *c, const double *parameters)
{
    int usable = 1;
    FOR(i, c->parameters) {
        const double own = parameters[i];
        usable &= isfinite(own) && c->ranges[2 * i] <= own && own <= c->ranges[2 * i + 1];
        usable &= !c->rises[i] || own >= parameters[i - 1];
    }
    return usable;
}

/* A stage on its interval's end is read this share of the interval before it, and a few rounding
   errors of the clock. Data that jump there then count on their own side. */
#define JUST_BEFORE 1e-8

static void set_data(pmp_controller *c, const double *x, double t)
{
    pmp_arc *arc = c->problem.arc;
    const pmp_table inputs[4] = {{c->store, 0}, {c->store, 0}, {c->store, 0}, {c->store, 0}};
    c->store[c->clock] = t;
    copy((double *)arc->start, x, (size_t)c->measured);
    if (c->start >= 0)
        copy(c->store + c->start, x, (size_t)c->measured);
    if (c->derive.outputs) /* It reads only its constants, so any numbers serve for the rest. */
        nonzeros(&c->derive, 1, inputs, c->store + c->stored - c->derive.outputs, c->scratch);
    FOR(n, arc->intervals) {
        const int s = PMP_STAGES * n + PMP_STAGES - 1;
        const double early = least(JUST_BEFORE * arc->steps[n] + ROUNDING * fabs(t), 0.1 * arc->steps[n]);
        ((double *)arc->times)[s] = c->first_times[s] - early;
    }
}

/* The constraints give way as they were described, and more if delta is larger than it was. */
static void set_delta(pmp_controller *c, double delta)
{
    pmp_arc *arc = c->problem.arc;
    const double ratio = delta / c->first_delta, shrunk = c->first_cost / c->problem.cost;
    const double softer = most(ratio * shrunk, 1) * shrunk;
    FOR(r, 1 + arc->repeats) {
        pmp_program *g = &part_at(arc, r)->program;
        FOR(i, g->rows) {
            ((double *)g->deltas)[i] = ratio * c->originals[r].deltas[i];
            ((double *)g->give)[i] = softer * c->originals[r].give[i];
        }
    }
    FOR(i, arc->targets) ((double *)arc->target_give)[i] = softer * c->first_target_give[i];
    arc->target_delta = delta * arc->span;
    c->delta = delta;
}

static pmp_status run_models(pmp_controller *c, double *trial)
{
    const pmp_problem *problem = &c->problem;
    pmp_status status = junction_model(problem, 0, trial, c->scratch);
    FOR(r, 1 + problem->arc->repeats)
        status = status ? status : model(problem, part_at(problem->arc, r), trial, NULL, c->scratch);
    if (!status)
        allow(c, trial);
    return status;
}

/* What a plan must meet: a `limit` on its value's error, and the largest delta within that. */
typedef struct {
    Tally tally;
    double limit, delta;
} Goal;

/* A cost may have a large constant part, so it counts for no more than the states can change it. */
static Goal goal_at(pmp_controller *c, const double *trial)
{
    const pmp_arc *arc = c->problem.arc;
    const double *p = trial + arc->trial.nodes + arc->program.states;
    Goal goal = {tally(arc, trial), 0, 0};
    double variation = 0;
    int rows = arc->program.rows + arc->inequalities;
    FOR(a, c->measured) variation += fabs(p[a]) * arc->scales[a];
    const double size = least(fabs(goal.tally.value), most(c->first_cost, variation));
    c->problem.cost = most(c->first_cost, size);
    goal.limit = most(c->atol + c->rtol * (size + goal.tally.yielded),
                      LEAST_TOLERANCE * (c->problem.cost + goal.tally.terms));
    EACH_REPEAT(repeat, arc) rows += repeat->arc.program.rows;
    goal.delta = BARRIER_SHARE * goal.limit / (arc->span * (rows ? rows : 1));
    return goal;
}

/* Newton's direction, with the least shift that makes it head for a minimum. */
static pmp_status find_direction(pmp_controller *c, pmp_measures *found, double *shift)
{
    pmp_equations eq = {&c->problem, c->trial, {0, 0, 0, 0, 0, NULL}, c->factors, 0};
    while (eq.terms.shift <= LAST_SHIFT) {
        pmp_status status = factorize(&eq, c->aim, c->scratch);
        if (!status && eq.convex)
            status = solve(&eq, c->aim, c->direction, found, c->scratch);
        if (getenv("SAY") && (status || !eq.convex)) printf("    shift %g status %d convex %d err %g\n", eq.terms.shift, status, eq.convex, found->error);
        if (status == PMP_INTERRUPTED)
            return status;
        if (!status && eq.convex) {
            *shift = eq.terms.shift;
            c->shift = *shift ? *shift : c->shift / SHIFT_GROWTH;
            return PMP_DONE;
        }
        eq.terms.shift = eq.terms.shift ? SHIFT_GROWTH * eq.terms.shift : most(c->shift / 3, FIRST_SHIFT);
    }
    return PMP_INACCURATE;
}

/* One step from the trial with these norms. `left` gets the error that remains in the action. */
static pmp_status newton_step(pmp_controller *c, pmp_norms *norms, double *left)
{
    const pmp_problem *problem = &c->problem;
    pmp_measures found = {0};
    pmp_norms after;
    double shift = 0, *old = c->trial;
    pmp_status status = find_direction(c, &found, &shift);
    if (status)
        return status;
    double length = found.longest;
    FOR(halvings, MAX_HALVINGS) {
        take(problem, old, c->direction, length, 0, c->next);
        if ((status = run_models(c, c->next)) == PMP_INTERRUPTED)
            return status;
        if (!status)
            measure(problem, c->next, &after);
        if (!status && after.finite && after.violation <= most(norms->violation, P("THETA", 1) * most(1, length * found.state_size))) {
            const double size = most(found.state_size, found.costate_size);
            *left = size * (after.total + after.boundary) * problem->cost +
                    remainder_after(problem, old, c->direction, c->next);
            if (getenv("SAY")) printf("  d %.1e sh %.1e len %.2g size %.1e %.1e viol %.1e total %.1e left %.1e rem %.1e cost %.6g\n", c->delta, shift, length, found.size, found.costate_size, after.violation, after.total, *left, remainder_after(problem, old, c->direction, c->next), after.cost);
            if (length < 1 || shift)
                *left = INFINITY;
            c->trial = c->next;
            c->next = old;
            *norms = after;
            return PMP_DONE;
        }
        length /= 2;
    }
    return PMP_INACCURATE;
}

static pmp_outcome verdict(pmp_controller *c, Goal goal)
{
    /* A control is promised only about half the value's digits. */
    const double share = sqrt(least(most(c->rtol + c->atol / c->problem.cost, 1e-10), 1e-4));
    c->mesh_error = mesh_error(c->problem.arc, c->trial, c->scratch);
    if (is_off_kink(c, c->trial, 10 * share))
        return PMP_ASTRAY;
    if (is_infeasible(c, c->trial, share))
        return PMP_INFEASIBLE;
    return c->mesh_error > goal.limit + 0.1 * share * goal.tally.terms ? PMP_COARSE : PMP_CONVERGED;
}

static pmp_outcome iterate(pmp_controller *c, int most_steps)
{
    pmp_norms norms;
    pmp_status status = run_models(c, c->trial);
    if (status)
        return status == PMP_INTERRUPTED ? PMP_HALTED : PMP_ASTRAY;
    Goal goal = goal_at(c, c->trial);
    set_delta(c, most(goal.delta * P("AIM", 0.3), c->delta));
    measure(&c->problem, c->trial, &norms);
    while (norms.finite && c->adrift < MAX_ADRIFT) {
        double left;
        if ((status = newton_step(c, &norms, &left)))
            return status == PMP_INTERRUPTED ? PMP_HALTED : PMP_ASTRAY;
        c->steps++;
        goal = goal_at(c, c->trial);
        c->value = goal.tally.value;
        if (left <= NEWTON_SHARE * goal.limit && c->delta <= goal.delta) {
            c->delta = c->adrift = 0;
            return verdict(c, goal);
        }
        c->adrift++;
        double wanted = goal.delta * most(P("AIM", 0.3), c->steps >= P("FROM", 2) ? P("KAPPA", 0.01) * least(left, c->problem.cost) / goal.limit : 0);
        set_delta(c, most(wanted, least(P("FALL", 0.01) * c->delta, c->delta)));
        if (c->steps >= most_steps)
            return PMP_OUT_OF_STEPS;
        if (c->is_late && c->is_late(c->problem.context))
            return PMP_OUT_OF_TIME;
    }
    return PMP_ASTRAY;
}

static pmp_outcome recede(pmp_controller *c, const double *x, double t, const double *parameters,
                          int most_steps, double *a)
{
    const pmp_arc *arc = c->problem.arc;
    int usable = !parameters || are_usable(c, parameters);
    FOR(i, parameters && usable ? c->parameters : 0) c->store[c->places[i]] = parameters[i];
    FOR(i, c->measured) usable &= isfinite(x[i]) != 0;
    c->steps = 0;
    if (!usable || !isfinite(t)) {
        apply(c, control_of(c, c->plan, (isfinite(t) ? t : c->store[c->clock]) - c->plan_time), a);
        return PMP_BAD_INPUT;
    }
    set_data(c, x, t);
    unpack(c, shift_for(c, x, t - c->plan_time), c->trial);
    FOR(n, (int)link_of(arc, 0) + 1)
        copy(c->trial + arc->trial.nodes + (size_t)n * 2 * arc->program.states, arc->start, (size_t)arc->held);
    copy(c->trial + arc->trial.nodes, arc->start, (size_t)arc->given);
    hold_still(arc, c->trial);
    place_events(&c->problem, 0, c->trial);
    ease(c, c->trial);
    const pmp_outcome outcome = iterate(c, most_steps);
    if (outcome == PMP_HALTED)
        return outcome;
    if (outcome == PMP_ASTRAY) {
        copy(c->plan, c->good, c->plan_size);
        c->plan_time = c->good_time;
        c->delta = c->adrift = 0;
    } else {
        pack(arc, c->trial, c->plan);
        c->plan_time = t;
    }
    if (outcome == PMP_CONVERGED) {
        copy(c->good, c->plan, c->plan_size);
        c->good_time = t;
    }
    apply(c, control_of(c, c->plan, t - c->plan_time), a);
    return outcome;
}
