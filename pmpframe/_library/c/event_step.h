/* Newton's equations at the events. In the sweep each is a link like an interval, with no stages to
   eliminate. */

static inline Part events_of(const pmp_equations *eq, const pmp_repeat *repeat, int index)
{
    const pmp_arc *arc = &repeat->arc;
    return (Part){
        eq,
        arc,
        batch_of(arc, index),
        trial_at(arc, eq->trial, index),
        events_local(arc, eq->factors, index),
        NULL,
        held_in(eq, arc),
        0,
    };
}

static void aim_events(const pmp_equations *eq, const pmp_arc *arc, double *buffer, double *scratch)
{
    const int d = arc->program.states;
    const double *nodes = eq->trial + arc->trial.nodes;
    EACH_REPEAT(repeat, arc)
    FOR(index, repeat->arc.batches) {
        Part part = events_of(eq, repeat, index);
        Aim aim = aim_at(&repeat->arc, buffer, index);
        FOR(a, d) {
            aim.states[a].stages = event_defect(repeat, &part.batch, nodes, &part.at, a);
            aim.costates[a].stages =
                eq->terms.restoring ? row_of(0)
                                    : event_defect(repeat, &part.batch, nodes, &part.at, d + a);
        }
        aim_rows(eq, &repeat->arc, &part.batch, &part.at, &part.local, &aim, scratch);
    }
}

/* Add to the upper triangle, at the places of two entries of w. */
static inline void add_upper(Matrix matrix, Shape shape, int a, int b, double number)
{
    const int d = shape.states, i = a < d ? shape.controls + a : a - d;
    const int j = b < d ? shape.controls + b : b - d;
    row_in(matrix, i < j ? i : j)[i < j ? j : i] += number;
}

/* Find an event's `onward` map, and the upper triangle of the Hessian of its own cost. */
static void condense_event(const pmp_equations *eq, const pmp_repeat *repeat, int event,
                           Shape shape, const Interval *to)
{
    const Part part = events_of(eq, repeat, event / ROW);
    const pmp_program *g = &part.arc->program;
    const pmp_function *f = g->function;
    const int d = g->states, j = event % PMP_STAGES, l = event / PMP_STAGES % LANES;
    const double step = part.arc->steps[0], *scales = part.arc->scales;
    const Row *slopes = part.at.slopes;
    clear(to->onward.data, interval_size(shape));
    FOR(a, d) {
        double *row = row_in(to->onward, a);
        row[shape.controls + a] = 1;
        IN_ALL(e, f, a)
            row[f->column[e] + (f->column[e] < d ? shape.controls : -d)] +=
                step * LANE(slopes[e].at[j], l);
        add_upper(to->matrix, shape, a, a, step * part.held / (scales[a] * scales[a]));
    }
    FOR(e, eq->terms.restoring ? 0 : f->bends)
        if (f->bend_row[e] < d)
            add_upper(to->matrix, shape, f->bend_row[e], f->bend_column[e],
                      step * LANE(part.at.bends[e].at[j], l));
    FOR(i, g->rows)
        IN_STATES(e, g, d + 1 + i) {
            const double held =
                step * LANE(part.local.stiffness[i].at[j], l) * LANE(slopes[e].at[j], l);
            for (int other = e; other < f->start[d + 2 + i]; other++)
                add_upper(to->matrix, shape, f->column[e], f->column[other],
                          held * LANE(slopes[other].at[j], l));
        }
    FOR(a, g->controls)
        for (int b = a; b < (g->pattern->coupled ? g->controls : a + 1); b++)
            row_in(to->matrix, a)[b] += step * LANE(part.local.curvature[entry(g, a, b)].at[j], l);
}

/* As `respond`, for a batch of events of this arc. */
static void respond_events(const pmp_arc *arc, const pmp_repeat *repeat, const Part *part,
                           const Aim *aim, const double *direction, const Point *change,
                           const Remainder *rest, Left *left, double *scratch)
{
    const pmp_program *g = &repeat->arc.program;
    const pmp_function *f = g->function;
    const Batch *batch = &part->batch;
    const int d = g->states, controls = shape_of(arc, 0, 0).controls;
    const size_t stride = (size_t)rest->intervals.lead;
    const double *nodes = direction + arc->direction.nodes, cost = part->eq->problem->cost;
    Row *force = carve_rows(&scratch, d + g->controls);
    load_events(repeat, batch, nodes, change);
    FOR(b, g->controls)
        change->w[d + b] =
            at_events(repeat, batch, direction + arc->direction.moves, (size_t)controls, 0, b);
    find_forces(part, aim, change->w, force);
    FOR(a, d) {
        Row rates = along(f, part->at.slopes, a, change->w);
        Row own = at_events(repeat, batch, nodes, 2 * (size_t)d, 1, a);
        EACH_STAGE(j) {
            own.at[j] = batch->step * rates.at[j] - (own.at[j] - change->w[a].at[j]) -
                        aim->states[a].stages.at[j];
            left->primal = larger(left->primal, absolute(own.at[j]) * (1 / arc->scales[a]));
        }
        to_events(repeat, batch, own, rest->intervals.data + rest->lead + a, stride);
        IN_ALL(e, f, a) add_product(force + f->column[e], part->at.slopes + e, change->p + a);
    }
    FOR(i, d + g->controls) {
        const double size = i < d ? arc->scales[i] : g->sizes[i - d];
        Row own = row_of(0);
        if (i < d) {
            own = at_events(repeat, batch, nodes, 2 * (size_t)d, 0, d + i);
            EACH_STAGE(j)
                own.at[j] = (change->p[i].at[j] - own.at[j]) - aim->costates[i].stages.at[j];
        }
        EACH_STAGE(j) {
            own.at[j] += batch->step * force[i].at[j];
            left->dual = larger(left->dual, absolute(own.at[j]) * (size / cost));
        }
        to_events(repeat, batch, own, rest->intervals.data + (i < d ? controls + i : i - d),
                  stride);
    }
}
