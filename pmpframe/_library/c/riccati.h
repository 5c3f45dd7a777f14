/* Factor Newton's equations by a Riccati sweep from the last node to the first.

   A target with the slope g holds as g x = give x multiplier, and its give may be 1e-19. In the
   cost to go it would be a curvature of g'g / give, in whose round-off all else is lost. So only a
   moderate weight goes there. The rest of its multiplier is carried along as one more unknown of
   each interval, whose give grows as the controls get a hold on the target.

   At the start of an arc, the choices are eliminated. The carried rows are then made independent of
   each other, and are rows of the junction before, beside its own targets. The equations have the
   inertia of a minimum if there are as many negative pivots as rows that end with a
   negative give. */

/* The scaled curvature that a target gets in the cost to go. */
#define TARGET_WEIGHT 1e4

/* The start's unknowns are the choices, the carried multipliers, and the given states. */
static inline int place_at_start(const pmp_arc *arc, int carried, int i)
{
    const int d = arc->program.states;
    return i < arc->given ? d - arc->given + carried + i : i - arc->given;
}

static inline int rows_at(const pmp_equations *eq, int k)
{
    const int last = k + 1 == eq->problem->arcs;
    return eq->problem->arc[k].targets +
           (last ? 0 : (int)*factors_in(eq->problem, k + 1, eq->factors).carried);
}

/* Weigh the junction's rows, and decide which to carry. Returns how many of the others give in the
   wrong sense. */
static int weigh_rows(const pmp_equations *eq, int k, const Factors *own)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const int d = arc->program.states, count = rows_at(eq, k);
    End end = end_in(eq->problem, k, eq->trial, 1);
    int carried = 0, negative = 0;
    FOR(i, count) {
        double *slope = row_in(own->slopes, i), square = 0;
        if (i < arc->targets) {
            own->give[i] = give_of(arc, &end, i);
            copy(slope, junction_slopes(arc, eq->trial, 1 + i), (size_t)d);
        } else {
            Factors next = factors_in(eq->problem, k + 1, eq->factors);
            int row = arc[1].program.states - arc[1].given + i - arc->targets;
            const double *later =
                row_in(next.start, row) + place_at_start(arc + 1, (int)*next.carried, 0);
            own->give[i] = -1 / next.start_inverses[row];
            clear(slope, (size_t)d);
            FOR(b, arc->onward)
                FOR(a, d)
                    slope[a] += own->give[i] * later[b] *
                                junction_slopes(arc, eq->trial, 1 + arc->targets + b)[a];
        }
        FOR(a, d) square += slope[a] * arc->scales[a] * slope[a] * arc->scales[a];
        double weight = TARGET_WEIGHT * eq->problem->cost / square;
        int is_carried = fabs(own->give[i]) * weight < 0.5 && carried < arc->most_carried;
        own->weights[i] = is_carried ? weight : 1 / own->give[i];
        own->slots[i] = is_carried ? carried++ : -1;
        negative += !is_carried && own->give[i] < 0;
    }
    *own->carried = carried;
    return negative;
}

/* The Hessian of the cost to go at an arc's last node, in x and the carried multipliers. */
static void find_last(const pmp_equations *eq, int k, const Factors *own, Matrix last,
                      double *scratch)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const int d = arc->program.states, size = d + (int)*own->carried;
    FOR(a, size) clear(row_in(last, a), (size_t)size);
    FOR(a, d) {
        if (!eq->terms.restoring)
            copy(row_in(last, a), eq->trial + arc->trial.bends + (size_t)a * d, (size_t)d);
        row_in(last, a)[a] += added_at_end(eq, arc, a);
    }
    if (arc->onward) {
        Factors next = factors_in(eq->problem, k + 1, eq->factors);
        int first = place_at_start(arc + 1, (int)*next.carried, 0);
        Matrix later = corner(next.start, first, first);
        Matrix onward = {(double *)junction_slopes(arc, eq->trial, 1 + arc->targets), d};
        FOR(i, arc->onward) {
            clear(scratch, (size_t)d);
            FOR(j, arc->onward)
                FOR(b, d) scratch[b] += row_in(later, i)[j] * row_in(onward, j)[b];
            FOR(a, d)
                if (row_in(onward, i)[a] != 0)
                    FOR(b, d) row_in(last, a)[b] += row_in(onward, i)[a] * scratch[b];
        }
    }
    FOR(i, rows_at(eq, k)) {
        const double *slope = row_in(own->slopes, i);
        FOR(a, d)
            if (slope[a] != 0)
                FOR(b, d) row_in(last, a)[b] += own->weights[i] * slope[a] * slope[b];
        if (own->slots[i] >= 0) {
            int place = d + (int)own->slots[i];
            FOR(a, d) row_in(last, a)[place] = slope[a];
            row_in(last, place)[place] = -own->give[i] / (1 - own->give[i] * own->weights[i]);
        }
    }
    mirror(last, 0, size);
}

/* Eliminate the choices, and untangle the carried rows. Returns how many pivots of the choices are
   negative, less those of the rows that are positive if no junction comes before. */
