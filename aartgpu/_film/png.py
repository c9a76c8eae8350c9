"""PNG files of 16 bits a channel, which Pillow cannot write."""

import struct
import zlib
from pathlib import Path

import numpy as np

from .._core.files import atomic_write

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_TRUE_COLOUR = 2  # the type of image
_FROM_ABOVE = 2  # the filter that stores each row less the one above
_BT709 = bytes([1, 1, 0, 1])  # primaries, transfer, no matrix, full range
_CHROMATICITIES = struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)  # for older readers


def _chunk(kind: bytes, content: bytes) -> list[bytes]:
    """Give the length, the type, the content and the checksum of a chunk."""
    return [struct.pack(">I", len(content)), kind, content, struct.pack(">I", zlib.crc32(content, zlib.crc32(kind)))]


def write_png(rows: np.ndarray, path: Path) -> None:
    """Write rows of bytes from the top down: the red, green and blue of each pixel, high byte first."""
    filtered = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    filtered[:, 0] = _FROM_ABOVE
    filtered[0, 1:] = rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    header = struct.pack(">2I5B", rows.shape[1] // 6, len(rows), 16, _TRUE_COLOUR, 0, 0, 0)
    chunks = {
        b"IHDR": header,
        b"cICP": _BT709,
        b"cHRM": _CHROMATICITIES,
        b"IDAT": zlib.compress(filtered.data, 1),
        b"IEND": b"",
    }
    with atomic_write(path) as draft, draft.open("wb") as file:
        file.write(_SIGNATURE)
        for kind, content in chunks.items():
            file.writelines(_chunk(kind, content))
