"""Find the entry points of the `pmpframe` group.

`importlib.metadata` takes longer to import and to scan than most problems take to solve. So it is
asked only if a quick look cannot rule out that another distribution has such an entry point.
"""

import importlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib.machinery import PathFinder
from typing import Any, NamedTuple

OWN = "pmpframe"
_HEADING = f"[{OWN}]"


class EntryPoint(NamedTuple):
    """`origin` is its distribution's name, and `load` imports what its `value` names."""

    origin: str
    name: str
    value: str
    load: Callable[[], Any]


def entry_points() -> list[EntryPoint]:
    """Those of this environment."""
    with suppress(OSError, ValueError):
        if not any(
            hasattr(each, "find_distributions") for each in sys.meta_path if each is not PathFinder
        ):
            names, texts = zip(*_records(), strict=True)
            # A checkout may hold a second record of this distribution.
            if len(set(texts)) == 1 and names[0].startswith((f"{OWN}-", f"{OWN}.egg")):
                lines = texts[0].partition(_HEADING)[2].partition("[")[0].strip()
                name, _, value = lines.split()
                return [EntryPoint(OWN, name, value, partial(importlib.import_module, value))]
    from importlib import metadata

    return [
        EntryPoint(each.dist.name if each.dist else each.module, each.name, each.value, each.load)
        for each in metadata.entry_points(group=OWN)
    ]


def _records() -> Iterator[tuple[str, str]]:
    """The name and the entry points of each distribution that mentions the group.

    Raises `OSError` at an entry of the path that is no folder, such as an archive.
    """
    for folder in sys.path:
        with suppress(FileNotFoundError):
            for name in os.listdir(folder or "."):
                if name.lower().endswith("-info"):
                    path = os.path.join(folder, name, "entry_points.txt")
                    with (
                        suppress(FileNotFoundError, NotADirectoryError),
                        open(path, encoding="utf-8") as file,
                    ):
                        if _HEADING in (text := file.read()):
                            yield name, text
