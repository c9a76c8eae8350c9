"""The figures of a result have fixed places, which must suit any numbers."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.text import Text

import aartgpu as ag
from aartgpu._pipeline.canvas import plain_style
from aartgpu._pipeline.figures import RESULT_FIGURES, FigureData


def shown(scale, fov, shape):
    random, baselines, angles = np.random.default_rng(0), np.linspace(0, 1e4 / fov, 50), np.array([0.0, 90])
    cuts, curve = scale * np.exp(-np.linspace(0, 4 + np.log(fov) ** 2, 50)) * np.ones((4, 2, 1)), random.random((4, 3))
    arrays = {
        "times": 40 * fov * np.arange(4.0),
        "image/snapshot_frames": np.arange(2),
        "image/snapshots": scale * random.random((2, 1, *shape)),
        "visibility/I": cuts,
        "visibility/incoherent_mean": cuts[0],
        "visibility/baselines": baselines,
        "visibility/angles": angles,
        "light_curve/emitted": curve[:, 0],
        "centroid": 0.003 + 1e-5 * fov * random.normal(size=(4, 2)),
        **{f"image/mean/{name}": scale * random.random((1, *shape)) for name in "IQU"},
        **{f"light_curve/{name}": -scale * curve for name in "IQU"},
        "spectrum/frequencies": np.array([86.0, 230, 345]),
        "spectrum/light_curve/I": scale * random.random((4, 3)),
        "spectrum/image/mean/I": scale * random.random((3, *shape)),
        "spectrum/visibility/incoherent_mean": cuts[:3],
        **dict(zip(["observation/u", "observation/v"], random.normal(size=(2, 50)) * baselines, strict=True)),
        "observation/mjd": 57849 + np.linspace(0, 0.3, 50),
        "observation/visibility": cuts[0, 0],
        "observation/sigma": cuts[0, 0] / 10,
        "observation/closure/triangle": np.array([b"ALMA-LMT-SMT", b"ALMA-LMT-SMA"] * 3),
        "observation/closure/mjd": 57849 + np.linspace(0, 0.3, 6),
        "observation/closure/phase": 100 * random.random((6, 2)),
    }
    ringing = scale * np.array([2 + np.sin(baselines)] * 2)
    fit = ag.RingFit(
        angles, 38 + angles / 1e4, angles / 1e5, None, baselines, ringing, ringing, np.array([ringing] * 2)
    )
    return FigureData(arrays, fov, {"100": fit})


@pytest.mark.parametrize("case", [(3e-4, 24, (8, 8)), (7e12, 0.004, (4, 12))], ids=["faint", "bright, narrow and wide"])
@pytest.mark.parametrize("name", [name for name in RESULT_FIGURES if name != "average"])
def test_no_text_is_cut_off_or_runs_into_another(name, case, monkeypatch):
    drawn, draw = [], Text.draw
    monkeypatch.setattr(Text, "draw", lambda text, *a: (drawn.append(text), draw(text, *a)))
    with plain_style():
        (figure := RESULT_FIGURES[name](shown(*case))).canvas.draw()
    boxes = [
        (text.get_text(), text.get_window_extent().padded(-1))
        for text in drawn
        if text.get_visible() and text.get_text()
    ]
    assert len(boxes) > 10
    for text, box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
    assert not [(one[0], other[0]) for one, other in combinations(boxes, 2) if one[1].overlaps(other[1])]
