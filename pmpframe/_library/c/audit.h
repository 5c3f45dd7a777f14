/* What a controller's plan costs, what it misses, and whether its grid is fine enough. */

/* A state that is still inside may be bound to leave. That is no fault of the plan if it leaves by
   under this share of the row's scale, and is back within the second share of the horizon. */
#define UNAVOIDABLE 0.05
#define SOON 0.5

/* The cost without the barrier, the sum of its terms' sizes, and what the yields add. */
typedef struct {
    double value, terms, yielded;
} Tally;

static inline V yield_cost(const pmp_program *g, const Point *at, int j)
{
    V cost = ZERO;
    FOR(i, g->penalized) cost += 0.5 * at->v[i].at[j] * at->z[i].at[j];
    return absolute(cost);
}

static Tally tally(const pmp_arc *arc, const double *trial)
{
    const int d = arc->program.states;
    const double *weights = arc->rule->state[PMP_STAGES], last = trial[arc->trial.values];
    V value = ZERO, terms = ZERO, yielded = ZERO;
    FOR(index, arc->batches) {
        const V live = batch_of(arc, index).live;
        const Point at = trial_at(arc, trial, index);
        const V own = live * combined(weights, at.values + d);
        value += own;
        terms += absolute(own);
        EACH_STAGE(j) yielded += live * weights[j] * yield_cost(&arc->program, &at, j);
    }
    Tally found = {sum_of(value) + last, sum_of(terms) + fabs(last), sum_of(yielded)};
    EACH_REPEAT(repeat, arc)
    FOR(index, repeat->arc.batches) {
        const Batch batch = batch_of(&repeat->arc, index);
        const Point at = trial_at(&repeat->arc, trial, index);
        const double own = repeat->arc.steps[0] * over_events(repeat, &batch, at.values[d]);
        Row yields;
        EACH_STAGE(j) yields.at[j] = yield_cost(&repeat->arc.program, &at, j);
        found.value += own;
        found.terms += fabs(own);
        found.yielded += repeat->arc.steps[0] * over_events(repeat, &batch, yields);
    }
    FOR(i, arc->targets) {
        const double multiplier = trial[arc->trial.multipliers + i];
        found.yielded += arc->target_give[i] * multiplier * multiplier / 2;
    }
    return found;
}

/* Note a miss of this size. Returns whether it is a fault. */
static inline int note_miss(pmp_controller *c, double size, int which, double allowed)
{
    if (size > c->miss)
        c->miss = size, c->missed = which;
    return size > allowed;
}

/* Whether a constraint is missed by more than this share of its scale, and has no excuse. */
static int is_infeasible(pmp_controller *c, const double *trial, double allowed)
{
    const pmp_arc *arc = c->problem.arc;
    const pmp_program *g = &arc->program;
    const int first = arc->trial.results + g->states + 1;
    int faulty = 0;
    c->miss = 0;
    FOR(s, g->penalized ? PMP_STAGES * arc->intervals : 0)
        FOR(i, g->penalized) {
            const double size =
                stage_in(arc, trial, (size_t)s)[(first + i) * ROW] / g->row_scales[i];
            const int is_excused = c->kinds[i] == PMP_STATE_ROW &&
                                   arc->times[s] < SOON * arc->span &&
                                   (size < UNAVOIDABLE || c->easing[2 * i] > 0);
            faulty |= note_miss(c, size, i, allowed) && !is_excused;
        }
    for (const pmp_repeat *repeat = arc->repeat + 1; repeat < arc->repeat + arc->repeats;
         repeat++) {
        const pmp_arc *own = &repeat->arc;
        FOR(e, repeat->count)
            FOR(i, own->program.penalized) {
                const double row =
                    stage_in(own, trial, (size_t)e)[(own->trial.results + g->states + 1 + i) * ROW];
                faulty |= note_miss(c, row / own->program.row_scales[i], -1, allowed);
            }
    }
    FOR(i, arc->targets) {
        const double target = trial[arc->trial.values + 1 + i];
        const double size = i < arc->targets - arc->inequalities ? fabs(target) : target;
        faulty |= note_miss(c, size / arc->target_scales[i], g->rows + i, allowed);
    }
    return faulty;
}

