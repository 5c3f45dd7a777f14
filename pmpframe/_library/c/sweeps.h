/* Remove a remainder with the factors: one sweep back, and one forward that adds to
   the direction. */

/* What is left of the equations at an arc's two ends. */
static void respond_at_ends(const pmp_equations *eq, int k, const double *buffer,
                            const double *direction, const Remainder *rest, Left *left)
{
    const pmp_problem *problem = eq->problem;
    const pmp_arc *arc = problem->arc + k;
    const int d = arc->program.states, q = arc->targets;
    End end = end_in(problem, k, eq->trial, 1), change = end_in(problem, k, direction, 0);
    EndAim aim = end_aim_in(arc, buffer);
    double *last = row_in(rest->intervals, arc->links) + shape_of(arc, 0, 0).controls;
    double primal = 0, dual = 0;
    FOR(a, d) last[a] = bent_at_end(eq, arc, a, change.x) - aim.transversality[a] - change.p[a];
    FOR(i, q + arc->onward) {
        const double *slope = junction_slopes(arc, eq->trial, 1 + i);
        double weight = i < q ? change.multipliers[i] : change.after_p[i - q],
               moved = dot(slope, change.x, d);
        FOR(a, d) last[a] += weight * slope[a];
        if (i < q) {
            rest->rows[i] = moved + aim.miss[i] - give_of(arc, &end, i) * weight;
            primal = most(primal, fabs(rest->rows[i]) / arc->target_scales[i]);
        } else {
            rest->jump[i - q] = moved - aim.jump[i - q] - change.after_x[i - q];
            primal = most(primal, fabs(rest->jump[i - q]) / arc[1].scales[i - q]);
        }
    }
    FOR(a, d) dual = most(dual, fabs(last[a]) * arc->scales[a] / problem->cost);
    for (int a = arc->given; a < d; a++) {
        rest->start[a - arc->given] = aim.unchosen[a] + direction[arc->direction.nodes + d + a];
        dual = most(dual, fabs(rest->start[a - arc->given]) * arc->scales[a] / problem->cost);
    }
    left->primal = larger(left->primal, all(primal));
    left->dual = larger(left->dual, all(dual));
}

/* The slope of the cost to go at the last node, from the junction's remainder and the
   next arc's. */
static void sweep_junction(const pmp_equations *eq, int k, const Factors *own, double *last,
                           double *scratch)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const int d = arc->program.states;
    Remainder rest = remainder_in(eq->problem, k, scratch);
    if (k + 1 < eq->problem->arcs) {
        Factors next = factors_in(eq->problem, k + 1, eq->factors);
        const double *later = remainder_in(eq->problem, k + 1, scratch).start;
        const int carried = (int)*next.carried, first = place_at_start(arc + 1, carried, 0);
        FOR(b, arc->onward) {
            double slope = later[first + b] +
                           dot(row_in(next.start, first + b) + first, rest.jump, arc->onward);
            FOR(a, d) last[a] += slope * junction_slopes(arc, eq->trial, 1 + arc->targets + b)[a];
        }
        FOR(i, carried) {
            const int row = first - carried + i;
            double moved = own->give[arc->targets + i] *
                           dot(row_in(next.start, row) + first, rest.jump, arc->onward);
            rest.rows[arc->targets + i] = later[row] + moved;
        }
    }
    FOR(i, rows_at(eq, k)) {
        FOR(a, d) last[a] += own->weights[i] * rest.rows[i] * row_in(own->slopes, i)[a];
        if (own->slots[i] >= 0)
            last[d + (int)own->slots[i]] = rest.rows[i];
    }
}

/* Each link's remainder becomes the controls' slopes, and those of the cost to go. */
static void sweep_back(const pmp_equations *eq, int k, double *scratch)
{
    const pmp_arc *arc = eq->problem->arc + k;
    Factors factors = factors_in(eq->problem, k, eq->factors);
    Remainder rest = remainder_in(eq->problem, k, scratch);
    const Shape shape = shape_of(arc, (int)*factors.carried, 0);
    const int d = shape.states, x = shape.controls, size = d + shape.carried,
              choices = d - arc->given;
    double *slope = after_remainders(eq->problem, scratch);
    double *own = row_in(rest.intervals, arc->links);
    for (int i = x + d; i < rest.lead; i++) own[i] = 0;
    sweep_junction(eq, k, &factors, own + x, scratch);
    Interval interval = interval_at(&factors, shape, arc->links);
    for (int n = arc->links - 1; n >= 0; n--) {
        const int used = shape_at(arc, shape, link_at(arc, n)).used;
        Matrix later = to_go_in(&interval, shape);
        set_scaled(slope, 1, own + x, size);
        interval = interval_at(&factors, shape, n);
        own = row_in(rest.intervals, n);
        FOR(a, d) add_scaled(slope, own[rest.lead + a], row_in(later, a), size);
        for (int i = x + d; i < rest.lead; i++) own[i] = i < shape.size ? slope[i - x] : 0;
        for (int i = used; i < x; i++) own[i] = 0;
        FOR(a, d) add_scaled(own, slope[a], row_in(interval.onward, a), shape.width);
        FOR(p, used) add_scaled(own, own[p], row_in(interval.matrix, p), shape.size);
    }
    for (int i = choices; i < padded(size); i++) rest.start[i] = 0;
    FOR(i, size) rest.start[place_at_start(arc, shape.carried, i)] += own[x + i];
    FOR(p, choices + shape.carried) {
        /* The rows reach the given states by way of the junction. */
        const int end = p < choices ? size : choices + shape.carried;
        for (int i = p + 1; i < end; i++)
            rest.start[i] += row_in(factors.start, p)[i] * rest.start[p];
    }
}

