/* A predictive controller, exported by pmpframe. Its README gives the order of the arrays. */

#ifndef ${NAME}_EXPORT_H
#define ${NAME}_EXPORT_H

#include "library/controller.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_STATES $states
#define ${NAME}_CONTROLS $controls
#define ${NAME}_PARAMETERS $parameters

/* What a step returns. The README explains each. */
enum {
    ${NAME}_CONVERGED = PMP_CONVERGED,
    ${NAME}_OUT_OF_STEPS = PMP_OUT_OF_STEPS,
    ${NAME}_COARSE = PMP_COARSE,
    ${NAME}_INFEASIBLE = PMP_INFEASIBLE,
    ${NAME}_ASTRAY = PMP_ASTRAY,
    ${NAME}_BAD_INPUT = PMP_BAD_INPUT,
    ${NAME}_UNREADY = -1
};

/* All its memory, about $ram KiB. It points into itself, so do not copy or move it. */
typedef struct {
    int max_steps; /* The most Newton steps in one call. You may change it; the rest is private. */
    pmp_controller own;
    pmp_arc arc;
    pmp_repeat repeats[$repeats];
    pmp_part parts[1 + $repeats];
    double workspace[$room];
} ${name}_controller;

/* Start, or start again, from the first plan and the first parameters. */
void ${name}_init(${name}_controller *c);

/* Set `a` to the control for the state x at time t. NULL keeps the parameters. */
int ${name}_step(${name}_controller *c, const double *x, double t, const double *parameters,
    double *a);

#ifdef __cplusplus
}
#endif

#endif
