"""A `casadi.Function`, or one of CasADi's own functions: its expression is copied onto the tape."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..evaluator import LOCK, casadi_codes
from ..opaque import VEILED, Opaque
from ..recording import apply
from ..refusal import Untraceable
from ..symbols import ADAPTERS, ELEMENTWISE, SymbolArray, holds_symbols, numeric, objects


@functools.cache
def _operations() -> dict[int, Callable[..., Any]]:
    import casadi

    named = ("erf", "erfinv", "fmod", "copysign", "hypot")
    return {
        **{code: functools.partial(apply, name) for name, code in casadi_codes().items()},
        **{getattr(casadi, f"OP_{name.upper()}"): ELEMENTWISE[name] for name in named},
        **{casadi.OP_FMAX: ELEMENTWISE["fmax"], casadi.OP_FMIN: ELEMENTWISE["fmin"]},
        casadi.OP_ASSIGN: lambda u: u,
        casadi.OP_SQ: lambda u: u * u,
        casadi.OP_TWICE: lambda u: 2 * u,
        casadi.OP_INV: lambda u: 1 / u,
        casadi.OP_NOT: lambda u: apply("equal", u, 0.0),
        casadi.OP_CONSTPOW: functools.partial(apply, "power"),
        casadi.OP_IF_ELSE_ZERO: lambda c, u: apply("where", c, u, 0.0),
    }


class _Matrix(SymbolArray):
    """Stands for a `casadi.DM`: it has two axes, and one subscript counts down its columns."""

    def full(self) -> Any:
        return self.view(SymbolArray)

    toarray = full

    def reshape(self, *_: Any, **__: Any) -> Any:
        raise Untraceable("call .full() on CasADi's matrix before reshaping it")

    def elements(self) -> list[Any]:
        return list(self.full().ravel("F"))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int) and self.ndim == 2 and self.shape[1] > 1:
            return self.elements()[key]
        return super().__getitem__(key)


def _matrix(entries: list[Any], shape: tuple[int, int]) -> Any:
    return objects(entries).reshape(shape, order="F").view(_Matrix)


def _call(callee: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call it on CasADi's symbols in the place of ours, and read what it made of them."""
    import casadi

    with LOCK:
        ours, theirs, given = list[Any](), list[Any](), [*arguments, *options.values()]
        for i, value in enumerate(given):
            if holds_symbols(value):
                array = objects(value)
                ours += list(array.ravel("F"))
                theirs.append(casadi.SX.sym("u", *(*array.shape, 1, 1)[:2]))
            given[i] = theirs[-1] if holds_symbols(value) else numeric(value)
        count = len(arguments)
        found = callee(*given[:count], **dict(zip(options, given[count:], strict=True)))
        parts = list(
            found.values()
            if isinstance(found, dict)
            else found
            if isinstance(found, list | tuple)
            else [found]
        )
        whole = casadi.densify(casadi.veccat(*map(casadi.SX, parts)))
        entries = iter(_copied(casadi.veccat(*theirs), whole, ours))
        parts = [
            _matrix([next(entries) for _ in range(part.numel())], part.shape) for part in parts
        ]
    if isinstance(found, dict):
        return dict(zip(found, parts, strict=True))
    return type(found)(parts) if isinstance(found, list | tuple) else parts[0]


def _copied(symbols: Any, expression: Any, inputs: list[Any]) -> list[Any]:
    import casadi

    function = casadi.Function("copied", [symbols], [expression])
    steps = range(function.n_instructions())
    known = {*_operations(), casadi.OP_INPUT, casadi.OP_OUTPUT, casadi.OP_CONST}
    if not all(function.instruction_id(k) in known for k in steps):
        return [apply(_veiled(symbols, entry), *inputs) for entry in casadi.vertsplit(expression)]
    work: dict[int, Any] = {}
    outputs = [0.0] * expression.numel()
    for k in steps:
        code, reads = function.instruction_id(k), function.instruction_input(k)
        writes = function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            outputs[writes[1]] = work[reads[0]]
        elif code == casadi.OP_INPUT:
            work[writes[0]] = inputs[reads[1]]
        elif code == casadi.OP_CONST:
            work[writes[0]] = function.instruction_constant(k)
        else:
            work[writes[0]] = _operations()[code](*(work[i] for i in reads))
    return outputs


def _veiled(symbols: Any, entry: Any) -> Opaque:
    """An expression that calls other code, such as an interpolant's. CasADi evaluates that."""
    import casadi

    try:
        hessian, gradient = map(casadi.densify, casadi.hessian(entry, symbols))
    except RuntimeError as error:
        raise Untraceable("give the casadi.Function first and second derivatives") from error
    value = casadi.Function("value", [symbols], [entry])
    jet = casadi.Function("jet", [symbols], [casadi.veccat(entry, gradient, hessian)])
    return Opaque(
        VEILED, object(), lambda *u: _mapped(value, *u)[0], functools.partial(_mapped, jet)
    )


def _mapped(function: Any, *operands: Any) -> Array:
    points = np.array(np.broadcast_arrays(*operands))
    if not points.size:
        return np.zeros((function.numel_out(0), *points.shape[1:]))
    with LOCK:
        found = function(points.reshape(len(points), -1)).full()
    return np.asarray(found).reshape(-1, *points.shape[1:])


ADAPTERS |= {"casadi.*": _call, "casadi.Function.__call__": _call}
