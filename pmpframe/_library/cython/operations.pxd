# A tape's operations on numbers, for the kernels that replay and differentiate it.

from libc cimport math as m

from arrays cimport Size
from dense cimport least, most

cdef extern from "pmp.h":
    enum:
        INPUT "PMP_INPUT"
        CONSTANT "PMP_CONSTANT"
        ADD "PMP_ADD"
        SUBTRACT "PMP_SUBTRACT"
        MULTIPLY "PMP_MULTIPLY"
        DIVIDE "PMP_DIVIDE"
        NEGATIVE "PMP_NEGATIVE"
        POWER "PMP_POWER"
        ARCTAN2 "PMP_ARCTAN2"
        MAXIMUM "PMP_MAXIMUM"
        MINIMUM "PMP_MINIMUM"
        LESS "PMP_LESS"
        LESS_EQUAL "PMP_LESS_EQUAL"
        EQUAL "PMP_EQUAL"
        NOT_EQUAL "PMP_NOT_EQUAL"
        LOGICAL_AND "PMP_LOGICAL_AND"
        LOGICAL_OR "PMP_LOGICAL_OR"
        GATE "PMP_GATE"
        SIN "PMP_SIN"
        COS "PMP_COS"
        TAN "PMP_TAN"
        ARCSIN "PMP_ARCSIN"
        ARCCOS "PMP_ARCCOS"
        ARCTAN "PMP_ARCTAN"
        SINH "PMP_SINH"
        COSH "PMP_COSH"
        TANH "PMP_TANH"
        ARCSINH "PMP_ARCSINH"
        ARCCOSH "PMP_ARCCOSH"
        ARCTANH "PMP_ARCTANH"
        EXP "PMP_EXP"
        EXPM1 "PMP_EXPM1"
        LOG "PMP_LOG"
        LOG1P "PMP_LOG1P"
        SQRT "PMP_SQRT"
        ABSOLUTE "PMP_ABSOLUTE"
        SIGN "PMP_SIGN"
        FLOOR "PMP_FLOOR"
        CEIL "PMP_CEIL"
        OUTPUT "PMP_OUTPUT"
        WHERE "PMP_OUTPUT + 1"


cdef inline dict codes():
    """By name. A gate is its second operand where its first is not zero, and else zero."""
    cdef dict found = {}
    for name in """
        input constant add subtract multiply divide negative power arctan2 maximum minimum
        less less_equal equal not_equal logical_and logical_or gate locate read sin cos tan
        arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp expm1 log log1p sqrt
        absolute sign floor ceil output where
    """.split():
        found[name] = len(found)
    return found


cdef inline void operate(
    Size code, double* f, const double* u, const double* v, Size n
) noexcept nogil:
    """On n numbers. The cheap operations have loops of their own, for the compiler to vectorise."""
    cdef Size i
    if code == MULTIPLY:
        for i in range(n):
            f[i] = u[i] * v[i]
    elif code == ADD:
        for i in range(n):
            f[i] = u[i] + v[i]
    elif code == SUBTRACT:
        for i in range(n):
            f[i] = u[i] - v[i]
    elif code == DIVIDE:
        for i in range(n):
            f[i] = u[i] / v[i]
    elif code == NEGATIVE:
        for i in range(n):
            f[i] = -u[i]
    else:
        for i in range(n):
            f[i] = applied(code, u[i], v[i])


cdef inline double applied(Size code, double u, double v) noexcept nogil:
    if code == SIN: return m.sin(u)
    elif code == COS: return m.cos(u)
    elif code == TAN: return m.tan(u)
    elif code == ARCSIN: return m.asin(u)
    elif code == ARCCOS: return m.acos(u)
    elif code == ARCTAN: return m.atan(u)
    elif code == SINH: return m.sinh(u)
    elif code == COSH: return m.cosh(u)
    elif code == TANH: return m.tanh(u)
    elif code == ARCSINH: return m.asinh(u)
    elif code == ARCCOSH: return m.acosh(u)
    elif code == ARCTANH: return m.atanh(u)
    elif code == EXP: return m.exp(u)
    elif code == EXPM1: return m.expm1(u)
    elif code == LOG: return m.log(u)
    elif code == LOG1P: return m.log1p(u)
    elif code == SQRT: return m.sqrt(u)
    elif code == ABSOLUTE: return m.fabs(u)
    elif code == SIGN: return 1 if u > 0 else -1 if u < 0 else u
    elif code == FLOOR: return m.floor(u)
    elif code == CEIL: return m.ceil(u)
    elif code == POWER: return m.pow(u, v)
    elif code == ARCTAN2: return m.atan2(u, v)
    elif code == MAXIMUM: return most(u, v)
    elif code == MINIMUM: return least(u, v)
    elif code == LESS: return u < v
    elif code == LESS_EQUAL: return u <= v
    elif code == EQUAL: return u == v
    elif code == NOT_EQUAL: return u != v
    elif code == LOGICAL_AND: return u != 0 and v != 0
    elif code == LOGICAL_OR: return u != 0 or v != 0
    else: return v if u != 0 else 0
