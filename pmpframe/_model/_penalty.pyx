"""The kernels of `penalty.py`."""

cimport numpy as cnp
from libc.math cimport fabs, log, sqrt

from arrays cimport *

cnp.import_array()


def _bias(s, z, give, sizes, deltas):
    cdef list held = [], out = []
    cdef Size n = extent(s, 0), k = extent(s, 1), i, j, at
    cdef const double* slacks = read2(held, s, n, k)
    cdef const double* forces = read2(held, z, n, k)
    cdef const double* gives = read1(held, give, k)
    cdef const double* scales = read1(held, sizes, k)
    cdef const double* smoothing = read1(held, deltas, k)
    cdef double* gap = new1(out, n)
    cdef double* bound = new1(out, n)
    cdef double yielded, kept_off
    with nogil:
        for i in range(n):
            for j in range(k):
                at = i * k + j
                yielded = gives[j] * forces[at] * forces[at]
                kept_off = slacks[at] * forces[at]
                gap[i] += smoothing[j] * log(slacks[at] / scales[j]) + (yielded - kept_off) / 2
                bound[i] += kept_off + 1.5 * yielded
    return tuple(out)


def _penalty(rows, give, sizes, deltas):
    cdef list held = [], out = []
    cdef Size n = extent(rows, 0), k = extent(rows, 1), i, j, at
    cdef const double* heights = read2(held, rows, n, k)
    cdef const double* gives = read1(held, give, k)
    cdef const double* scales = read1(held, sizes, k)
    cdef const double* smoothing = read1(held, deltas, k)
    cdef double* value = new1(out, n)
    cdef double* slope = new2(out, n, k)
    cdef double* bend = new2(out, n, k)
    cdef double product, far, s, z
    with nogil:
        for i in range(n):
            for j in range(k):
                at, product = i * k + j, gives[j] * smoothing[j]
                far = (fabs(heights[at]) + sqrt(heights[at] * heights[at] + 4 * product)) / 2
                s = far if heights[at] < 0 else product / far
                slope[at] = z = smoothing[j] / s
                bend[at] = z / (s + gives[j] * z)
                value[i] += gives[j] * z * z / 2 - smoothing[j] * log(s / scales[j])
    return tuple(out)
