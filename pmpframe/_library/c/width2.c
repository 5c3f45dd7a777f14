/* The library on the vectors that every 64-bit processor has. */

#include "widths.h"

#if PMP_HAS_VECTORS
#define LANES 2
#define ROUTINES pmp_routines_2
#include "routines.h"
#endif
