"""From the bytes of a text file to its text. Unless the user names the encoding, chardet finds it."""

from dataclasses import dataclass

_CODE_PAGE = "cp1252"  # This is Python's name for Windows-1252, the code page of Western Windows.
# A table has too few words to tell code pages apart by, so chardet is offered only Unicode and Windows-1252.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _CODE_PAGE)
_BYTE_ORDER_MARK = "\N{ZERO WIDTH NO-BREAK SPACE}"
# Fixed-width exports pad with NULs, and DOS programs end a file with Ctrl-Z.
_PADDING = "\0\x1a"


@dataclass(frozen=True)
class Decoded:
    """The text of a file, and how sure its encoding is."""

    text: str
    is_guess: bool
    """Whether the encoding was taken to be Windows-1252, when it may be any other code page."""


def decode(name: str, content: bytes, encoding: str | None) -> Decoded:
    """Return the file's text, without byte-order marks and without padding at its end."""
    is_guess = False
    if not encoding:
        encoding = _detected_encoding(name, content)
        is_guess = encoding == _CODE_PAGE
    # Other code pages use bytes that Windows-1252 lacks. They may well be in a column that is not wanted.
    errors = "replace" if is_guess else "strict"
    try:
        text = content.decode(encoding, errors)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding. Try 'cp1252', 'cp1250' or 'utf-16'.") from None
    except UnicodeError as error:
        raise ValueError(f"{name} is not valid {encoding}: {error}. Give encoding= or --encoding.") from error
    text = text.replace(_BYTE_ORDER_MARK, "").rstrip(_PADDING)
    if "\0" in text:
        raise ValueError(
            f"{name} is neither text nor a kind of table that can be read. It holds NUL characters. Save it as CSV."
        )
    return Decoded(text, is_guess=is_guess)


def _detected_encoding(name: str, content: bytes) -> str:
    """Return Python's name for the encoding. All bytes are examined, since the only accent may be in the last row."""
    import chardet

    n_bytes = max(len(content), 1)  # chardet refuses a limit of 0.
    detection = chardet.detect(content, max_bytes=n_bytes, include_encodings=_ENCODINGS, compat_names=False)
    if detection["encoding"] is None:
        raise ValueError(
            f"{name} is neither text nor a kind of table that can be read. If it is text with control characters, "
            "give encoding= or --encoding."
        )
    return detection["encoding"]
