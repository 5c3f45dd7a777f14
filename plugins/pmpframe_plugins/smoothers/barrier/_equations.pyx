"""The kernels of `equations.py`."""

cimport numpy as cnp
from libc.math cimport fabs, isfinite, log, sqrt

from arrays cimport *
from dense cimport *

from . import equations as twins

cnp.import_array()

cdef double KEPT = twins.BOUNDARY_FRACTION, SLACK_WEIGHT = twins._SLACK_WEIGHT
cdef double SOFT_SLACK = twins._SOFT_SLACK, HARD_SLACK = twins._HARD_SLACK
cdef double LAGGING = twins._LAGGING, LEAST = twins._LEAST


cdef struct Layout:
    # `width` is m + 3k.
    Size m, k, width, penalized
    bint curved, conic
    double delta
    const double *centre
    const double *pull
    const double *sizes
    const double *deltas
    const double *give
    const double *kept
    const double *row_scales
    const unsigned char *controlled
    const unsigned char *stops


cdef struct Local:
    # For d states there are v = d + m variables, and r = d + 1 + k outputs.
    Size d, v, r
    const double *inner
    const double *values
    const double *jacobian
    const double *hessian
    const double *gradient
    const double *miss


cdef struct Reduced:
    double *stiffness
    double *push
    double *hessian
    double *inverse
    double *gradient
    double *scratch


cdef Layout layout_of(list held, object layout) except *:
    cdef Layout own
    (
        own.delta, own.penalized, own.curved, own.conic, centre, pull, sizes, deltas, give, kept,
        scales, controlled, stops, _,
    ) = fields(layout)
    own.m, own.k = extent(sizes, 0), extent(give, 0)
    own.width = own.m + 3 * own.k
    require(own.m > 0 and 0 <= own.penalized <= own.k)
    own.centre, own.pull = read1(held, centre, own.m), read1(held, pull, own.m)
    own.sizes, own.deltas = read1(held, sizes, own.m), read1(held, deltas, own.k)
    own.give, own.kept = read1(held, give, own.k), read1(held, kept, own.k)
    own.row_scales, own.stops = read1(held, scales, own.k), read_flags(held, stops, own.k)
    own.controlled = read_flags(held, controlled, own.k)
    return own


cdef Local found_at(list held, Layout* own, Size n, values, jacobian, hessian) except *:
    """The model's part of a `Local`. The `hessian` may be None."""
    cdef Local at
    at.v = extent(jacobian, 2)
    at.d, at.r = at.v - own.m, at.v - own.m + 1 + own.k
    require(at.d >= 0)
    at.values, at.jacobian = read2(held, values, n, at.r), read3(held, jacobian, n, at.r, at.v)
    at.inner = at.hessian = at.gradient = at.miss = NULL
    if hessian is not None:
        at.hessian = read3(held, hessian, n, at.v, at.v)
    return at


cdef Local local_of(list held, Layout* own, Size n, local) except *:
    inner, values, jacobian, hessian, gradient, miss = fields(local)
    require(hessian is not None)
    cdef Local at = found_at(held, own, n, values, jacobian, hessian)
    at.inner, at.miss = read2(held, inner, n, own.width), read2(held, miss, n, own.k)
    at.gradient = read2(held, gradient, n, at.v)
    return at


cdef Reduced room_to_reduce(list held, Layout* own, Size v) except *:
    cdef Size m = own.m
    return Reduced(
        new1(held, own.k), new1(held, own.k), new2(held, v, v), new2(held, m, m), new1(held, v),
        new1(held, 3 * m * m + m),
    )


cdef inline const double* row(const double* rows, Size start) noexcept nogil:
    return rows + start if rows else NULL


cdef Local at_point(const Local* at, const Layout* own, Size i) noexcept nogil:
    return Local(
        at.d, at.v, at.r, row(at.inner, i * own.width), at.values + i * at.r,
        at.jacobian + i * at.r * at.v, row(at.hessian, i * at.v * at.v),
        row(at.gradient, i * at.v), row(at.miss, i * own.k),
    )


cdef inline double pulled(const Layout* own, const double* u) noexcept nogil:
    cdef Size j
    cdef double total = 0
    for j in range(own.m):
        total += own.pull[j] / 2 * (u[j] - own.centre[j]) * (u[j] - own.centre[j])
    return total


