"""The kernel of `walls.py`."""

cimport numpy as cnp
from libc.math cimport isfinite, nextafter

from arrays cimport *
from dense cimport *

cnp.import_array()


def kept_inside(y, lower, upper, anchor, double kept, sizes):
    cdef list held = [], out = []
    cdef Size n = extent(y, 0), k = extent(y, 1), d = extent(lower, 0), i, e
    require(d <= k)
    cdef const double* floors = read1(held, lower, d)
    cdef const double* ceilings = read1(held, upper, d)
    cdef const double* scales = read1(held, sizes, d)
    cdef const double* anchors = NULL if anchor is None else read2(held, anchor, n, k)
    cdef const double* given = read2(held, y, n, k)
    cdef double* found = new2(out, n, k)
    cdef double lowest, highest, margin, low, high, x
    with nogil:
        copy(found, given, n * k)
        for e in range(d):
            if not (isfinite(floors[e]) or isfinite(ceilings[e])):
                continue
            lowest, highest = nextafter(floors[e], ceilings[e]), nextafter(ceilings[e], floors[e])
            margin = kept * least(scales[e], ceilings[e] - floors[e])
            for i in range(n):
                x = given[i * k + e]
                if anchors:
                    low = (1 - kept) * floors[e] + kept * anchors[i * k + e]
                    high = (1 - kept) * ceilings[e] + kept * anchors[i * k + e]
                else:
                    low = floors[e] if x > floors[e] else floors[e] + margin
                    high = ceilings[e] if x < ceilings[e] else ceilings[e] - margin
                found[i * k + e] = least(most(x, most(low, lowest)), least(high, highest))
    return out[0]
