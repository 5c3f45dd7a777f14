"""One call of solve: reduce the problem, run the engine on it, and map the result back."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.deadline import Expired
from .._engine import diagnosis, loop, setup, unmet
from .._engine.accuracy.goal import Goal
from .._engine.equations.point import Point
from .._engine.halt import Clock, Halt
from .._engine.report.outcome import Value, hasty_outcome, outcome, visited
from .._engine.starts import keeping
from .._engine.starts.warm import Earlier
from .._engine.state import State
from .._engine.verdict.corners import pinning
from .._form.trajectory import Findings, Hint
from .._model.model import Model, assemble
from .._protocols.components import is_lifted
from .._reduction import earlier, guesses
from .._reduction.jumps import Jumps, moving_jumps
from .._reduction.pin import Pin
from .._reduction.reduction import Reduction
from .._reduction.traces import Refuted
from .._reduction.way_back import answer, blank_answer
from .._results.solution import Solution
from .._statement.phases import Statement
from .walking import telling_rtol, walk

# The engine ends a solve tidily, between Newton steps. This long after, the deadline ends it
# wherever it is. The report may then take until the limit, plus this share and these seconds.
_PATIENCE, _REPORT_SHARE, _REPORT_SECONDS = 0.15, 0.05, 0.3
_LIMITS = ("time-limit", "max-iterations", "max-intervals")

_Guess = Solution | guesses.Guesses | None
# The reduction and the state of a solve, if they came to be made; its status; and its message.
_Attempt = tuple[tuple[Reduction, State] | None, str, str]


class _Moving(Exception):
    """A free horizon moves these jumps in time, so they need a pin."""

    def __init__(self, jumps: Jumps) -> None:
        self.jumps = jumps


class _Rerooting(Exception):
    """The first solution's algebraic variables are not one root. It has `refuted` their anchors."""

    def __init__(self, refuted: Refuted) -> None:
        self.refuted = refuted


@attrs.frozen(eq=False, repr=False)
class Task:
    """What to solve, and with what. `parts` holds a component of each kind, for each phase."""

    problem: Statement
    guess: _Guess
    mode: str
    parts: Sequence[dict[str, Any]]
    mesh: int | Array | None
    goal: Goal
    clock: Clock
    observers: Sequence[Any]
    pin: Pin | None = None

    def run(self) -> Solution:
        """The solution, converged or not."""
        try:
            return self._run()
        except _Moving as moving:
            return walk(moving.jumps, self.guess, self._pinned)

    def _pinned(self, pin: Pin) -> Solution:
        rtol = min(self.goal.rtol, telling_rtol(pin))
        return attrs.evolve(self, pin=pin, goal=attrs.evolve(self.goal, rtol=rtol)).run()

    def _run(self) -> Solution:
        refuted: dict[str, Any] = {}
        while True:  # Each round refutes another of the few traces of a phase.
            try:
                made, status, message = self._best_attempt(refuted)
            except _Rerooting as early:
                refuted |= early.refuted
                continue
            if made is None:
                return blank_solution(self.problem, self.mode, status, message, self.clock.seconds)
            reduction, state = made
            if status in _LIMITS:
                message = f"{message} {_unmet(self.clock, state)}".strip()
            if status in (*_LIMITS, "stalled", "saddle"):
                notes = message, diagnosis.noise_in(state.origin), reduction.advice
                message = " ".join(filter(None, notes))
            if self.guess is not None:
                status, message = keeping.last_word(state, status, message)
            try:
                with self.clock.deadline(_REPORT_SHARE, _REPORT_SECONDS):
                    wrong, status, message = _audited(reduction, state, status, message)
                    if not wrong:
                        return self._solution(
                            *made, status, message, *outcome(state, status == "converged")
                        )
            except Expired:
                halt = self.clock.out_of_time()
                if state.point is None:
                    return blank_solution(
                        self.problem, self.mode, halt.status, str(halt), self.clock.seconds
                    )
                return self._solution(
                    *made, halt.status, str(halt), *hasty_outcome(state, state.point)
                )
            refuted |= wrong

    def _best_attempt(self, refuted: Refuted) -> _Attempt:
        """A guess that is not feasible may lead to a dead end, which no guess would avoid."""
        made, status, _ = first = self._attempt(refuted, self.guess)
        if made and status in ("stalled", "saddle") and made[1].from_guess and not made[1].kept:
            _, status, _ = second = self._attempt(refuted, None)
            return second if status == "converged" else first
        return first

    def _attempt(self, refuted: Refuted, guess: _Guess) -> _Attempt:
        made, lifted = None, all(is_lifted(own["smoother"]) for own in self.parts)
        try:
            with self.clock.deadline(0.0, _PATIENCE):
                reduction = Reduction(self.problem, refuted, lifted, self.pin)
                if self.pin is None and (jumps := moving_jumps(reduction)):
                    raise _Moving(jumps)
                meshes = None if self.mesh is None else reduction.meshes(self.mesh)
                models, start, familiar = _models(reduction, guess)
                origin = setup.origin_of(models, self.parts, familiar)
                policy, strategy = self.parts[0]["refinement"], self.parts[0]["strategy"]
                state = State(
                    origin,
                    self.goal,
                    policy,
                    setup.strategy_of(strategy),
                    self.clock,
                    self.observers,
                )
                made = reduction, state
                warm = setup.warm_start(state, start, meshes, familiar)
                loop.run(state, warm, partial(_check_roots, reduction))
            return made, "converged", "The error estimate is within the tolerance."
        except Halt as error:  # Kept in this frame, it would keep all buffers in a cycle.
            return made, error.status, str(error)
        except Expired:
            halt = self.clock.out_of_time()
        except (np.linalg.LinAlgError, OverflowError) as error:
            halt = diagnosis.broke_down(error)
        except KeyboardInterrupt as interrupt:
            why = "interrupted", "Ctrl-C stopped the solve."
            if made is None:
                best = blank_solution(self.problem, self.mode, *why, self.clock.seconds)
            else:
                best = self._solution(*made, *why, *outcome(made[1], False))
            interrupt.solution = best  # type: ignore[attr-defined]
            interrupt.add_note("The best solution so far is this exception's .solution.")
            raise
        return made, halt.status, str(halt)

    def _solution(
        self,
        reduction: Reduction,
        state: State,
        status: str,
        message: str,
        value: Value,
        findings: list[Findings],
    ) -> Solution:
        for role in sorted({role for own in reduction.functions for role in own.unused})[:1]:
            message += (
                f" The {role} that you gave was not used: the mode {self.mode!r} has solved for "
                "dynamics and running_cost."
            )
        return Solution(
            **value._asdict(),
            **answer(reduction, findings)._asdict(),
            status=status,
            message=message,
            mode=self.mode,
            second_order=state.second_order,
            history=tuple(state.records),
            problem=self.problem,
            seconds=self.clock.seconds,
        )


