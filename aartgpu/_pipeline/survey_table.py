"""survey.csv: a row for each case."""

from pathlib import Path

import numpy as np

from .._core.errors import FileError
from .._io.results import read_result
from .._io.tables import write_csv
from .survey_cases import Case

TABLE_NAME = "survey.csv"
_FIT_COLUMNS = ("mean_diameter_uas", "r0_uas", "r1_uas", "r2_uas", "phi0_deg", "rmse")
_OBSERVED_COLUMNS = ("observed_diameter_uas", "observed_error_uas", "true_diameter_uas", "layer_1_diameter_uas")


def is_our_table(path: Path) -> bool:
    with path.open(encoding="utf-8", errors="replace") as file:
        header = file.readline(1 << 20).rstrip()
    with_observed_ring = ",".join(["status", *_FIT_COLUMNS, *_OBSERVED_COLUMNS, "note"])
    without_observed_ring = ",".join(["status", *_FIT_COLUMNS, "note"])
    return header.startswith("case,") and header.endswith((with_observed_ring, without_observed_ring))


def _row(folder: Path, case: Case, varied: list[str], ring_columns: tuple[str, ...]) -> dict[str, object]:
    row: dict[str, object] = {"case": case.name, **{name: case.changes.get(name, "") for name in varied}}
    row |= {"status": "failed", **dict.fromkeys([*_FIT_COLUMNS, *ring_columns], ""), "note": case.error}
    try:
        result = None if case.error else read_result(folder / "cases" / case.name)
    except FileError as error:
        result, case.error, row["note"] = None, str(error), str(error)
    if result is not None:
        frames = str(len(result["times"]))
        row |= {"status": "done", "note": "; ".join(filter(None, [result.ring_notes.get(frames), *result.warnings]))}
        if fit := result.ring_fits.get(frames):
            shape = fit.circlipse
            numbers = [
                np.nanmean(fit.diameters),
                *((shape.r0, shape.r1, shape.r2, shape.phi0, shape.rmse) if shape else ()),
            ]
            row |= zip(_FIT_COLUMNS, numbers, strict=False)
        if ring_columns and "observation/ring/mean" in result:
            row |= zip(ring_columns, result["observation/ring/mean"], strict=True)
    return row


def _fits_observed_ring(case: Case) -> bool:
    observation = case.config["observation"]
    return bool(observation and observation["window"])


def write_table(folder: Path, cases: list[Case], path: Path) -> None:
    """Write the table of the survey in `folder` to `path`."""
    varied = list(dict.fromkeys(name for case in cases for name in case.changes))
    ring_columns = _OBSERVED_COLUMNS if any(map(_fits_observed_ring, cases)) else ()
    rows = [_row(folder, case, varied, ring_columns) for case in cases]
    write_csv(path, {name: np.array([str(row[name]) for row in rows], object) for name in rows[0]})
