"""PNG files of 16 bits a channel, which Pillow cannot write."""

import struct
import zlib
from pathlib import Path

import numpy as np

from .._core.files import atomic_write

_SIGNATURE, _TRUE_COLOUR, _FROM_ABOVE = b"\x89PNG\r\n\x1a\n", 2, 2
_BT709 = bytes([1, 1, 0, 1])  # primaries, transfer, no matrix, full range
_CHROMATICITIES = struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)  # for older readers


def _chunk(kind: bytes, content: bytes) -> list[bytes]:
    return [struct.pack(">I", len(content)), kind, content, struct.pack(">I", zlib.crc32(content, zlib.crc32(kind)))]


def write_png(rows: np.ndarray, path: Path) -> None:
    """`rows` are bytes from the top down: red, green and blue of each pixel, high byte first."""
    filtered = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    filtered[:, 0], filtered[0, 1:] = _FROM_ABOVE, rows[0]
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
        file.writelines([_SIGNATURE, *(part for chunk in chunks.items() for part in _chunk(*chunk))])
