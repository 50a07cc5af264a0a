"""What all stored files share: they are replaced in one step, and they state their format's version."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from pyomo_bio.errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file so that readers, and a crash, see either all of the old content or all of the new.

    A link is followed, not replaced. An OSError leaves the old file as it was, and no draft beside it.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")  # its own name, since several processes may write at once
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_format(version: object, newest: int, file: str = "") -> int:
    """A stored file's version, if it is one from 1 to the `newest` that this release writes."""
    if type(version) is not int or not 1 <= version <= newest:
        known = "format 1" if newest == 1 else f"formats 1 to {newest}"
        raise InputError(f"this release reads {known}, not {version!r:.20}; upgrade pyomo_bio", "format", file)
    return version
