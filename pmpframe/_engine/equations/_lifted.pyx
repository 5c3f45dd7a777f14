"""The kernel of `lifted.py`."""

cimport numpy as cnp
from libc.math cimport sqrt

from arrays cimport *
from dense cimport *

from . import lifted as twins

cnp.import_array()

cdef double AT_BOUND = twins._AT_BOUND, BOUND_HOLDS = twins._BOUND_HOLDS


def _are_soft(curvature, a, scale, faces, limits, pinned):
    cdef list held = [], out = []
    cdef Size n = extent(a, 0), m = extent(a, 1), k = extent(limits, 0), i, j, b, c
    cdef const double* bends = read3(held, curvature, n, m, m)
    cdef const double* controls = read2(held, a, n, m)
    cdef const double* sizes = read1(held, scale, m)
    cdef const double* rows = read2(held, faces, k, m)
    cdef const double* ends = read1(held, limits, k)
    cdef const unsigned char* fixed = read_flags(held, pinned, m)
    cdef double* work = new2(held, m, m)
    cdef double* normal = new1(held, m)
    cdef unsigned char* found = new_flags(out, n)
    cdef double square
    cdef bint near
    with nogil:
        for i in range(n):
            for b in range(m):
                for c in range(m):
                    work[b * m + c] = bends[(i * m + b) * m + c] * sizes[b] * sizes[c]
                work[b * (m + 1)] += BOUND_HOLDS * fixed[b] - 1
            for j in range(k):
                for b in range(m):
                    normal[b] = rows[j * m + b] * sizes[b]
                square = dot(normal, normal, m)
                near = dot(rows + j * m, controls + i * m, m) - ends[j] > -AT_BOUND * sqrt(square)
                for b in range(m):
                    add(work + b * m, near * BOUND_HOLDS * normal[b] / square, normal, m)
            for b in range(m * m):
                work[b] = least(most(work[b], -1e300), 1e300)
            found[i] = not cholesky(work, m, m)
    return out[0]
