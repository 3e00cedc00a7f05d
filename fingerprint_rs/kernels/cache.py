"""The disk cache of compiled kernels.

Numba's own notices a change only in the file that defines a kernel, and lets a fault of the disk end the run.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from ..core import warn

_IMPORT = re.compile(rb"^[ \t]*from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_ADVICE = "Each run compiles them until NUMBA_CACHE_DIR names a folder that can be written."
_given: list[str] = []


def _warn_once(message: str) -> None:
    if not _given:
        _given.append(message)
        warn(message)


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's source, and the files of this package that it imports."""
    source, found = path.read_bytes(), list[Path]()
    for dots, module, names in _IMPORT.findall(source):
        base = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        files = [base.with_suffix(".py")] if module else []
        files += [base / f"{name}.py" for name in re.findall(r"\w+", names.decode())] if base.is_dir() else []
        found += filter(Path.is_file, files)
    return source, found


@cache
def source_stamp(path: Path) -> str:
    """A digest of a file and of all that it imports from this package, directly or not."""
    files, total = [path], hashlib.sha256()
    for file in files:
        source, imported = _read(file)
        total.update(source)
        files += [each for each in dict.fromkeys(imported) if each not in files]
    return total.hexdigest()[:16]


class KernelCache(FunctionCache):
    """The stamp is in the files' names, so that not even a write cut short can pair an index with stale code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._source = Path(function.__code__.co_filename)

    def _stamp(self) -> str:
        stamp = source_stamp(self._source)
        self._cache_file = IndexDataCacheFile(self._cache_path, f"{self._impl.filename_base}.{stamp}", stamp)
        return stamp

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            self._stamp()
            return super().load_overload(sig, target_context)
        except Exception as error:  # Damage shows in many ways.
            _warn_once(
                f"Kernels are compiled again, since their cache in {self._cache_path} is unreadable ({error!r})."
            )
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            stamp = self._stamp()
            super().save_overload(sig, data)
        except Exception as error:
            _warn_once(f"Compiled kernels cannot be cached ({error}). {_ADVICE}")
            return
        name, _, version = self._impl.filename_base.rpartition("-")
        for file in Path(self._cache_path).glob(f"{name}-*.{version.partition('.')[2]}.*nb[ic]"):
            if stamp not in file.name:
                with suppress(OSError):
                    file.unlink()


class NoCache:
    """Stands in where Numba finds no folder that it can write to."""

    cache_path = None

    def load_overload(self, sig: Any, target_context: Any) -> None:
        _warn_once(f"Compiled kernels cannot be cached. {_ADVICE}")

    def save_overload(self, sig: Any, data: Any) -> None:
        """There is nowhere to."""


def cache_for(function: Callable[..., Any]) -> KernelCache | NoCache:
    try:
        return KernelCache(function)
    except RuntimeError:
        return NoCache()
