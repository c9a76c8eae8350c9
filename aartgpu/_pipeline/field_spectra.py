"""The solved frequencies of an unfinished field."""

import json
import zlib
from pathlib import Path

import numpy as np

from .._core.errors import FileError
from .._core.files import atomic_write
from .._matern.equation import MaternEquation, SolverStats


class Spectra:
    """For each batch, a file of raw complex64 (frequency, x, y), and then its report with a checksum."""

    def __init__(self, folder: Path, problem: MaternEquation) -> None:
        self._folder, self._frame = folder, problem.shape[1:]

    def _file(self, batch: range, suffix: str) -> Path:
        return self._folder / f"{batch.start:07d}{suffix}"

    def keep(self, batch: range, planes: np.ndarray, report: SolverStats) -> None:
        spectra = np.stack([planes[:, 0], planes[:, 1]], axis=-1)
        with atomic_write(self._file(batch, ".raw")) as draft:
            draft.write_bytes(spectra.data)
        with atomic_write(self._file(batch, ".json")) as draft:
            draft.write_text(json.dumps([zlib.crc32(spectra.data), *report]))

    def report(self, batch: range) -> SolverStats | None:
        """None for a batch that is missing or damaged."""
        try:
            checksum, *report = json.loads(self._file(batch, ".json").read_text())
            return SolverStats(*report) if zlib.crc32(self._file(batch, ".raw").read_bytes()) == checksum else None
        except (OSError, ValueError, TypeError):
            return None

    def slab(self, batches: list[range], rows: slice) -> np.ndarray:
        nx, ny = self._frame
        slab = np.empty((batches[-1].stop, rows.stop - rows.start, ny), np.complex64)
        for batch in batches:
            with self._file(batch, ".raw").open("rb") as file:
                for lane, frequency in enumerate(batch):
                    file.seek(8 * (lane * nx + rows.start) * ny)
                    if file.readinto(slab[frequency].data) != slab[frequency].nbytes:
                        raise FileError(f"{file.name} was cut short while the field was being built")
        return np.moveaxis(slab[..., None].view(np.float32), -1, 1)