/* Whether a height that enters the rates has left its kink, so that the plan is not the plant's. */
static int is_off_kink(const pmp_controller *c, const double *trial, double allowed)
{
    const pmp_arc *arc = c->problem.arc;
    FOR(i, arc->program.rows)
        FOR(s, c->kinds[i] == PMP_KINK_ROW ? PMP_STAGES * arc->intervals : 0) {
            const double *slack = stage_in(arc, trial, (size_t)s) + (arc->trial.s + i) * ROW;
            if (least(slack[0], slack[ROW]) > allowed * arc->program.row_scales[i])
                return 1;
        }
    return 0;
}

/* The polynomial through `count` points that is 1 at point j and 0 at the others: its value at t,
   and its slope. */
static double lagrange(const double *points, int count, int j, double t, double *slope)
{
    double value = 1;
    *slope = 0;
    FOR(k, count)
        if (k != j) {
            *slope = (*slope * (t - points[k]) + value) / (points[j] - points[k]);
            value *= (t - points[k]) / (points[j] - points[k]);
        }
    return value;
}

/* The grid's error in the value, by the dual-weighted residual. On each interval, Gauss's rule for
   the cost plus p (f - x') along the polynomials is compared with the scheme's own. */
static double mesh_error(const pmp_arc *arc, const double *trial, double *scratch)
{
    static const double gauss[] = {0.1127016653792583, 0.5, 0.8872983346207417};
    static const double gauss_weights[] = {5.0 / 18, 8.0 / 18, 5.0 / 18};
    const pmp_program *g = &arc->program;
    const pmp_function *f = g->function;
    const int d = g->states;
    double points[PMP_STAGES + 1] = {0}, rise[PMP_STAGES][PMP_STAGES],
                               slope[PMP_STAGES][PMP_STAGES];
    double across[PMP_STAGES][PMP_STAGES], unused;
    EACH_STAGE(i)
        EACH_STAGE(j) points[1 + i] += arc->rule->state[i][j];
    EACH_STAGE(i)
        EACH_STAGE(j) {
            rise[i][j] = lagrange(points, PMP_STAGES + 1, 1 + j, gauss[i], &slope[i][j]);
            across[i][j] = lagrange(points + 1, PMP_STAGES, j, gauss[i], &unused);
        }
    Row *inputs = carve_rows(&scratch, inputs_of(f)),
        *results = carve_rows(&scratch, results_of(f));
    V sum = ZERO;
    clear(inputs, (size_t)inputs_of(f) * ROW);
    FOR(i, f->constants) inputs[f->variables + 1 + i] = row_of(g->constants[i]);
    FOR(index, arc->batches) {
        const Batch batch = batch_of(arc, index);
        const Point at = trial_at(arc, trial, index);
        const V start = gather(arc->mesh + batch.first, 1, batch.count);
        Row residual = row_of(0);
        FOR(a, d) {
            const V node = at_nodes(arc, &batch, trial + arc->trial.nodes, 0, a);
            Row risen = at.w[a];
            EACH_STAGE(j) risen.at[j] -= node;
            EACH_STAGE(i) {
                inputs[a].at[i] = node + combined(rise[i], &risen);
                residual.at[i] -= combined(across[i], at.p + a) * combined(slope[i], &risen);
            }
        }
        EACH_STAGE(i) {
            FOR(b, g->controls) inputs[d + b].at[i] = combined(across[i], at.w + d + b);
            inputs[f->variables].at[i] = start + gauss[i] * batch.step;
        }
        run(f, inputs, results, (Row *)scratch, ROW);
        EACH_STAGE(i) {
            V rate = results[d].at[i];
            FOR(a, d) rate += combined(across[i], at.p + a) * results[a].at[i];
            residual.at[i] += batch.step * rate;
        }
        const V own = combined(gauss_weights, &residual) -
                      batch.step * combined(arc->rule->state[PMP_STAGES], at.values + d);
        /* Beside an edge of its domain, the model may be undefined between the stages. */
        sum += pick((batch.live > ZERO) & is_finite(own), absolute(own), ZERO);
    }
    return sum_of(sum);
}
