"""The kernels of `scales.py`."""

cimport numpy as cnp
from libc.math cimport fabs, isfinite

from arrays cimport *
from dense cimport *

from . import scales as twins

cnp.import_array()

cdef double HUGE = twins._HUGE, STILL = twins._STILL, KEPT = twins._KEPT
cdef double NEAR_ZERO = twins._NEAR_ZERO


cdef inline double defined(double value) noexcept nogil:
    return value if isfinite(value) else 0


cdef inline double usable(double size) noexcept nogil:
    return fabs(size) if 1 / HUGE < fabs(size) < HUGE else 1


def mean_size(samples):
    cdef list held = [], out = []
    cdef Size n = extent(samples, 0), count, i, j
    require(n > 0)
    cdef const double* x = read_any(held, samples, &count)
    cdef cnp.ndarray given = held[0]
    found = cnp.PyArray_ZEROS(
        cnp.PyArray_NDIM(given) - 1, cnp.PyArray_DIMS(given) + 1, cnp.NPY_DOUBLE, 0
    )
    cdef double* mean = <double*> cnp.PyArray_DATA(<cnp.ndarray> found)
    count //= n
    with nogil:
        for i in range(n):
            for j in range(count):
                mean[j] += fabs(defined(x[i * count + j]))
        for j in range(count):
            mean[j] /= n
    return found[()]


def or_one(sizes):
    cdef list held = [], out = []
    cdef Size count, i
    cdef const double* x = read_any(held, sizes, &count)
    cdef double* found = new_like(out, held[0])
    with nogil:
        for i in range(count):
            found[i] = usable(x[i])
    return out[0]


def variation(slopes, sizes, otherwise):
    cdef list held = [], out = []
    cdef Size k = extent(slopes, 0), w = extent(slopes, 1), i, j
    cdef const double* rows = read2(held, slopes, k, w)
    cdef const double* moves = read1(held, sizes, w)
    cdef const double* others = read1(held, otherwise, k)
    cdef double* found = new1(out, k)
    with nogil:
        for i in range(k):
            for j in range(w):
                found[i] += fabs(rows[i * w + j]) * moves[j]
            found[i] = usable(found[i] if found[i] > 0 else others[i])
    return out[0]


def _moved(old, travel, high, deep, double least_share):
    cdef list held = [], out = []
    cdef Size d = extent(old, 0), i
    cdef const double* before = read1(held, old, d)
    cdef const double* ways = read1(held, travel, d)
    cdef const double* tops = read1(held, high, d)
    cdef const double* depths = read1(held, deep, d)
    cdef double* found = new1(out, d)
    cdef double moved, kept
    with nogil:
        for i in range(d):
            moved = least(tops[i] + depths[i], ways[i])
            kept = most(least_share * before[i], KEPT * least(before[i], most(tops[i], depths[i])))
            found[i] = most(moved, kept) if moved > STILL * before[i] else before[i]
    return out[0]


def _costs(running, slopes, y, weights, sizes):
    cdef list held = []
    cdef Size n = extent(y, 0), d = extent(y, 1) // 2, v = extent(sizes, 0), i, j
    require(n > 0 and d <= v)
    cdef const double* rates = read1(held, running, n)
    cdef const double* rows = read2(held, slopes, n, v)
    cdef const double* points = read2(held, y, n, 2 * d)
    cdef const double* shares = read1(held, weights, n)
    cdef const double* moves = read1(held, sizes, v)
    cdef double mean = 0, level = 0, spent = 0, direct = 0, carried = 0, size
    with nogil:
        for i in range(n):
            mean += defined(rates[i])
        for i in range(n):
            level += shares[i] * fabs(defined(rates[i]))
            spent += shares[i] * fabs(defined(rates[i]) - mean / n)
            for j in range(v):
                direct += shares[i] * fabs(defined(rows[i * v + j])) * moves[j]
            for j in range(d):
                size = least(most(fabs(points[2 * i * d + j]), NEAR_ZERO * moves[j]), moves[j])
                carried = most(carried, fabs(points[(2 * i + 1) * d + j]) * size)
    return level, spent, direct, carried
