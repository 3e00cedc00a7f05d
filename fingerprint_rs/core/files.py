"""Writing a file so that an interruption never leaves half of one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

File = str | os.PathLike[str]


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path` for writing. It takes the place of `path` if the block ends without an error.

    Otherwise it is deleted, and any file at `path` stays as it was.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    scratch = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with scratch.open("xb") as file:
            yield file
            # The content must be on the disk before it gets its name, or a power cut could leave an empty file.
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
