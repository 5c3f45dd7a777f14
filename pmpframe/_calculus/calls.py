"""Call a user's function on numbers or symbols, and say what is wrong with what it returns."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arguments import SPLIT_COMPLEX, Array, refuse_dates_and_masks
from .._base.deadline import keep_time
from .._base.errors import Error, ProblemError
from .._base.small import total
from .plainness import is_plain
from .recording import Recording
from .refusal import Untraceable
from .symbols import ADAPTER_SOURCES, Complex, Symbol, holds_symbols, objects

# An imaginary part under this share of a number is round-off.
_REAL = 1e-12
_NUMBERS = frozenset((float, np.float64, Symbol))


class Undefined(ArithmeticError):
    """The function in this role raised the cause, as math.log(-1) does where np.log gives NaN."""

    @property
    def role(self) -> str:
        """As `UserFunction` has it."""
        return str(self.args[0])


class Unfollowed(Exception):
    """Symbols did not get through the function in this role, for the reason that is the cause."""


class ComplexResult(Exception):
    """A traced function returned a number that is not real. The text is for the user."""


@functools.cache
def _follower() -> Callable[..., Any]:
    """`spellings.follow`. Importing that registers the adapters."""
    from .spellings import follow

    return follow


ADAPTER_SOURCES.append(_follower)


def each_defined(
    function: Callable[[Any], Any], points: Sequence[Any] | Array, shape: tuple[int, ...]
) -> Array:
    """Call it on each of n points: shape (n, *shape), with NaN where it raises `Undefined`."""
    found = np.empty((len(points), *shape))
    for i, point in enumerate(points):
        keep_time()
        try:
            found[i] = function(point)
        except Undefined:
            found[i] = np.nan
    return found


def tabulate(pointwise: Callable[[Array], Any], points: Array, outputs: int) -> Array:
    """The same on the rows of `points`. One that is not finite gives NaN, with no call."""
    if math.isfinite(total(points)):
        return each_defined(pointwise, points, (outputs,))
    found, finite = np.full((len(points), outputs), np.nan), np.isfinite(points).all(axis=1)
    found[finite] = each_defined(pointwise, points[finite], (outputs,))
    return found


def _copies(values: Iterable[Any]) -> list[Any]:
    return [each.copy() if isinstance(each, np.ndarray) else each for each in values]


@attrs.frozen(eq=False, repr=False)
class UserFunction:
    """The function in one `role` of a problem, which returns `size` numbers (None: any count).

    `source` is the argument that says how many states there are.
    """

    role: str
    names: tuple[str, ...]
    function: Callable[..., Any]
    parameters: tuple[str, ...]
    size: int | None
    source: str

    def __call__(self, arguments: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        """Return the results as a flat list."""
        time = arguments[self.names.index("t")]
        if type(time) is not Symbol:
            return self._call(self.function, arguments, parameters)
        if self.role in (recorder := time.recorder).setting.veiled:
            return self._veiled(recorder, arguments, parameters)
        if not recorder.thorough:
            if not is_plain(self.function):
                raise Untraceable("follow it into what it calls")
            return self._call(self.function, arguments, parameters)
        from .branches import explore  # Most models never get here.

        function = functools.partial(_follower(), recorder, self.function)
        recorder.roles[self.role] = None
        try:
            return explore(recorder, lambda: self._call(function, arguments, parameters))
        except ComplexResult:
            raise
        except Exception as error:  # It ran on numbers, so any failure here is the symbols'.
            raise Unfollowed(self.role) from error

    def _veiled(
        self, recorder: Recording, arguments: tuple[Any, ...], parameters: Mapping[str, Any]
    ) -> list[Any]:
        """Its results as those of a black box."""
        from .outside.box import BlackBox, unpacked

        given, count = [*arguments, *map(parameters.__getitem__, self.parameters)], len(arguments)
        places = [i for i, each in enumerate(given) if holds_symbols(each)]
        shapes, size = [np.shape(given[i]) for i in places], self.size or 0

        def one(own: tuple[Any, ...]) -> list[Any]:
            filled = given.copy()
            for i, value in zip(places, own, strict=True):
                filled[i] = value
            named = dict(zip(self.parameters, filled[count:], strict=True))
            return self._call(self.function, tuple(filled[:count]), named)

        def values(points: Array) -> Array:
            return each_defined(one, list(zip(*unpacked(points, shapes), strict=True)), (size,))

        box = BlackBox(f"{self.role} (which could not be traced)", size, values)
        return box.recorded(recorder, [entry for i in places for entry in objects(given[i]).flat])

    def _call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], named: Mapping[str, Any]
    ) -> list[Any]:
        # Copies, because models often work in place on their arguments.
        own, keywords = _copies(arguments), {}
        if self.parameters:
            copies = _copies(map(named.__getitem__, self.parameters))
            keywords = dict(zip(self.parameters, copies, strict=True))
        try:
            result = function(*own, **keywords)
        except Error:
            raise
        except Exception as error:
            if np.asarray(arguments[0]).dtype == object:
                raise
            if isinstance(error, ArithmeticError | ValueError):
                raise Undefined(self.role) from error
            raise self.fault(error, arguments) from error
        entries = [result] if type(result) in _NUMBERS else self._flat(result)
        if self.size is not None and len(entries) != self.size:
            each = {
                "dynamics": f", one per state of {self.source}",
                "jump": f", one per state of {self.source}",
                "minimizer": ", one per control",
                "algebraic": ", one per entry of its guess",
            }
            raise ProblemError(
                f"{self.role} returned {len(entries)} numbers, but must return "
                f"{self.size}{each.get(self.role.rpartition('.')[2], '')}. Check its shape; its "
                "array arguments are 1-d, so x[0] is a number and x is not."
            )
        return entries

    def fault(self, error: BaseException, arguments: tuple[Any, ...]) -> ProblemError:
        """The error to raise because the function raised this one."""
        where = ", ".join(map("{} = {}".format, self.names, arguments))
        fault = ProblemError(
            f"{self.role} raised {type(error).__name__} ({error}) at {where}. It must accept these "
            f"arguments: check it against the sizes of {self.source} and controls"
            + (", and that its data reach this far." if isinstance(error, LookupError) else ".")
        )
        fault.role = self.role
        return fault

    def _real(self, value: Complex) -> Any:
        parts = value.real, value.imag
        recorder = next(part.recorder for part in parts if isinstance(part, Symbol))
        real, imag = np.abs(recorder.sample(parts)).T
        if (imag > _REAL * np.fmax.reduce(real)).any():
            raise ComplexResult(
                f"{self.role} returned complex numbers, but must return real ones. {SPLIT_COMPLEX}"
            )
        return value.real

    def _flat(self, value: Any) -> list[Any]:
        if (kind := type(value)) in _NUMBERS:
            return [value]
        if kind is np.ndarray and value.ndim == 1 and value.dtype == float:
            return value.tolist()
        if kind in (list, tuple) and _NUMBERS.issuperset(map(type, value)):
            return list(value)
        if isinstance(value, list | tuple):
            return [entry for part in value for entry in self._flat(part)]
        if hasattr(value, "_mask") and np.ma.is_masked(value):  # It is undefined there.
            return self._flat(np.ma.filled(value.astype(float), np.nan))
        refuse_dates_and_masks(value, f"What {self.role} returned")
        if isinstance(value, numbers.Real | np.bool_):
            return [float(value)]
        if isinstance(value, numbers.Complex):
            # It is undefined otherwise, as in (-1.0) ** 0.5.
            number = complex(value)
            return [number.real if abs(number.imag) <= _REAL * abs(number) else np.nan]
        if isinstance(value, Complex):
            return [self._real(value)]
        if value is None:
            raise ProblemError(f"{self.role} returned None. Is its return statement missing?")
        if not hasattr(value, "__array__"):
            raise ProblemError(f"{self.role} returned {value!r}. It must return real numbers.")
        array = np.asarray(value)
        if sum(length > 1 for length in array.shape) > 1:
            raise ProblemError(
                f"{self.role} returned an array of shape {array.shape}, but must return a flat "
                "list. A column added to a 1-d array gives this; use .ravel() on the column."
            )
        return self._flat(array.ravel().tolist())
