# The equations at one point, which settling shares. Names are those of the twins.

from arrays cimport Size


cdef struct Layout:
    # `width` is m + 3k.
    Size m, k, width, penalized
    bint curved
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


cdef Layout layout_of(list held, object layout) except *
cdef Local found_at(list held, Layout* own, Size n, values, jacobian, hessian) except *
cdef Reduced room_to_reduce(list held, Layout* own, Size v) except *
cdef Local at_point(const Local* at, const Layout* own, Size i) noexcept nogil
cdef double cost_of(const Layout* own, const double* inner) noexcept nogil
cdef void slopes(
    const Local* at, const Layout* own, const double* weights, double* gradient, double* miss
) noexcept nogil
cdef void reduce(
    const Local* at, const Layout* own, Size first, double shift, const double* force, Size forced,
    bint restoring, Reduced* found
) noexcept nogil
cdef void follow(
    const Local* at, const Layout* own, const Reduced* reduced, const double* dx, bint restoring,
    double* change
) noexcept nogil
cdef void advance(
    const Layout* own, const double* inner, const double* change, double length, bint restoring,
    double* found
) noexcept nogil
cdef double remainder(
    const Layout* own, const double* inner, const double* change, const Local* after
) noexcept nogil
