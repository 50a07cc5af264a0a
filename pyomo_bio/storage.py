"""What all stored files share: they are replaced in one step, and they state their format's version."""

from __future__ import annotations

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pyomo_bio.errors import InputError

_Result = TypeVar("_Result")
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # seconds; a virus scanner holds a small file for less than their sum


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file so that readers, and a crash, see either all of the old content or all of the new.

    A link is followed, not replaced, and the file keeps its permissions. An OSError leaves the old file as it was, and
    no draft beside it.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")  # its own name, since several processes may write at once
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # there is no old file, or the file system has no permissions
            shutil.copymode(target, draft)
        patiently(lambda: draft.replace(target))
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


def patiently(action: Callable[[], _Result]) -> _Result:
    """Try again for a moment: Windows refuses a file that another program is reading or replacing."""
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def _sync_folder(folder: Path) -> None:
    """Until the folder is on the disk, a power cut may bring the old file back. Windows cannot sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_format(version: object, newest: int, file: str = "") -> int:
    """A stored file's version, if it is one from 1 to the `newest` that this release writes."""
    if type(version) is not int or not 1 <= version <= newest:
        known = "format 1" if newest == 1 else f"formats 1 to {newest}"
        raise InputError(f"this release reads {known}, not {version!r:.20}; upgrade pyomo_bio", "format", file)
    return version
