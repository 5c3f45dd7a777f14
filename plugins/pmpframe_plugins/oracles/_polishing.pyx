"""The kernels of `polishing.py`."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, fmin, isfinite

from arrays cimport *
from dense cimport *

from . import polishing as twins

cnp.import_array()

cdef double RUNAWAY = twins.RUNAWAY, SAME_BASIN = twins._SAME_BASIN, LONGEST = twins._LONGEST
cdef double SHORT = twins._SHORT, NEWTON_GAIN = twins._NEWTON_GAIN, ROUGH_GAIN = twins._ROUGH_GAIN


def _basins(values, neighbours, Size wanted):
    cdef list held = [], out = []
    cdef Size n = extent(values, 0), k = extent(values, 1), around = extent(neighbours, 1)
    cdef Size count = 0, i, j, b, rank
    require(k > 0 and wanted > 0 and extent(neighbours, 0) == k)
    cdef const double* row = read2(held, values, n, k)
    cdef const Size* others = read_places(held, neighbours.ravel(), k * around, k)
    cdef double* ranked = new1(held, k)
    cdef Size* points = new_places(out, n * wanted)
    cdef Size* places = new_places(out, n * wanted)
    with nogil:
        for i in range(n):
            for j in range(k):
                ranked[j] = row[j]
                for b in range(around):
                    if not row[j] <= row[others[j * around + b]]:
                        ranked[j] = INFINITY
                        break
            for rank in range(wanted):
                b = 0
                for j in range(k):
                    b = j if ranked[j] < ranked[b] else b
                if not rank or isfinite(ranked[b]):
                    points[count], places[count] = i, b
                    count += 1
                ranked[b] = INFINITY
            row += k
    return out[0][:count], out[1][:count]


def _trials(a, gradient, hessian, box, bint thorough):
    cdef list held = [], out = []
    cdef Size n = extent(a, 0), m = extent(a, 1), v = extent(gradient, 1), d = v - m, i, j, b, c
    cdef Size rays = len(twins._RAY), shares = len(twins._PATTERN)
    cdef Size tries = rays + thorough * shares * m
    require(d >= 0)
    cdef const double* ray = read1(held, twins._RAY, rays)
    cdef const double* pattern = read1(held, twins._PATTERN, shares)
    cdef const double* here = read2(held, a, n, m)
    cdef const double* slopes = read2(held, gradient, n, v)
    cdef const double* bends = read3(held, hessian, n, v, v)
    cdef const double* lower = read1(held, box[0], m)
    cdef const double* upper = read1(held, box[1], m)
    cdef const double* centre = read1(held, box[2], m)
    cdef const double* scale = read1(held, box[3], m)
    cdef double* slope = new1(held, m)
    cdef double* newton = new1(held, m)
    cdef double* curvature = new2(held, m, m)
    cdef double* axes = new2(held, m, m)
    cdef unsigned char* free = new_flags(held, m)
    cdef double* trials = new3(out, n, tries, m)
    cdef unsigned char* arrived = new_flags(out, n)
    cdef unsigned char* tame = new_flags(out, n)
    cdef double value, floor, span
    with nogil:
        for i in range(n):
            for b in range(m):
                value = slopes[i * v + d + b] * scale[b]
                free[b] = isfinite(value) and not (
                    (here[b] <= lower[b] and value > 0) or (here[b] >= upper[b] and value < 0)
                )
                slope[b], newton[b] = value if free[b] else 0, 0
            for b in range(m):
                for c in range(b + 1):
                    value = bends[(i * v + d + b) * v + d + c] * (scale[b] * scale[c])
                    value = value if free[b] and free[c] and isfinite(value) else 0
                    curvature[b * m + c] = curvature[c * m + b] = value
            floor = largest(slope, m) / LONGEST + 1e-300
            diagonalize(curvature, axes, m)
            for b in range(m):
                value = dot(axes + b * m, slope, m) / most(fabs(curvature[b * (m + 1)]), floor)
                add(newton, -value, axes + b * m, m)
            arrived[i], tame[i] = largest(newton, m) != 0, True
            for b in range(m):
                span, value = most(scale[b], 3 * fabs(here[b] - centre[b])), scale[b] * newton[b]
                arrived[i] &= fabs(value) <= SHORT * span
                tame[i] &= span < 10 * RUNAWAY * scale[b]
                for j in range(tries):
                    if j < rays:
                        trials[j * m + b] = here[b] + ray[j] * value
                    elif (j - rays) % m == b:
                        trials[j * m + b] = here[b] + pattern[(j - rays) // m] * span
                    else:
                        trials[j * m + b] = here[b]
                    trials[j * m + b] = least(most(trials[j * m + b], lower[b]), upper[b])
            here, trials = here + m, trials + tries * m
    return tuple(out)


def _descended(found, moving, trials, values, arrived, tame, bint thorough, double smallest):
    cdef list held = [], out = []
    cdef Size n = extent(trials, 0), tries = extent(trials, 1), m = extent(trials, 2)
    cdef Size total = extent(found, 0), count = 0, i, j, best
    require(tries > 0)
    cdef double* rows = change2(held, found, total, m + 1)
    cdef const Size* points = read_places(held, moving, n, total)
    cdef const double* tried = read3(held, trials, n, tries, m)
    cdef const double* heights = read2(held, values, n, tries)
    cdef const unsigned char* short = read_flags(held, arrived, n)
    cdef const unsigned char* near = read_flags(held, tame, n)
    cdef Size* going = new_places(out, n)
    cdef double* own
    cdef double gain, noise
    cdef bint smooth, faltered = False
    with nogil:
        for i in range(n):
            own, best = rows + points[i] * (m + 1), 0
            for j in range(tries):
                if heights[best] == heights[best] and not heights[j] >= heights[best]:
                    best = j
            gain = own[m] - heights[best]
            if gain > 0:
                copy(own, tried + (i * tries + best) * m, m)
                own[m] = heights[best]
            smooth, noise = (gain > 0 and best == 1) or short[i], fabs(own[m]) + smallest
            if near[i] and (
                gain > NEWTON_GAIN * noise if smooth else gain > ROUGH_GAIN * noise or not thorough
            ):
                going[count], faltered = points[i], faltered or not smooth
                count += 1
            heights += tries
    return out[0][:count], faltered


def _lowest(found, point, Size count, centre, scale, double size):
    cdef list held = [], out = []
    cdef Size n = extent(found, 0), m = extent(centre, 0), i, j
    cdef const double* rows = read2(held, found, n, m + 1)
    cdef const Size* points = read_places(held, point, n, count)
    cdef const double* middle = read1(held, centre, m)
    cdef const double* sizes = read1(held, scale, m)
    cdef double* floor = new1(held, count)
    cdef double* nearest = new1(held, count)
    cdef double* a = new2(out, count, m)
    cdef double distance, low
    with nogil:
        fill(floor, INFINITY, count)
        fill(nearest, INFINITY, count)
        for i in range(n):
            floor[points[i]] = fmin(floor[points[i]], rows[i * (m + 1) + m])
        for i in range(n - 1, -1, -1):
            distance, low = 0, floor[points[i]]
            for j in range(m):
                distance += fabs(rows[i * (m + 1) + j] - middle[j]) / sizes[j]
            low += SAME_BASIN * (fabs(low) + size)
            if not rows[i * (m + 1) + m] <= low or distance != distance:
                distance = INFINITY
            if distance <= nearest[points[i]]:
                nearest[points[i]] = distance
                copy(a + points[i] * m, rows + i * (m + 1), m)
    return out[0]
