"""Stamps, which tell whether a compiled kernel on disk was made from the present source.

A kernel's machine code contains the kernels that it calls and the constants that it reads, which may be defined in
other files. So a file's *stamp* is a digest of its own source and of all that it imports from this package.

Imports are found in the text, without running it. Only relative ones (`from .x import y`) count, and a folder's
`__init__.py` is not followed.
"""

import hashlib
import re
from collections import deque
from functools import cache
from pathlib import Path

_RELATIVE_IMPORT = re.compile(
    rb"""
    ^[ \t]*from\ (?P<dots>\.+)(?P<module>[\w.]*)
    \ import\ (?P<names>\([^)]*\)|.*)  # The names are in brackets, or else run to the end of the line.
    """,
    re.MULTILINE | re.VERBOSE,
)
"""The pattern of a statement such as `from ..module import names`."""
_STAMP_LENGTH = 16
"""A stamp has this many hexadecimal digits. With 64 bits, two sources will not share one by chance."""


@cache
def source_stamp(path: Path) -> str:
    """Return a digest of a file and of all the files that it imports from this package, directly or not."""
    digest = hashlib.sha256()
    seen = {path}
    waiting = deque([path])
    while waiting:
        file = waiting.popleft()
        digest.update(_source(file))
        for imported in _imported_files(file):
            if imported not in seen:
                seen.add(imported)
                waiting.append(imported)
    return digest.hexdigest()[:_STAMP_LENGTH]


@cache
def _source(path: Path) -> bytes:
    """Return a file's bytes, as they were when this process first read them."""
    return path.read_bytes()


@cache
def _imported_files(path: Path) -> list[Path]:
    """Return the files that the relative imports of one file name."""
    candidates = []
    for statement in _RELATIVE_IMPORT.finditer(_source(path)):
        levels_up = len(statement["dots"]) - 1  # One dot means the file's own folder.
        package = path.parents[levels_up]
        module = statement["module"].decode()
        if module:
            target = package.joinpath(*module.split("."))
            candidates.append(target.with_suffix(".py"))
        else:  # The statement is like `from . import names`.
            target = package
        if target.is_dir():  # The names that are imported from a folder may be its files.
            names = re.findall(r"\w+", statement["names"].decode())
            candidates += [target / f"{name}.py" for name in names]
    return [file for file in candidates if file.is_file()]
