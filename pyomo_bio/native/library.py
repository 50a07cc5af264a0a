"""LLVM code as loaded machine code, through a cache on disk that may be absent, read-only or corrupt."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import inspect
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_path

from pyomo_bio import clock, progress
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

    def __init__(self, kind: str, identity: str, make: Callable[[], str], optimize: bool = False) -> None:
        with _LOCK, clock.paused():
            key = hashlib.sha256(repr((llvmlite.__version__, _processor(), identity)).encode()).hexdigest()
            path = cache_folder() / f"{kind}-{key[:32]}.bin"
            code = _read(path)
            self.compiled = code is None  # whether the cache lacked it
            if code is None:
                module, machine = llvm.parse_assembly(make()), _machine()
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                module.verify()
                if optimize:
                    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
                    tuning.loop_vectorization = tuning.loop_interleaving = False  # the loops are short
                    tuning.slp_vectorization = True
                    passes = llvm.create_pass_builder(machine, tuning)
                    passes.getModulePassManager().run(module, passes)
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


_drivers: dict[Callable[[int], None], tuple[Library, Callable[[int], None]]] = {}


def compiled(function: Callable[[int], None]) -> Callable[[int], None]:
    """The machine code of a function that takes the address of a record. `compiler.py` says what it may hold."""
    with _LOCK:
        if function not in _drivers:
            library = Library("driver", _sources(function), lambda: _translate(function), optimize=True)
            _drivers[function] = library, _ENTRY(library.address(function.__name__))
        return _drivers[function][1]


def _sources(function: Callable[[int], None]) -> str:
    """A digest of this folder, of the function's, and of those from which its module takes functions."""
    used = [item for item in function.__globals__.values() if inspect.isfunction(item)]
    folders = {Path(__file__).parent, *(Path(item.__code__.co_filename).parent for item in used)}
    return function.__name__ + sources_in(tuple(sorted(folders)))


@functools.cache
def sources_in(folders: tuple[Path, ...]) -> str:
    """A digest that changes with any Python file in these folders."""
    files = sorted(file for folder in folders for file in folder.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _translate(function: Callable[[int], None]) -> str:
    from pyomo_bio.native.compiler import translated

    progress.announce("compiling, once for this installation")
    return translated(function)
