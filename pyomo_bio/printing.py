"""Redirecting what one thread prints. `contextlib.redirect_stdout` would take the lines of all threads."""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Router:
    """Stands for sys.stdout while any thread is redirected, and passes on what the others print."""

    def __init__(self, original: Any) -> None:
        self.original = original
        self.users = 0

    def write(self, text: str) -> int:
        target = getattr(_thread, "target", None)
        stream = self.original if target is None else target
        _thread.target = None  # the target may itself write to sys.stdout
        try:
            if stream is not None:  # a program without a console has no sys.stdout
                stream.write(text)
        finally:
            _thread.target = target
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


_thread = threading.local()
_lock = threading.Lock()
# Python's `print` holds no reference to sys.stdout, so a router must outlive the lines that other threads are writing.
_routers: deque[_Router] = deque(maxlen=16)


@contextmanager
def redirected(stream: Any) -> Iterator[None]:
    """What this thread prints goes to `stream`."""
    with _lock:
        current: Any = sys.stdout
        router = next((known for known in _routers if current is known or current is known.original), None)
        if router is None:
            router = _Router(current)
            _routers.append(router)
        router.users += 1
        sys.stdout = router
    outer = getattr(_thread, "target", None)
    _thread.target = stream
    try:
        yield
    finally:
        _thread.target = outer
        with _lock:
            router.users -= 1
            if not router.users and sys.stdout is router:
                sys.stdout = router.original