/* The largest scaled changes that one sweep makes. */
typedef struct {
    double primal, dual;
} Moved;

/* Add a node's change to the direction. `y` holds the unknowns of the interval that it begins. */
static inline void move_node(const pmp_arc *arc, double cost, Shape shape, const Interval *interval,
                             const double *slopes, const double *y, double *node, Moved *moved,
                             double *line)
{
    const int d = shape.states, x = shape.controls;
    set_scaled(line, 1, slopes + x, d);
    FOR(i, d + shape.carried) add_scaled(line, y[x + i], row_in(interval->matrix, x + i) + x, d);
    FOR(a, d) {
        node[a] += y[x + a];
        node[d + a] += line[a];
        moved->primal = most(moved->primal, fabs(y[x + a]) / arc->scales[a]);
        moved->dual = most(moved->dual, fabs(line[a]) * arc->scales[a] / cost);
    }
}

/* Add the change `y` of a link's controls to the direction: for an event, at the place `moves`. */
static inline void move_controls(const pmp_arc *arc, pmp_link link, const double *y, size_t moves,
                                 double *direction, Moved *moved)
{
    const pmp_program *g = link.repeat < 0 ? &arc->program : &arc->repeat[link.repeat].arc.program;
    if (link.repeat >= 0) {
        FOR(b, g->controls) {
            direction[moves + b] += y[b];
            moved->primal = most(moved->primal, fabs(y[b]) / g->sizes[b]);
        }
        return;
    }
    const int n = link.index, end = n + 1 < arc->intervals ? n % LANES + 1 : LANES;
    Row *controls = direction_at(arc, direction, n / LANES).w + g->states;
    FOR(p, PMP_STAGES * g->controls) {
        for (int l = n % LANES; l < end; l++) /* Idle lanes repeat the last. */
            LANE(controls[p / PMP_STAGES].at[p % PMP_STAGES], l) += y[p];
        moved->primal = most(moved->primal, fabs(y[p]) / g->sizes[p / PMP_STAGES]);
    }
}

/* Pass the change `y` of the last node and the carried multipliers on. It replaces the remainder of
   the next arc's start, but for that of its choices. */
static void cross_junction(const pmp_equations *eq, int k, const Factors *own, const double *y,
                           double *direction, double *scratch)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const int d = arc->program.states, count = rows_at(eq, k);
    Remainder rest = remainder_in(eq->problem, k, scratch);
    double *later = NULL;
    if (k + 1 < eq->problem->arcs)
        later = remainder_in(eq->problem, k + 1, scratch).start +
                (arc[1].program.states - arc[1].given);
    FOR(i, count) {
        double multiplier = own->weights[i] * (dot(row_in(own->slopes, i), y, d) + rest.rows[i]);
        multiplier += own->slots[i] >= 0 ? y[d + (int)own->slots[i]] : 0;
        if (i < arc->targets)
            direction[arc->direction.multipliers + i] += multiplier;
        else
            later[i - arc->targets] = multiplier;
    }
    FOR(b, arc->onward)
        later[count - arc->targets + b] =
            dot(junction_slopes(arc, eq->trial, 1 + arc->targets + b), y, d) + rest.jump[b];
}

static void sweep_forward(const pmp_equations *eq, int k, double *direction, Moved *moved,
                          double *scratch)
{
    const pmp_arc *arc = eq->problem->arc + k;
    Factors factors = factors_in(eq->problem, k, eq->factors);
    Remainder rest = remainder_in(eq->problem, k, scratch);
    const Shape shape = shape_of(arc, (int)*factors.carried, 0);
    const int d = shape.states, x = shape.controls, size = d + shape.carried,
              choices = d - arc->given;
    const int given = choices + shape.carried;
    double *y = after_remainders(eq->problem, scratch), *line = y + shape.lead, *start = rest.start;
    for (int i = choices; i < size && !k; i++)
        start[i] = i < given ? -start[i] * factors.start_inverses[i] : 0;
    for (int p = given - 1; p >= 0; p--) {
        start[p] *= p < choices ? -factors.start_inverses[p] : 1;
        start[p] += dot(row_in(factors.start, p) + p + 1, start + p + 1,
                        (p < choices ? size : given) - p - 1);
    }
    clear(y, (size_t)shape.lead);
    FOR(i, size) y[x + i] = start[place_at_start(arc, shape.carried, i)];
    FOR(n, arc->links + 1) {
        Interval interval = interval_at(&factors, shape, n);
        const double *slopes = row_in(rest.intervals, n);
        double *node = direction + arc->direction.nodes + (size_t)n * 2 * d;
        move_node(arc, eq->problem->cost, shape, &interval, slopes, y, node, moved, line);
        if (n == arc->links)
            break;
        const pmp_link link = link_at(arc, n);
        const int used = shape_at(arc, shape, link).used;
        FOR(p, used)
            line[p] =
                dot(row_in(interval.matrix, p) + x, y + x, size) - slopes[p] * interval.inverses[p];
        for (int p = used - 1; p >= 0; p--)
            y[p] = line[p] + dot(row_in(interval.matrix, p) + p + 1, y + p + 1, used - p - 1);
        move_controls(arc, link, y, arc->direction.moves + (size_t)n * x, direction, moved);
        FOR(a, d)
            line[a] =
                slopes[rest.lead + a] + padded_dot(row_in(interval.onward, a), y, shape.width);
        FOR(a, d) y[x + a] = line[a];
    }
    cross_junction(eq, k, &factors, y + x, direction, scratch);
}
