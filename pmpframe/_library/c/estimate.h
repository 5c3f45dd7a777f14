/* The mesh's error in the value, as the collocation scheme's `errors` explains it. */

/* A rule misses about a third of the first Legendre coefficient that it cannot integrate. */
#define MISSED 0.4
/* The rates may switch in an interval if their last coefficient is over this share of
   their slope. */
#define ROUGH 0.3
/* The states spike at a stage if they move this many times faster than at both its neighbours. */
#define SPIKE 10.0

/* H is read along so many probes at once. An interval has one or two. */
enum { PROBES = 16, READINGS = PROBES * PMP_FINE };

typedef struct {
    int count, interval[PROBES];
    double *y, *t, *inner, *values;
} Probes;

static size_t estimate_scratch(const pmp_program *g)
{
    return (size_t)(READINGS + LANES) * (2 * g->states + inner_width(g) + 4) + settle_scratch(g);
}

/* Along interval n, with the costate ahead by this share of its `change`. */
static void add_probe(const pmp_arc *arc, const double *trial, int n, double ahead,
                      const double *change, Probes *probes)
{
    const int d = arc->program.states, width = inner_width(&arc->program);
    FOR(i, PMP_FINE) {
        const size_t place = (size_t)probes->count * PMP_FINE + i;
        double *y = probes->y + place * 2 * d;
        Line line = line_at(arc, trial, n,
                            probes->t[place] = arc->mesh[n] + arc->steps[n] * arc->rule->fine[i]);
        on_polynomial(arc, trial, n, arc->rule->fine[i], y);
        keep_inside(arc, line, y);
        FOR(a, ahead ? d : 0) y[d + a] += ahead * change[a];
        FOR(e, width) probes->inner[place * width + e] = on_line(line, arc->trial.u + e);
    }
    probes->interval[probes->count++] = n;
}

/* A switch on Radau's last stage puts H's kink on the interval's very end, where nothing shows it.
   So where the rates may switch, H is also read with the costate a little ahead. */
static void add_probes(const pmp_arc *arc, const double *trial, int n, Probes *probes, double *y)
{
    const int d = arc->program.states;
    const double *rates = stage_in(arc, trial, PMP_STAGES * (size_t)n) + arc->trial.results * ROW;
    double slope = 0, bend = 0, *change = y + d;
    on_polynomial(arc, trial, n, 1, y);
    FOR(a, d) {
        change[a] -= trial[arc->trial.nodes + (2 * link_of(arc, n) + 1) * d + a];
        EACH_STAGE(j) {
            slope += arc->rule->moments[0][j] * rates[a * ROW + j * LANES] * change[a];
            bend += arc->rule->moments[1][j] * rates[a * ROW + j * LANES] * change[a];
        }
    }
    add_probe(arc, trial, n, 0, change, probes);
    if (fabs(bend) > ROUGH * fabs(slope))
        add_probe(arc, trial, n, arc->rule->state[PMP_STAGES][PMP_STAGES - 1], change, probes);
}

static void judge(const pmp_arc *arc, const double *trial, const Probes *probes, double *errors,
                  double *bounds)
{
    const pmp_rule *rule = arc->rule;
    FOR(i, probes->count) {
        const int n = probes->interval[i];
        const double *values = probes->values + i * PMP_FINE;
        double squares = 0;
        if (!i || probes->interval[i - 1] != n) {
            const double *own =
                stage_in(arc, trial, PMP_STAGES * (size_t)n) + arc->trial.value * ROW;
            double coarse = 0, fine = 0;
            EACH_STAGE(j) coarse += rule->state[PMP_STAGES][j] * own[j * LANES];
            FOR(j, PMP_FINE) fine += rule->fine_weights[j] * values[j];
            bounds[n] = fabs(errors[n] = arc->steps[n] * (coarse - fine));
        }
        FOR(k, PMP_NULL_RULES) {
            double beyond = 0;
            FOR(j, PMP_FINE) beyond += rule->null_rules[k][j] * values[j];
            squares += beyond * beyond;
        }
        bounds[n] =
            isnan(squares) ? squares : most(bounds[n], arc->steps[n] * MISSED * sqrt(squares));
    }
}

static double speed_at(const pmp_arc *arc, const double *trial, size_t s)
{
    const double *rates = stage_in(arc, trial, s) + arc->trial.results * ROW;
    double speed = 0;
    FOR(a, arc->program.states) speed = most(speed, fabs(rates[a * ROW]) / arc->scales[a]);
    return speed;
}

/* Where one stage kicks both the states and the costates, the discrete problem gains about half the
   product of the two kicks, however short the interval is, and H shows none of it. */
static void add_spikes(const pmp_arc *arc, const double *trial, double *bounds)
{
    const pmp_places *at = &arc->trial;
    double before = speed_at(arc, trial, 0), speed = speed_at(arc, trial, 1);
    for (size_t s = 1; s + 1 < PMP_STAGES * (size_t)arc->intervals; s++) {
        const double after = speed_at(arc, trial, s + 1);
        if (speed > SPIKE * most(before, after)) {
            const double *own = stage_in(arc, trial, s);
            const double *last = stage_in(arc, trial, s - 1), *next = stage_in(arc, trial, s + 1);
            double work = 0, weight = arc->steps[s / PMP_STAGES] *
                                      arc->rule->state[PMP_STAGES][s % PMP_STAGES];
            FOR(a, arc->program.states) {
                const int force = (at->gradient + a) * ROW;
                work +=
                    (own[force] - (last[force] + next[force]) / 2) * own[(at->results + a) * ROW];
            }
            bounds[s / PMP_STAGES] += weight * weight * fabs(work);
        }
        before = speed;
        speed = after;
    }
}

static pmp_status estimate(const pmp_problem *problem, int k, const pmp_program *g,
                           const double *trial, double *errors, double *bounds, double *scratch)
{
    const pmp_arc *arc = problem->arc + k;
    const size_t d = (size_t)g->states;
    Watch watch = {problem, 0};
    Probes probes = {0};
    double *y = carve(&scratch, 2 * d);
    probes.y = carve(&scratch, READINGS * 2 * d);
    probes.t = carve(&scratch, READINGS);
    probes.inner = carve(&scratch, READINGS * (size_t)inner_width(g));
    probes.values = carve(&scratch, READINGS);
    const pmp_table at[4] = {
        {probes.y + d, 2 * d}, {probes.y, 2 * d}, {probes.t, 1}, {(double *)g->constants, 0}};
    FOR(n, arc->intervals) {
        add_probes(arc, trial, n, &probes, y);
        if (probes.count + 2 <= PROBES && n + 1 < arc->intervals)
            continue;
        if (settle(g, (size_t)probes.count * PMP_FINE, at, probes.inner, probes.values, scratch) !=
            PMP_DONE)
            return PMP_LOST;
        judge(arc, trial, &probes, errors, bounds);
        probes.count = 0;
        if (is_interrupted(&watch, 20.0 * READINGS * (g->function->operations + inner_width(g))))
            return PMP_INTERRUPTED;
    }
    add_spikes(arc, trial, bounds);
    return PMP_DONE;
}