cdef double cost_of(const Layout* own, const double* inner) noexcept nogil:
    """What the pull, the yields and the barrier add to the running cost."""
    cdef const double* s = inner + own.m
    cdef const double* v = s + 2 * own.k
    cdef double total = pulled(own, inner)
    cdef Size j
    for j in range(own.k):
        total += v[j] * v[j] / (2 * own.give[j]) if own.give[j] > 0 else own.give[j] * v[j]
        total -= own.deltas[j] * log(s[j] / own.row_scales[j])
    return total


cdef void slopes(
    const Local* at, const Layout* own, const double* weights, double* gradient, double* miss
) noexcept nogil:
    cdef Size j
    multiply(gradient, weights, at.jacobian, 1, at.r, at.v)
    for j in range(own.m):
        gradient[at.d + j] += own.pull[j] * (at.inner[j] - own.centre[j])
    for j in range(own.k):
        miss[j] = at.values[at.d + 1 + j] + at.inner[own.m + j] - at.inner[own.m + 2 * own.k + j]


cdef void reduce(
    const Local* at, const Layout* own, Size first, double shift, const double* force, Size forced,
    bint restoring, Reduced* found
) noexcept nogil:
    """In the variables from the `first` on."""
    cdef Size d = at.d, m = own.m, k = own.k, v = at.v, a, i, j
    cdef const double* normal
    cdef double* sizes = found.scratch
    cdef double s, z, floor = 0
    if restoring:
        fill(found.gradient, 0, v)
        fill(found.hessian, 0, v * v)
    else:
        copy(found.gradient, at.gradient, v)
        copy(found.hessian + first * v, at.hessian + first * v, (v - first) * v)
    for j in range(k):
        s, z, normal = at.inner[m + j], at.inner[m + k + j], at.jacobian + (d + 1 + j) * v
        if restoring:
            found.stiffness[j] = 1 / (own.give[j] + s * s / (SLACK_WEIGHT * shift))
            found.push[j] = found.stiffness[j] * at.miss[j]
        else:
            found.stiffness[j] = z / (s + own.give[j] * z)
            found.push[j] = (
                found.stiffness[j] * (at.miss[j] + own.deltas[j] / z + at.inner[m + 2 * k + j]) - z
            )
        for a in range(first, v):
            if normal[a] != 0:
                found.gradient[a] += found.push[j] * normal[a]
                add(found.hessian + a * v, found.stiffness[j] * normal[a], normal, v)
    for j in range(m):
        a = (d + j) * (v + 1)
        found.hessian[a] += (
            shift / (own.sizes[j] * own.sizes[j]) + (0 if restoring else own.pull[j])
        )
        if restoring and own.conic:
            found.hessian[a] += most(at.hessian[a], 0)
        if j < forced:
            found.gradient[d + j] += force[j]
        if own.curved and not restoring:
            floor = found.gradient[d + j]
            for i in range(k):
                floor -= found.stiffness[i] * at.miss[i] * at.jacobian[(d + 1 + i) * v + d + j]
            floor = fabs(floor) / most(own.sizes[j], 0.5 * fabs(at.inner[j] - own.centre[j]))
        sizes[j] = most(fabs(found.hessian[a]), floor + 1e-300)
    invert_positively(found.hessian + d * (v + 1), m, v, sizes, found.inverse, sizes + m)


cdef inline void invert_positively(
    const double* matrix, Size m, Size lead, double* sizes, double* inverse, double* unit
) noexcept nogil:
    cdef double* factor = unit + m * m
    cdef double* axes = factor + m * m
    cdef Size a, b, j
    cdef bint diagonal = True
    for a in range(m):
        for b in range(m):
            inverse[a * m + b] = 1 / sizes[a] if a == b else 0
            diagonal &= a == b or matrix[a * lead + b] == 0
    if diagonal:
        return
    for a in range(m):
        factor[a] = LEAST + 1 - fabs(matrix[a * (lead + 1)]) / sizes[a]
        sizes[a] = 1 / sqrt(sizes[a])
    for a in range(m):
        for b in range(m):
            unit[a * m + b] = matrix[a * lead + b] * (sizes[a] * sizes[b]) + (a == b) * factor[a]
            if not isfinite(unit[a * m + b]):
                unit[a * m + b] = 0
    copy(factor, unit, m * m)
    # Either way the inverse is the sum of each axis times itself.
    if cholesky(factor, m, m):
        for a in range(m):
            for b in range(m):
                axes[a * m + b] = a == b
            for j in range(a):
                add(axes + a * m, -factor[a * m + j], axes + j * m, m)
            for b in range(m):
                axes[a * m + b] /= factor[a * (m + 1)]
    else:
        diagonalize(unit, axes, m)
        for a in range(m):
            for b in range(m):
                axes[a * m + b] /= sqrt(most(fabs(unit[a * (m + 1)]), LEAST))
    for a in range(m):
        for b in range(m):
            inverse[a * m + b] = 0
            for j in range(m):
                inverse[a * m + b] += axes[j * m + a] * axes[j * m + b]
            inverse[a * m + b] *= sizes[a] * sizes[b]


