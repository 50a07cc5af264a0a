"""A campaign's record: versioned JSON, changed under a lock and replaced in one step."""

from __future__ import annotations

import itertools
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from pyomo_bio.campaign.batch import digest_of
from pyomo_bio.errors import InputError
from pyomo_bio.storage import check_format, patiently, write_atomically

FORMAT = 2  # it differs from 1 in the state of `pooled`, and has forecasts and findings
MAX_BYTES = 200_000_000
_LOCK_SECONDS = 60.0
_SEARCHED_FILES = 200

Record = dict[str, Any]


def absence_notes(path: Path) -> list[str]:
    """What to tell a user who names a journal that does not exist, perhaps by a slip of the hand."""
    if os.path.exists(path):  # noqa: PTH110  (Path.exists may raise)
        return []
    Journal(path).read()  # which refuses if a backup shows that the journal was lost
    others = [file.name for file in itertools.islice(path.parent.glob("*.json"), _SEARCHED_FILES) if _is_journal(file)]
    hint = f" Other journals in that folder: {', '.join(sorted(others))}." if others else ""
    return [f"There is no journal at {path} yet, so this is a new campaign.{hint}"]


def _is_journal(file: Path) -> bool:
    try:
        with file.open("rb") as opened:
            return bool(re.match(rb'\{"format": \d+, "checksum"', opened.read(40)))
    except OSError:
        return False


class Journal:
    """`batches` lists what was told, `rounds` what was asked, `undone` the batches that were taken back, and
    `dropped` the requests that fell with them.

    With no path the record lives in memory.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self._memory: Record = {"batches": [], "rounds": [], "undone": [], "dropped": []}

    def read(self) -> Record:
        """The file is only ever replaced as a whole, so reading needs no lock."""
        if self.path is None:
            return self._memory
        try:
            if self.path.stat().st_size > MAX_BYTES:
                raise self._error(f"a journal may have {MAX_BYTES // 10**6} MB; check that this is the right file")
            record = json.loads(patiently(self.path.read_bytes))
        except FileNotFoundError:
            self._refuse_if_lost()
            return {key: [] for key in self._memory}
        except OSError as error:
            raise self._error(f"the journal cannot be read ({error.strerror}); check the path") from None
        except (ValueError, RecursionError):
            raise self._damaged("it is not JSON") from None
        version = record.pop("format", None) if isinstance(record, dict) else None
        if type(version) is not int:
            raise self._damaged("it is no campaign's journal")
        check_format(version, FORMAT, str(self.path))
        if record.pop("checksum", None) != digest_of(record):
            raise self._damaged("it was changed by another program")
        return dict(record)

    @contextmanager
    def editing(self) -> Iterator[Record]:
        """The record, which is written back if the block changes it and ends without an error."""
        if self.path is None:
            yield self._memory
            return
        lock = self._locked()
        try:
            record = self.read()
            before = digest_of(record)
            yield record
            if digest_of(record) != before:
                self._write(record)
        finally:
            lock.release()

    def _locked(self) -> BaseFileLock:
        path = self._beside("lock")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            # The lock stays, so all who may write to the folder must be able to take it, whatever the umask is.
            lock = FileLock(path, timeout=_LOCK_SECONDS, mode=0o600 | (path.parent.stat().st_mode & 0o066))
            lock.acquire()
        except Timeout:
            raise self._error("another command is using this journal; wait for it to end") from None
        except OSError as error:
            if isinstance(error, PermissionError) and os.path.exists(path):  # noqa: PTH110  (Path.exists may raise)
                raise self._error(
                    f"its lock, {path.name}, belongs to another user; delete that file while no command is running"
                ) from None
            raise self._unwritable(error) from None
        return lock

    def _refuse_if_lost(self) -> None:
        """A new campaign would soon overwrite the backup, which may be all that is left of the old one."""
        for backup in (self._beside("bak"), Path(f"{self.path}.bak")):
            if backup.is_file():
                raise self._error(
                    f"the journal is missing, but its backup {backup} is there. Put the journal back, or copy the "
                    "backup to its name, which loses the last step. For a new campaign, move the backup away or "
                    "name another journal"
                )

    def _write(self, record: Record) -> None:
        assert self.path is not None
        text = json.dumps({"format": FORMAT, "checksum": digest_of(record), **record}, allow_nan=False)
        try:
            if self.path.exists():
                write_atomically(self._beside("bak"), patiently(self.path.read_bytes))
            write_atomically(self.path, text.encode())
        except OSError as error:
            raise self._unwritable(error) from None

    def _beside(self, ending: str) -> Path:
        """Beside the file itself, so that all paths and links to it lead to one lock and one backup."""
        return Path(f"{os.path.realpath(str(self.path))}.{ending}")

    def _error(self, reason: str) -> InputError:
        return InputError(reason, file=str(self.path))

    def _unwritable(self, error: OSError) -> InputError:
        return self._error(f"the journal cannot be written ({error.strerror}); choose another place for it")

    def _damaged(self, why: str) -> InputError:
        backup = self._beside("bak")
        remedy = f"{backup.name} holds it as it was one step earlier" if backup.exists() else "name another file"
        return self._error(f"the journal cannot be used, as {why}; {remedy}")