def _check_roots(reduction: Reduction, point: Point) -> None:
    """A mesh would chase the jump from one root to another until its limits end it."""
    if reduction.needs_anchors and (found := reduction.other_roots(list(map(visited, point.arcs)))):
        raise _Rerooting(found)


def _audited(
    reduction: Reduction, state: State, status: str, message: str
) -> tuple[Refuted, str, str]:
    """What the solve has refuted; and if that is nothing, its status and its message."""
    if state.point is None or status in ("max-steps", "stopped"):
        return {}, status, message
    visits, converged = list(map(visited, state.point.arcs)), status == "converged"
    if status != "time-limit" and (wrong := reduction.refuted(visits, converged)):
        return wrong, status, message
    found = reduction.objection(visits, converged)
    if not (found or converged) and state.latest and state.latest is not state.point:
        found = reduction.objection(list(map(visited, state.latest.arcs)), converged)
    if not found or converged:
        return {}, *(found or (status, message))
    # An iterate that solves nothing may have strayed there, through no fault of the problem's.
    why = f"Newton's method could not get past this, which a guess= may avoid: {found[1]}"
    return ({}, status, f"{message} {why}") if status in _LIMITS else ({}, found[0], why)


def _unmet(clock: Clock, state: State) -> str:
    """What was still to do, and any moving corner that may be why, as far as time allows."""
    found, point = "", state.point
    with suppress(Expired), clock.deadline(_REPORT_SHARE, _REPORT_SECONDS):
        found = unmet.in_words(state)
        if point and point.finite and (corner := pinning(point, state.goal.limit(point.cost))):
            found += f" {diagnosis.pinned(*corner)}"
    return found


def blank_solution(
    problem: Statement, mode: str, status: str, message: str, seconds: float
) -> Solution:
    """For a solve that never had an iterate: it stays at the start, and its value is infinite.

    With the status "error" there is no problem to speak of, and all numbers are NaN.
    """
    factor = np.nan if status == "error" else 1.0
    return Solution(
        **Value.unestimated(factor * np.inf)._asdict(),
        **blank_answer(problem, factor)._asdict(),
        status=status,
        message=message,
        mode=mode,
        second_order="unchecked",
        history=(),
        problem=problem,
        seconds=seconds,
    )


def _models(
    reduction: Reduction, guess: _Guess
) -> tuple[Sequence[Model], Earlier | list[Hint] | None, bool]:
    """The models; the guess in their terms; and whether that solved almost this problem."""
    chain = reduction.chain
    if guess is None:
        models, dual = assemble(chain), reduction.layouts[0].outline.legendre
        if not (dual and dual.is_signed):
            return models, None, False
        costate = dual.steering(models[0].centre)
        return models, [Hint(costate=lambda t: np.tile(costate, (len(t), 1)))], False
    if not isinstance(guess, Solution):
        models = assemble(chain, None, guesses.choices_of(reduction, guess))
        return (
            models,
            guesses.hints(reduction, guess, [each.initial_state for each in models]),
            False,
        )
    scales = None
    if guess.problem is not None and guess.converged:
        scales = earlier.inherited_scales(reduction, guess.problem, guess.phases)
    models = assemble(chain, scales)
    starts = [each.initial_state for each in models]
    owns = earlier.trajectories(reduction, guess.phases, guess.parameters, starts)
    return models, Earlier(owns, guess.value, guess.history), scales is not None
