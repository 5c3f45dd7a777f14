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

/* Eliminate s, z and v in a batch, which gives its aim and the first of its factors. */
static void aim_batch(const pmp_equations *eq, const pmp_arc *arc, const Batch *batch,
                      const Point *at, const Local *local, const Aim *aim, double *scratch)
{
    const pmp_program *g = &arc->program;
    const int d = g->states, restoring = eq->terms.restoring;
    const double held = held_in(eq, arc), weight = singular_weight_in(eq, arc);
    FOR(a, d) {
        aim->states[a] = state_defects(arc, batch, eq->trial, at, a);
        aim->costates[a] =
            restoring ? (Defects){row_of(0), ZERO} : costate_defects(arc, batch, eq->trial, at, a);
    }
    FOR(i, g->rows) aim->miss[i] = at->miss[i];
    FOR(b, g->controls) aim->slope[b] = restoring ? row_of(0) : at->gradient[d + b];
    if (weight)
        vary(arc, batch->step, at->w + d, weight, aim->slope);
    stiffen(g, at, held, restoring, local->stiffness, aim->push);
    find_curvature(g, at, held, restoring, local->stiffness, aim->push, aim->slope,
                   local->curvature, scratch);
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
            FOR(i, arc->program.rows)
                EACH_STAGE(j) {
                    aim.miss[i].at[j] += weight * at.miss[i].at[j];
                    aim.push[i].at[j] += weight * at.miss[i].at[j] * stiffness[i].at[j];
                }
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
                    -unit * gather(forces + batch.first * d + a, d, batch.count);
            }
            end_aim_in(arc, buffer).transversality[a] = -unit * forces[arc->intervals * d + a];
        }
        forces += (size_t)(arc->intervals + 1) * d;
    }
}
