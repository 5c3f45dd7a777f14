/* Newton's direction: found by iterative refinement from zero, measured, and taken. */

/* A scaled residual under this share of the step needs no refinement. */
#define ACCURATE 1e-9
/* A larger one may be the round-off of stiff rows, which no solver avoids. Refinement then ends
   once it changes the step by under this share. If it stagnates, the second share will do for
   Newton. */
#define SETTLED_SHARE 1e-3
#define TOLERABLE_SHARE 3e-2
/* The stages' own backward error, which refinement does not mend. */
#define TOLERABLE_ERROR 1e-7
/* A part of the step that is under this share of the whole is lost in the round-off of the rest. */
#define NEGLIGIBLE 1e-5
enum { MAX_REFINEMENTS = 4 };
/* At a wall a step leaves this share of a state's room, since the model may be wild there. */
#define STATE_BOUNDARY_FRACTION 0.1

/* Find all stages of the direction, and the remainder that it leaves. */
static pmp_status respond_all(const pmp_equations *eq, const double *aim, double *direction,
                              Left *left, Watch *watch, double *scratch)
{
    double *free = after_remainders(eq->problem, scratch);
    *left = (Left){ZERO, ZERO, ZERO};
    FOR(k, eq->problem->arcs) {
        const pmp_arc *arc = eq->problem->arc + k;
        Factors factors = factors_in(eq->problem, k, eq->factors);
        Remainder rest = remainder_in(eq->problem, k, scratch);
        const double work = 50.0 * LANES * (arc->program.pattern->blocks + arc->trial.rows);
        FOR(index, arc->batches) {
            Part part = part_of(eq, k, &factors, index);
            Aim own = aim_at(arc, aim, index);
            Point change = direction_at(arc, direction, index);
            respond(&part, &own, direction + arc->direction.nodes, &change, &rest, left, free);
            if (is_interrupted(watch, work))
                return PMP_INTERRUPTED;
        }
        EACH_REPEAT(repeat, arc)
        FOR(index, repeat->arc.batches) {
            Part part = events_of(eq, repeat, index);
            Aim own = aim_at(&repeat->arc, aim, index);
            Point change = direction_at(&repeat->arc, direction, index);
            respond_events(arc, repeat, &part, &own, direction, &change, &rest, left, free);
        }
        respond_at_ends(eq, k, aim, direction, &rest, left);
    }
    return PMP_DONE;
}

/* The second derivative along a change, per unit of time. That in u counts as it was
   made positive. */
static Row curvature_along(const Part *part, const Row *change)
{
    const pmp_arc *arc = part->arc;
    const pmp_program *g = &arc->program;
    const pmp_function *f = g->function;
    const int d = g->states, restoring = part->eq->terms.restoring;
    Row rest = row_of(0), own = row_of(0);
    FOR(a, d + g->controls) {
        double size = a < d ? arc->scales[a] : g->sizes[a - d];
        double added = part->held / (size * size) + (a < d || restoring ? 0 : g->pull[a - d]);
        EACH_STAGE(j) (a < d ? &rest : &own)->at[j] += added * change[a].at[j] * change[a].at[j];
    }
    FOR(e, restoring ? 0 : f->bends) {
        const int a = f->bend_row[e], b = f->bend_column[e];
        EACH_STAGE(j)
            (a < d ? &rest : &own)->at[j] +=
                (a == b ? 1.0 : 2.0) * part->at.bends[e].at[j] * change[a].at[j] * change[b].at[j];
    }
    FOR(e, restoring && g->conic ? f->bends : 0) {
        const int a = f->bend_row[e];
        if (a >= d && a == f->bend_column[e])
            EACH_STAGE(j)
                own.at[j] += larger(part->at.bends[e].at[j], ZERO) * change[a].at[j] * change[a].at[j];
    }
    FOR(i, g->rows) {
        Row by_x = row_of(0), by_u = row_of(0);
        IN_STATES(e, g, d + 1 + i) add_product(&by_x, part->at.slopes + e, change + f->column[e]);
        IN_CONTROLS(e, g, d + 1 + i) add_product(&by_u, part->at.slopes + e, change + f->column[e]);
        EACH_STAGE(j) {
            rest.at[j] +=
                part->local.stiffness[i].at[j] * by_x.at[j] * (by_x.at[j] + 2 * by_u.at[j]);
            own.at[j] += part->local.stiffness[i].at[j] * by_u.at[j] * by_u.at[j];
        }
    }
    FOR(i, part->nearness ? arc->edges->outputs : 0) {
        Row moved = along(arc->edges, part->nearness, i, change);
        EACH_STAGE(j) rest.at[j] += EDGE_WEIGHT * part->held * moved.at[j] * moved.at[j];
    }
    EACH_STAGE(j) rest.at[j] += absolute(own.at[j]);
    return rest;
}

