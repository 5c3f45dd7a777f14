/* A controller's plan: its place in a trial, its move to a later time, and its control. */

static inline size_t ends_size(const pmp_arc *arc)
{
    return (size_t)(arc->links + 1) * 2 * arc->program.states + arc->targets + arc->inequalities;
}

/* Where the unknowns of a repeat's events begin, or with r = repeats the size of the whole. */
static size_t events_place(const pmp_arc *arc, int r)
{
    size_t size = ends_size(arc) + PMP_STAGES * (size_t)arc->intervals * unknowns_of(&arc->program);
    FOR(i, r) size += (size_t)arc->repeat[i].count * unknowns_of(&arc->repeat[i].arc.program);
    return size;
}

static double *pack_points(const pmp_arc *arc, const double *trial, int count, double *to)
{
    const int width = unknowns_of(&arc->program);
    FOR(s, count) {
        const double *from = stage_in(arc, trial, (size_t)s);
        FOR(i, width) *to++ = from[i * ROW];
    }
    return to;
}

static void pack(const pmp_arc *arc, const double *trial, double *plan)
{
    double *ends = plan + ends_size(arc) - arc->targets - arc->inequalities;
    copy(plan, trial + arc->trial.nodes, (size_t)(ends - plan));
    copy(ends, trial + arc->trial.multipliers, (size_t)arc->targets);
    copy(ends + arc->targets, trial + arc->trial.slacks, (size_t)arc->inequalities);
    plan = pack_points(arc, trial, PMP_STAGES * arc->intervals, plan + ends_size(arc));
    EACH_REPEAT(repeat, arc) plan = pack_points(&repeat->arc, trial, repeat->count, plan);
}

/* The plan moves on by `ahead`, but from the time `splice` on it stays where it is. */
typedef struct {
    double ahead, splice;
} Shift;

/* Of `count` times, which are times[places[i]] if there are places: the nearest to t from i on. */
static inline int nearest_from(const double *times, const int *places, int count, int i, double t)
{
    while (i + 1 < count &&
           t - times[places ? places[i] : i] > times[places ? places[i + 1] : i + 1] - t)
        i++;
    return i;
}

/* The stage whose unknowns stage s gets. The search goes on from that of the stage `before`. */
static inline int source_of(const pmp_arc *arc, Shift shift, int s, int before)
{
    const int count = PMP_STAGES * arc->intervals;
    if (arc->times[s] >= shift.splice)
        return s;
    return nearest_from(arc->times, NULL, count, before, arc->times[s] + shift.ahead);
}

static inline void unpack_point(const pmp_arc *arc, const double *points, int from, int s,
                                double *trial)
{
    const int width = unknowns_of(&arc->program);
    double *to = stage_in(arc, trial, (size_t)s);
    FOR(i, width) to[i * ROW] = points[(size_t)from * width + i];
}

static inline void unpack_node(const pmp_arc *arc, const double *plan, size_t from, size_t n,
                               double *trial)
{
    const size_t width = 2 * (size_t)arc->program.states;
    copy(trial + arc->trial.nodes + (n + 1) * width, plan + (from + 1) * width, width);
}

/* Idle lanes repeat the last interval, and a repeat's last interval its last event. */
static void fill_lanes(const pmp_arc *arc, int count, double *trial)
{
    const int used = PMP_STAGES * arc->intervals;
    for (int s = count; s < arc->batches * ROW; s++) {
        const double *from = stage_in(arc, trial, (size_t)(s < used ? s - 1 : s - PMP_STAGES));
        double *to = stage_in(arc, trial, (size_t)s);
        FOR(i, unknowns_of(&arc->program)) to[i * ROW] = from[i * ROW];
    }
}

static void unpack(const pmp_controller *c, Shift shift, double *trial)
{
    const pmp_arc *arc = c->problem.arc;
    const double *plan = c->plan, *ends = plan + ends_size(arc) - arc->targets - arc->inequalities;
    copy(trial + arc->trial.nodes, plan, 2 * (size_t)arc->program.states);
    copy(trial + arc->trial.multipliers, ends, (size_t)arc->targets);
    copy(trial + arc->trial.slacks, ends + arc->targets, (size_t)arc->inequalities);
    for (int s = 0, from = 0; s < PMP_STAGES * arc->intervals; s++) {
        from = source_of(arc, shift, s, from);
        unpack_point(arc, plan + ends_size(arc), from, s, trial);
        if (s % PMP_STAGES == PMP_STAGES - 1)
            unpack_node(arc, plan, link_of(arc, from / PMP_STAGES), link_of(arc, s / PMP_STAGES),
                        trial);
    }
    fill_lanes(arc, PMP_STAGES * arc->intervals, trial);
    FOR(r, arc->repeats) {
        const pmp_repeat *repeat = arc->repeat + r;
        const double *events = plan + events_place(arc, r);
        for (int e = 0, from = 0; e < repeat->count; e++) {
            const double t = c->node_times[repeat->links[e]];
            from = from < e ? e : from;
            if (t < shift.splice && shift.ahead)
                from = nearest_from(c->node_times, repeat->links, repeat->count, from,
                                    t + shift.ahead);
            else
                from = e;
            unpack_point(&repeat->arc, events, from, e, trial);
            unpack_node(arc, plan, (size_t)repeat->links[from], (size_t)repeat->links[e], trial);
        }
        fill_lanes(&repeat->arc, repeat->count, trial);
    }
}

