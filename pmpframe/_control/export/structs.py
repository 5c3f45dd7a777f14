"""A blueprint as C's constant arrays and structures. No text of the user's gets in."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np

from ..._engine.equations.compiled.problem import STAGES, ArcTerms, RepeatTerms
from ..blueprint import Blueprint
from .room import pattern_of, registers_of

_TYPES = {"f": ("double", 8), "i": ("int", 4), "u": ("unsigned char", 1), "b": ("unsigned char", 1)}
# The fields of a `pmp_rule`, in order.
_RULE = ((4, 3), (4, 3), (3,), (), (2, 3), (4, 4), (9,), (9,), (4, 9), (2, 3))
# The bytes of a `pmp_controller` with its arc, and of what each repeat adds, at most.
_CONTROLLER_SIZE, _REPEAT_SIZE = 3500, 1000


class Source:
    """Those of a `blueprint`, which end in `first_arc`, `first_repeats` and `first_controller`.

    Attributes:
        size: the bytes of the arrays.
        own_size: those of a controller, apart from its workspace.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        self._definitions: list[str] = []
        terms, self.size = blueprint.terms, 0
        assert terms.events is not None
        self._states, self.repeats = len(terms.states[0]), len(terms.events[0])
        self.own_size = _CONTROLLER_SIZE + _REPEAT_SIZE * self.repeats
        repeats = [self._repeat(own, terms.mesh[3]) for own in terms.events[0]]
        own = blueprint._asdict() | {
            "problem": {"arcs": 1, "cost": blueprint.cost},
            "stored": len(blueprint.first_store),
            "parameters": len(blueprint.places),
            "derive": self._function(blueprint.derive),
        }
        del own["terms"], own["cost"]
        self._define("pmp_arc first_arc", self._arc(terms))
        self._define("pmp_repeat first_repeats[]", repeats)
        self._define("pmp_controller first_controller", own)
        self.text = "\n".join(self._definitions)

    def _arc(self, terms: ArcTerms) -> dict[str, Any]:
        assert terms.events is not None
        (mesh, steps, times, span), (scales, start, walls, choices) = terms.mesh, terms.states
        (repeats, firsts, held, holds), (inequalities, delta, sizes, give) = terms.events, terms.end
        links = sorted(
            (int(link), r, i)
            for r, own in enumerate([firsts, *(each.links for each in repeats)], -1)
            for i, link in enumerate(own)
        )
        parts = np.split(terms.rule, np.cumsum([math.prod(shape) for shape in _RULE])[:-1])
        return {
            "program": self._program(terms.stage, terms.layout),
            "rule": self._pointer(
                "pmp_rule",
                [own.reshape(shape).tolist() for own, shape in zip(parts, _RULE, strict=True)],
            ),
            "intervals": len(steps),
            "given": self._states - len(choices),
            "span": span,
            **{"mesh": mesh, "steps": steps, "times": times, "scales": scales, "start": start},
            **({} if walls is None else {"lower": walls[0], "upper": walls[1]}),
            "choices": choices,
            "junction": self._pointer("pmp_function", self._function(terms.junction)),
            **{"targets": len(sizes), "inequalities": inequalities, "target_delta": delta},
            **{"target_scales": sizes, "target_give": give},
            **{"repeats": len(repeats), "held": held, "holds": holds, "first": firsts},
            "link": self._array("pmp_link", [list(own[1:]) for own in links], 8),
        }

    def _repeat(self, terms: RepeatTerms, span: float) -> dict[str, Any]:
        arc = {"program": self._program(terms.stage, terms.layout), "intervals": len(terms.steps)}
        arc |= {"span": span, "steps": terms.steps, "times": terms.times}
        links = terms.links.take(range(STAGES * len(terms.steps)), mode="clip")
        return {"arc": arc, "count": terms.count, "links": links}

    def _program(self, plan: Any, layout: Any) -> dict[str, Any]:
        return {name: own for name, own in layout._asdict().items() if name != "box"} | {
            "function": self._pointer("pmp_function", self._function(plan)),
            "pattern": self._pointer("pmp_pattern", pattern_of(plan, self._states)),
            **{"states": self._states, "controls": len(layout.sizes), "rows": len(layout.give)},
        }

    def _function(self, plan: Any) -> dict[str, Any]:
        places = {
            "start": np.cumsum([0, *map(len, plan.slopes)]),
            "column": [j for row in plan.slopes for j in row],
            **{"bend_row": plan.bends[0], "bend_column": plan.bends[1], "rate_row": plan.rates},
        }
        return {
            **dict(zip(("variables", "constants", "outputs"), plan.sizes, strict=True)),
            **{name: np.array(own, dtype=int) for name, own in places.items()},
            **{"bends": len(plan.bends[0]), "rates": len(plan.rates)},
            **{"operations": len(plan.tape), "registers": registers_of(plan)},
            "tape": self._array("pmp_operation", plan.tape.tolist() or [[0] * 4], 16),
            "numbers": np.array(plan.numbers, dtype=float),
        }

    def _array(self, kind: str, entries: list[Any], size: int) -> str:
        self.size += size * len(entries)
        return self._named(kind, "[]", entries)

    def _pointer(self, kind: str, value: Any) -> str:
        return "&" + self._named(kind, "", value)

    def _named(self, kind: str, brackets: str, value: Any) -> str:
        text = self._written(value)  # That defines its own parts first.
        name = f"part_{len(self._definitions)}"
        self._define(f"{kind} {name}{brackets}", text)
        return name

    def _define(self, declaration: str, value: Any) -> None:
        line = f"static const {declaration} = {self._written(value)};"
        self._definitions.append(
            textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False)
        )

    def _written(self, value: Any) -> str:
        """An initialiser. A string is one already, and an array gets a definition of its own."""
        if isinstance(value, np.ndarray):
            kind, size = _TYPES[value.dtype.kind]
            return self._array(kind, value.ravel().tolist() or [0], size)  # C has no empty array.
        if isinstance(value, dict):
            return self._written([f".{name} = {self._written(own)}" for name, own in value.items()])
        if isinstance(value, list):
            return f"{{{', '.join(map(self._written, value))}}}"
        if isinstance(value, float):
            return repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN")
        return value if isinstance(value, str) else str(int(value))
