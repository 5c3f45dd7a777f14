/* The library for AVX2. */

#include <math.h>
#include <string.h>

#include "widths.h"

#if PMP_ASKS_PROCESSOR && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif PMP_ASKS_PROCESSOR
#pragma GCC target("avx2,fma")
#endif

#if PMP_HAS_WIDE_VECTORS
#define LANES 4
#define ROUTINES pmp_routines_4
#include "routines.h"
#endif

#if PMP_ASKS_PROCESSOR && defined(__clang__)
#pragma clang attribute pop
#endif