static inline double distance(const double *a, const double *b, const double *scales, int count)
{
    double sum = 0;
    FOR(i, count) sum += fabs(a[i] - b[i]) / scales[i];
    return sum;
}

/* The shift that starts nearest to the measured x, and tears the plan least. The end of a plan
   belongs to the horizon's end, so it stays unless the model's data move on. */
static Shift shift_for(const pmp_controller *c, const double *x, double ahead)
{
    const pmp_arc *arc = c->problem.arc;
    const int width = unknowns_of(&arc->program), count = PMP_STAGES * arc->intervals;
    const double *stages = c->plan + ends_size(arc), *times = arc->times;
    Shift best = {ahead, 0};
    if (!(0 < ahead && ahead < arc->span))
        return best;
    int from = nearest_from(times, NULL, count, 0, ahead);
    const double start = distance(x, stages + (size_t)from * width, arc->scales, c->measured);
    double smallest = distance(x, c->plan, arc->scales, c->measured);
    for (int n = 0; n < arc->intervals; n++) {
        const int s = PMP_STAGES * n + PMP_STAGES - 1;
        if (times[s] + ahead > arc->span + (times[s] - times[s - 1]) / 2)
            break;
        from = nearest_from(times, NULL, count, from, times[s] + ahead);
        const double *own = stages + (size_t)s * width, *later = stages + (size_t)from * width;
        const double torn =
            start + distance(own, later, arc->scales, c->measured) +
            distance(own + arc->held, later + arc->held, arc->scales + arc->held, arc->holds);
        if (torn < smallest || c->is_timed)
            smallest = torn, best.splice = arc->mesh[n + 1];
    }
    return best;
}

/* The control of the piece that holds this long after a plan's start. */
static const double *control_of(const pmp_controller *c, const double *plan, double ahead)
{
    const pmp_arc *arc = c->problem.arc;
    const pmp_repeat *hold = arc->repeat;
    int e = 0;
    /* A piece counts from a little before its start, since clocks are rounded. */
    while (e + 1 < hold->count &&
           0.999 * c->node_times[hold->links[e + 1]] + 0.001 * c->node_times[hold->links[e]] <=
               ahead)
        e++;
    return plan + events_place(arc, 0) + (size_t)e * unknowns_of(&hold->arc.program) +
           arc->program.states;
}

/* Move `a` towards a point inside the ball, until it is in it too. */
static void into_ball(double *a, const double *inside, int m, double radius)
{
    double square = 0, across = 0;
    if (dot(a, a, m) <= radius * radius)
        return;
    FOR(b, m) {
        square += (a[b] - inside[b]) * (a[b] - inside[b]);
        across += (a[b] - inside[b]) * inside[b];
    }
    const double room = most(radius * radius - dot(inside, inside, m), 0);
    const double share = (sqrt(across * across + square * room) - across) / square;
    FOR(b, m) a[b] = inside[b] + (1 - 1e-15) * share * (a[b] - inside[b]);
}

/* Give out the `planned` control, within the move limits and the set, and remember it. */
static void apply(pmp_controller *c, const double *planned, double *a)
{
    const int m = c->problem.arc->holds, is_limited = c->store[c->has_previous] != 0;
    const double *lower = c->limits, *upper = lower + m, *moves = upper + m, *centre = moves + m;
    double *previous = c->store + c->previous, share = 1;
    /* A set that is no box is left by clipping, but not on the way from the last control. */
    FOR(b, is_limited && c->problem.arc->repeat->arc.program.pattern->coupled ? m : 0)
        if (fabs(planned[b] - previous[b]) * share > moves[b])
            share = moves[b] / fabs(planned[b] - previous[b]);
    FOR(b, m) a[b] = share < 1 ? previous[b] + share * (planned[b] - previous[b]) : planned[b];
    if (c->radius) {
        const int is_inside = dot(previous, previous, m) <= c->radius * c->radius;
        into_ball(a, is_limited && is_inside ? previous : centre, m, c->radius);
    }
    FOR(b, m) {
        if (is_limited) {
            a[b] = least(most(a[b], previous[b] - moves[b]), previous[b] + moves[b]);
            if (fabs(a[b] - previous[b]) > moves[b])
                a[b] = nextafter(a[b], previous[b]);
        }
        previous[b] = a[b] = least(most(a[b], lower[b]), upper[b]);
    }
    c->store[c->has_previous] = 1;
}
