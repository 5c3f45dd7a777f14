"""Trace a function and check the trace on numbers. What cannot be traced becomes a black box."""

from collections.abc import Collection
from contextlib import suppress
from contextvars import ContextVar

from .._base.errors import ProblemError
from .calls import ComplexResult, Unfollowed
from .factors import with_kinked_products
from .recording import Setting
from .refusal import Untraceable, warn_untraced
from .refuting import MISMATCH, Pointwise, agrees, require_right_jacobians
from .symbols import Recorder
from .traced import Function, traced

# Whether a user's function is being called on symbols, so that any number it reads is taken in.
IS_TRACING = ContextVar("is_tracing", default=False)


def differentiable(
    pointwise: Pointwise, setting: Setting, told: set[str], refuted: bool = False
) -> Function:
    """Make a `Function` of `pointwise`. If a trace of it has been `refuted`, none is trusted.

    Warns of the user's functions that cannot be traced, unless `told` shows that it has.
    """
    function = None
    with suppress(Exception):  # Most functions are plain, and so are spared the hooks.
        own = None if refuted else _traced(pointwise, Recorder(setting))
        function = own if own and agrees(own, pointwise, setting.probes) else None
    function = function or _followed(pointwise, setting, told, refuted)
    require_right_jacobians(function, setting.probes)
    return function


def _followed(pointwise: Pointwise, setting: Setting, told: set[str], refuted: bool) -> Function:
    veiled: list[str] = []

    def attempt(more: Collection[str] = ()) -> tuple[Function, list[str]]:
        recorder = Recorder(setting._replace(veiled=[*veiled, *more]), thorough=True)
        return _traced(pointwise, recorder), list(recorder.roles)

    def veil(roles: list[str], error: BaseException) -> None:
        veiled.extend(roles)
        if not told:
            told.update(roles)
            warn_untraced(error, " or ".join(roles))

    while True:  # Each round veils another of the user's few functions.
        try:
            function, roles = attempt()
        except ComplexResult as error:
            raise ProblemError(str(error)) from None
        except Unfollowed as error:
            veil(list(error.args), error.__cause__ or error)
            continue
        if not roles or (not refuted and agrees(function, pointwise, setting.probes)):
            return function
        culprits = (
            [role]
            for role in roles * (not refuted)
            if agrees(attempt([role])[0], pointwise, setting.probes)
        )
        veil(next(culprits, roles), Untraceable(MISMATCH))


def _traced(pointwise: Pointwise, recorder: Recorder) -> Function:
    probes, variables = recorder.setting.probes, recorder.setting.variables
    before = IS_TRACING.set(True)
    try:
        results = pointwise(recorder.inputs(probes.shape[1]))
        tape = recorder.finish(with_kinked_products(recorder, results))
    finally:
        IS_TRACING.reset(before)
    return traced(tape, variables, probes.shape[1] - variables - 1)
