"""Outside code, as the user wraps it."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import Error, ProblemError
from .calls import Undefined, each_defined
from .outside.box import BlackBox, unpacked
from .plainness import Inert
from .refusal import Untraceable
from .symbols import Symbol, holds_symbols, objects, wrap

_Shapes = Sequence[tuple[int, ...]]


class External(Inert):
    """Code that cannot be traced, such as a simulator or a network, with any derivatives it has.

    Call it inside any of a problem's functions, or give it as one. All around it is still traced.
    Its results are copied at once, so it may reuse a buffer. Where it returns NaN, or raises
    `ValueError` or `ArithmeticError`, the model is undefined.

    Args:
        function: takes arrays or numbers, and returns one array or number.
        jacobian: takes the same, and returns a matrix for each argument, with a row for each
            result and a column for each of the argument's entries. That is a tuple, or one matrix
            with them all side by side. Differences check it, or else stand in for it.
        batched: whether both take n points at once. Every argument and result then has a first
            axis of that length. Your own call is still for one point.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None = None,
        batched: bool = False,
    ) -> None:
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise ProblemError(
                "External needs a function, and as its jacobian another or None, but got "
                f"{function!r} and {jacobian!r}."
            )
        self.function, self.jacobian, self.batched = function, jacobian, bool(batched)
        self._named_after(function)

    def _named_after(self, function: Callable[..., Any]) -> None:
        name, code = getattr(function, "__name__", ""), getattr(function, "__code__", None)
        if name == "<lambda>" and code:
            name = f"the lambda on line {code.co_firstlineno}"
        self._name = f"External({name or type(function).__name__})"
        with suppress(TypeError, ValueError):  # Compiled code may not show its own.
            self.__signature__ = inspect.signature(getattr(function, "forward", function))

    @classmethod
    def jax(cls, function: Callable[..., Any]) -> External:
        """A JAX function of one point. JAX batches and differentiates it, in double precision."""
        from .frameworks import by_jax

        return cls._derived(function, by_jax)

    @classmethod
    def torch(cls, function: Callable[..., Any]) -> External:
        """The same for a PyTorch function or module, in double precision if its weights are."""
        from .frameworks import by_torch

        return cls._derived(function, by_torch)

    @classmethod
    def _derived(cls, function: Callable[..., Any], derive: Callable[..., Any]) -> External:
        found = cls(function)
        (found.function, found.jacobian), found.batched = derive(function), True
        return found

    def __repr__(self) -> str:
        return self._name

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """The result at one point, as an array of floats or a number."""
        if named:
            arguments = self._in_order(arguments, named)
        if not holds_symbols(arguments):
            return self._at_one(list(map(self._numbers, arguments)))[()]
        given = [
            objects(each if holds_symbols(each) else self._numbers(each)) for each in arguments
        ]
        operands, shapes = [entry for each in given for entry in each.flat], [*map(np.shape, given)]
        recorder = next(entry.recorder for entry in operands if isinstance(entry, Symbol))
        if (key := (self, *shapes, *map(recorder.place, operands))) not in recorder.calls:
            shape = self._shape(recorder.sample(operands), shapes)
            results = self._box(shapes, shape).recorded(recorder, operands)
            recorder.calls[key] = objects(results).reshape(shape)
        return wrap(recorder.calls[key].copy())[()]

    def _in_order(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> tuple[Any, ...]:
        signature = getattr(self, "__signature__", None)
        bound = signature and signature.bind(*arguments, **named)
        if not bound or bound.kwargs:
            raise ProblemError(
                f"{self} hands its arguments on by position. Pass them all that way."
            )
        return bound.args

    def _numbers(self, value: Any) -> Array:
        with suppress(TypeError, ValueError):
            if value is not None and not np.iscomplexobj(value):
                return np.array(value, dtype=float)
        raise ProblemError(
            f"{self} takes and returns arrays of real numbers, but met {value!r:.200}. Bind any "
            "other argument with a lambda, and join several results with np.concatenate."
        )

    def _at_one(self, arguments: Sequence[Array]) -> Array:
        if not self.batched:
            return self._numbers(self.function(*(each[()] for each in arguments)))
        return self._of_batch(self.function(*(each[None] for each in arguments)), 1)[0]

    def _of_batch(self, result: Any, count: int) -> Array:
        if (found := self._numbers(result)).shape[:1] != (count,):
            raise ProblemError(
                f"{self} is batched, but returned the shape {found.shape} for {count} points. Give "
                "its result a first axis of points."
            )
        return found

    def _shape(self, points: Array, shapes: _Shapes) -> tuple[int, ...]:
        """That of its result, at the first of these points at which it runs."""
        for arguments in zip(*unpacked(points[np.isfinite(points).all(1)], shapes), strict=True):
            with suppress(ArithmeticError, ValueError):
                return self._at_one(list(map(np.asarray, arguments))).shape
        raise Untraceable(f"let {self} run near the start, so that its result's shape shows")

    def _box(self, shapes: _Shapes, shape: tuple[int, ...]) -> BlackBox:
        count, sizes = math.prod(shape), list(map(math.prod, shapes))
        names = [*getattr(getattr(self, "__signature__", None), "parameters", ())]
        if len(names) < len(shapes):
            names = [f"argument {i}" for i in range(len(shapes))]
        entries = [
            f"{name}[{j}]" if own else name
            for name, own in zip(names, shapes, strict=False)
            for j in range(math.prod(own))
        ]

        def flat(result: Any, *batch: int) -> Any:
            found = self._of_batch(result, *batch) if batch else np.asarray(result)
            return found.reshape(*batch, count)

        def joined(result: Any, *batch: int) -> Array:
            return self._joined(result, batch, count, sizes)

        values = self._caller(self.function, flat, shapes, (count,))
        slopes = self.jacobian and self._caller(self.jacobian, joined, shapes, (count, sum(sizes)))
        return BlackBox(self._name, count, values, slopes, entries.__getitem__)

    def _joined(self, result: Any, batch: tuple[int, ...], count: int, sizes: list[int]) -> Array:
        """Its Jacobian as one new array."""
        is_split = isinstance(result, tuple) or (
            isinstance(result, list) and len(result) == len(sizes) > 1 and np.ndim(result[0]) > 1
        )
        parts, widths = (result, sizes) if is_split else ([result], [sum(sizes)])
        parts = [np.asarray(part.toarray() if hasattr(part, "toarray") else part) for part in parts]
        wanted = [(*batch, count, width) for width in widths]
        if (shapes := [part.shape for part in parts]) != wanted:
            if len(shapes) != len(wanted) or not all(map(_fits, shapes, wanted)):
                raise ProblemError(
                    f"The jacobian of {self} returned the shapes {shapes}, but needs a tuple with "
                    f"{[(*batch, count, size) for size in sizes]}: for each argument a matrix, "
                    "with a row for each result."
                )
            parts = [part.reshape(own) for part, own in zip(parts, wanted, strict=True)]
        return np.concatenate(parts, axis=-1, dtype=float)

    def _caller(
        self,
        function: Callable[..., Any],
        read: Callable[..., Any],
        shapes: _Shapes,
        shape: tuple[int, ...],
    ) -> Callable[[Array], Array]:
        """It on points (n, k). `read` takes its result, and n if that is batched, to `shape`."""

        def called(arguments: Sequence[Any]) -> Any:
            try:
                return function(*arguments)
            except Error:
                raise
            except (ArithmeticError, ValueError) as error:
                raise Undefined(self._name) from error
            except Exception as error:
                raise ProblemError(
                    f"{self}{'' if function is self.function else ', in its jacobian,'} raised "
                    f"{type(error).__name__} ({error}) for arguments of the shapes "
                    f"{list(map(np.shape, arguments))}. Where it has no value, return NaN."
                ) from error

        def one_by_one(points: Array) -> Array:
            rows = list(zip(*unpacked(points, shapes), strict=True))
            return each_defined(lambda row: read(called(row)), rows, shape)

        def at_once(points: Array) -> Array:
            try:
                return read(called(unpacked(points, shapes)), len(points))
            except Undefined:  # It may be defined at some of them.
                if len(points) == 1:
                    return np.full((1, *shape), np.nan)
                return np.concatenate(list(map(at_once, np.array_split(points, 2))))

        return at_once if self.batched else one_by_one


def _fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether it is that but for axes that are joined or of length 1, and so not its transpose."""
    ends = set(np.cumprod((1, *shape)).tolist())
    return math.prod(shape) == math.prod(wanted) and ends.issuperset(np.cumprod(wanted).tolist())
