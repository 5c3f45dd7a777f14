/* Choose a width of vector at run time. */

#include "widths.h"

#if PMP_ASKS_PROCESSOR
#define SUPPORTS(feature) __builtin_cpu_supports(feature)
#else
#define SUPPORTS(feature) 1
#endif

const pmp_routines *pmp_routines_for(int lanes)
{
#if PMP_HAS_WIDE_VECTORS
    if ((!lanes || lanes == 8) && SUPPORTS("avx512f") && SUPPORTS("avx512dq"))
        return &pmp_routines_8;
    if ((!lanes || lanes == 4) && SUPPORTS("avx2") && SUPPORTS("fma"))
        return &pmp_routines_4;
#endif
#if PMP_HAS_VECTORS
    if (!lanes || lanes == 2)
        return &pmp_routines_2;
#endif
    return lanes == 0 || lanes == 1 ? &pmp_routines_1 : NULL;
}
