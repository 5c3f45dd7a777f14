"""The library's tape of a function's derivatives, by CasADi. It serves an export with no kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Array
from .tape import Tape

# The operations of pmp.h, in its order.
CODES = """
    input constant add subtract multiply divide negative power arctan2 maximum minimum less
    less_equal equal not_equal logical_and logical_or gate locate read sin cos tan arcsin arccos
    arctan sinh cosh tanh arcsinh arccosh arctanh exp expm1 log log1p sqrt absolute sign floor ceil
    output"""


class Listing(NamedTuple):
    """The arguments of the library's `Plan`."""

    sizes: tuple[int, int, int]
    slopes: list[list[int]]
    bends: tuple[list[int], list[int]]
    rates: list[int]
    tape: Array
    numbers: list[float]


def listing(
    tape: Tape,
    sizes: tuple[int, int],
    operations: Mapping[str, Callable[..., Any]],
    codes: Mapping[str, int],
) -> Listing:
    """For so many variables and constants, with CasADi's `operations` and its `codes` for them."""
    import casadi

    (k, c), r = sizes, len(tape.outputs)
    symbols, read = casadi.SX.sym("w", k + 1 + c + r), []
    # CasADi has no look-ups. They have no slope, so they are symbols until it has differentiated.
    # Then they become two operations that no tape has, whose second operand is a further input.
    stand_ins = {"locate": casadi.OP_FMOD, "read": casadi.OP_REMAINDER}
    places: list[float] = []
    extra = casadi.SX.sym("place", len(tape.nodes))

    def look_up(code: int, operand: Any, place: Any) -> Any:
        read.append((casadi.SX.sym("read"), casadi.SX.binary(code, operand, extra[len(places)])))
        places.append(float(place))
        return read[-1][0]

    own = {**operations, **{name: partial(look_up, code) for name, code in stand_ins.items()}}
    values = casadi.densify(casadi.vcat([casadi.SX(0, 1), *tape.replay(symbols.elements(), own)]))
    point = symbols[: k + 1] if k else casadi.SX(0, 1)
    slopes = casadi.jacobian(values, point).T
    weighted = casadi.mtimes(slopes[:k, :], symbols[k + 1 + c :, :])
    bends, rates = casadi.triu(casadi.jacobian(weighted, point[:k, :])), slopes[k:, :]
    results = casadi.vcat([values, *slopes[:k, :].nonzeros(), *bends.nonzeros(), *rates.nonzeros()])
    for symbol, meaning in reversed(read):
        results = casadi.substitute(results, symbol, meaning)
    function = casadi.Function("listed", [symbols, extra], [casadi.densify(results)])
    names = {code: name for name, code in {**codes, **stand_ins}.items()}
    variables, outputs = slopes[:k, :].sparsity().get_triplet()
    rows: list[list[int]] = [[] for _ in range(r)]
    for j, i in zip(variables, outputs, strict=True):
        rows[i].append(j)
    bent, timed = bends.sparsity().get_triplet(), rates.sparsity().get_triplet()[1]
    return Listing((k, c, r), rows, tuple(bent), timed, *_instructions(function, names, places))


def _instructions(
    function: Any, names: dict[int, str], places: list[float]
) -> tuple[Array, list[float]]:
    import casadi

    names |= {casadi.OP_IF_ELSE_ZERO: "gate", casadi.OP_CONSTPOW: "power"}
    names |= {casadi.OP_SQ: "multiply", casadi.OP_TWICE: "add"}
    # These have a number as their first operand.
    with_number = {casadi.OP_INV: ("divide", 1.0), casadi.OP_NOT: ("equal", 0.0)}
    numbers, spare = list(places), function.sz_w()
    found: list[tuple[str, int, int, int]] = []
    for i in range(function.n_instructions()):
        code, to, operands = (
            function.instruction_id(i),
            function.instruction_output(i),
            function.instruction_input(i),
        )
        if code == casadi.OP_INPUT:
            found.append(("constant" if operands[0] else "input", to[0], operands[1], 0))
        elif code == casadi.OP_OUTPUT:
            found.append(("output", to[1], operands[0], operands[0]))
        elif code == casadi.OP_CONST:
            found.append(("constant", to[0], len(numbers), 0))
            numbers.append(function.instruction_constant(i))
        elif code in with_number:
            found.append(("constant", spare, len(numbers), 0))
            found.append((with_number[code][0], to[0], spare, operands[0]))
            numbers.append(with_number[code][1])
        else:
            found.append((names[code], to[0], operands[0], operands[-1]))
    order = CODES.split()
    listed = [(order.index(name), *rest) for name, *rest in found]
    return np.array(listed, dtype=np.intc).reshape(-1, 4), numbers
