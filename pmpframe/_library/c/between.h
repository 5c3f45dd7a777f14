/* Read a trial between its stages: to move it to another mesh, and to estimate its error. */

/* There a state keeps this share of the stages' distance from a wall. */
#define WALL_FRACTION 0.1

/* The two stages around a time, and the later one's share. Outside them all one has it whole, as
   the one in interval n has if an event parts them. */
typedef struct {
    const double *before, *after;
    double share;
} Line;

static Line line_at(const pmp_arc *arc, const double *trial, int n, double t)
{
    size_t s = PMP_STAGES * (size_t)n, last = PMP_STAGES * (size_t)arc->intervals - 1;
    for (s -= s > 0; s + 1 < last && arc->times[s + 1] <= t;) s++;
    double share = (t - arc->times[s]) / (arc->times[s + 1] - arc->times[s]);
    const int before = (int)(s / PMP_STAGES), after = (int)((s + 1) / PMP_STAGES);
    if (link_of(arc, after) > link_of(arc, before) + 1)
        share = after == n;
    return (Line){stage_in(arc, trial, s), stage_in(arc, trial, s + 1), least(most(0, share), 1)};
}

static inline double on_line(Line line, int row)
{
    return (1 - line.share) * line.before[row * ROW] + line.share * line.after[row * ROW];
}

/* y = (x, p) on interval n's polynomial, this share of the way along. */
static void on_polynomial(const pmp_arc *arc, const double *trial, int n, double share, double *y)
{
    const int d = arc->program.states;
    const double *node = trial + arc->trial.nodes + link_of(arc, n) * 2 * d;
    const double *stages = stage_in(arc, trial, PMP_STAGES * (size_t)n);
    double weights[PMP_STAGES + 1] = {0};
    for (int power = PMP_STAGES; power >= 0; power--)
        FOR(j, PMP_STAGES + 1) weights[j] = (weights[j] + arc->rule->dense[power][j]) * share;
    FOR(i, 2 * d) {
        const double *own = stages + (i < d ? i : arc->trial.p + i - d) * ROW;
        double rise = weights[PMP_STAGES] * (node[2 * d + i] - node[i]);
        EACH_STAGE(j) rise += weights[j] * (own[j * LANES] - node[i]);
        y[i] = node[i] + rise;
    }
}

/* The line stays within the walls, where a polynomial need not. */
static void keep_inside(const pmp_arc *arc, Line line, double *x)
{
    FOR(a, arc->lower ? arc->program.states : 0) {
        const double lower = arc->lower[a], upper = arc->upper[a],
                     kept = WALL_FRACTION * on_line(line, a);
        if (isfinite(lower))
            x[a] = most(x[a], most((1 - WALL_FRACTION) * lower + kept, nextafter(lower, upper)));
        if (isfinite(upper))
            x[a] = least(x[a], least((1 - WALL_FRACTION) * upper + kept, nextafter(upper, lower)));
    }
}

/* Read `old` at the time t, which is in interval *n or a later one. A node is in the later. */
static Line follow_to(const pmp_arc *old, const double *trial, int *n, double t, double *y)
{
    while (*n + 1 < old->intervals && old->mesh[*n + 1] <= t) ++*n;
    on_polynomial(old, trial, *n, (t - old->mesh[*n]) / old->steps[*n], y);
    return line_at(old, trial, *n, t);
}

static void transfer_arc(const pmp_arc *old, const double *from, const pmp_arc *arc, double *to,
                         double *y)
{
    const int d = arc->program.states;
    for (int i = 0, n = 0; i <= arc->intervals; i++) {
        double *node = to + arc->trial.nodes +
                       (i < arc->intervals ? link_of(arc, i) : (size_t)arc->links) * 2 * d;
        keep_inside(arc, follow_to(old, from, &n, arc->mesh[i], node), node);
    }
    FOR(r, arc->repeats) /* Both nodes of an event stay as they are. */
        FOR(e, arc->repeat[r].count)
            copy(to + arc->trial.nodes + (size_t)arc->repeat[r].links[e] * 2 * d,
                 from + old->trial.nodes + (size_t)old->repeat[r].links[e] * 2 * d, 4 * (size_t)d);
    const size_t stages = PMP_STAGES * (size_t)arc->intervals;
    int n = 0;
    for (size_t s = 0; s < stages; s++) {
        double *stage = stage_in(arc, to, s);
        Line line = follow_to(old, from, &n, arc->times[s], y);
        keep_inside(arc, line, y);
        FOR(a, d) {
            stage[a * ROW] = y[a];
            stage[(arc->trial.p + a) * ROW] = y[d + a];
        }
        for (int row = arc->trial.u; row < arc->trial.p; row++)
            stage[row * ROW] = on_line(line, row);
    }
    for (size_t s = stages; s < (size_t)arc->batches * ROW; s++) { /* Idle lanes repeat the last. */
        const double *last = stage_in(arc, to, stages - PMP_STAGES + s % PMP_STAGES);
        FOR(row, arc->trial.results) stage_in(arc, to, s)[row * ROW] = last[row * ROW];
    }
}

static void copy_unknowns(const pmp_arc *old, const double *from, const pmp_arc *arc, double *to)
{
    FOR(index, arc->batches)
        copy(trial_at(arc, to, index).w, trial_at(old, from, index).w,
             (size_t)arc->trial.results * ROW);
}

static void transfer(const pmp_problem *former, const double *from, const pmp_problem *problem,
                     double *to, double *scratch)
{
    FOR(k, problem->arcs) {
        const pmp_arc *old = former->arc + k, *arc = problem->arc + k;
        const size_t nodes = (size_t)arc->intervals + 1;
        copy(to + arc->trial.multipliers, from + old->trial.multipliers, (size_t)arc->targets);
        copy(to + arc->trial.slacks, from + old->trial.slacks, (size_t)arc->inequalities);
        FOR(r, arc->repeats) copy_unknowns(&old->repeat[r].arc, from, &arc->repeat[r].arc, to);
        if (old->intervals == arc->intervals &&
            !memcmp(old->mesh, arc->mesh, nodes * sizeof(double))) {
            copy(to + arc->trial.nodes, from + old->trial.nodes,
                 (size_t)(arc->links + 1) * 2 * arc->program.states);
            copy_unknowns(old, from, arc, to);
            continue;
        }
        transfer_arc(old, from, arc, to, scratch);
        copy(to + arc->trial.nodes, arc->start, k ? 0 : (size_t)arc->given);
        hold_still(arc, to);
        place_events(problem, k, to);
    }
}
