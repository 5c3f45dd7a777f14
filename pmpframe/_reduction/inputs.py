"""The user's arguments, read from the inputs of an arc's functions: numbers or symbols alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._calculus.calls import UserFunction
from .._statement.signatures import ALGEBRAIC, START
from .._statement.unknowns import entries
from .layout import CLOCK, HORIZON, Layout, labels_of, parameter_labels
from .outline import Unheld, sample_control


class Places:
    """Where things are in inputs that hold the states, `gap` more numbers, t and the constants."""

    def __init__(self, layout: Layout, gap: int) -> None:
        self.layout, states = layout, len(layout.states)
        self.time = states + gap
        self.of = {label: i + (gap + 1) * (i >= states) for label, i in layout.places.items()}
        self.keywords = {
            name: self._all(parameter_labels(name, value)).reshape(entries(value).guess.shape)[()]
            for name, value in layout.parameters.items()
        }
        self.start = self._all(labels_of(START, layout.size)) if layout.names_start else None
        self.shifts = [
            (i, self.of[f"{START}[{i}]"], self.of[f"guess[{i}]"]) for i in layout.shifted
        ]

    def _all(self, labels: list[str]) -> Array:
        return np.array([self.of[label] for label in labels], dtype=int)


class Inputs:
    """One point, in the user's terms. At a junction there is no control `a`.

    Attributes:
        inputs: those of the arc's function.
        unit: the user's time per unit of the arc's, or None if they are the same.
    """

    def __init__(self, places: Places, inputs: Array, a: Array | None = None) -> None:
        self._places, self.inputs, layout = places, inputs, places.layout
        self.x = inputs[: layout.size]
        if places.shifts:
            self.x = self.x.copy()
            for i, chosen, guess in places.shifts:
                self.x[i] = self.x[i] + (inputs[chosen] - inputs[guess])
        self.t, self.unit = inputs[places.time], None
        if pin := layout.pin:
            rest = self[HORIZON]
            self.unit = pin.unit(self.t, rest)
            self.t = pin.jump + rest if a is None else pin.seen(self.t, rest)
        elif HORIZON in places.of:
            self.unit = self[HORIZON]
            self.t = self.unit if a is None else self.t * self.unit
        if CLOCK in places.of and not pin:
            self.t = self[CLOCK] + self.t
        self._point = (self.x, self.t) if a is None else (self.x, a, self.t)

    @property
    def integrals(self) -> Array:
        """How much of each has built up."""
        return self.inputs[self._places.layout.integrals]

    def __getitem__(self, label: str) -> Any:
        return self.inputs[self._places.of[label]]

    def keywords(self, names: tuple[str, ...], start: bool = False) -> dict[str, Any]:
        """Fresh copies of these parameters. With `start`, x0 means the state at the start."""
        places = self._places
        return {
            name: self.inputs[places.start if start and name == START else places.keywords[name]]
            for name in names
        }

    @lazy
    def z(self) -> Any:
        """The algebraic variables, along an arc."""
        return self._root("", *self._point)

    def _root(self, role: str, x: Any, a: Any, t: Any) -> Any:
        """Those for the function in this role, which may have no control `a`."""
        layout, refusal = self._places.layout, None
        assert layout.elimination is not None
        if not isinstance(a, np.ndarray) and layout.is_held:
            a = layout.control(self.inputs)
        elif not isinstance(a, np.ndarray):
            refusal = Unheld(role, "a z that depends on the control")
        own = self.keywords(layout.elimination.parameters)
        return layout.elimination.at(x, a, t, own, refusal)

    def given(
        self, user: UserFunction, arguments: tuple[Any, ...], offered: Mapping[str, Any]
    ) -> list[Any]:
        """What it gives for (x, a, t) or (x, t), with what is `offered` and all else it names."""
        layout, (x, *a, t) = self._places.layout, arguments
        if layout.elimination is not None and ALGEBRAIC in user.parameters:
            is_usual = arguments is self._point and a
            z = self.z if is_usual else self._root(user.role, x, a[0] if a else None, t)
            offered = {**offered, ALGEBRAIC: z}
        own = tuple(name for name in user.parameters if name not in offered)
        start = layout.names_start and arguments is self._point and not a
        return user(arguments, {**self.keywords(own, start), **offered})

    def call(self, role: str) -> list[Any]:
        """What the phase's function in this role gives. One that is left out gives zero."""
        if (user := self._places.layout.users.get(role)) is None:
            return [0.0]
        return self.given(user, self._point, {}) if user.parameters else user(self._point, {})

    def sample(self, role: str, t: Any, offered: Mapping[str, Any], x: Any = None) -> list[Any]:
        """The same for a function of the samples, at the user's time t and at any other state x."""
        layout = self._places.layout
        if (user := layout.users.get(role)) is None:
            return [0.0]
        a = layout.control(self.inputs) if layout.is_held else sample_control(layout.outline, role)
        return self.given(user, (self.x if x is None else x, a, t), offered)
