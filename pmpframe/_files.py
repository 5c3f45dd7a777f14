"""Write a file so that it is either whole or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ._errors import ProblemError


@contextmanager
def replacing(path: str | os.PathLike[str], mode: str, **options: Any) -> Iterator[IO[Any]]:
    """Open a temporary file that takes the place of `path` once it is complete."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with open(draft, mode, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise ProblemError(
            f"Could not write {os.fspath(path)!r}: {error.strerror or error}. Check that its "
            "folder exists and has room."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()
