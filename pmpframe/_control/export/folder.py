"""Write files into a folder, over none but those that an export wrote and nobody has changed."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from ..._base.errors import ProblemError
from ..._base.files import replacing

# For each controller in the folder, it has the SHA-256 of each of its files.
MANIFEST = ".pmpframe-export.json"


class Folder:
    """For the controller of this `name`.

    Attributes:
        readme: the name of its README, which is its own if another controller was there first.
    """

    def __init__(self, path: str | os.PathLike[str], name: str) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ProblemError(f"folder must be a path, such as 'plant', but is {path!r}.")
        self._path, self._name = Path(path), name
        self._written: dict[str, dict[str, str]] = {}
        if os.path.lexists(manifest := self._path / MANIFEST):
            try:
                found = json.loads(manifest.read_bytes())["controllers"]
                self._written = {own: dict(files) for own, files in found.items()}
            except (OSError, ValueError, LookupError, TypeError, AttributeError):
                raise _in_the_way(manifest) from None
        others = (files for own, files in self._written.items() if own != name)
        self.readme = (
            f"README-{name}.md" if any("README.md" in own for own in others) else "README.md"
        )

    def write(self, files: Mapping[str, str]) -> None:
        """These texts by their paths in it. Raises `ProblemError` first if any is in the way."""
        contents = {path: text.encode() for path, text in files.items()}
        digests = {path: hashlib.sha256(own).hexdigest() for path, own in contents.items()}
        try:
            for path in filter(os.path.lexists, {(self._path / own).parent for own in files}):
                if not path.is_dir() or (path.is_symlink() and path != self._path):
                    raise _in_the_way(path)
            for own, digest in digests.items():
                self._require_ours(own, digest)
            for own, content in contents.items():
                (self._path / own).parent.mkdir(parents=True, exist_ok=True)
                with replacing(self._path / own, "wb") as file:
                    file.write(content)
        except OSError as error:
            raise ProblemError(
                f"Could not write into {os.fspath(self._path)!r}: {error.strerror or error}. "
                "Choose another folder."
            ) from error
        with replacing(self._path / MANIFEST, "w") as file:
            json.dump({"controllers": self._written | {self._name: digests}}, file, indent=1)

    def _require_ours(self, own: str, new: str) -> None:
        if not os.path.lexists(path := self._path / own):
            return
        known = {new, *(files.get(own) for files in self._written.values())}
        if (
            path.is_symlink()
            or not path.is_file()
            or hashlib.sha256(path.read_bytes()).hexdigest() not in known
        ):
            raise _in_the_way(path)


def _in_the_way(path: Path) -> ProblemError:
    return ProblemError(
        f"{os.fspath(path)!r} is in the way, and is not as an export left it. Nothing was written. "
        "Move it, or choose another folder."
    )
