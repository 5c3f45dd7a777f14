"""The kernel of `geometry.py`."""

cimport numpy as cnp
from libc.math cimport isfinite

from arrays cimport *

cnp.import_array()


def _in_box(lower, upper, scale, shares):
    cdef list held = [], out = []
    cdef Size n = extent(shares, 0), m = extent(shares, 1), i, j
    cdef const double* low = read1(held, lower, m)
    cdef const double* high = read1(held, upper, m)
    cdef const double* sizes = read1(held, scale, m)
    cdef const double* offsets = read2(held, shares, n, m)
    cdef double* found = new2(out, n, m)
    cdef double middle, spread
    with nogil:
        for j in range(m):
            if isfinite(low[j]) == isfinite(high[j]):
                middle = (low[j] + high[j]) / 2 if isfinite(low[j]) else 0
            else:
                middle = low[j] + sizes[j] if isfinite(low[j]) else high[j] - sizes[j]
            spread = high[j] - low[j] if isfinite(high[j] - low[j]) else 2 * sizes[j]
            for i in range(n):
                found[i * m + j] = (
                    middle + offsets[i * m + j] * spread if offsets[i * m + j] else middle
                )
    return out[0]
