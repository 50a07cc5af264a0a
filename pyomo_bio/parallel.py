"""Independent tasks run here, in processes or on a cluster, with results saved as they arrive."""

from __future__ import annotations

import hashlib
import json
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_bio import progress
from pyomo_bio._version import __version__
from pyomo_bio.errors import InputError, SolveError, whole
from pyomo_bio.storage import check_format, write_atomically

CHECKPOINT_FORMAT = 1
_POOL_ATTEMPTS = 3
_WINDOWS_PROCESSES = 61  # the most that Windows can wait for
_WAIT_SECONDS = 0.1


@dataclass(frozen=True)
class Workers:
    """Where independent tasks run. Results never depend on it.

    on: a number of processes, any `concurrent.futures.Executor`, or the address of a Dask scheduler.
    checkpoint: a folder in which each finished task is saved, so that the same call resumes after a kill.
    """

    on: int | Executor | str = 1
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.on, Executor | str):
            whole(self.on, "workers", 1, 1024)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # Inside a task's arguments it must neither start pools within pools nor change the task's digest.
        return Workers, ()


WorkersLike = Workers | int | Executor | None


def as_workers(workers: WorkersLike) -> Workers:
    return workers if isinstance(workers, Workers) else Workers(1 if workers is None else workers)


def run_all(function: Callable[[Any], Any], items: Iterable[Any], workers: WorkersLike, label: str) -> list[Any]:
    """`function(item)` for each item, in order.

    The function and the items must pickle, and each item must carry its own seed. Results must suit JSON (NaN is
    allowed, arrays become lists); they always pass through it, so that a resumed study equals an unbroken one.
    """
    workers, items = as_workers(workers), list(items)
    saved = _Checkpoint(workers.checkpoint, function, items)
    results = saved.load()

    def keep(index: int, text: str) -> None:
        saved.store(index, text)
        results[index] = json.loads(text)
        progress.report(f"{len(results)} of {len(items)} done")

    with progress.task(label):
        for _ in range(_POOL_ATTEMPTS):
            pending = [index for index in range(len(items)) if index not in results]
            if workers.on == 1 or not pending:
                for index in pending:
                    with progress.task(f"{index + 1} of {len(items)}"):
                        keep(index, _call(function, items[index]))
                break
            try:
                with _executor(workers.on, len(pending)) as executor, _cluster_errors(label):
                    futures = {executor.submit(_call, function, items[index]): index for index in pending}
                    try:
                        for future in finished(futures, lambda: _require_scheduler(executor)):
                            keep(futures[future], future.result())
                    finally:
                        for future in futures:
                            future.cancel()
                break
            except BrokenExecutor:
                continue  # a worker was lost; a new pool takes over what is left
        else:
            raise SolveError(
                f"the workers died {_POOL_ATTEMPTS} times during {label}; use fewer, and in a script put the call "
                "under `if __name__ == '__main__':`"
            )
    return [results[index] for index in range(len(items))]


def finished(futures: Collection[Future[Any]], check: Callable[[], None] | None = None) -> Iterator[Future[Any]]:
    """Each future as it ends. The waits are short, since on Windows Ctrl-C breaks none; `check` runs between them."""
    ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    left = len(futures)
    while left:
        try:
            future = ended.get(timeout=_WAIT_SECONDS)
        except queue.Empty:
            if check is not None:
                check()
            continue
        left -= 1
        yield future


def _require_scheduler(executor: Executor) -> None:
    """Dask leaves its futures waiting once it has given up its scheduler."""
    if getattr(getattr(executor, "_client", None), "status", "") in ("closing", "closed"):
        raise CancelledError


@contextmanager
def _cluster_errors(label: str) -> Iterator[None]:
    """Dask's own errors as a SolveError. They are known by their module, for Dask need not be installed."""
    resume = "run this again; with --out or a `checkpoint`, finished tasks are kept"
    try:
        yield
    except Exception as error:
        from_dask = type(error).__module__.partition(".")[0] in ("distributed", "dask", "tornado")
        if from_dask and type(error).__name__ == "KilledWorker":
            raise SolveError(
                f"a task of {label} ended each Dask worker that ran it; see their logs, give them more memory, "
                f"and {resume}"
            ) from error
        if from_dask or isinstance(error, CancelledError):
            raise SolveError(
                f"the cluster was lost during {label} ({type(error).__name__}); check its scheduler, and {resume}"
            ) from error
        if isinstance(error, RuntimeError) and "deserialization of the task graph" in str(error):
            raise SolveError(
                f"the cluster cannot load the tasks of {label}; install pyomo_bio {__version__} for its scheduler "
                "and its workers"
            ) from error
        raise


def _call(function: Callable[[Any], Any], item: Any) -> str:
    return json.dumps(function(item), default=lambda value: value.tolist())


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C, and ends its workers
    progress.silence()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A parent that is killed outright cannot end its workers."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


@contextmanager
def _executor(on: int | Executor | str, tasks: int) -> Iterator[Executor]:
    if isinstance(on, Executor):
        yield on
    elif isinstance(on, str):
        with _dask_client(on) as client:
            yield client.get_executor(pure=False)
    else:
        others = set(multiprocessing.active_children())
        count = min(on, tasks, _WINDOWS_PROCESSES if sys.platform == "win32" else on)
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool
        except BaseException:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask; install the extra, as in pip install ".[dask]"', "scheduler"
        ) from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r} ({error}); check it", "scheduler") from None


class _Checkpoint:
    """One file for each task, named by a digest of all that decides its result. Nothing is ever unpickled."""

    def __init__(self, folder: str | os.PathLike[str] | None, function: Any, items: list[Any]) -> None:
        self._paths: list[Path] = []
        if folder is not None:
            common = hashlib.sha256(pickle.dumps((__version__, function))).digest()
            names = [hashlib.sha256(common + pickle.dumps(item)).hexdigest()[:32] for item in items]
            self._paths = [Path(folder) / f"{name}.json" for name in names]

    def load(self) -> dict[int, Any]:
        results = {}
        for index, path in enumerate(self._paths):
            try:
                record = json.loads(path.read_text(encoding="utf-8"))
                check_format(record["format"], CHECKPOINT_FORMAT)
                results[index] = record["result"]
            except (OSError, ValueError, KeyError, TypeError):
                continue  # absent, damaged or of a later release: the task is simply done again
        return results

    def store(self, index: int, text: str) -> None:
        if not self._paths:
            return
        path = self._paths[index]
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, f'{{"format": {CHECKPOINT_FORMAT}, "result": {text}}}'.encode())
        except OSError as error:
            raise InputError(f"cannot save to {str(path.parent)!r} ({error.strerror}); choose another folder") from None
