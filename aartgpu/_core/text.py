"""Read users' text files, however their editor saved them."""

import codecs

from .errors import FileError
from .files import as_path, reason
from .types import PathLike

LARGEST = 200_000_000  # bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:  # UTF-16 without a mark
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: PathLike) -> str:
    """Read a text, with its newlines, spaces and minus signs made plain.

    Bytes of an unknown code page become U+FFFD, which is harmless in a comment.
    """
    try:
        with as_path(path).open("rb") as file:
            content = file.read(LARGEST + 1)
    except OSError as error:
        raise FileError(f"cannot read {path}: {reason(error)}") from None
    if len(content) > LARGEST:
        raise FileError(f"{path} is over {LARGEST // 10**6} MB, which is too large for a text file")
    text = content.decode(_encoding(content), errors="replace")
    if "\0" in text:
        raise FileError(f"{path} is not a text file")
    tidy = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\u2212", "-")
    return tidy.replace("\ufeff", "").rstrip("\x1a")
