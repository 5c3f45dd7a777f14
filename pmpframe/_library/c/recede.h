/* A controller's step: shift the plan, take Newton's steps from the measured state, and judge. */

/* The first shift for the inertia, how much it grows until the equations are convex, and the last.
 */
#define FIRST_SHIFT 1e-4
#define SHIFT_GROWTH 8.0
#define LAST_SHIFT 1e8
/* A step moves no state by more than so many scales. It is halved, so often at most, while it
   leaves a violation over the third number and over that many times the last. */
#define TRUSTED_SIZE 1.5
enum { MAX_HALVINGS = 12 };
#define WARM_ROOM 1.0
#define VIOLATION_GROWTH 1.5
/* A shortened step closes only part of the gap to the measured state. If a call ends on one, the
   next starts with this shift at least, which shortens the step and still closes the gap. That is
   Levenberg and Marquardt's damping. */
#define DAMPING 0.3
/* The loop is lost after so many steps in one call, or in a row that leave this share of the
   cost's scale. */
enum { MAX_STEPS = 100 };
#define ADRIFT_SHARE 0.01
/* The next step is never taken to be under this share of the last. */
#define LEAST_CONTRACTION 1e-3

/* Evaluate a trial whose unknowns are in place. */
static pmp_status run_models(pmp_controller *c, double *trial)
{
    const pmp_problem *problem = &c->problem;
    pmp_status status = junction_model(problem, 0, trial, c->scratch);
    for (int r = 0; r <= problem->arc->repeats && !status; r++)
        status = model(problem, part_at(problem->arc, r), trial, NULL, c->scratch);
    if (!status)
        allow(c, trial);
    return status;
}

/* The norms of the controller's trial, and the error that the last step has `left` in the action.
 */
typedef struct {
    pmp_norms norms;
    double left;
    int is_newtons; /* Whether that step was whole, and had no shift. */
} Search;

/* Newton's direction, with the least shift that makes it head for a minimum. */
static pmp_status find_direction(pmp_controller *c, pmp_measures *found, double *shift)
{
    pmp_equations eq = {
        &c->problem, c->trial, {c->steps ? 0 : c->damping, 0, 0, 0, 0, NULL}, c->factors, 0};
    while ((*shift = eq.terms.shift) <= LAST_SHIFT) {
        pmp_status status = factorize(&eq, c->aim, c->scratch);
        if (!status && eq.convex)
            status = solve(&eq, c->aim, c->direction, found, c->scratch);
        if (status == PMP_INTERRUPTED)
            return status;
        if (!status && eq.convex) {
            c->shift = *shift ? *shift : c->shift / SHIFT_GROWTH;
            return PMP_DONE;
        }
        eq.terms.shift = *shift ? SHIFT_GROWTH * *shift : most(c->shift / 3, FIRST_SHIFT);
    }
    return PMP_INACCURATE;
}

/* What the dynamics' residuals leave in the action: those times the next step. That is taken to
   shrink as they did, with a margin. */
static double error_left(const pmp_problem *problem, const pmp_measures *step,
                         const pmp_norms *before, const pmp_norms *after)
{
    const double shrinks = least(1, most(LEAST_CONTRACTION, 2 * after->total / before->total));
    return shrinks * problem->cost *
           (step->costate_size * after->violation + step->state_size * after->dual);
}

static pmp_status newton_step(pmp_controller *c, Search *search)
{
    const pmp_problem *problem = &c->problem;
    pmp_measures found = {0};
    pmp_norms after;
    double shift, *old = c->trial;
    pmp_status status = find_direction(c, &found, &shift);
    if (status)
        return status;
    double length = least(found.longest, TRUSTED_SIZE / found.state_size);
    const double room = most(WARM_ROOM, VIOLATION_GROWTH * search->norms.violation);
    for (int halvings = 0; halvings < MAX_HALVINGS; halvings++, length /= 2) {
        take(problem, old, c->direction, length, 0, c->next);
        if ((status = run_models(c, c->next)) == PMP_INTERRUPTED)
            return status;
        if (status)
            continue;
        measure(problem, c->next, &after);
        if (after.finite && after.violation <= room) {
            search->left = error_left(problem, &found, &search->norms, &after) +
                           remainder_after(problem, old, c->direction, c->next);
            c->damping = length < 1             ? most(DAMPING, 3 * shift)
                         : shift > DAMPING / 10 ? shift / 4
                                                : 0;
            search->is_newtons = length == 1 && !shift;
            search->norms = after;
            c->trial = c->next;
            c->next = old;
            return PMP_DONE;
        }
    }
    return PMP_INACCURATE;
}

static int is_solved(const pmp_controller *c, const Search *search, const Goal *goal)
{
    return search->is_newtons && search->left <= NEWTON_SHARE * goal->limit &&
           search->norms.violation <= 0.1 * goal->share && c->delta <= goal->delta &&
           !is_too_soft(c, goal) && !is_slack(c, goal);
}

