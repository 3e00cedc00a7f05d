"""From a path or an open file to the bytes of the table in it.

A file may be compressed (gzip, bzip2, xz or Zstandard), which xopen recognises and undoes. It may also be an archive
(zip or tar) of one file. Its name is used only in messages, since standard input has none.
"""

import io
import os
import sys
import tarfile
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ..core import File
from .errors import reading_as

Source = File | IO[Any]
"""A path, an open file, or "-" for standard input."""

MOST_BYTES = 2**31
"""The largest size of a file, before and after it is unpacked. Reading stops one byte beyond it."""
_GIGABYTE = 2**30
SIZE_LIMIT = f"{MOST_BYTES // _GIGABYTE} GB"
ZIP_SIGNATURE = b"PK\x03\x04"

# A tar archive has this signature, this many bytes from its start.
_TAR_SIGNATURE = b"ustar"
_TAR_SIGNATURE_OFFSET = 257
# Excel and OpenDocument workbooks are zip archives too, with one of these files in them.
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
# The file in an archive may be packed itself, as R's files are, so this many layers are undone.
_PACKING_DEPTH = 2
# An error lists no more of an archive's files than this, so that it stays short.
_MOST_NAMES_SHOWN = 5


@dataclass(frozen=True)
class NamedContent:
    """The bytes of a file, with a name for it."""

    name: str
    """The name by which messages refer to the file."""
    content: bytes


def unpack(source: Source) -> NamedContent:
    """Return the file's content, with any compression and archiving undone."""
    name = _name_for_messages(source)
    content = _read_bytes(source)
    _require_within_limit(name, content)
    for _ in range(_PACKING_DEPTH):
        for step in (_decompressed, _out_of_archive):
            with reading_as(name, "a compressed file"):
                content = step(content)
            _require_within_limit(name, content)
    return NamedContent(name, content)


def _is_standard_input(source: Source) -> bool:
    """Tell whether the source is the text "-"."""
    return isinstance(source, str) and source == "-"


def _name_for_messages(source: Source) -> str:
    """Return the file's path, or a phrase for a stream, which has none."""
    if isinstance(source, str | os.PathLike) and not _is_standard_input(source):
        return str(source)
    return "The input"


def _read_bytes(source: Source) -> bytes:
    """Return the file's bytes as they are stored."""
    if _is_standard_input(source):
        return _read_stream(sys.stdin)
    if isinstance(source, str | os.PathLike):
        with Path(source).expanduser().open("rb") as file:
            return _read_stream(file)
    if hasattr(source, "read"):
        return _read_stream(source)
    raise TypeError(f"source must be a path, an open file or '-', not {type(source).__name__}.")


def _read_stream(stream: IO[Any]) -> bytes:
    """Return the bytes of an open file. One that is open as text gives the bytes beneath it, or else UTF-8."""
    binary_stream = getattr(stream, "buffer", stream)
    content = binary_stream.read(MOST_BYTES + 1)
    return content.encode() if isinstance(content, str) else content


def _require_within_limit(name: str, content: bytes) -> None:
    """Refuse content of more than `MOST_BYTES`."""
    if len(content) > MOST_BYTES:
        raise ValueError(f"{name} is over {SIZE_LIMIT}. Keep only the columns you need.")


def _decompressed(content: bytes) -> bytes:
    """Undo any compression. Content that is not compressed comes back as it is."""
    from xopen import xopen

    # With no threads, xopen starts no other program.
    with xopen(io.BytesIO(content), "rb", threads=0) as file:
        return _read_stream(file)


def _out_of_archive(content: bytes) -> bytes:
    """Return the one file in a zip or tar archive. A workbook, or what is no archive, comes back as it is."""
    if content.startswith(ZIP_SIGNATURE):
        return _out_of_zip(content)
    if content.startswith(_TAR_SIGNATURE, _TAR_SIGNATURE_OFFSET):
        return _out_of_tar(content)
    return content


def _out_of_zip(content: bytes) -> bytes:
    """Return the one file in a zip archive, or the archive itself if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if _WORKBOOK_PARTS.intersection(names):
            return content
        with archive.open(_only_visible(names)) as file:
            return _read_stream(file)


def _out_of_tar(content: bytes) -> bytes:
    """Return the one file in a tar archive."""
    with tarfile.TarFile(fileobj=io.BytesIO(content)) as archive:
        names = [member.name for member in archive if member.isfile()]
        file = archive.extractfile(_only_visible(names))
        assert file is not None
        return _read_stream(file)


def _only_visible(names: list[str]) -> str:
    """Return the one name in an archive that is not that of a hidden file, such as macOS adds."""
    visible = [name for name in names if not Path(name).name.startswith(".")]
    if len(visible) != 1:
        listed = ", ".join(visible[:_MOST_NAMES_SHOWN])
        raise ValueError(f"it holds {len(visible)} files ({listed}). Unpack the one you want.")
    (only_name,) = visible
    return only_name