cdef void follow(
    const Local* at, const Layout* own, const Reduced* reduced, const double* dx, bint restoring,
    double* change
) noexcept nogil:
    """Complete a `change` whose part in u is known. `dx` may be NULL."""
    cdef Size m = own.m, k = own.k, j
    cdef const double* normal
    cdef double moved, dz, dv
    for j in range(k):
        normal = at.jacobian + (at.d + 1 + j) * at.v
        moved = dot(normal + at.d, change, m) + (dot(normal, dx, at.d) if dx else 0)
        dz = reduced.push[j] + reduced.stiffness[j] * moved
        if restoring:
            dv = own.give[j] * dz
        else:
            dv = own.give[j] * (at.inner[m + k + j] + dz) - at.inner[m + 2 * k + j]
        change[m + j], change[m + k + j], change[m + 2 * k + j] = dv - (at.miss[j] + moved), dz, dv


cdef void advance(
    const Layout* own, const double* inner, const double* change, double length, bint restoring,
    double* found
) noexcept nogil:
    cdef Size m = own.m, k = own.k, j, s, z, v
    cdef double closing = -1e-300, short, each
    for j in range(k):
        if own.stops[j]:
            closing = least(closing, change[m + j] / ((1 - own.kept[j]) * inner[m + j]))
    short = least(length, -1 / closing)
    for j in range(m):
        found[j] = inner[j] + short * change[j]
    for j in range(k):
        each, s, z, v = short if own.controlled[j] else length, m + j, m + k + j, m + 2 * k + j
        found[s] = most(inner[s] + each * change[s], own.kept[j] * inner[s])
        if restoring:
            found[z] = inner[z] * inner[s] / found[s]
        else:
            found[z] = most(inner[z] + length * change[z], KEPT * inner[z])
        found[v] = inner[v] + each * change[v]


cdef double remainder(
    const Layout* own, const double* inner, const double* change, const Local* after
) noexcept nogil:
    cdef Size m = own.m, k = own.k, j, s, z
    cdef double left = 0
    for j in range(m):
        left += fabs(change[j] * after.gradient[after.d + j])
    for j in range(k):
        s, z = m + j, m + k + j
        left += fabs(change[z]) * (fabs(change[s]) + fabs(after.miss[j]))
        if own.penalized:
            left += most(after.inner[s] * after.inner[z] - LAGGING * own.deltas[j], 0)
        left -= least(inner[z] + change[z], 0) * own.row_scales[j]
    return left


cdef const double* one_or_each(list held, numbers, Size n, Size* stride) except NULL:
    stride[0] = cnp.PyArray_Check(numbers) and cnp.PyArray_NDIM(<cnp.ndarray> numbers) > 0
    if stride[0]:
        return read1(held, numbers, n)
    cdef double* one = new1(held, 1)
    one[0] = numbers
    return one


def weighed(p, inner, layout):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(p, 0), d = extent(p, 1), r = d + 1 + own.k, i
    cdef const double* costates = read2(held, p, n, d)
    cdef const double* unknowns = read2(held, inner, n, own.width)
    cdef double* weights = new2(out, n, r)
    with nogil:
        for i in range(n):
            copy(weights + i * r, costates + i * d, d)
            weights[i * r + d] = 1
            copy(weights + i * r + d + 1, unknowns + i * own.width + own.m + own.k, own.k)
    return out[0]


