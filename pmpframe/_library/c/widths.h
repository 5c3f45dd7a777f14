/* Which widths of vector are built. PMP_SCALAR leaves only the first. With PMP_ANY_PROCESSOR the
   compiler builds the wide ones from narrow instructions, so that any processor can test them. */

#ifndef PMP_WIDTHS_H
#define PMP_WIDTHS_H

#include "pmp.h"

#if defined(__GNUC__) && !defined(PMP_SCALAR)
#define PMP_HAS_VECTORS 1
#else
#define PMP_HAS_VECTORS 0
#endif

/* GCC for Windows does not align its stack for wide vectors. */
#if PMP_HAS_VECTORS && defined(__x86_64__) && !defined(_WIN32) && !defined(PMP_ANY_PROCESSOR)
#define PMP_ASKS_PROCESSOR 1
#else
#define PMP_ASKS_PROCESSOR 0
#endif

#if PMP_ASKS_PROCESSOR || (PMP_HAS_VECTORS && defined(PMP_ANY_PROCESSOR))
#define PMP_HAS_WIDE_VECTORS 1
#else
#define PMP_HAS_WIDE_VECTORS 0
#endif

extern const pmp_routines pmp_routines_1, pmp_routines_2, pmp_routines_4, pmp_routines_8;

#endif
