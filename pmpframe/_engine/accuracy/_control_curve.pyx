"""The kernel of `control_curve.py`."""

cimport numpy as cnp
from libc.math cimport INFINITY

from arrays cimport *
from dense cimport *

cnp.import_array()


def _within_range(coefficients, values, weights, to_hull, lower, upper):
    cdef list held = [], out = []
    cdef Size n = extent(values, 0), s = extent(values, 1), m = extent(values, 2)
    cdef Size h = extent(to_hull, 0)
    cdef const double* terms = read3(held, coefficients, n, s, m)
    cdef const double* given = read3(held, values, n, s, m)
    cdef const double* shares = read1(held, weights, s)
    cdef const double* rules = read2(held, to_hull, h, s)
    cdef const double* floors = read1(held, lower, m)
    cdef const double* ceilings = read1(held, upper, m)
    cdef double* lows = new1(held, n)
    cdef double* tops = new1(held, n)
    cdef double* mean = new2(out, n, m)
    cdef double* share = new2(out, n, m)
    cdef Size e, i, j, k, before, after
    cdef double margin, low, high, middle, value, bottom, top
    with nogil:
        for e in range(m):
            for i in range(n):
                lows[i], tops[i] = INFINITY, -INFINITY
                for j in range(i * s, (i + 1) * s):
                    lows[i] = least(lows[i], given[j * m + e])
                    tops[i] = most(tops[i], given[j * m + e])
            for i in range(n):
                before, after = max(i - 1, 0), min(i + 1, n - 1)
                margin = most(tops[before] - lows[before], tops[after] - lows[after])
                low = least(least(lows[before], lows[i]), lows[after]) - margin
                high = most(most(tops[before], tops[i]), tops[after]) + margin
                low = least(most(low, floors[e]), ceilings[e])
                high = least(most(high, floors[e]), ceilings[e])
                middle, bottom, top = 0, INFINITY, -INFINITY
                for j in range(s):
                    middle += shares[j] * given[(i * s + j) * m + e]
                for k in range(h):
                    value = 0
                    for j in range(s):
                        value += rules[k * s + j] * terms[(i * s + j) * m + e]
                    bottom, top = least(bottom, value), most(top, value)
                mean[i * m + e] = middle = least(most(middle, low), high)
                value = least((high - middle) / most(top - middle, 1e-300), 1)
                share[i * m + e] = least(value, (middle - low) / most(middle - bottom, 1e-300))
    return tuple(out)
