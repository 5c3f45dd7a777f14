"""The kernels of `soft_min.py`."""

cimport numpy as cnp
from libc.math cimport NAN, exp, fmin, isfinite, log

from arrays cimport *
from dense cimport *

from . import soft_min as twins

cnp.import_array()

cdef double NEGLIGIBLE = twins._NEGLIGIBLE, HIGHEST = twins._HIGHEST


def _active(values, double delta):
    cdef list held = [], out = []
    cdef Size n = extent(values, 0), planes = extent(values, 1), count = 0, first, i, j
    require(planes > 0)
    cdef const double* row = read2(held, values, n, planes)
    cdef double* value = new1(out, n)
    cdef Size* point = new_places(out, n * planes)
    cdef Size* plane = new_places(out, n * planes)
    cdef double* shares = new1(out, n * planes)
    cdef double lowest, height, total
    with nogil:
        for i in range(n):
            lowest, total, first = NAN, 0, count
            for j in range(planes):
                lowest = fmin(lowest, row[j])
            for j in range(planes):
                height = fmin((row[j] - lowest) / delta, HIGHEST)
                if height < NEGLIGIBLE or (j == 0 and not isfinite(lowest)):
                    point[count], plane[count], shares[count] = i, j, exp(-height)
                    total, count = total + shares[count], count + 1
            for j in range(first, count):
                shares[j] /= total
            value[i], row = lowest - delta * log(total), row + planes
    return out[0], out[1][:count], out[2][:count], out[3][:count]


def _means(Size count, point, shares, found, controls, double delta):
    drift, gradient, jacobian, hessian, rate = fields(found)
    cdef list held = [], out = []
    cdef Size n = extent(drift, 0), d = extent(drift, 1), m = extent(controls, 1), i, a, b
    cdef Size v = d + m, w = 2 * d
    cdef const Size* points = read_places(held, point, n, count)
    cdef const double* share = read1(held, shares, n)
    cdef const double* flows = read2(held, drift, n, d)
    cdef const double* slopes = read2(held, gradient, n, v)
    cdef const double* jacobians = read3(held, jacobian, n, d, v)
    cdef const double* hessians = read3(held, hessian, n, v, v)
    cdef const double* rates = read1(held, rate, n)
    cdef const double* own = read2(held, controls, n, m)
    cdef double* mean_slope = new2(out, count, w)
    cdef double* curvature = new3(out, count, w, w)
    cdef double* mean_rate = new1(out, count)
    cdef double* mean_control = new2(out, count, m)
    cdef double* spread = new1(held, w)
    cdef double* bend
    require(count == (points[n - 1] + 1 if n else 0))
    with nogil:
        for i in range(n):
            add(mean_slope + points[i] * w, share[i], slopes + i * v, d)
            add(mean_slope + points[i] * w + d, share[i], flows + i * d, d)
            add(mean_control + points[i] * m, share[i], own + i * m, m)
            mean_rate[points[i]] += share[i] * rates[i]
        for i in range(n):
            bend = curvature + points[i] * w * w
            for a in range(d):
                spread[a] = slopes[i * v + a] - mean_slope[points[i] * w + a]
                spread[d + a] = flows[i * d + a] - mean_slope[points[i] * w + d + a]
            for a in range(w):
                add(bend + a * w, share[i] * (spread[a] / -delta), spread, w)
            for a in range(d):
                for b in range(d):
                    bend[a * w + b] += share[i] * hessians[(i * v + a) * v + b]
                    bend[(d + a) * w + b] += share[i] * jacobians[(i * d + a) * v + b]
                    bend[b * w + d + a] += share[i] * jacobians[(i * d + a) * v + b]
    return tuple(out)
