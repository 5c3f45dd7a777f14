/* The library for AVX-512. */

#include <math.h>
#include <string.h>

#include "widths.h"

#if PMP_ASKS_PROCESSOR && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#elif PMP_ASKS_PROCESSOR
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#if PMP_HAS_WIDE_VECTORS
#define LANES 8
#define ROUTINES pmp_routines_8
#include "routines.h"
#endif

#if PMP_ASKS_PROCESSOR && defined(__clang__)
#pragma clang attribute pop
#endif
