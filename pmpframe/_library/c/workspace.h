/* A controller's own numbers: where they lie, and how a step's data get there. */

/* A stage on its interval's end is read this share of the interval before it, and a few rounding
   errors of the clock. Data that jump there then count on their own side. */
#define JUST_BEFORE 1e-8

/* The arc itself, and then those of its repeats. */
static inline pmp_arc *part_at(pmp_arc *arc, int r) { return r ? &arc->repeat[r - 1].arc : arc; }

/* So many numbers of the workspace, which start as the `first` ones if there are any. */
static inline double *taken(double *workspace, size_t *used, size_t count, const double *first)
{
    const size_t place = reserve(used, count);
    if (workspace && first)
        copy(workspace + place, first, count);
    return workspace ? workspace + place : NULL;
}

/* Forget how hard the last plans were to find. */
static void start_afresh(pmp_controller *c)
{
    c->delta = c->shift = c->damping = c->left = 0;
    c->softness = 1;
    c->unfinished = c->adrift = c->insists = c->was_infeasible = 0;
}

static size_t open_controller(pmp_controller *c, double *workspace)
{
    pmp_problem *problem = &c->problem;
    pmp_arc *arc = problem->arc;
    size_t used = 0;
    prepare(problem);
    const size_t scratch = greater(problem->scratch, function_scratch(&c->derive));
    c->plan_size = events_place(arc, arc->repeats);
    c->trial = taken(workspace, &used, problem->trial, NULL);
    c->next = taken(workspace, &used, problem->trial, NULL);
    c->factors = taken(workspace, &used, problem->factors, NULL);
    c->aim = taken(workspace, &used, problem->aim, NULL);
    c->direction = taken(workspace, &used, problem->direction, NULL);
    c->scratch = taken(workspace, &used, scratch, NULL);
    c->plan = taken(workspace, &used, c->plan_size, c->first_plan);
    c->good = taken(workspace, &used, c->plan_size, c->first_plan);
    c->store = taken(workspace, &used, (size_t)c->stored, c->first_store);
    c->easing = taken(workspace, &used, 2 * (size_t)arc->program.rows, NULL);
    c->times = taken(workspace, &used, PMP_STAGES * (size_t)arc->intervals, arc->times);
    c->first_state = taken(workspace, &used, (size_t)arc->given, arc->start);
    c->scales = taken(workspace, &used, (size_t)arc->program.states, arc->scales);
    c->target_give = taken(workspace, &used, (size_t)arc->targets, NULL);
    FOR(r, 1 + arc->repeats) {
        pmp_program *g = &part_at(arc, r)->program;
        double *own = taken(workspace, &used, 2 * (size_t)g->rows + g->controls, NULL);
        if (workspace) {
            c->parts[r] = (pmp_part){*g, *g->function, own};
            c->parts[r].function.store = g->constants = c->store;
            g->function = &c->parts[r].function;
            g->deltas = own;
            g->give = own + g->rows;
            g->pull = own + 2 * g->rows;
        }
    }
    if (!workspace)
        return used;
    c->described = *arc;
    c->junction = *arc->junction;
    c->junction.store = c->derive.store = c->store;
    arc->junction = &c->junction;
    arc->times = c->times;
    arc->start = c->first_state;
    arc->target_give = c->target_give;
    FOR(r, 1 + arc->repeats) part_at(arc, r)->scales = c->scales;
    c->first_cost = problem->cost;
    c->plan_time = c->good_time = c->first_time;
    c->seen_cost = c->value = c->mesh_error = c->miss = 0;
    c->is_eased = c->steps = c->missed = 0;
    start_afresh(c);
    return used;
}

/* Take them in, unless one is not as it must be. */
static int set_parameters(pmp_controller *c, const double *parameters)
{
    FOR(i, c->parameters)
        if (!isfinite(parameters[i]) || (c->rises[i] && parameters[i] < parameters[i - 1]))
            return 0;
    FOR(i, c->parameters) c->store[c->places[i]] = parameters[i];
    return 1;
}

static void set_start(pmp_controller *c, const double *x, double t)
{
    const pmp_arc *arc = c->problem.arc;
    /* `derive` reads only its constants, so any numbers serve for its other inputs. */
    const pmp_table inputs[4] = {{c->store, 0}, {c->store, 0}, {c->store, 0}, {c->store, 0}};
    c->store[c->clock] = t;
    copy(c->first_state, x, (size_t)c->measured);
    if (c->start >= 0)
        copy(c->store + c->start, x, (size_t)c->measured);
    if (c->derive.outputs)
        nonzeros(&c->derive, 1, inputs, c->store + c->stored - c->derive.outputs, c->scratch);
    FOR(n, arc->intervals) {
        const int s = PMP_STAGES * n + PMP_STAGES - 1;
        const double early = JUST_BEFORE * arc->steps[n] + ROUNDING * fabs(t);
        c->times[s] = c->described.times[s] - least(early, 0.1 * arc->steps[n]);
    }
}