/* Complete a repeat's part of the direction. Returns the curvature along it. */
static double complete_events(const pmp_equations *eq, const pmp_repeat *repeat, const double *aim,
                              double *direction, V *controls)
{
    const pmp_program *g = &repeat->arc.program;
    double curvature = 0;
    FOR(index, repeat->arc.batches) {
        Part part = events_of(eq, repeat, index);
        Aim own = aim_at(&repeat->arc, aim, index);
        Point change = direction_at(&repeat->arc, direction, index);
        follow(g, &part.at, part.local.stiffness, own.push, own.miss, eq->terms.restoring, &change);
        curvature += over_events(repeat, &part.batch, curvature_along(&part, change.w));
        FOR(b, g->controls)
            EACH_STAGE(j)
                *controls =
                    larger(*controls, absolute(change.w[g->states + b].at[j]) * (1 / g->sizes[b]));
    }
    return repeat->arc.steps[0] * curvature;
}

/* The longest length up to 1 that keeps an arc's choices inside their bounds. */
static double longest_for(const pmp_arc *arc, const double *now, const double *change)
{
    double length = 1;
    for (int a = arc->given; a < arc->program.states; a++) {
        const double *choice = arc->choices + 3 * (a - arc->given);
        double room =
            (1 - BOUNDARY_FRACTION) * (change[a] < 0 ? now[a] - choice[0] : choice[1] - now[a]);
        if (choice[2]) /* It multiplies everything, so a step may halve or double it at most. */
            room = least(room, change[a] < 0 ? now[a] / 2 : now[a]);
        if (fabs(change[a]) * length > room)
            length = room / fabs(change[a]);
    }
    return length;
}

/* Complete an arc's part of the direction, and add it to the measures. Returns the sum of its
   numbers, which is finite if they are. */
static double complete(const pmp_equations *eq, int k, const double *aim, double *direction,
                       pmp_measures *found)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const pmp_program *g = &arc->program;
    const int d = g->states, restoring = eq->terms.restoring;
    const double cost = eq->problem->cost;
    double *nodes = direction + arc->direction.nodes, sum = 0;
    Factors factors = factors_in(eq->problem, k, eq->factors);
    V curvature = ZERO, states = ZERO, costates = ZERO, controls = ZERO, sums = ZERO;
    FOR(index, arc->batches) {
        Part part = part_of(eq, k, &factors, index);
        Aim own = aim_at(arc, aim, index);
        Point change = direction_at(arc, direction, index);
        follow(g, &part.at, part.local.stiffness, own.push, own.miss, restoring, &change);
        Row bent = curvature_along(&part, change.w);
        V mean = combined(arc->rule->state[PMP_STAGES], &bent);
        if (part.singular_weight)
            mean += 2 * part.singular_weight * vary(arc, part.batch.step, change.w + d, 0, NULL);
        curvature += part.batch.live * mean;
        FOR(b, g->controls)
            EACH_STAGE(j)
                controls = larger(controls, absolute(change.w[d + b].at[j]) * (1 / g->sizes[b]));
        FOR(a, d) {
            EACH_STAGE(j) {
                states = larger(states, absolute(change.w[a].at[j]) * (1 / arc->scales[a]));
                costates = larger(costates, absolute(change.p[a].at[j]) * (arc->scales[a] / cost));
                sums += change.w[a].at[j] + change.p[a].at[j];
            }
            if (restoring) /* Its multipliers are not the problem's. */
                change.p[a] = row_of(0);
        }
    }
    EACH_REPEAT(repeat, arc)
    found->curvature += complete_events(eq, repeat, aim, direction, &controls) / cost;
    found->state_size = most(found->state_size, top_of(states));
    found->costate_size = most(found->costate_size, top_of(costates));
    FOR(a, d) {
        double state = 0, costate = 0;
        for (double *y = nodes + a; y <= nodes + (size_t)arc->links * 2 * d + a; y += 2 * d) {
            state = most(state, fabs(y[0]));
            costate = most(costate, fabs(y[d]));
            sum += y[0] + y[d];
            y[d] = restoring ? 0 : y[d];
        }
        found->state_size = most(found->state_size, state / arc->scales[a]);
        found->costate_size = most(found->costate_size, costate * arc->scales[a] / cost);
        if (a >= arc->given)
            found->choice_size = most(found->choice_size, fabs(nodes[a]) / arc->scales[a]);
    }
    found->size = most(found->size, most(found->state_size, top_of(controls)));
    found->curvature += (sum_of(curvature) + follow_at_end(eq, k, direction)) / cost;
    found->longest = least(found->longest, longest_for(arc, eq->trial + arc->trial.nodes, nodes));
    return sum + sum_of(sums);
}

