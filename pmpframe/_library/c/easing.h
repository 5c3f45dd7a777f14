/* Let a plan start outside its constraints on the state, as pmpframe's easing.py does.

   Such a row c <= 0 becomes c <= (height + slope t) exp(-t / lasts). */

/* `lasts` as a share of the horizon. */
#define RETURN_SHARE 0.05
/* The allowance starts to fall no faster than this share of what the controls can do. A control
   without bounds can move by this many scales. */
#define EFFORT 0.5
#define BOLD 10.0

static inline double first_of(const Row *row) { return *(const double *)row; }

/* The least rate of output i that the first control can bring about, to first order. */
static double least_rate(const pmp_controller *c, const Row *results, const double *x, int i)
{
    const pmp_arc *arc = c->problem.arc;
    const pmp_function *f = arc->program.function;
    const Row *slopes = results + f->outputs, *rates = slopes + slopes_of(f) + f->bends;
    const int m = arc->holds;
    double rate = 0;
    FOR(e, f->rates) rate += f->rate_row[e] == i ? first_of(rates + e) : 0;
    IN_STATES(e, &arc->program, i) rate += first_of(slopes + e) * first_of(results + f->column[e]);
    FOR(b, m) {
        const double now = x[arc->held + b], last = c->store[c->previous + b];
        const double move = c->store[c->has_previous] ? c->limits[2 * m + b] : INFINITY;
        const double far = BOLD * arc->scales[arc->held + b];
        double effect = 0;
        IN_STATES(e, &arc->program, i)
            IN_ALL(own, f, f->column[e])
                if (f->column[own] == arc->held + b)
                    effect += first_of(slopes + e) * first_of(slopes + own);
        if (effect > 0)
            rate += effect * (most(most(c->limits[b], last - move), now - far) - now);
        else
            rate += effect * (least(least(c->limits[m + b], last + move), now + far) - now);
    }
    return rate;
}

/* Set the allowances, from the first node of a trial. */
static void ease(pmp_controller *c, const double *trial)
{
    const pmp_arc *arc = c->problem.arc;
    const pmp_program *g = &arc->program;
    const pmp_function *f = g->function;
    const double *x = trial + arc->trial.nodes + 2 * g->states, lasts = RETURN_SHARE * arc->span;
    double *scratch = c->scratch;
    Row *inputs = carve_rows(&scratch, inputs_of(f)),
        *results = carve_rows(&scratch, results_of(f));
    c->is_eased = 0;
    if (!g->penalized)
        return;
    clear(inputs, (size_t)inputs_of(f) * ROW);
    FOR(a, g->states) inputs[a] = row_of(x[a]);
    FOR(b, g->controls)
        inputs[g->states + b] = row_of(stage_in(arc, trial, 0)[(g->states + b) * ROW]);
    FOR(i, f->constants) inputs[f->variables + 1 + i] = row_of(g->constants[i]);
    run(f, inputs, results, (Row *)scratch, 1);
    FOR(i, g->penalized) {
        const double height = first_of(results + g->states + 1 + i);
        double *own = c->easing + 2 * i;
        own[0] = own[1] = 0;
        if (c->kinds[i] == PMP_STATE_ROW && height > 0 && isfinite(height)) {
            const double rate = least_rate(c, results, x, g->states + 1 + i);
            own[0] = height;
            own[1] = most(0, most(rate, EFFORT * rate) + height / lasts);
            c->is_eased = 1;
        }
    }
}

/* Take them off the rows' values, after the model has run. */
static void allow(const pmp_controller *c, double *trial)
{
    const pmp_arc *arc = c->problem.arc;
    const pmp_program *g = &arc->program;
    FOR(index, c->is_eased ? arc->batches : 0) {
        const Batch batch = batch_of(arc, index);
        Row *rows = trial_at(arc, trial, index).values + g->states + 1, t, fade;
        load_times(arc, &batch, &t);
        EACH_STAGE(j)
            EACH_LANE(l) LANE(fade.at[j], l) = exp(-LANE(t.at[j], l) / (RETURN_SHARE * arc->span));
        FOR(i, g->penalized)
            EACH_STAGE(j)
                rows[i].at[j] -= (c->easing[2 * i] + c->easing[2 * i + 1] * t.at[j]) * fade.at[j];
    }
}