static pmp_outcome verdict(pmp_controller *c, const Goal *goal)
{
    c->mesh_error = mesh_error(c->problem.arc, c->trial, c->scratch);
    if (is_off_kink(c, c->trial, 10 * goal->share))
        return PMP_ASTRAY;
    if (is_infeasible(c, c->trial, goal->share))
        return PMP_INFEASIBLE;
    /* A constraint that is pressed hard magnifies the costates, and the error with them. */
    const double price = goal->price * (c->insists ? MOST_PRICE : USUAL_PRICE);
    const double allowed = goal->share * c->problem.cost * (1 + price);
    return c->mesh_error > goal->limit + allowed ? PMP_COARSE : PMP_CONVERGED;
}

static pmp_outcome iterate(pmp_controller *c, int most_steps)
{
    Search search = {.left = INFINITY};
    int may_rise = 1, is_changed = 1;
    pmp_status status = run_models(c, c->trial);
    if (status)
        return status == PMP_INTERRUPTED ? PMP_HALTED : PMP_ASTRAY;
    Goal goal = goal_at(c, c->trial);
    c->delta = most(DELTA_AIM * goal.delta, c->unfinished ? c->delta : 0);
    while (c->steps < MAX_STEPS && c->adrift < MAX_STEPS) {
        if (is_changed) {
            set_barrier(c);
            measure(&c->problem, c->trial, &search.norms);
        }
        status = search.norms.finite ? newton_step(c, &search) : PMP_LOST;
        if (status == PMP_INACCURATE && may_rise) { /* A larger barrier is less stiff. */
            c->delta = most(c->delta, RAISED_SHARE * MOST_BARRIER * c->problem.cost / goal.volume);
            may_rise = 0, is_changed = 1;
            continue;
        }
        if (status)
            return status == PMP_INTERRUPTED ? PMP_HALTED : PMP_ASTRAY;
        c->steps++;
        goal = goal_at(c, c->trial);
        c->value = goal.tally.value;
        if (is_solved(c, &search, &goal)) {
            const pmp_outcome outcome = verdict(c, &goal);
            c->adrift = c->unfinished = 0;
            if (!(is_changed = outcome == PMP_INFEASIBLE && insist(c, &goal))) {
                relax(c, &goal, outcome == PMP_INFEASIBLE);
                return outcome;
            }
        } else {
            const int is_near = search.is_newtons && search.left < ADRIFT_SHARE * c->problem.cost;
            c->unfinished += c->unfinished < MAX_STEPS;
            c->adrift = is_near ? 0 : c->adrift + 1;
            is_changed = steer(c, &goal, search.left, &may_rise);
        }
        if (c->steps >= most_steps)
            return PMP_OUT_OF_STEPS;
        if (c->is_late && c->is_late(c->problem.context))
            return PMP_OUT_OF_TIME;
    }
    return PMP_ASTRAY;
}

/* The latest plan moved on to the time t, from the measured x. */
static void first_trial(pmp_controller *c, const double *x, double t)
{
    const pmp_arc *arc = c->problem.arc;
    double *nodes = c->trial + arc->trial.nodes;
    set_start(c, x, t);
    unpack(c, shift_for(c, x, t - c->plan_time), c->trial);
    copy(nodes, arc->start, (size_t)arc->given);
    /* The first stages keep their place, so that the model is linearised along the plan. */
    copy(nodes + 2 * arc->program.states, arc->start, (size_t)arc->held);
    hold_still(arc, c->trial);
    place_events(&c->problem, 0, c->trial);
    ease(c, c->trial);
}

static pmp_outcome recede(pmp_controller *c, const double *x, double t, const double *parameters,
                          int most_steps, double *a)
{
    int is_usable = (!parameters || set_parameters(c, parameters)) && isfinite(t);
    pmp_outcome outcome = PMP_BAD_INPUT;
    FOR(i, c->measured) is_usable &= isfinite(x[i]) != 0;
    c->steps = 0;
    if (is_usable) {
        first_trial(c, x, t);
        outcome = iterate(c, most_steps);
    }
    if (outcome == PMP_HALTED)
        return outcome;
    if (outcome == PMP_ASTRAY) {
        copy(c->plan, c->good, c->plan_size);
        c->plan_time = c->good_time;
        start_afresh(c);
    } else if (is_usable) {
        pack(c->problem.arc, c->trial, c->plan);
        c->plan_time = t;
    }
    if (outcome == PMP_CONVERGED) {
        copy(c->good, c->plan, c->plan_size);
        c->good_time = t;
        c->seen_cost = c->problem.cost;
    }
    apply(c, control_of(c, c->plan, (isfinite(t) ? t : c->store[c->clock]) - c->plan_time), a);
    return outcome;
}
