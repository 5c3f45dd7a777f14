# How a kernel gets at its arrays. Each is checked against the shape that the kernel will index, and
# copied if it is strided or of another type. A list keeps it alive: `held`, or the results `out`.
#
# These give plain pointers to rows in C order. Typed memoryviews would cost more to set up than
# most kernels take to run.

cimport numpy as cnp
from libc.string cimport memset

ctypedef Py_ssize_t Size


cdef inline Size extent(object array, int axis) except -1:
    """The length of this axis."""
    if not cnp.PyArray_Check(array):
        array = cnp.PyArray_FROM_O(array)
    if cnp.PyArray_NDIM(<cnp.ndarray> array) <= axis:
        raise ValueError(f"A kernel needs over {axis} axes, but got the shape {array.shape}.")
    return cnp.PyArray_DIM(<cnp.ndarray> array, axis)


cdef inline bint is_table(object array) noexcept:
    return cnp.PyArray_Check(array) and cnp.PyArray_NDIM(<cnp.ndarray> array) == 2


cdef inline tuple fields(object record):
    """Those of a named tuple, which Cython would unpack through an iterator."""
    if not isinstance(record, tuple):
        raise TypeError(f"A kernel needs a tuple, but got {record!r}.")
    return <tuple> record


cdef inline int require(bint fitting) except -1:
    """For what the arrays' shapes must satisfy among themselves."""
    if not fitting:
        raise ValueError("A kernel got arrays whose shapes do not fit together.")
    return 0


cdef inline void* fresh(list out, int kind, int axes, Size a, Size b, Size c, Size d) except NULL:
    cdef cnp.npy_intp[4] shape = [a, b, c, d]
    array = cnp.PyArray_SimpleNew(axes, shape, kind)
    out.append(array)
    return memset(cnp.PyArray_DATA(<cnp.ndarray> array), 0, cnp.PyArray_NBYTES(<cnp.ndarray> array))


cdef inline void* checked(
    list held, object given, int kind, int axes, Size a, Size b, Size c, Size d
) except NULL:
    cdef Size[4] shape = [a, b, c, d]
    cdef Size i, j, down, across
    cdef char* source
    cdef double* rows
    if not (
        cnp.PyArray_Check(given)
        and cnp.PyArray_TYPE(<cnp.ndarray> given) == kind
        and cnp.PyArray_ISBEHAVED_RO(<cnp.ndarray> given)
    ):
        given = cnp.PyArray_FROM_OTF(given, kind, cnp.NPY_ARRAY_IN_ARRAY)
    cdef cnp.ndarray array = <cnp.ndarray> given
    cdef bint fitting = cnp.PyArray_NDIM(array) == axes
    for i in range(axes):
        fitting = fitting and cnp.PyArray_DIM(array, i) == shape[i]
    if not fitting:
        raise ValueError(f"A kernel needs the shape {(a, b, c, d)[:axes]}, but got {given.shape}.")
    if cnp.PyArray_IS_C_CONTIGUOUS(array):
        held.append(array)
        return cnp.PyArray_DATA(array)
    if axes != 2 or kind != cnp.NPY_DOUBLE:
        held.append(cnp.PyArray_GETCONTIGUOUS(array))
        return cnp.PyArray_DATA(<cnp.ndarray> held[len(held) - 1])
    # A few columns of a table are the usual case, and NumPy copies short rows slowly.
    rows, source = <double*> fresh(held, kind, 2, a, b, 0, 0), cnp.PyArray_BYTES(array)
    down, across = cnp.PyArray_STRIDE(array, 0), cnp.PyArray_STRIDE(array, 1)
    for j in range(b):
        for i in range(a):
            rows[i * b + j] = (<double*> (source + i * down + j * across))[0]
    return rows


cdef inline const double* read1(list held, object array, Size a) except NULL:
    return <double*> checked(held, array, cnp.NPY_DOUBLE, 1, a, 0, 0, 0)


cdef inline const double* read2(list held, object array, Size a, Size b) except NULL:
    return <double*> checked(held, array, cnp.NPY_DOUBLE, 2, a, b, 0, 0)


cdef inline const double* read3(list held, object array, Size a, Size b, Size c) except NULL:
    return <double*> checked(held, array, cnp.NPY_DOUBLE, 3, a, b, c, 0)


cdef inline const double* read4(
    list held, object array, Size a, Size b, Size c, Size d
) except NULL:
    return <double*> checked(held, array, cnp.NPY_DOUBLE, 4, a, b, c, d)


cdef inline const double* read_any(list held, object array, Size* count) except NULL:
    """All entries of an array of any shape, and their `count`."""
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_TYPE(<cnp.ndarray> array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray> array)
    ):
        array = cnp.PyArray_FROM_OTF(array, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    held.append(array)
    count[0] = cnp.PyArray_SIZE(<cnp.ndarray> array)
    return <double*> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline const unsigned char* read_flags(list held, object array, Size a) except NULL:
    return <unsigned char*> checked(held, array, cnp.NPY_BOOL, 1, a, 0, 0, 0)


cdef inline const Size* read_places(list held, object array, Size a, Size end) except NULL:
    """Indices, which must lie in [0, end)."""
    cdef const Size* places = <Size*> checked(held, array, cnp.NPY_INTP, 1, a, 0, 0, 0)
    cdef Size i
    for i in range(a):
        require(0 <= places[i] < end)
    return places


cdef inline double* change2(list held, object array, Size a, Size b) except NULL:
    """An array that the kernel writes into, and so cannot copy."""
    cdef double* data = <double*> checked(held, array, cnp.NPY_DOUBLE, 2, a, b, 0, 0)
    if held[len(held) - 1] is not array or not cnp.PyArray_ISWRITEABLE(<cnp.ndarray> array):
        raise ValueError("A kernel can change only a writable array of floats in C order.")
    return data


# New arrays are zero.

cdef inline double* new1(list out, Size a) except NULL:
    return <double*> fresh(out, cnp.NPY_DOUBLE, 1, a, 0, 0, 0)


cdef inline double* new2(list out, Size a, Size b) except NULL:
    return <double*> fresh(out, cnp.NPY_DOUBLE, 2, a, b, 0, 0)


cdef inline double* new3(list out, Size a, Size b, Size c) except NULL:
    return <double*> fresh(out, cnp.NPY_DOUBLE, 3, a, b, c, 0)


cdef inline double* new4(list out, Size a, Size b, Size c, Size d) except NULL:
    return <double*> fresh(out, cnp.NPY_DOUBLE, 4, a, b, c, d)


cdef inline double* new_like(list out, object array) except NULL:
    cdef cnp.ndarray model = <cnp.ndarray?> array
    out.append(
        cnp.PyArray_ZEROS(cnp.PyArray_NDIM(model), cnp.PyArray_DIMS(model), cnp.NPY_DOUBLE, 0)
    )
    return <double*> cnp.PyArray_DATA(<cnp.ndarray> out[len(out) - 1])


cdef inline Size* new_places(list out, Size a) except NULL:
    return <Size*> fresh(out, cnp.NPY_INTP, 1, a, 0, 0, 0)


cdef inline unsigned char* new_flags(list out, Size a) except NULL:
    return <unsigned char*> fresh(out, cnp.NPY_BOOL, 1, a, 0, 0, 0)


cdef inline int refuse_singular() except -1:
    from numpy.linalg import LinAlgError
    raise LinAlgError("Singular matrix")
