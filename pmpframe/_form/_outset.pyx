"""The kernel of `outset.py`."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs

from arrays cimport *

cnp.import_array()


cdef inline double nearer(double known, double top, double bottom) noexcept nogil:
    cdef double ratio = fabs(top / bottom)
    return ratio if 0 < ratio < known else known


def _distances(misses, jacobian, hessian, slope, curvature):
    cdef list held = [], out = []
    cdef Size q = extent(misses, 0), d = extent(slope, 0), i, j
    cdef const double* missed = read1(held, misses, q)
    cdef const double* rows = read2(held, jacobian, 1 + q, d)
    cdef const double* bends = read2(held, hessian, d, d)
    cdef const double* slopes = read1(held, slope, d)
    cdef const double* curvatures = read1(held, curvature, d)
    cdef double* found = new1(out, d)
    cdef double nearest
    with nogil:
        for i in range(d):
            nearest = nearer(
                nearer(INFINITY, rows[i], bends[i * (d + 1)]), slopes[i], curvatures[i]
            )
            for j in range(q):
                nearest = nearer(nearest, missed[j], rows[(1 + j) * d + i])
            found[i] = nearest if nearest < INFINITY else 0
    return out[0]
