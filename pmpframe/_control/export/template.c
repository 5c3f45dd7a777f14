/* The model and the first plan, with the library compiled in. library/pmp.h and
   library/controller.h explain the structures. */

#include "${name}.h"

#define LANES 1
#define ROUTINES routines
#define LINKAGE static
#include "library/routines.h"

$data

void ${name}_init(${name}_controller *c)
{
    c->max_steps = $max_steps;
    c->own = first_controller;
    c->arc = first_arc;
    memcpy(c->repeats, first_repeats, sizeof first_repeats);
    c->arc.repeat = c->repeats;
    c->own.parts = c->parts;
    c->own.problem.arc = &c->arc;
    if (routines.open(&c->own, NULL) <= sizeof c->workspace / sizeof(double))
        routines.open(&c->own, c->workspace);
}

int ${name}_step(${name}_controller *c, const double *x, double t, const double *parameters,
    double *a)
{
    if (c->own.trial == NULL || c->own.problem.arc != &c->arc)
        return ${NAME}_UNREADY;
    return (int)routines.recede(&c->own, x, t, parameters, c->max_steps, a);
}
