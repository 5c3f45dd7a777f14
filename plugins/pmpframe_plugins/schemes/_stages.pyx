"""The kernels of `stages.py`.

Entry e of y moves at the rate that its partner's row of the Hessian gives. A state with a zero row,
for itself or its costate, stays out of the equations: of a constant, x is known beforehand and p
follows afterwards, and of an integral the other way round. The other states are the core.
"""

cimport numpy as cnp
from libc.math cimport fabs

from arrays cimport *
from dense cimport *

from pmpframe.plugin import keep_time

cnp.import_array()

# From so many states in the core, it pays to solve for the states and the costates in turn.
cdef Size IN_TURN = 6
# That is done again as one system if a result is this many times smaller than its first term.
cdef double CANCELLED = 1e4
# An entry of ∂²H/∂p² is explained if under this share of it is left.
cdef double ROUND_OFF = 1e-14
# The clock is read after about so many operations.
cdef double BETWEEN_LOOKS = 5e7


cdef struct Interval:
    # s stages, d states, w = 2d, c = w + 1 columns of responses, and r links.
    Size s, d, w, c, r
    double step
    const double *tables
    const double *hessian
    const double *pushes
    const double *reads
    # The responses (s, w, c), and the changes of ∂H/∂y that they cause.
    double *y
    double *rates
    # The core's n states and then their costates; and the other entries of y that act on any.
    Size n, known
    Size *core
    Size *early
    # Room for matrices. Those from `together` on hold the factors afterwards.
    double *matrix
    double *linked
    double *together
    double *ahead
    double *behind
    double *small
    double *shapes
    Size *swaps
    # How many rows of `shapes` there are, or −1 if the core was solved together.
    Size *controls


cdef inline Size partner(const Interval* at, Size e) noexcept nogil:
    return e + at.d if e < at.d else e - at.d


cdef inline const double* rule(const Interval* at, Size e, Size i) noexcept nogil:
    """Row i of the table for entry e."""
    return at.tables + ((e >= at.d) * (at.s + 1) + i) * at.s


cdef void add_column(Interval* at, const Size* entries, Size count) noexcept nogil:
    """As `add_rates`, for a single column. The Hessians are symmetric, so their rows serve."""
    cdef Size s = at.s, w = at.w, j, a, k, e
    fill(at.linked, 0, at.r)
    for j in range(s):
        for a in range(count):
            e = j * w + entries[a]
            add(at.rates + j * w, at.y[e], at.hessian + e * w, w)
            for k in range(at.r):
                at.linked[k] += at.reads[k * s * w + e] * at.y[e]
    for e in range(s * w if at.r else 0):
        at.rates[e] += dot(at.pushes + e * at.r, at.linked, at.r)


cdef void add_rates(Interval* at, const Size* entries, Size count) noexcept nogil:
    """Those that the responses of these entries cause."""
    cdef Size s = at.s, w = at.w, c = at.c, j, f, a, k
    cdef const double* source
    if c == 1:
        add_column(at, entries, count)
        return
    fill(at.linked, 0, at.r * c)
    for j in range(s):
        for a in range(count):
            source = at.y + (j * w + entries[a]) * c
            for f in range(j * w, (j + 1) * w):
                add_sparsely(at.rates + f * c, at.hessian[f * w + entries[a]], source, c)
            for k in range(at.r):
                add_sparsely(at.linked + k * c, at.reads[(k * s + j) * w + entries[a]], source, c)
    for f in range(s * w):
        for k in range(at.r):
            add_sparsely(at.rates + f * c, at.pushes[f * at.r + k], at.linked + k * c, c)


cdef inline void integrate(const Interval* at, Size e, Size i, double* row) noexcept nogil:
    """Add the way that the rates take entry e, up to stage i."""
    cdef Size j
    for j in range(at.s):
        add(row, at.step * rule(at, e, i)[j], at.rates + (j * at.w + partner(at, e)) * at.c, at.c)


cdef inline double pushed(const Interval* at, Size e, Size i, Size link) noexcept nogil:
    """How far a link takes entry e, up to stage i."""
    cdef Size j
    cdef double total = 0
    for j in range(at.s):
        total += rule(at, e, i)[j] * at.pushes[(j * at.w + partner(at, e)) * at.r + link]
    return at.step * total


