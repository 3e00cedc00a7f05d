"""Stamps, which tell whether a compiled kernel on disk was made from the present source.

A kernel's machine code contains the kernels that it calls and the constants that it reads, which may be defined in
other files. So a file's *stamp* is a digest of its own source and of all that it imports from this package.

Imports are found in the text, without running it. Only relative ones (`from .x import y`) count, and a folder's
`__init__.py` is not followed.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_RELATIVE_IMPORT = re.compile(
    rb"""
    ^[ \t]*from\ (?P<dots>\.+)(?P<module>[\w.]*)
    \ import\ (?P<names>\([^)]*\)|.*)  # In brackets, which may span lines, or up to the end of the line.
    """,
    re.MULTILINE | re.VERBOSE,
)
_STAMP_LENGTH = 16  # Hexadecimal digits. With 64 bits, two sources will not share a stamp by chance.


@cache
def source_stamp(path: Path) -> str:
    """Return a digest of a file and of all the files that it imports from this package, directly or not."""
    digest = hashlib.sha256()
    files = [path]
    n_done = 0
    while n_done < len(files):
        file = files[n_done]
        n_done += 1
        digest.update(_source(file))
        for imported in _imported_files(file):
            if imported not in files:
                files.append(imported)
    return digest.hexdigest()[:_STAMP_LENGTH]


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _imported_files(path: Path) -> list[Path]:
    """Return the files that the relative imports of one file name."""
    candidates = []
    for statement in _RELATIVE_IMPORT.finditer(_source(path)):
        levels_up = len(statement["dots"]) - 1  # One dot means the file's own folder.
        package = path.parents[levels_up]
        module = statement["module"].decode()
        target = package.joinpath(*module.split("."))
        if module:
            candidates.append(target.with_suffix(".py"))
        if target.is_dir():  # The names that are imported from a folder may be its files.
            names = re.findall(r"\w+", statement["names"].decode())
            candidates += [target / f"{name}.py" for name in names]
    return [file for file in candidates if file.is_file()]
