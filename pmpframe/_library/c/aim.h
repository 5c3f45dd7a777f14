/* The right side of Newton's equations. A restoring step has no cost, and starts from
   no costate. */

static inline double held_in(const pmp_equations *eq, const pmp_arc *arc)
{
    return eq->terms.shift * eq->problem->cost / whole_of(eq->problem, arc);
}

static inline double singular_weight_in(const pmp_equations *eq, const pmp_arc *arc)
{
    return arc->variation && !eq->terms.restoring ? eq->terms.singular_weight : 0;
}

/* Eliminate s, z and v in a batch, which gives the rest of its aim and the first of its factors. */
static void aim_rows(const pmp_equations *eq, const pmp_arc *arc, const Batch *batch,
                     const Point *at, const Local *local, const Aim *aim, double *scratch)
{
    const pmp_program *g = &arc->program;
    const int d = g->states, restoring = eq->terms.restoring;
    const double held = held_in(eq, arc), weight = singular_weight_in(eq, arc);
    FOR(i, g->rows) aim->miss[i] = at->miss[i];
    FOR(b, g->controls) aim->slope[b] = restoring ? row_of(0) : at->gradient[d + b];
    if (weight)
        vary(arc, batch->step, at->w + d, weight, aim->slope);
    stiffen(g, at, held, restoring, local->stiffness, aim->push);
    find_curvature(g, at, held, restoring, local->stiffness, aim->push, aim->slope,
                   local->curvature, scratch);
}

static void aim_batch(const pmp_equations *eq, const pmp_arc *arc, const Batch *batch,
                      const Point *at, const Local *local, const Aim *aim, double *scratch)
{
    FOR(a, arc->program.states) {
        aim->states[a] = state_defects(arc, batch, eq->trial, at, a);
        aim->costates[a] = eq->terms.restoring ? (Defects){row_of(0), ZERO}
                                               : costate_defects(arc, batch, eq->trial, at, a);
    }
    aim_rows(eq, arc, batch, at, local, aim, scratch);
}

static void aim_at_ends(const pmp_equations *eq, int k, double *buffer)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const int d = arc->program.states, restoring = eq->terms.restoring;
    End end = end_in(eq->problem, k, eq->trial, 1);
    EndAim aim = end_aim_in(arc, buffer);
    FOR(a, d) {
        aim.transversality[a] = restoring ? 0 : eq->trial[arc->trial.transversality + a];
        aim.unchosen[a] = restoring ? 0 : eq->trial[arc->trial.nodes + d + a];
    }
    FOR(i, arc->targets) {
        aim.miss[i] = eq->trial[arc->trial.miss + i];
        if (i >= end.equalities && !restoring)
            aim.miss[i] += arc->target_delta / end.multipliers[i] - end.slacks[i - end.equalities];
    }
    FOR(i, arc->onward) aim.jump[i] = eq->trial[arc->trial.jump + i];
}

static inline void correct_rows(const pmp_arc *arc, const Point *at, const Row *stiffness,
                                double weight, const Aim *aim)
{
    FOR(i, arc->program.rows)
        EACH_STAGE(j) {
            aim->miss[i].at[j] += weight * at->miss[i].at[j];
            aim->push[i].at[j] += weight * at->miss[i].at[j] * stiffness[i].at[j];
        }
}

static void correct(const pmp_equations *eq, const double *trial, double weight, double *buffer)
{
    FOR(k, eq->problem->arcs) {
        const pmp_arc *arc = eq->problem->arc + k;
        Factors factors = factors_in(eq->problem, k, eq->factors);
        EndAim end = end_aim_in(arc, buffer);
        FOR(index, arc->batches) {
            Batch batch = batch_of(arc, index);
            Point at = trial_at(arc, trial, index);
            Aim aim = aim_at(arc, buffer, index);
            const Row *stiffness = local_at(arc, &factors, index).stiffness;
            FOR(a, arc->program.states) {
                Defects there = state_defects(arc, &batch, trial, &at, a);
                EACH_STAGE(j) aim.states[a].stages.at[j] += weight * there.stages.at[j];
                aim.states[a].node += weight * there.node;
            }
            correct_rows(arc, &at, stiffness, weight, &aim);
        }
        EACH_REPEAT(repeat, arc)
        FOR(index, repeat->arc.batches) {
            const pmp_arc *own = &repeat->arc;
            Batch batch = batch_of(own, index);
            Point at = trial_at(own, trial, index);
            Aim aim = aim_at(own, buffer, index);
            FOR(a, arc->program.states) {
                Row there = event_defect(repeat, &batch, trial + arc->trial.nodes, &at, a);
                EACH_STAGE(j) aim.states[a].stages.at[j] += weight * there.at[j];
            }
            correct_rows(own, &at, events_local(own, eq->factors, index).stiffness, weight, &aim);
        }
        FOR(i, arc->targets) end.miss[i] += weight * trial[arc->trial.miss + i];
        FOR(i, arc->onward) end.jump[i] += weight * trial[arc->trial.jump + i];
    }
}

/* A force makes the costate jump. Each node keeps the one that the interval before it sees. */
static void tilt(const pmp_equations *eq, const double *forces, double *buffer)
{
    clear(buffer, eq->problem->aim);
    FOR(k, eq->problem->arcs) {
        const pmp_arc *arc = eq->problem->arc + k;
        const size_t d = (size_t)arc->program.states;
        FOR(a, arc->program.states) {
            double unit = eq->problem->cost / arc->scales[a];
            FOR(index, arc->batches) {
                Batch batch = batch_of(arc, index);
                aim_at(arc, buffer, index).costates[a].node =
                    -unit * at_links(arc, &batch, forces + a, d);
            }
            EACH_REPEAT(repeat, arc)
            FOR(index, repeat->arc.batches) {
                Batch batch = batch_of(&repeat->arc, index);
                Row own = at_events(repeat, &batch, forces, d, 0, a);
                EACH_STAGE(j)
                    aim_at(&repeat->arc, buffer, index).costates[a].stages.at[j] =
                        -unit * own.at[j];
            }
            end_aim_in(arc, buffer).transversality[a] = -unit * forces[arc->links * d + a];
        }
        forces += (size_t)(arc->links + 1) * d;
    }
}
