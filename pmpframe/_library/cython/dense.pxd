# Small dense linear algebra for the kernels. Matrices are in C order, with `lead` numbers to a row.
# At these sizes a call to LAPACK costs more than its arithmetic.

from libc.math cimport copysign, fabs, sqrt

from arrays cimport Size


cdef inline double most(double a, double b) noexcept nogil:
    """As `np.maximum`: NaN wins."""
    return a if a > b or a != a else b


cdef inline double least(double a, double b) noexcept nogil:
    """As `np.minimum`."""
    return a if a < b or a != a else b


cdef inline void fill(double* y, double value, Size n) noexcept nogil:
    cdef Size i
    for i in range(n):
        y[i] = value


cdef inline void copy(double* y, const double* x, Size n) noexcept nogil:
    cdef Size i
    for i in range(n):
        y[i] = x[i]


cdef extern from *:
    """
    static inline void kernel_add(
        double *__restrict y, double a, const double *__restrict x, Py_ssize_t n
    ) {
        for (Py_ssize_t i = 0; i < n; i++) y[i] += a * x[i];
    }
    """
    # y += factor x, where the two do not overlap. Only C can say so, and short loops need it.
    void add "kernel_add" (double* y, double factor, const double* x, Size n) noexcept nogil


cdef inline void add_sparsely(double* y, double factor, const double* x, Size n) noexcept nogil:
    """The same, with no work for a factor of zero."""
    if factor != 0:
        add(y, factor, x, n)


cdef inline double dot(const double* x, const double* y, Size n) noexcept nogil:
    cdef Size i
    cdef double total = 0
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline double largest(const double* x, Size n) noexcept nogil:
    """Of the sizes of x."""
    cdef Size i
    cdef double found = 0
    for i in range(n):
        found = most(found, fabs(x[i]))
    return found


cdef inline void multiply(
    double* c, const double* a, const double* b, Size rows, Size inner, Size columns
) noexcept nogil:
    """c = a b."""
    cdef Size i, j, k
    cdef double total
    for i in range(rows):
        for j in range(columns):
            total = 0
            for k in range(inner):
                total += a[i * inner + k] * b[k * columns + j]
            c[i * columns + j] = total


cdef inline bint triangulate(
    double* a, Size rows, Size pivots, Size lead, Size* swaps
) noexcept nogil:
    """Gaussian elimination of the first columns, with partial pivoting. False if they are singular.

    The pivots' rows get a diagonal of one. What lies on and under it is left for `substitute`, and
    so are the `swaps`, unless that is NULL.
    """
    cdef Size i, j, k, best
    cdef double size, factor
    cdef double* top
    cdef double* row
    for k in range(pivots):
        top = a + k * lead
        best, size = k, fabs(top[k])
        for i in range(k + 1, rows):
            if fabs(a[i * lead + k]) > size:
                best, size = i, fabs(a[i * lead + k])
        if size == 0:
            return False
        if swaps != NULL:
            swaps[k] = best
        if best != k:
            row = a + best * lead
            for j in range(k, lead):
                top[j], row[j] = row[j], top[j]
        factor = 1 / top[k]
        for j in range(k + 1, lead):
            top[j] *= factor
        for i in range(k + 1, rows):
            add_sparsely(a + i * lead + k + 1, -a[i * lead + k], top + k + 1, lead - k - 1)
    return True


cdef inline bint solve(double* a, Size n, Size lead, Size* swaps) noexcept nogil:
    """Turn the columns after the first n into their solutions. False if those n are singular."""
    cdef Size i, k
    if not triangulate(a, n, n, lead, swaps):
        return False
    for k in range(n - 1, 0, -1):
        for i in range(k):
            add_sparsely(a + i * lead + n, -a[i * lead + k], a + k * lead + n, lead - n)
    return True


cdef inline void substitute(
    double* b, const double* a, Size n, Size lead, const Size* swaps
) noexcept nogil:
    """Turn one more right side b (n,) into its solution, given what `solve` has left."""
    cdef Size i, k
    cdef double top
    for k in range(n):
        top = b[swaps[k]] / a[k * lead + k]
        b[swaps[k]] = b[k]
        b[k] = top
        for i in range(k + 1, n):
            b[i] -= a[i * lead + k] * top
    for k in range(n - 2, -1, -1):
        b[k] -= dot(a + k * lead + k + 1, b + k + 1, n - k - 1)


cdef inline bint cholesky(double* a, Size n, Size pivots) noexcept nogil:
    """Factor the first columns of the lower triangle, and leave their Schur complement in the rest.

    False if they are not positive definite.
    """
    cdef Size i, j
    cdef double rest
    for i in range(n):
        for j in range(i + 1):
            rest = a[i * n + j] - dot(a + i * n, a + j * n, min(j, pivots))
            if j >= pivots:
                a[i * n + j] = rest
            elif j < i:
                a[i * n + j] = rest / a[j * n + j]
            elif rest > 0:
                a[i * n + j] = sqrt(rest)
            else:
                return False
    return True


cdef inline void diagonalize(double* a, double* axes, Size n) noexcept nogil:
    """Jacobi's method. A symmetric `a` gets its eigenvalues on the diagonal, in no order.

    The rows of `axes` become the eigenvectors.
    """
    cdef Size i, j, k, _sweep
    cdef double off, ratio, tangent, cosine, sine, u, v
    cdef bint turned
    for i in range(n * n):
        axes[i] = i % (n + 1) == 0
    for _sweep in range(40):  # It converges quadratically, so only NaN gets this far.
        turned = False
        for i in range(n):
            for j in range(i):
                off = a[i * n + j]
                if fabs(off) <= 1e-17 * (fabs(a[i * n + i]) + fabs(a[j * n + j])):
                    continue
                turned, ratio = True, (a[j * n + j] - a[i * n + i]) / (2 * off)
                tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                cosine = 1 / sqrt(1 + tangent * tangent)
                sine = tangent * cosine
                for k in range(n):
                    u, v = axes[i * n + k], axes[j * n + k]
                    axes[i * n + k], axes[j * n + k] = cosine * u - sine * v, sine * u + cosine * v
                    if k != i and k != j:
                        u, v = a[i * n + k], a[j * n + k]
                        a[i * n + k] = a[k * n + i] = cosine * u - sine * v
                        a[j * n + k] = a[k * n + j] = sine * u + cosine * v
                a[i * n + i] -= tangent * off
                a[j * n + j] += tangent * off
                a[i * n + j] = a[j * n + i] = 0
        if not turned:
            return
