"""The kernels of `tape.py`."""

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from libc.math cimport INFINITY

from arrays cimport *
from dense cimport *
from operations cimport *

from numpy import float64

from .._base.deadline import keep_time
from . import tape as twins

cnp.import_array()

cdef dict CODES = codes()
cdef Size BETWEEN_LOOKS = twins._BETWEEN_LOOKS

cdef enum:
    # NumPy is left what has more axes, or so many entries that its vector instructions pay.
    AXES = 4
    LARGE = 2048


cdef struct Operand:
    # Its axes are aligned at the last, as for broadcasting. One of length 1 has a stride of zero.
    const char* data
    double number
    int axes
    Size[AXES] shape, strides


cdef bint is_plain(object value, Operand* own) noexcept:
    """Whether it is a float or an array of floats. If so, describe it."""
    cdef int a, axes = 0
    if isinstance(value, float):
        own.number, own.data = PyFloat_AS_DOUBLE(value), <char*> &own.number
    elif (
        cnp.PyArray_CheckExact(value)
        and cnp.PyArray_TYPE(<cnp.ndarray> value) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISBEHAVED_RO(<cnp.ndarray> value)
        and cnp.PyArray_NDIM(<cnp.ndarray> value) <= AXES
    ):
        axes = cnp.PyArray_NDIM(<cnp.ndarray> value)
        own.data = cnp.PyArray_BYTES(<cnp.ndarray> value)
    else:
        return False
    own.axes = axes
    for a in range(AXES):
        own.shape[a], own.strides[a] = 1, 0
        if a >= AXES - axes and cnp.PyArray_DIM(<cnp.ndarray> value, a - AXES + axes) != 1:
            own.shape[a] = cnp.PyArray_DIM(<cnp.ndarray> value, a - AXES + axes)
            own.strides[a] = cnp.PyArray_STRIDE(<cnp.ndarray> value, a - AXES + axes)
    return True


cdef const double* spread(
    const Operand* own, const cnp.npy_intp* shape, double* room
) noexcept nogil:
    """Its entries for this shape, in C order: where they are, or copied into `room`."""
    cdef Size a, b, c, d, expected = sizeof(double)
    cdef bint ready = True
    cdef const char* row
    cdef double* target = room
    for a in range(AXES - 1, -1, -1):
        ready &= shape[a] == 1 or own.strides[a] == expected
        expected *= shape[a]
    if ready:
        return <double*> own.data
    for a in range(shape[0]):
        for b in range(shape[1]):
            for c in range(shape[2]):
                row = own.data + a * own.strides[0] + b * own.strides[1] + c * own.strides[2]
                for d in range(shape[3]):
                    target[d] = (<double*> (row + d * own.strides[3]))[0]
                target += shape[3]
    return room


cdef object computed(Size code, object first, object second):
    """The result of an operation, or None if NumPy has to find it."""
    cdef Operand u, v
    cdef cnp.npy_intp[AXES] shape
    cdef double[2 * LARGE] room
    cdef double number
    cdef Size size = 1, a
    if not (is_plain(first, &u) and is_plain(second, &v)):
        return None
    cdef int axes = max(u.axes, v.axes)
    if not axes:
        operate(code, &number, <double*> u.data, <double*> v.data, 1)
        return float64(number)
    for a in range(AXES):
        shape[a] = v.shape[a] if u.shape[a] == 1 else u.shape[a]
        if shape[a] > LARGE or v.shape[a] not in (1, shape[a]):
            return None
        size *= shape[a]
    if size > LARGE:
        return None
    found = cnp.PyArray_EMPTY(axes, &shape[AXES - axes], cnp.NPY_DOUBLE, 0)
    cdef double* f = <double*> cnp.PyArray_DATA(<cnp.ndarray> found)
    with nogil:
        operate(code, f, spread(&u, shape, room), spread(&v, shape, &room[LARGE]), size)
    return found


def _replayed(nodes, inputs, operations):
    cdef list values = []
    cdef tuple operands
    cdef Size code
    cdef bint numeric = operations is twins.NUMPY
    for name, operands in nodes:
        if len(values) % BETWEEN_LOOKS == 0:
            keep_time()
        code, found = CODES[name] if type(name) is str else WHERE, None
        if code == INPUT:
            found = inputs[operands[0]]
        elif code == CONSTANT:
            found = operations[name](operands[0])
        elif numeric and code != WHERE:
            found = computed(code, values[operands[0]], values[operands[len(operands) - 1]])
        if found is None and code > CONSTANT:
            operation = operations[name] if type(name) is str else name.function
            found = operation(*[values[i] for i in operands])
        values.append(found)
    return values


def _degrees(nodes, chosen):
    cdef list found = []
    cdef tuple operands
    cdef Size code
    cdef double highest, first, last
    for name, operands in nodes:
        code, highest = CODES[name] if type(name) is str else SIN, 0
        if code <= CONSTANT:
            found.append(1.0 if code == INPUT and operands[0] in chosen else 0.0)
            continue
        for i in operands:
            highest = most(highest, found[i])
        first, last = found[operands[0]], found[operands[len(operands) - 1]]
        if code == MULTIPLY:
            highest = first + last
        elif highest and not (
            code in (ADD, SUBTRACT, NEGATIVE)
            or (code == DIVIDE and last == 0)
            or (code == WHERE and first == 0)
        ):
            highest = INFINITY
        found.append(highest)
    return found