static int factor_start(const pmp_arc *arc, int is_first, const Factors *own, Matrix first,
                        double *scratch)
{
    const int d = arc->program.states, carried = (int)*own->carried, size = d + carried;
    const int choices = d - arc->given;
    Matrix before = {scratch, own->start.lead};
    clear(own->start.data, (size_t)size * own->start.lead);
    FOR(i, size)
        FOR(j, size)
            row_in(own->start, place_at_start(arc, carried, i))[place_at_start(arc, carried, j)] =
                row_in(first, i)[j];
    int negative = eliminate(own->start, size, 0, choices, 1, own->start_inverses, before);
    update(own->start, size, 0, choices, before);
    int positive =
        eliminate(own->start, size, choices, choices + carried, -1, own->start_inverses, before);
    mirror(own->start, choices + carried, size);
    return negative - (is_first ? positive : 0);
}

/* Make steering cheaper by the margin, and leave the cost of not steering as it is. */
static void cheapen(Matrix hessian, Shape shape, double margin, double *scratch)
{
    const int size = shape.controls + shape.states;
    Matrix least = {carve(&scratch, (size_t)size * shape.lead), shape.lead};
    double *inverses = carve(&scratch, (size_t)size);
    Matrix before = {scratch, shape.lead};
    copy(least.data, hessian.data, (size_t)size * shape.lead);
    eliminate(least, size, 0, shape.used, 1, inverses, before);
    update(least, size, 0, shape.used, before);
    FOR(i, size) {
        set_scaled(row_in(hessian, i), 1 - margin, row_in(hessian, i), size);
        if (i >= shape.controls)
            add_scaled(row_in(hessian, i), margin, row_in(least, i), size);
    }
}

static inline Matrix to_go_in(const Interval *interval, Shape shape)
{
    return corner(interval->matrix, shape.controls, shape.controls);
}

/* pulled = later onward, for the rows of x and of the carried multipliers. `scratch` follows it. */
static void pull_later(const Condensing *own, const Interval *interval, Matrix later, Matrix pulled,
                       double *scratch)
{
    const Shape shape = own->shape;
    const int d = shape.states, size = d + shape.carried, moving = shape.controls + d;
    clear(pulled.data, (size_t)size * shape.width);
    if (!pulls_back(&own->part->arc->program)) {
        product(pulled, later, interval->onward, d, 0, size, moving, 0);
        return;
    }
    Matrix forces = {scratch, padded(size)}, turned = {row_in(forces, PMP_STAGES * d), forces.lead};
    clear(scratch, (size_t)(PMP_STAGES * d + moving) * forces.lead);
    pull_onward(own, later, forces, turned);
    FOR(i, size)
        FOR(j, moving) row_in(pulled, i)[j] = row_in(turned, j)[i];
}

/* Eliminate a link's controls, once it has the `later` cost to go in them and in x. `pulled` lies
   at the start of the scratch. Returns how many pivots are negative. */
static inline int eliminate_controls(Shape shape, const Interval *own, Matrix later, Matrix pulled)
{
    const int d = shape.states, moving = shape.controls + d;
    Matrix before = {pulled.data, shape.lead};
    FOR(i, shape.carried) {
        FOR(j, moving) row_in(own->matrix, j)[moving + i] = row_in(pulled, d + i)[j];
        FOR(j, i + 1) row_in(own->matrix, moving + j)[moving + i] = row_in(later, d + j)[d + i];
    }
    int negative = eliminate(own->matrix, shape.size, 0, shape.used, 1, own->inverses, before);
    update(own->matrix, shape.size, 0, shape.used, before);
    mirror(own->matrix, shape.controls, shape.size);
    return negative;
}

/* Add the `later` cost to go to an interval's own, and eliminate its controls. */
static int step_back(const Condensing *terms, const Interval *own, Matrix later, double *scratch)
{
    const Shape shape = terms->shape;
    const pmp_equations *eq = terms->part->eq;
    const int d = shape.states, moving = shape.controls + d,
              is_sparse = pulls_back(&terms->part->arc->program);
    Matrix pulled = {scratch, shape.width};
    if (eq->terms.margin || !is_sparse)
        add_forces(terms, own->matrix);
    if (eq->terms.margin)
        cheapen(own->matrix, shape, eq->terms.margin, scratch);
    pull_later(terms, own, later, pulled, row_in(pulled, d + shape.carried));
    if (is_sparse)
        pull_onward(terms, pulled, terms->forces, own->matrix);
    else
        product(own->matrix, own->onward, pulled, d, 0, moving, moving, 1);
    return eliminate_controls(shape, own, later, pulled);
}

/* The same for the events from the link before `end` back to `first`. */
static int events_back(const pmp_equations *eq, const pmp_arc *arc, const Factors *factors,
                       Shape common, int first, int end, double *scratch)
{
    int negative = 0;
    for (int n = end - 1; n >= first; n--) {
        const Shape shape = shape_at(arc, common, arc->link[n]);
        const int d = shape.states, size = d + shape.carried, moving = shape.controls + d;
        const Interval own = interval_at(factors, shape, n),
                       next = interval_at(factors, shape, n + 1);
        Matrix later = to_go_in(&next, shape), pulled = {scratch, shape.width};
        condense_event(eq, arc->repeat + arc->link[n].repeat, arc->link[n].index, shape, &own);
        if (eq->terms.margin)
            cheapen(own.matrix, shape, eq->terms.margin, scratch);
        clear(pulled.data, (size_t)size * shape.width);
        product(pulled, later, own.onward, d, 0, size, moving, 0);
        product(own.matrix, own.onward, pulled, d, 0, moving, moving, 1);
        negative += eliminate_controls(shape, &own, later, pulled);
    }
    return negative;
}