static pmp_status solve(const pmp_equations *eq, const double *aim, double *direction,
                        pmp_measures *found, double *scratch)
{
    const pmp_problem *problem = eq->problem;
    Watch watch = {problem, 0};
    Moved size = {TINY, TINY};
    Left left;
    double sum = 0, change = 1, before = INFINITY;
    int accurate = 0;
    *found = (pmp_measures){0, 0, 0, 0, 0, 1, 0, -1};
    clear(direction, problem->direction);
    if (respond_all(eq, aim, direction, &left, &watch, scratch))
        return PMP_INTERRUPTED;
    while (!accurate && found->refinements++ < MAX_REFINEMENTS) {
        Moved moved = {0, 0};
        for (int k = problem->arcs - 1; k >= 0; k--) sweep_back(eq, k, scratch);
        FOR(k, problem->arcs) sweep_forward(eq, k, direction, &moved, scratch);
        if (respond_all(eq, aim, direction, &left, &watch, scratch))
            return PMP_INTERRUPTED;
        if (!found->refinements) {
            size.dual = most(most(moved.dual, moved.primal), TINY);
            size.primal = most(moved.primal, NEGLIGIBLE * size.dual);
        }
        change = most(moved.primal / size.primal, moved.dual / size.dual);
        found->error = most(top_of(left.primal) / size.primal, top_of(left.dual) / size.dual);
        accurate = found->error <= ACCURATE || (found->refinements && change <= SETTLED_SHARE);
        if (change > before / 2)
            break;
        before = found->refinements ? change : before;
    }
    FOR(k, problem->arcs) sum += complete(eq, k, aim, direction, found);
    accurate = (accurate || change <= TOLERABLE_SHARE) && found->error <= TOLERABLE_SHARE;
    accurate &= top_of(left.stages) <= TOLERABLE_ERROR * most(size.primal, found->size);
    return accurate && isfinite(sum) ? PMP_DONE : PMP_INACCURATE;
}

/* A state that has moved from `old` keeps a share of its distance from each wall. */
static inline V walled(const pmp_arc *arc, int a, V old, V x)
{
    const double lower = arc->lower[a], upper = arc->upper[a], moved = 1 - STATE_BOUNDARY_FRACTION;
    if (isfinite(lower))
        x = larger(
            x, larger(moved * lower + STATE_BOUNDARY_FRACTION * old, all(nextafter(lower, upper))));
    if (isfinite(upper))
        x = smaller(x, smaller(moved * upper + STATE_BOUNDARY_FRACTION * old,
                               all(nextafter(upper, lower))));
    return x;
}

static void take(const pmp_problem *problem, const double *trial, const double *direction,
                 double length, int restoring, double *next)
{
    FOR(k, problem->arcs) {
        const pmp_arc *arc = problem->arc + k;
        const pmp_program *g = &arc->program;
        const size_t d = (size_t)g->states;
        const double *old = trial + arc->trial.nodes;
        double *nodes = next + arc->trial.nodes;
        for (size_t i = 0; i < (size_t)(arc->links + 1) * 2 * d; i++)
            nodes[i] = old[i] + length * direction[arc->direction.nodes + i];
        if (!k)
            copy(nodes, arc->start, (size_t)arc->given);
        FOR(index, arc->batches) {
            Point at = trial_at(arc, trial, index), to = trial_at(arc, next, index);
            Point change = direction_at(arc, direction, index);
            FOR(a, g->states)
                EACH_STAGE(j) {
                    to.w[a].at[j] = at.w[a].at[j] + length * change.w[a].at[j];
                    to.p[a].at[j] = at.p[a].at[j] + length * change.p[a].at[j];
                }
            FOR(a, arc->lower ? g->states : 0)
                if (isfinite(arc->lower[a]) || isfinite(arc->upper[a])) {
                    Batch batch = batch_of(arc, index);
                    V x = walled(arc, a, at_nodes(arc, &batch, old, 1, a),
                                 at_nodes(arc, &batch, nodes, 1, a));
                    to_links(arc, &batch, x, nodes + 2 * d + a, 2 * d);
                    EACH_STAGE(j) to.w[a].at[j] = walled(arc, a, at.w[a].at[j], to.w[a].at[j]);
                }
            EACH_STAGE(j) advance(g, &at, &change, j, all(length), restoring, &to);
        }
        take_events(problem, k, trial, direction, length, restoring, next);
        take_at_end(problem, k, trial, direction, length, next);
    }
}

static double remainder_after(const pmp_problem *problem, const double *trial,
                              const double *direction, const double *after)
{
    double left = 0;
    FOR(k, problem->arcs) {
        const pmp_arc *arc = problem->arc + k;
        V sum = ZERO;
        FOR(index, arc->batches) {
            Point at = trial_at(arc, trial, index), there = trial_at(arc, after, index);
            Point change = direction_at(arc, direction, index);
            Row own;
            EACH_STAGE(j) own.at[j] = left_after(&arc->program, &at, &change, &there, j);
            sum += batch_of(arc, index).live * combined(arc->rule->state[PMP_STAGES], &own);
        }
        left += sum_of(sum) + left_at_end(problem, k, trial, direction, after);
        EACH_REPEAT(repeat, arc) left += left_at_events(repeat, trial, direction, after);
    }
    return left;
}