def residuals(inner, found, weights, layout):
    values, jacobian, _, rates = fields(found)
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(inner, 0), k = own.k, i, j
    cdef Local every = found_at(held, &own, n, values, jacobian, None), at
    every.inner = read2(held, inner, n, own.width)
    cdef Size d = every.d, v = every.v, r = every.r
    cdef const double* weight = read2(held, weights, n, r)
    cdef const double* slopes_in_time = read2(held, rates, n, r)
    cdef double* gradient = new2(out, n, v)
    cdef double* miss = new2(out, n, k)
    cdef double* flow = new2(out, n, 2 * d)
    cdef double* cost = new1(out, n)
    cdef double* violation = new1(out, n)
    cdef double* value = new1(out, n)
    cdef double* rate = new1(out, n)
    with nogil:
        for i in range(n):
            at = at_point(&every, &own, i)
            slopes(&at, &own, weight, gradient, miss)
            copy(flow, gradient, d)
            copy(flow + d, at.values, d)
            cost[i] = at.values[d] + cost_of(&own, at.inner)
            value[i] = dot(weight, at.values, d) + cost[i] + dot(at.inner + own.m + k, miss, k)
            rate[i] = dot(weight, slopes_in_time + i * r, r)
            for j in range(k):
                violation[i] += fabs(miss[j]) / own.row_scales[j]
            weight, gradient, miss, flow = weight + r, gradient + v, miss + k, flow + 2 * d
    return tuple(out)


def condensed(local, layout, shift, force, bint restoring):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(local[0], 0), m = own.m, k = own.k, stride, i, a, b
    cdef Local every = local_of(held, &own, n, local), at
    cdef Size d = every.d, v = every.v, w = 2 * d, forced = 0 if force is None else extent(force, 1)
    require(forced <= m)
    cdef const double* shifts = one_or_each(held, shift, n, &stride)
    cdef const double* forces = NULL
    if force is not None:
        forces = read2(held, force, n, forced)
    cdef double* mixed = new2(held, m, w)
    cdef double* gradient = new2(out, n, w)
    cdef double* hessian = new3(out, n, w, w)
    cdef double* feed = new2(out, n, m)
    cdef double* gain = new3(out, n, m, w)
    cdef Reduced reduced = room_to_reduce(held, &own, v)
    reduced.stiffness, reduced.push = new2(out, n, k), new2(out, n, k)
    reduced.hessian, reduced.inverse = new3(out, n, v, v), new3(out, n, m, m)
    with nogil:
        for i in range(n):
            at = at_point(&every, &own, i)
            reduce(
                &at, &own, 0, shifts[i * stride], row(forces, i * forced), forced, restoring,
                &reduced,
            )
            for a in range(d):
                gradient[a], gradient[d + a] = reduced.gradient[a], at.values[a]
                for b in range(d):
                    hessian[a * w + b] = reduced.hessian[a * v + b]
                    hessian[(d + a) * w + b] = hessian[b * w + d + a] = at.jacobian[a * v + b]
                for b in range(m):
                    mixed[b * w + a] = reduced.hessian[(d + b) * v + a]
                    mixed[b * w + d + a] = at.jacobian[a * v + d + b]
            for a in range(m):
                feed[a] = -dot(reduced.inverse + a * m, reduced.gradient + d, m)
                add(gradient, feed[a], mixed + a * w, w)
                for b in range(m):
                    add_sparsely(gain + a * w, -reduced.inverse[a * m + b], mixed + b * w, w)
                for b in range(w):
                    add_sparsely(hessian + b * w, mixed[a * w + b], gain + a * w, w)
            gradient, hessian, feed, gain = gradient + w, hessian + w * w, feed + m, gain + m * w
            reduced.stiffness, reduced.push = reduced.stiffness + k, reduced.push + k
            reduced.hessian, reduced.inverse = reduced.hessian + v * v, reduced.inverse + m * m
    return tuple(out)


