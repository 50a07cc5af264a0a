"""LLVM code as loaded machine code, through a cache on disk that may be absent, read-only or corrupt."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_path

from pyomo_bio.storage import write_atomically

CACHE_VARIABLE = "PYOMO_BIO_CACHE"
_FORMAT = b"pyomo_bio machine code 1\n"
_MOST_FILES = 1000
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_int64)  # ctypes lets other threads run during the call
_LOCK = threading.RLock()


def cache_folder() -> Path:
    return Path(os.environ.get(CACHE_VARIABLE) or user_cache_path("pyomo_bio", appauthor=False)) / "kernels"


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    relocation = "static" if triple.startswith("x86") else "default"
    return llvm.Target.from_triple(triple).create_target_machine(
        name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


class Library:
    """Machine code in memory. `identity` must change whenever the result of `make`, which is LLVM code, would."""

    def __init__(self, kind: str, identity: str, make: Callable[[], str]) -> None:
        with _LOCK:
            key = hashlib.sha256(repr((llvmlite.__version__, _processor(), identity)).encode()).hexdigest()
            path = cache_folder() / f"{kind}-{key[:32]}.bin"
            code = _read(path)
            self.compiled = code is None  # whether the cache lacked it
            if code is None:
                module, machine = llvm.parse_assembly(make()), _machine()
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                module.verify()
                code = machine.emit_object(module)
                _write(path, code)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
        self._addresses: dict[str, int] = {}

    def address(self, name: str) -> int:
        """Where a function starts. It is valid for as long as this library lives."""
        if name not in self._addresses:
            self._addresses[name] = int(self._engine.get_function_address(name))
        return self._addresses[name]


def _seal(path: Path, code: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    head = len(_seal(path, b""))
    if stored[:head] != _seal(path, stored[head:]):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the files that were used longest ago go first
    return stored[head:]


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, _seal(path, code) + code)
        files = list(path.parent.glob("*-" + "[0-9a-f]" * 32 + ".bin"))
        if len(files) > _MOST_FILES:
            for old in sorted(files, key=lambda file: file.stat().st_mtime)[: _MOST_FILES // 4]:
                old.unlink()


_drivers: dict[tuple[str, str], tuple[Library, Callable[[int], None]]] = {}


def driver(source: Path, name: str) -> Callable[[int], None]:
    """The function `name` of a module written for Numba. It takes the address of a record.

    Numba is imported only if the cache lacks the machine code, since loading it takes longer than most solves.
    """
    module = f"pyomo_bio.{source.parent.name}.{source.stem}"
    with _LOCK:
        if (module, name) not in _drivers:
            here = Path(__file__).parent
            files = {source, here / "native.py", here / "march.py", here / "pointers.py", here / "records.py"}
            files.update(source.parent.glob("records.py"))
            identity = "".join([name, *(file.read_text(encoding="utf-8") for file in sorted(files))])
            library = Library("driver", identity, lambda: _translate(module, name))
            _drivers[module, name] = library, _ENTRY(library.address(name))
        return _drivers[module, name][1]


def _translate(module: str, name: str) -> str:
    import importlib

    logging.getLogger("pyomo_bio").warning(
        "Compiling %s. This takes some seconds, once: the result is kept in %s", module, cache_folder()
    )
    from pyomo_bio.kernels.pointers import entry_point

    function = entry_point(getattr(importlib.import_module(module), name))
    code = str(function.inspect_llvm()).replace(function.native_name, name)
    # What is left of Numba's reporting of exceptions is never reached, and must not need Numba to be loaded.
    code = re.sub(r"^(@_?Py\w+) = external global i8.*$", r"\1 = internal global i8 0", code, flags=re.MULTILINE)
    unused = r"^declare ([^@]*@(?:numba_|_?Py|NRT_).*\)).*$"
    return re.sub(unused, r"define internal \1 { unreachable }", code, flags=re.MULTILINE)
