"""Write a controller as a folder of C99: the library's headers, its description, and a README."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from string import Template

from ... import _library
from ..._base.errors import ProblemError
from ..blueprint import Blueprint, Draft, Unfit
from .folder import Folder
from .room import room_of
from .structs import Source

_HERE, _LIBRARY = Path(__file__).parent, Path(_library.__file__).parent / "c"
# Its Newton steps in one call, unless the controller has a limit. The loop has the same.
_MOST_STEPS = 100
# What the templates put after the name.
_SUFFIX = re.compile(r"\$\{(?:name|NAME)\}(_\w+)")
# C's keywords, and the headers that a file of that name would hide.
_TAKEN = """
    auto break case char const continue default do double else enum extern float for goto if inline
    int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while assert complex ctype errno features fenv inttypes limits locale
    math setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time unistd
    wchar main"""


def export(
    first: Callable[[], tuple[Draft, Blueprint]],
    folder: str | os.PathLike[str],
    name: str,
    max_steps: int,
) -> None:
    """That of the `first` step. See `Controller.export`."""
    templates = {kind: (_HERE / f"template.{kind}").read_text("utf-8") for kind in ("h", "c", "md")}
    files = {f"library/{path.name}": path.read_text("utf-8") for path in _headers()}
    _require_name(name, templates["h"], "".join(files.values()))
    target = Folder(folder, name)
    try:
        draft, blueprint = first()
    except Unfit as error:
        raise ProblemError(
            f"This controller cannot be exported: {error}. It runs in Python, by whole solves."
        ) from None
    source, room = Source(blueprint), room_of(blueprint)
    values = {
        "name": name,
        "NAME": name.upper(),
        "states": blueprint.measured,
        "controls": blueprint.limits.shape[1],
        "parameters": len(blueprint.places),
        "repeats": source.repeats,
        "room": room,
        "max_steps": min(max_steps, _MOST_STEPS),
        "data": source.text,
        "ram": f"{(8 * room + source.own_size) / 1024:,.0f}",
        "constants": f"{source.size / 1024:,.0f}",
        "intervals": len(blueprint.terms.mesh[1]),
        "order": _order(draft),
    }
    texts = {kind: Template(own).substitute(values) for kind, own in templates.items()}
    files |= {f"{name}.h": texts["h"], f"{name}.c": texts["c"], target.readme: texts["md"]}
    target.write(files)


def _headers() -> list[Path]:
    """Those that `routines.h` needs."""
    included = re.findall(r'#include "(.+)"', (_LIBRARY / "routines.h").read_text("utf-8"))
    return [_LIBRARY / each for each in ("pmp.h", "routines.h", *included)]


def _require_name(name: object, header: str, library: str) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name)):
        raise ProblemError(
            f"name must be a C identifier of up to 40 ASCII letters, digits and underscores that "
            f"begins with a letter, such as 'plant', but is {name!r}."
        )
    own = {each + suffix for each in (name, name.upper()) for suffix in _SUFFIX.findall(header)}
    if name.lower() in _TAKEN.split() or not own.isdisjoint(re.findall(r"\w+", library)):
        raise ProblemError(f"The name {name!r} is taken in C or in the library. Choose another.")


def _order(draft: Draft) -> str:
    """A table of what lies where in the arrays."""
    phase, own = draft.solution.phases[0], draft.parameters
    rows = [(f"x[{i}]", _quoted(name)) for i, name in enumerate(phase.state_names)]
    rows += [(f"a[{i}]", _quoted(name)) for i, name in enumerate(phase.control_names)]
    for name, part, first, size in own.entries:
        place = f"{first}" if size == 1 else f"{first}..{first + size - 1}"
        rows.append((f"parameters[{place}]", f"The {part} of " * bool(part) + _quoted(name)))
    lines = [f"| `{place}` | {what} |" for place, what in rows]
    if own.fixed:
        lines.append(
            f"| None | {', '.join(map(_quoted, own.fixed))}: fixed, or chosen by the plan |"
        )
    return "\n".join(lines)


def _quoted(text: str) -> str:
    """As code in a table, in which nothing can end either."""
    shown = "".join(c if c.isprintable() and c not in "`|<" else f"\\u{ord(c):04x}" for c in text)
    return f"`{shown}`"
