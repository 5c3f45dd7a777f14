/* Predictive control on a fixed grid, as "Predictive control" in pmpframe's docs/method.md has it.

   The caller describes a controller, `open` takes over a workspace for it, and each `recede` is one
   step. Nothing is allocated, and two controllers share only what is constant. */

#ifndef PMP_CONTROLLER_H
#define PMP_CONTROLLER_H

#include "pmp.h"

/* What a path constraint or a kink's row is to the controller. */
enum {
    PMP_ANY_ROW,
    PMP_STATE_ROW, /* No control enters it, so a measured state may break it. */
    PMP_KINK_ROW   /* This row or the next must be tight, since their height enters the rates. */
};

/* A program as it was described; its function with the controller's store; and the deltas, the
   give and the pull that it has now. */
typedef struct {
    pmp_program described;
    pmp_function function;
    double *numbers;
} pmp_part;

struct pmp_controller {
    /* It has one arc, which holds its controls. `open` points that into the workspace. */
    pmp_problem problem;
    pmp_part *parts; /* Room for one for the arc, and one for each repeat. */
    const double *node_times;
    const unsigned char *kinds; /* Of the arc's rows. */
    int measured;               /* The first states are the plant's. */
    int is_timed;               /* Whether the model may depend on time. */
    double rtol, atol;

    /* The store begins with the constants, and goes on with what the tapes look up. Its end is the
       results of `derive`, which is a function of the constants alone. */
    int stored;
    const double *first_store;
    pmp_function derive;
    /* Places in the store: of the time, of the last control, of whether there is one, and of the
       measured state or -1. */
    int clock, previous, has_previous, start;

    /* Each parameter's place in the store. One that `rises` may not be under the one before. */
    int parameters;
    const int *places;
    const unsigned char *rises;

    /* The controls' lower bounds, upper bounds, largest moves and a point inside their set. */
    const double *limits;
    double radius; /* Of a ball that they must lie in, or 0. */

    /* A plan is the nodes, the targets' multipliers and slacks, the unknowns (x, u, s, z, v, p) of
       each stage, and those of each repeat's events. */
    const double *first_plan;
    double first_time;

    /* Asked between two Newton steps whether the time is up. It may be NULL. */
    int (*is_late)(void *);

    /* `open` fills in the rest. */
    pmp_arc described;
    pmp_function junction;
    size_t plan_size;
    double *store, *times, *first_state, *scales, *target_give;
    double *trial, *next, *factors, *aim, *direction, *scratch;
    double *plan, plan_time; /* The latest iterate. */
    double *good, good_time; /* The last that converged. */
    double first_cost,
        seen_cost;  /* The cost's scale as described, and the largest in a good plan. */
    double *easing; /* For each of the arc's rows: its allowance's height and slope. */
    double delta, softness, shift, damping, left; /* As the last Newton step had or left them. */
    int is_eased, insists, was_infeasible;
    int unfinished, adrift; /* The Newton steps since it converged, and since it was near that. */

    /* What the last step has found. `miss` is the worst of a constraint, in its scale, and `missed`
       the row or, counting on, the target; or -1 for one of an event. */
    int steps, missed;
    double value, mesh_error, miss;
};

#endif