def responded(local, layout, solved, step, force, bint restoring):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(step, 0), m = own.m, k = own.k, i, a
    cdef Local every = local_of(held, &own, n, local), at
    cdef Size d = every.d, v = every.v, w = 2 * d, forced = 0 if force is None else extent(force, 1)
    require(forced <= m and len(solved) == 6)
    cdef const double* forces = NULL
    if force is not None:
        forces = read2(held, force, n, forced)
    cdef const double* dy = read2(held, step, n, w)
    cdef const double* feed = read2(held, solved[0], n, m)
    cdef const double* gain = read3(held, solved[1], n, m, w)
    cdef Reduced reduced = Reduced(
        <double*> read2(held, solved[2], n, k), <double*> read2(held, solved[3], n, k),
        <double*> read3(held, solved[4], n, v, v), <double*> read3(held, solved[5], n, m, m),
        NULL, NULL,
    )
    cdef double* change = new2(out, n, own.width)
    cdef double* curvature = new1(out, n)
    cdef double size = 0, bend
    with nogil:
        for i in range(n):
            at, bend = at_point(&every, &own, i), 0
            for a in range(m):
                change[a] = feed[a] + dot(gain + a * w, dy, w)
                change[a] -= dot(reduced.inverse + a * m, row(forces, i * forced), forced)
                size = most(size, fabs(change[a]) / own.sizes[a])
            follow(&at, &own, &reduced, dy, restoring, change)
            for a in range(d):
                curvature[i] += dy[a] * dot(reduced.hessian + a * v, dy, d)
            for a in range(m):
                curvature[i] += 2 * change[a] * dot(reduced.hessian + (d + a) * v, dy, d)
                bend += change[a] * dot(reduced.hessian + (d + a) * v + d, change, m)
            curvature[i] += fabs(bend)
            dy, feed, gain, change = dy + w, feed + m, gain + m * w, change + own.width
            reduced.stiffness, reduced.push = reduced.stiffness + k, reduced.push + k
            reduced.hessian, reduced.inverse = reduced.hessian + v * v, reduced.inverse + m * m
    return out[0], out[1], size


def advanced(inner, change, layout, length, bint restoring):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(inner, 0), width = own.width, stride, i
    cdef const double* old = read2(held, inner, n, width)
    cdef const double* changes = read2(held, change, n, width)
    cdef const double* lengths = one_or_each(held, length, n, &stride)
    cdef double* found = new2(out, n, width)
    with nogil:
        for i in range(n):
            advance(
                &own, old + i * width, changes + i * width, lengths[i * stride], restoring,
                found + i * width,
            )
    return out[0]


def remainders(inner, change, after, gradient, miss, layout):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(inner, 0), width = own.width, i
    cdef Size v = extent(gradient, 1)
    require(v >= own.m)
    cdef Local at = Local(
        v - own.m, v, 0, read2(held, after, n, width), NULL, NULL, NULL,
        read2(held, gradient, n, v), read2(held, miss, n, own.k),
    )
    cdef const double* old = read2(held, inner, n, width)
    cdef const double* changes = read2(held, change, n, width)
    cdef double* left = new1(out, n)
    with nogil:
        for i in range(n):
            left[i] = remainder(&own, old + i * width, changes + i * width, &at)
            at.inner, at.gradient, at.miss = at.inner + width, at.gradient + v, at.miss + own.k
    return out[0]


def holding(local, layout):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(local[0], 0), m = own.m, k = own.k, i, j, a
    cdef Local every = local_of(held, &own, n, local), at
    cdef Reduced reduced = room_to_reduce(held, &own, every.v)
    cdef double* leverage = new2(out, n, k)
    cdef double* pull = new1(out, n)
    cdef const double* normal
    cdef double share
    with nogil:
        for i in range(n):
            at = at_point(&every, &own, i)
            reduce(&at, &own, at.d, 0, NULL, 0, False, &reduced)
            pull[i] = pulled(&own, at.inner)
            for j in range(k):
                leverage[i * k + j] = 1
                if j >= own.penalized and own.controlled[j]:
                    normal, share = at.jacobian + (at.d + 1 + j) * at.v + at.d, 0
                    for a in range(m):
                        share += normal[a] * dot(reduced.inverse + a * m, normal, m)
                    leverage[i * k + j] = least(2 * reduced.stiffness[j] * share, 1)
    return tuple(out)


def started(u, rows, layout, double clearance):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(u, 0), m = own.m, k = own.k, i, j
    cdef const double* controls = read2(held, u, n, m)
    cdef const double* heights = read2(held, rows, n, k)
    cdef double* inner = new2(out, n, own.width)
    cdef double floor
    with nogil:
        for i in range(n):
            copy(inner, controls + i * m, m)
            for j in range(k):
                floor = (
                    (clearance * SOFT_SLACK if own.give[j] > 0 else HARD_SLACK) * own.row_scales[j]
                )
                inner[m + j] = most(-heights[i * k + j], floor)
                inner[m + k + j] = own.deltas[j] / inner[m + j]
                inner[m + 2 * k + j] = own.give[j] * inner[m + k + j]
            inner += own.width
    return out[0]
