/* The library on plain numbers, for any compiler. */

#include "widths.h"

#define LANES 1
#define ROUTINES pmp_routines_1
#include "routines.h"
