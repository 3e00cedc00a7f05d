"""Writing a file so that an interruption never leaves half of one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

File = str | os.PathLike[str]
"""The path of a file, as a user may give it."""

_NAME_BYTES = 6
"""The number of random bytes in a hidden file's name. They keep two writers from choosing the same one."""


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path` for writing. It takes the place of `path` if the block ends without an error.

    Otherwise it is deleted, and any file at `path` stays as it was.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: the folder {path.parent} does not exist. Create it, or give another path."
        )
    scratch = path.with_name(f".{secrets.token_hex(_NAME_BYTES)}.part")
    try:
        with scratch.open("xb") as file:
            yield file
            # The content must be on the disk before it gets its name, or a power cut could leave an empty file.
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