static pmp_status factorize_arc(pmp_equations *eq, int k, double *aim, int *negative, Watch *watch,
                                double *scratch)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const size_t d = (size_t)arc->program.states;
    const double *switches = eq->terms.extra ? eq->terms.extra[k].switches : NULL;
    Factors factors = factors_in(eq->problem, k, eq->factors);
    *negative -= weigh_rows(eq, k, &factors);
    const Shape shape = shape_of(arc, (int)*factors.carried, switches != NULL);
    const double work = 200 + 8.0 * shape.size * shape.lead * shape.size;
    Interval interval = interval_at(&factors, shape, arc->links);
    clear(interval.matrix.data, (size_t)(shape.size + 1) * shape.lead);
    find_last(eq, k, &factors, to_go_in(&interval, shape), scratch);
    aim_at_ends(eq, k, aim);
    aim_events(eq, arc, aim, scratch);
    int done = arc->links;
    for (int index = arc->batches - 1; index >= 0; index--) {
        Part part = part_of(eq, k, &factors, index);
        Aim own_aim = aim_at(arc, aim, index);
        aim_batch(eq, arc, &part.batch, &part.at, &part.local, &own_aim, scratch);
        if (!factor_stages(arc, part.batch.step, &part.at, part.local.blocks))
            return PMP_INACCURATE;
        for (int l = part.batch.count - 1; l >= 0; l--) {
            const int n = part.batch.first + l;
            const size_t size = PMP_STAGES * d * shape.width;
            Condensing own = {
                &part,
                l,
                shape,
                switches ? switches + (size_t)n * PMP_STAGES * (2 * d + 1) : NULL,
                {scratch, shape.width},
                {scratch + size, shape.width},
                scratch + 2 * size,
            };
            const int link = (int)link_of(arc, n);
            unsigned mode = flush_denormals();
            *negative += events_back(eq, arc, &factors, shape, link + 1, done, scratch);
            interval = interval_at(&factors, shape, link + 1);
            Matrix later = to_go_in(&interval, shape);
            interval = interval_at(&factors, shape, done = link);
            condense(&own, &interval);
            *negative += step_back(&own, &interval, later, own.line + shape.lead);
            restore_denormals(mode);
            if (is_interrupted(watch, work))
                return PMP_INTERRUPTED;
        }
    }
    *negative += events_back(eq, arc, &factors, shape, 0, done, scratch);
    interval = interval_at(&factors, shape, 0);
    *negative += factor_start(arc, !k, &factors, to_go_in(&interval, shape), scratch);
    double sum = 0;
    FOR(i, shape_at(arc, shape, link_at(arc, 0)).used) sum += interval.inverses[i];
    for (int i = shape.controls; i < shape.size; i++) sum += row_in(interval.matrix, i)[i];
    FOR(i, shape.states - arc->given + shape.carried) sum += factors.start_inverses[i];
    return isfinite(sum) ? PMP_DONE : PMP_INACCURATE;
}

static pmp_status factorize(pmp_equations *eq, double *aim, double *scratch)
{
    Watch watch = {eq->problem, 0};
    pmp_status status = PMP_DONE;
    int negative = 0;
    for (int k = eq->problem->arcs - 1; k >= 0 && status == PMP_DONE; k--)
        status = factorize_arc(eq, k, aim, &negative, &watch, scratch);
    eq->convex = status == PMP_DONE && negative <= 0;
    return status;
}

static void to_go(const pmp_equations *eq, int k, double *hessians, double *scratch)
{
    const pmp_arc *arc = eq->problem->arc + k;
    Factors factors = factors_in(eq->problem, k, eq->factors);
    const Shape shape = shape_of(arc, (int)*factors.carried, 0);
    const int d = shape.states, carried = shape.carried, size = d + carried;
    Matrix own = {carve(&scratch, (size_t)size * padded(size)), padded(size)};
    double *inverses = carve(&scratch, (size_t)size);
    Matrix before = {scratch, own.lead};
    FOR(n, arc->links + 1) {
        Interval interval = interval_at(&factors, shape, n);
        Matrix kept = to_go_in(&interval, shape);
        clear(own.data, (size_t)size * own.lead);
        FOR(i, size)
            FOR(j, size)
                row_in(own, (i + carried) % size)[(j + carried) % size] = row_in(kept, i)[j];
        eliminate(own, size, 0, carried, -1, inverses, before);
        update(own, size, 0, carried, before);
        mirror(own, carried, size);
        FOR(a, d)
            copy(hessians + ((size_t)n * d + a) * d, row_in(own, carried + a) + carried, (size_t)d);
    }
}