cdef void lay_out(
    const Interval* at, const Size* entries, Size count, double* rows, Size lead
) noexcept nogil:
    """The equations of these entries among themselves, then their right sides; but no links."""
    cdef Size s = at.s, w = at.w, a, b, i, j, e
    cdef const double* slopes
    cdef double factor
    cdef double* row = rows
    for a in range(count):
        e = entries[a]
        for i in range(s):
            for j in range(s):
                slopes = at.hessian + (j * w + partner(at, e)) * w
                factor = -at.step * rule(at, e, i)[j]
                for b in range(count):
                    row[b * s + j] = factor * slopes[entries[b]]
            row[a * s + i] += 1
            copy(row + count * s, at.y + (i * w + e) * at.c, at.c)
            row += lead


cdef bint solve_together(Interval* at) noexcept nogil:
    cdef Size s = at.s, size = 2 * at.n * s, lead = size + at.c, a, b, k
    cdef double push
    lay_out(at, at.core, 2 * at.n, at.together, lead)
    for k in range(at.r):
        for b in range(size):
            at.matrix[b] = at.reads[(k * s + b % s) * at.w + at.core[b // s]]
        for a in range(size):
            add_sparsely(
                at.together + a * lead, -pushed(at, at.core[a // s], a % s, k), at.matrix, size
            )
    if not solve(at.together, size, lead, at.swaps):
        return False
    for a in range(2 * at.n):
        for b in range(s):
            k = (b * at.w + at.core[a]) * at.c
            copy(at.y + k, at.together + (a * s + b) * lead + size, at.c)
    at.controls[0] = -1
    return True


cdef Size factor_steering(Interval* at, Size most_rank) noexcept nogil:
    """Write each stage's ∂²H/∂p² in the core as a sum of l lᵀ/π. Their number; −1 if too many.

    Each becomes a row of `shapes`: l, π and the stage.
    """
    cdef Size n = at.n, w = at.w, count = 0, j, a, b, best, rank
    cdef const Size* costates = at.core + n
    cdef double* rest = at.matrix
    cdef double* sizes = at.small
    cdef double* shape
    cdef double share
    for j in range(at.s):
        for a in range(n):
            for b in range(n):
                rest[a * n + b] = at.hessian[(j * w + costates[a]) * w + costates[b]]
            sizes[a] = fabs(rest[a * (n + 1)])
        for rank in range(most_rank + 1):
            best, share = -1, ROUND_OFF
            for a in range(n):
                if fabs(rest[a * (n + 1)]) > share * sizes[a]:
                    best, share = a, fabs(rest[a * (n + 1)]) / sizes[a]
            if best < 0 or rank == most_rank:
                break
            shape = at.shapes + count * (n + 2)
            copy(shape, rest + best * n, n)
            shape[n], shape[n + 1] = shape[best], j
            for a in range(n):
                add_sparsely(rest + a * n, -shape[a] / shape[n], shape, n)
            count += 1
        for a in range(n):
            for b in range(n):
                if not (rest[a * n + b] / (2 * ROUND_OFF)) ** 2 <= sizes[a] * sizes[b]:
                    return -1
    return count


cdef bint solve_in_turn(Interval* at) noexcept nogil:
    """The states and then the costates, in terms of the few controls and links; then those.

    False, with the responses as they were, where that would be no gain or would lose accuracy.
    """
    cdef Size controls = factor_steering(at, at.n // 2)
    if controls < 0:
        return False
    cdef Size s = at.s, n = at.n, w = at.w, c = at.c, size = n * s, q = controls + at.r
    cdef Size wide = c + q, lead = size + wide, a, b, i, j, k, e
    cdef double* states = at.ahead + size
    cdef double* costates = at.behind + size
    cdef double* row
    cdef double* shape
    cdef double* solved
    cdef double first
    lay_out(at, at.core, n, at.ahead, lead)
    lay_out(at, at.core + n, n, at.behind, lead)
    for a in range(n):
        for i in range(s):
            row = states + (a * s + i) * lead + c
            for k in range(controls):
                shape = at.shapes + k * (n + 2)
                row[k] = at.step * rule(at, 0, i)[<Size> shape[n + 1]] * shape[a]
                costates[(a * s + i) * lead + c + k] = 0
            for k in range(at.r):
                row[controls + k] = pushed(at, at.core[a], i, k)
                costates[(a * s + i) * lead + c + controls + k] = pushed(at, at.core[n + a], i, k)
    if not solve(at.ahead, size, lead, at.swaps):
        return False
    for a in range(n):
        for j in range(s):
            fill(at.matrix, 0, wide)
            for b in range(n):
                first = at.hessian[(j * w + at.core[a]) * w + at.core[b]]
                add_sparsely(at.matrix, first, states + (b * s + j) * lead, wide)
            for i in range(s):
                add(costates + (a * s + i) * lead, at.step * rule(at, at.d, i)[j], at.matrix, wide)
    if not solve(at.behind, size, lead, at.swaps + size):
        return False
    for k in range(q):
        row, shape = at.matrix, at.shapes + k * (n + 2)
        fill(row, 0, wide)
        for a in range(n):
            if k < controls:
                solved = costates + (a * s + <Size> shape[n + 1]) * lead
                add_sparsely(row, shape[a] / shape[n], solved, wide)
                continue
            for j in range(s):
                e = ((k - controls) * s + j) * w
                add_sparsely(row, at.reads[e + at.core[a]], states + (a * s + j) * lead, wide)
                add_sparsely(row, at.reads[e + at.core[n + a]], costates + (a * s + j) * lead, wide)
        for b in range(q):
            at.small[k * wide + b] = (k == b) - row[c + b]
        copy(at.small + k * wide + q, row, c)
    if not solve(at.small, q, wide, at.swaps + 2 * size):
        return False
    for a in range(2 * size):
        row = at.matrix + a * c
        solved = states + a * lead if a < size else costates + (a - size) * lead
        copy(row, solved, c)
        for k in range(q):
            add_sparsely(row, solved[c + k], at.small + k * wide + q, c)
        for b in range(w):
            if fabs(solved[b]) > CANCELLED and fabs(solved[b]) > CANCELLED * fabs(row[b]):
                return False
    for a in range(2 * n):
        for i in range(s):
            copy(at.y + (i * w + at.core[a]) * c, at.matrix + (a * s + i) * c, c)
    at.controls[0] = controls
    return True


cdef void solve_again(Interval* at) noexcept nogil:
    """The core's responses for one column of defects, by the factors of either way."""
    cdef Size s = at.s, n = at.n, w = at.w, size = n * s, controls = at.controls[0]
    cdef Size q = controls + at.r, first = size + w + 1, lead = first + q, a, b, i, j, k
    cdef double* found = at.matrix
    cdef double* amounts = found + 2 * size
    cdef double* shape
    cdef double total
    for a in range(2 * n):
        for i in range(s):
            found[a * s + i] = at.y[i * w + at.core[a]]
    if controls < 0:
        substitute(found, at.together, 2 * size, size + first, at.swaps)
    else:
        substitute(found, at.ahead, size, lead, at.swaps)
        for a in range(n):
            for j in range(s):
                total = 0
                for b in range(n):
                    total += at.hessian[(j * w + at.core[a]) * w + at.core[b]] * found[b * s + j]
                for i in range(s):
                    found[size + a * s + i] += at.step * rule(at, at.d, i)[j] * total
        substitute(found + size, at.behind, size, lead, at.swaps + size)
        for k in range(controls):
            shape, total = at.shapes + k * (n + 2), 0
            for a in range(n):
                total += shape[a] * found[size + a * s + <Size> shape[n + 1]]
            amounts[k] = total / shape[n]
        for k in range(at.r):
            total = 0
            for a in range(2 * n):
                for j in range(s):
                    total += at.reads[(k * s + j) * w + at.core[a]] * found[a * s + j]
            amounts[controls + k] = total
        substitute(amounts, at.small, q, w + 1 + q, at.swaps + 2 * size)
        for a in range(size):
            found[a] += dot(at.ahead + a * lead + first, amounts, q)
            found[size + a] += dot(at.behind + a * lead + first, amounts, q)
    for a in range(2 * n):
        for i in range(s):
            at.y[i * w + at.core[a]] = found[a * s + i]


cdef bint eliminate(Interval* at, const double* defects, const unsigned char* acts) noexcept nogil:
    """Find the responses and their rates. False if the equations are singular.

    With a single column, the factors are there already.
    """
    cdef Size s = at.s, w = at.w, c = at.c, i, e, a
    for i in range(s):
        for e in range(w):
            at.y[(i * w + e + 1) * c - 1] = -defects[i * w + e]
            if c > 1:
                at.y[(i * w + e) * c + e] = 1
    fill(at.rates, 0, s * w * c)
    if at.known:
        add_rates(at, at.early, at.known)
        for a in range(2 * at.n):
            for i in range(s):
                integrate(at, at.core[a], i, at.y + (i * w + at.core[a]) * c)
    if c == 1:
        solve_again(at)
    elif not ((at.n >= IN_TURN and solve_in_turn(at)) or solve_together(at)):
        return False
    add_rates(at, at.core, 2 * at.n)
    for e in range(w):
        if not acts[e]:
            for i in range(s):
                integrate(at, e, i, at.y + (i * w + e) * c)
    return True


cdef class Elimination:
    """See its twin."""

    cdef tuple arguments
    cdef readonly tuple first
    # `held` owns each interval's factors, and its swaps followed by its number of `controls`.
    cdef list held
    cdef double* factors
    cdef Size* swaps

    def __cinit__(self, tables, steps, hessian, defects, links):
        self.arguments, self.held = (tables, steps, hessian, links), []
        self.first = run(tables, steps, hessian, defects, links, self)

    def again(self, defects):
        tables, steps, hessian, links = self.arguments
        rhs, responses = run(tables, steps, hessian, defects, links, self)[2:]
        return rhs, responses[:, :, 0]


def eliminated(tables, steps, hessian, defects, links):
    return run(tables, steps, hessian, defects, links, None)


cdef tuple run(tables, steps, hessian, defects, links, Elimination kept):
    """As `eliminated`. The first call with `kept` fills it, and later ones use its factors."""
    cdef list held = [], out = []
    cdef bint again = kept is not None and kept.factors != NULL, keeps = kept is not None
    cdef Size count = extent(hessian, 0), s = extent(hessian, 1), w = extent(hessian, 2)
    cdef Size d = w // 2, c = 1 if again else w + 1, i, e, f, end
    cdef Size r = 0 if links is None else extent(links[1], 1)
    require(s > 0 and d > 0 and w == 2 * d)
    cdef Interval at
    at.s, at.d, at.w, at.c, at.r, at.n, at.known = s, d, w, c, r, 0, 0
    at.tables, at.hessian = read3(held, tables, 2, s + 1, s), read4(held, hessian, count, s, w, w)
    at.pushes = at.reads = new1(held, 0)
    if links is not None:
        at.pushes = read4(held, links[0], count, s, w, r)
        at.reads = read3(held, links[1], count, r, s * w)
    cdef const double* lengths = read1(held, steps, count)
    cdef const double* misses = read3(held, defects, count, s + 1, w)
    cdef double* left = new3(out, 0 if again else count, w, w)
    cdef double* right = new3(out, 0 if again else count, w, w)
    cdef double* rhs = new2(out, count, w)
    at.y, at.core, at.early = new3(out, count, s * w, c), new_places(held, w), new_places(held, w)
    cdef unsigned char* acts = new_flags(held, w)
    with nogil:
        for e in range(w):
            for i in range(count * s):
                acts[e] = largest(at.hessian + (i * w + e) * w, w) != 0
                acts[e] |= largest(at.pushes + (i * w + e) * r, r) != 0
                for f in range(r):
                    acts[e] |= at.reads[(i // s * r + f) * s * w + i % s * w + e] != 0
                if acts[e]:
                    break
        for e in range(w):
            if acts[e] and acts[partner(&at, e)]:
                at.core[at.n] = e
                at.n += 1
            elif acts[e]:
                at.early[at.known] = e
                at.known += 1
        at.n //= 2
    cdef Size size = at.n * s, q = s * (at.n // 2) + r, done = 0
    at.rates, at.linked = new3(held, s, w, c), new2(held, r, c)
    at.matrix = new1(held, (2 * size + 1) * (w + 1) + at.n * at.n + q)
    # The two ways share one room for their factors.
    cdef Size wide = w + 1 + q, part = size * (size + wide), swaps = 2 * size + q + 1
    cdef Size room = 2 * part + q * wide + at.n + q * (at.n + 2) if at.n >= IN_TURN else 0
    room = max(room, 2 * size * (2 * size + w + 1))
    if keeps and not again:
        kept.factors = new2(kept.held, count, room)
        kept.swaps = new_places(kept.held, count * swaps)
    at.together = kept.factors if keeps else new1(held, room)
    at.swaps = kept.swaps if keeps else new_places(held, swaps)
    cdef double* change = new1(held, c)
    cdef bint regular = True
    while regular and done < count:
        keep_time()
        end = min(count, done + 1 + <Size> (BETWEEN_LOOKS / (<double> s * w) ** 3))
        with nogil:
            while regular and done < end:
                at.step, at.controls = lengths[done], at.swaps + swaps - 1
                at.ahead = at.together
                if at.n >= IN_TURN:
                    at.behind, at.small = at.ahead + part, at.ahead + 2 * part
                    at.shapes = at.small + q * wide + at.n
                regular = eliminate(&at, misses, acts)
                for e in range(w):
                    fill(change, 0, c)
                    if not again:
                        change[e] = 1
                    integrate(&at, e, s, change)
                    rhs[e] = change[c - 1] - misses[s * w + e]
                    if again:
                        continue
                    for f in range(d):
                        left[f], left[d + f] = -change[f], e == d + f
                        right[f], right[d + f] = e == f, -change[d + f]
                    left, right = left + w, right + w
                at.hessian, at.y = at.hessian + s * w * w, at.y + s * w * c
                at.pushes, at.reads = at.pushes + s * w * r, at.reads + s * w * r
                if keeps:
                    at.together, at.swaps = at.together + room, at.swaps + swaps
                misses, rhs, done = misses + (s + 1) * w, rhs + w, done + 1
    if not regular:
        refuse_singular()
    return tuple(out)


def stage_defects(tables, steps, nodes, stages, gradient):
    cdef list held = [], out = []
    cdef Size n = extent(stages, 0), s = extent(stages, 1), w = extent(stages, 2), d = w // 2
    require(w == 2 * d)
    cdef const double* forward = read3(held, tables, 2, s + 1, s)
    cdef const double* backward = forward + (s + 1) * s
    cdef const double* lengths = read1(held, steps, n)
    cdef const double* node = read2(held, nodes, n + 1, w)
    cdef const double* stage = read3(held, stages, n, s, w)
    cdef const double* slope = read3(held, gradient, n, s, w)
    cdef double* found = new3(out, n, s + 1, w)
    cdef Size k, i, j, e
    cdef double x, p
    with nogil:
        for k in range(n):
            for i in range(s + 1):
                for e in range(d):
                    x = p = 0
                    for j in range(s):
                        x += forward[i * s + j] * slope[j * w + d + e]
                        p += backward[i * s + j] * slope[j * w + e]
                    found[e] = (
                        (stage[i * w + e] if i < s else node[w + e]) - node[e] - lengths[k] * x
                    )
                    found[d + e] = (
                        (stage[i * w + d + e] if i < s else node[d + e]) - node[w + d + e]
                        - lengths[k] * p
                    )
                found += w
            node, stage, slope = node + w, stage + s * w, slope + s * w
    return out[0]


def stage_step(responses, step):
    cdef list held = [], out = []
    cdef Size n = extent(responses, 0), w = extent(step, 1), d = w // 2, k, i
    require(w > 0)
    cdef Size s = extent(responses, 1) // w
    cdef const double* row = read3(held, responses, n, s * w, w + 1)
    cdef const double* node = read2(held, step, n + 1, w)
    cdef double* found = new3(out, n, s, w)
    with nogil:
        for k in range(n):
            for i in range(s * w):
                found[i] = dot(row, node, d) + dot(row + d, node + w + d, d) + row[w]
                row += w + 1
            node, found = node + w, found + s * w
    return out[0]
