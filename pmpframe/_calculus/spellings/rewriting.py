"""Copy a function's code so that its calls, attributes, subscripts and arithmetic go through hooks.

It works on bytecode, since a function from `exec`, a prompt or `lambdify` may have no source.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any, NamedTuple

import attrs

# Each release of Python lays out its stack anew. Beyond this one, code is left as it is.
NEWEST = (3, 14)
IS_KNOWN = sys.version_info[:2] <= NEWEST and sys.implementation.name == "cpython"
# A callee has a spare slot beside it, for `self`. From 3.13 on that lies above the callee.
_SPARE_ABOVE = int(sys.version_info >= (3, 13))
# These must come right before their call.
_PREFIXES = ("KW_NAMES", "PRECALL")
_ON_ONE_OPERAND = ("UNARY_NEGATIVE", "GET_ITER", "UNPACK_SEQUENCE", "LIST_EXTEND")
_ARITHMETIC = {
    **{"ADD": "add", "SUBTRACT": "sub", "MULTIPLY": "mul", "TRUE_DIVIDE": "truediv"},
    **{"POWER": "pow", "MATRIX_MULTIPLY": "matmul"},
}


@attrs.frozen
class _Hook:
    """Called by a subscript, which unlike a call is the same in all releases."""

    function: Callable[[Any], Any]

    def __getitem__(self, argument: Any) -> Any:
        return self.function(argument)


class Hooks(NamedTuple):
    """`callee` gives what to call instead, and `operand` what to negate or iterate over.

    The others get an operation's operands, and carry it out. `arithmetic` also gets its name in
    the module `operator`, and `store` gets the value first.
    """

    callee: Callable[[Any], Any]
    operand: Callable[[Any], Any]
    attribute: Callable[[tuple[Any, str]], Any]
    subscript: Callable[[tuple[Any, Any]], Any]
    store: Callable[[tuple[Any, Any, Any]], Any]
    arithmetic: Callable[[tuple[Any, Any, str]], Any]


def rewritten(code: CodeType, hooks: Hooks) -> CodeType:
    """`code` with the hooks, also in the functions that it defines."""
    if not IS_KNOWN or any(isinstance(each, _Hook) for each in code.co_consts):
        return code
    return _rewritten(code, code.co_filename, hooks)


@functools.lru_cache(maxsize=1024)
def _rewritten(code: CodeType, file: str, hooks: Hooks) -> CodeType:
    """The `file` is part of the key, since code compares equal without it."""
    from bytecode import Bytecode, Instr

    program, found = Bytecode.from_code(code), list[Any]()
    for old in program:
        if not isinstance(old, Instr):
            found.append(old)
            continue
        new = functools.partial(_instructions, old)
        if depth := _depth_of_callee(old):
            start = len(found)
            while getattr(found[start - 1], "name", "") in _PREFIXES:
                start -= 1
            hook = _hooked(hooks.callee)
            found[start:start] = new(("COPY", depth), *hook, ("SWAP", depth + 1), ("POP_TOP",))
            found.append(old)
        else:
            found += new(*steps) if (steps := _instead_of(old, hooks)) else [old]
    program[:] = found
    return program.to_code()


def _instructions(old: Any, *steps: tuple[Any, ...]) -> list[Any]:
    return [type(old)(*step, location=old.location) for step in steps]


def _hooked(function: Callable[[Any], Any]) -> list[tuple[Any, ...]]:
    """Replace the top of the stack by this function of it."""
    from bytecode import BinaryOp

    newer = getattr(BinaryOp, "SUBSCR", None)
    subscript = ("BINARY_SUBSCR",) if newer is None else ("BINARY_OP", newer)
    return [("LOAD_CONST", _Hook(function)), ("SWAP", 2), subscript]


def _depth_of_callee(old: Any) -> int:
    """How far down the stack it lies, counting from 1. Zero if this is no call."""
    if old.name in ("CALL", "CALL_KW"):
        return int(old.arg + 1 + _SPARE_ABOVE + (old.name == "CALL_KW"))
    if old.name == "CALL_FUNCTION_EX":
        return int(2 + _SPARE_ABOVE + (old.arg & 1 if old.require_arg() else 1))
    return 0


def _instead_of(old: Any, hooks: Hooks) -> list[tuple[Any, ...]]:
    from bytecode import BinaryOp

    name, argument = old.name, old.arg
    if name == "LOAD_CONST" and isinstance(argument, CodeType):
        return [(name, rewritten(argument, hooks))]
    # A method is loaded bound, so that the hook sees its object.
    spare = [("PUSH_NULL",), ("SWAP", 2)][: 2 - _SPARE_ABOVE]
    if name in ("LOAD_METHOD", "LOAD_ATTR"):
        bound, text = argument if isinstance(argument, tuple) else (name == "LOAD_METHOD", argument)
        return [("LOAD_CONST", text), ("BUILD_TUPLE", 2), *_hooked(hooks.attribute), *spare * bound]
    if name == "LOAD_SUPER_ATTR" and argument[0]:
        return [(name, (False, *argument[1:])), *spare]
    if name in _ON_ONE_OPERAND:
        return [*_hooked(hooks.operand), (name, argument) if old.require_arg() else (name,)]
    operation = BinaryOp(argument).name if name == "BINARY_OP" else name.removeprefix("BINARY_")
    sliced = [("BUILD_SLICE", 2)] * operation.endswith("SLICE")
    if operation in ("SUBSCR", "SLICE"):
        return [*sliced, ("BUILD_TUPLE", 2), *_hooked(hooks.subscript)]
    if operation in ("STORE_SUBSCR", "STORE_SLICE"):
        return [*sliced, ("BUILD_TUPLE", 3), *_hooked(hooks.store), ("POP_TOP",)]
    if own := _ARITHMETIC.get(operation.removeprefix("INPLACE_")):
        named = ("LOAD_CONST", "i" * operation.startswith("INPLACE_") + own)
        return [named, ("BUILD_TUPLE", 3), *_hooked(hooks.arithmetic)]
    return []
