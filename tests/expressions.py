"""Random expressions in three arguments, from most of what the tracer knows."""

import numpy as np
from hypothesis import strategies as st

UNSIGNED = np.array([10, 30, 5], np.uint8)
UNARY = (
    *(np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.square, np.negative, abs, np.sign),
    *(np.floor, np.cbrt),
    lambda u: np.exp(np.sin(u)),
    lambda u: np.log1p(u * u),
    lambda u: np.clip(u, -0.5, 0.7),
    lambda u: np.interp(u, [-1, 0.2, 1], UNSIGNED),
    lambda u: u % 0.7,
)
BINARY = (
    *(np.add, np.subtract, np.multiply, np.maximum, np.minimum),
    lambda u, v: u / (1 + v * v),
    lambda u, v: (1 + u * u) ** np.sin(v),
    lambda u, v: np.hypot(u, 1 + v * v) + np.arctan2(u, 1 + v * v),
    lambda u, v: np.where(u > v + 0.1, u, 2 * v),
    lambda u, v: ((u > 0.1) & ~(v > 0.2)) * u + ((u < -0.3) | (v < -0.4)) * v,
    lambda u, v: np.sum(np.array([u, v]), where=np.array([u, v]) > 0.1),
    lambda u, v: np.min(np.array([u, v]), initial=0.3),
    lambda u, v: np.mean([u, v, 1]) * np.prod([u, v]) + np.dot([u, 1], [v, u]),
)
# An expression is a constant, the index of an argument, or (operation, operands...).
expressions = st.recursive(
    st.integers(0, 2) | st.sampled_from([-1.7, 0.45, 2.3]),
    lambda parts: (
        st.tuples(st.sampled_from(UNARY), parts) | st.tuples(st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=10,
)


def value_of(expression, arguments):
    if isinstance(expression, tuple):
        return expression[0](*(value_of(each, arguments) for each in expression[1:]))
    return arguments[expression] if isinstance(expression, int) else np.float64(expression)
