"""A campaign's record: versioned JSON, changed under a lock and replaced in one step."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pyomo_bio.campaign.batch import digest_of
from pyomo_bio.errors import InputError
from pyomo_bio.storage import check_format, write_atomically

FORMAT = 1
MAX_BYTES = 200_000_000
_LOCK_SECONDS = 60.0

Record = dict[str, Any]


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
            record = json.loads(self.path.read_bytes())
        except FileNotFoundError:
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
        lock = FileLock(self._beside("lock"), timeout=_LOCK_SECONDS)
        try:
            lock.acquire()
        except Timeout:
            raise self._error("another command is using this journal; wait for it to end") from None
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            record = self.read()
            before = digest_of(record)
            yield record
            if digest_of(record) != before:
                self._write(record)
        finally:
            lock.release()

    def _write(self, record: Record) -> None:
        assert self.path is not None
        text = json.dumps({"format": FORMAT, "checksum": digest_of(record), **record}, allow_nan=False)
        try:
            if self.path.exists():
                write_atomically(self._beside("bak"), self.path.read_bytes())
            write_atomically(self.path, text.encode())
        except OSError as error:
            raise self._unwritable(error) from None

    def _beside(self, ending: str) -> Path:
        return Path(f"{self.path}.{ending}")

    def _error(self, reason: str) -> InputError:
        return InputError(reason, file=str(self.path))

    def _unwritable(self, error: OSError) -> InputError:
        return self._error(f"the journal cannot be written ({error.strerror}); choose another place for it")

    def _damaged(self, why: str) -> InputError:
        backup = self._beside("bak")
        remedy = f"{backup.name} holds it as it was one step earlier" if backup.exists() else "name another file"
        return self._error(f"the journal cannot be used, as {why}; {remedy}")
