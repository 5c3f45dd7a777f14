/* The whole library for one width. Each part uses only those above it. */

#include <math.h>
#include <string.h>

#include "lanes.h"
#include "dense.h"
#include "tape.h"
#include "places.h"
#include "barrier.h"
#include "settle.h"
#include "junction.h"
#include "events.h"
#include "trial.h"
#include "between.h"
#include "estimate.h"
#include "aim.h"
#include "stages.h"
#include "condense.h"
#include "event_step.h"
#include "riccati.h"
#include "sweeps.h"
#include "direction.h"
#include "controller.h"
#include "plans.h"
#include "workspace.h"
#include "easing.h"
#include "audit.h"
#include "goal.h"
#include "recede.h"

/* An export keeps them to itself, so that a program can hold several. */
#ifndef LINKAGE
#define LINKAGE
#endif

LINKAGE const pmp_routines ROUTINES = {
    LANES,
    function_scratch,
    derivatives,
    nonzeros,
    settle_scratch,
    settle,
    prepare,
    write_rows,
    read_rows,
    place_events,
    model,
    junction_model,
    measure,
    edges_scratch,
    edges,
    bias,
    rates_in_time,
    transfer,
    estimate_scratch,
    estimate,
    factorize,
    correct,
    tilt,
    solve,
    to_go,
    take,
    remainder_after,
    open_controller,
    recede,
};
