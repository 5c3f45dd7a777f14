"""Copy a function's code so that its calls, attributes, subscripts and arithmetic go through hooks.

It works on bytecode, since a function from `exec`, a prompt or `lambdify` may have no source.
"""

from __future__ import annotations

import functools
import itertools
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any, NamedTuple

import attrs

# Each release of Python lays out its stack anew. Beyond this one, code cannot be followed.
NEWEST = (3, 14)
IS_KNOWN = sys.version_info[:2] <= NEWEST and sys.implementation.name == "cpython"
# A callee has a spare slot beside it, for `self`. From 3.13 on that lies above the callee.
_SPARE_ABOVE = int(sys.version_info >= (3, 13))
# These must come right before their call.
_PREFIXES = ("KW_NAMES", "PRECALL")
_ON_ONE_OPERAND = (
    *("UNARY_NEGATIVE", "UNARY_POSITIVE", "UNARY_INVERT", "GET_ITER", "UNPACK_SEQUENCE"),
    *("UNPACK_EX", "LIST_EXTEND", "CONTAINS_OP"),
)
_BUILDING = ("BUILD_LIST", "BUILD_MAP", "BUILD_CONST_KEY_MAP", "BUILD_SET")
_ARITHMETIC = {
    **{"ADD": "add", "SUBTRACT": "sub", "MULTIPLY": "mul", "TRUE_DIVIDE": "truediv"},
    **{"POWER": "pow", "MATRIX_MULTIPLY": "matmul", "REMAINDER": "mod"},
    **{"FLOOR_DIVIDE": "floordiv", "AND": "and", "OR": "or", "XOR": "xor"},
}


@attrs.frozen
class _Hook:
    """Called by a subscript, which unlike a call is the same in all releases."""

    function: Callable[[Any], Any]

    def __getitem__(self, argument: Any) -> Any:
        return self.function(argument)


class Hooks(NamedTuple):
    """What the rewritten code calls.

    Attributes:
        callee: gives what to call instead; and `operand`, what to compare, negate or iterate over.
        attribute: gets the operands and carries the operation out, as `subscript` does.
        store: likewise, with the value first.
        arithmetic: likewise, and gets the operation's name in the module `operator` last.
        built: gets each new list, dict or set, and gives it back.
        changing: sees the value and the object, before an attribute or a variable outside the
            function is set or anything is deleted. None stands for what there is not.
        trying: is called as a function with an `except` or a `finally` starts.
        caught: sees the exception with which one of those is entered.
        entering: sees the object of a `with`.
        matching: sees the subject and the class of a pattern, or the two sides of an `is`.
    """

    callee: Callable[[Any], Any]
    operand: Callable[[Any], Any]
    attribute: Callable[[tuple[Any, str]], Any]
    subscript: Callable[[tuple[Any, Any]], Any]
    store: Callable[[tuple[Any, Any, Any]], Any]
    arithmetic: Callable[[tuple[Any, Any, str]], Any]
    built: Callable[[Any], Any]
    changing: Callable[[tuple[Any, Any]], None]
    trying: Callable[[Any], None]
    caught: Callable[[Any], None]
    entering: Callable[[Any], None]
    matching: Callable[[tuple[Any, Any]], None]


def is_hooked_by(code: CodeType, hook: Callable[[Any], Any]) -> bool:
    """Whether this code has been made to call it."""
    return any(isinstance(each, _Hook) and each.function is hook for each in code.co_consts)


def rewritten(code: CodeType, hooks: Hooks) -> CodeType:
    """`code` with the hooks, also in the functions that it defines."""
    if any(isinstance(each, _Hook) for each in code.co_consts):
        return code
    return _rewritten(code, code.co_filename, hooks, frozenset(code.co_freevars))


@functools.lru_cache(maxsize=1024)
def _rewritten(code: CodeType, file: str, hooks: Hooks, outer: frozenset[str]) -> CodeType:
    """The `file` is part of the key, since code compares equal without it.

    `outer` are the variables of enclosing functions that outlive the traced call.
    """
    from bytecode import Bytecode, Instr

    program, found = Bytecode.from_code(code), list[Any]()
    handlers = _handlers([each for each in program if isinstance(each, Instr)])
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
        elif old.name == "LOAD_CONST" and isinstance(old.arg, CodeType):
            shared = outer.intersection(old.arg.co_freevars)
            found += new((old.name, _rewritten(old.arg, file, hooks, shared)))
        elif instead := _instead_of(old, hooks):
            found += new(*instead)
        else:
            found += [*new(*_before(old, hooks, outer)), old, *new(*_after(old, hooks, handlers))]
    program[:] = found
    return program.to_code()


def _handlers(steps: list[Any]) -> set[int]:
    """The `id` of the instruction that starts each `except` or `finally`."""
    return {
        id(step)
        for step, then in itertools.pairwise(steps)
        if step.name == "PUSH_EXC_INFO" and then.name != "WITH_EXCEPT_START"
    }


def _shown(function: Callable[[Any], Any], *depths: int) -> list[tuple[Any, ...]]:
    """Call it on what lies this far down the stack, or on a pair of those. Depth 0 gives None."""
    loads = [("COPY", n + i) if n else ("LOAD_CONST", None) for i, n in enumerate(depths)]
    return [*loads, *[("BUILD_TUPLE", 2)] * (len(depths) - 1), *_hooked(function), ("POP_TOP",)]


def _before(old: Any, hooks: Hooks, outer: frozenset[str]) -> list[tuple[Any, ...]]:
    name = old.name
    if name in _ON_ONE_OPERAND:
        return _hooked(hooks.operand)
    if name == "COMPARE_OP":
        return [*_hooked(hooks.operand), ("SWAP", 2)] * 2
    if name in ("BEFORE_WITH", "LOAD_SPECIAL"):
        return _shown(hooks.entering, 1)
    if name in ("MATCH_CLASS", "IS_OP"):
        return (
            _shown(hooks.matching, 3, 2) if name == "MATCH_CLASS" else _shown(hooks.matching, 2, 1)
        )
    if name == "STORE_GLOBAL" or (name == "STORE_DEREF" and old.arg.name in outer):
        return _shown(hooks.changing, 1, 0)
    changes = {"STORE_ATTR": (2, 1), "DELETE_ATTR": (0, 1), "DELETE_SUBSCR": (0, 2)}
    return _shown(hooks.changing, *changes[name]) if name in changes else []


def _after(old: Any, hooks: Hooks, handlers: set[int]) -> list[tuple[Any, ...]]:
    if id(old) in handlers:
        return _shown(hooks.caught, 1)
    if old.name == "RESUME" and handlers:
        return _shown(hooks.trying, 0)
    return _hooked(hooks.built) if old.name in _BUILDING else []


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
    # A method is loaded bound, so that the hook sees its object.
    spare = [("PUSH_NULL",), ("SWAP", 2)][: 2 - _SPARE_ABOVE]
    if name in ("LOAD_METHOD", "LOAD_ATTR"):
        bound, text = argument if isinstance(argument, tuple) else (name == "LOAD_METHOD", argument)
        return [("LOAD_CONST", text), ("BUILD_TUPLE", 2), *_hooked(hooks.attribute), *spare * bound]
    if name == "LOAD_SUPER_ATTR" and argument[0]:
        return [(name, (False, *argument[1:])), *spare]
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
