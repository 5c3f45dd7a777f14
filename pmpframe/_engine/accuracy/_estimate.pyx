"""The kernel of `estimate.py`."""

cimport numpy as cnp
from libc.math cimport fabs

from arrays cimport *
from dense cimport *

from . import estimate as twins

cnp.import_array()

cdef double SPIKE = twins._SPIKE


def _spikes(flow, weights, sizes, Size stages):
    cdef list held = [], out = []
    cdef Size n = extent(weights, 0), d = extent(sizes, 0), w = 2 * d, i, e
    require(stages > 0 and n % stages == 0)
    cdef const double* rates = read2(held, flow, n, w)
    cdef const double* shares = read1(held, weights, n)
    cdef const double* scales = read1(held, sizes, d)
    cdef double* speeds = new1(held, n)
    cdef double* errors = new1(out, n // stages)
    cdef const double* own
    cdef double work
    cdef bint any = False
    with nogil:
        for i in range(n):
            for e in range(d):
                speeds[i] = most(speeds[i], fabs(rates[i * w + d + e]) / scales[e])
        for i in range(1, n - 1):
            if speeds[i] > SPIKE * most(speeds[i - 1], speeds[i + 1]):
                own, work, any = rates + i * w, 0, True
                for e in range(d):
                    work += (own[e] - (own[e - w] + own[e + w]) / 2) * own[d + e]
                errors[i // stages] += shares[i] * shares[i] * fabs(work)
    return out[0] if any else None
