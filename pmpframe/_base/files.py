"""Write a file so that it is either whole or untouched."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from .errors import ProblemError


@contextmanager
def replacing(path: str | os.PathLike[str], mode: str, **options: Any) -> Iterator[IO[Any]]:
    """Open a temporary file that takes the place of `path` once it is complete.

    A pipe or a device has no content to protect, so it is written to directly.
    """
    try:
        old = os.stat(path) if os.path.exists(path) else None
        direct = old is not None and not stat.S_ISREG(old.st_mode)
        with open(path, mode, **options) if direct else _draft(path, old, mode, options) as file:
            yield file
    except OSError as error:
        raise ProblemError(
            f"Could not write {os.fspath(path)!r}: {error.strerror or error}. Check that its "
            "folder exists and has room."
        ) from error


@contextmanager
def _draft(
    path: str | os.PathLike[str], old: os.stat_result | None, mode: str, options: dict[str, Any]
) -> Iterator[IO[Any]]:
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    # The draft of a private file is private from its first moment.
    permissions = 0o666 if old is None else stat.S_IMODE(old.st_mode)

    def opener(name: str, flags: int) -> int:
        return os.open(name, flags, permissions)

    try:
        with open(draft, mode, opener=opener, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit(draft, old)
        os.replace(draft, target)
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _inherit(draft: Path, old: os.stat_result) -> None:
    """Give `draft` the old file's owner, group and mode, as far as the system lets us."""
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):
            with suppress(OSError):
                os.chown(draft, owner, old.st_gid)
    with suppress(OSError):  # Some file systems have no modes.
        os.chmod(draft, stat.S_IMODE(old.st_mode))
