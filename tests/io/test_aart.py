"""Our files in AART's layout, against those of the PyPI package."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from support.helpers import turn

from aartgpu._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")

PARAMS = """
spin_case = 0.94
i_case = 17
limits = 12
dx0 = dx1 = 0.2
dx2 = 0.05
sub_kep = betar = betaphi = 0.95
mup = 0.7
radonangles = [0,90]
maxbaseline = 10
imag_cut = 0
"""
# In a process of its own, because importing it changes NumPy's error settings.
THEIR_RUN = """
from aart import iMovies, lensingbands, parameters, radialintensity, raytracing, visamp
settings = parameters.generate_dict(
    [0.94], [17], [1.0], limits=12, dx0=0.2, dx1=0.2, dx2=0.05, sub_kep=[0.95], betar=[0.95], betaphi=[0.95], mup=[0.7],
    npointsS=24, path="theirs/", i_fname="disk.h5", snapshots=2, nthreads=1)
for step in lensingbands.clb, raytracing.raytrace, radialintensity.cintensity, iMovies.movie:
    step(**settings)
"""


def load(folder, stem):
    with h5py.File(next(folder.glob(f"{stem}_*"))) as file:
        return {name: dataset[()] for name, dataset in file.items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aart")
    (folder / "params.py").write_text(PARAMS)
    arguments = [
        "export",
        folder / "params.py",
        "--format",
        "aart",
        "-o",
        folder / "ours",
        "--set",
        "polarization=true",
    ]
    assert main([str(word) for word in arguments]) == 0
    return folder


def test_the_layouts(folder):
    bands, image, polarization = (load(folder / "ours", stem) for stem in ("LensingBands", "Intensity", "Polarization"))
    assert bands["N2"] == [480] and bands["grid0"][1].tolist() == pytest.approx([-12, -12 + 24 / 119])
    np.testing.assert_array_equal(image["bghts1"].T.ravel() > 0, bands["mask1"])
    np.testing.assert_allclose(np.hypot(polarization["EVPA_x"], polarization["EVPA_y"]), image["bghts0"] > 0)
    assert load(folder / "ours", "Visamp_90")["visamp"][0] == pytest.approx(1, abs=1e-6)


def test_they_match_aarts_own_and_aart_reads_our_inoisy_file(folder, cli):
    if subprocess.run(
        [sys.executable, "-c", "import importlib.util as u; assert u.find_spec('aart')"], capture_output=True
    ).returncode:
        pytest.skip("aart is not installed")
    cli(
        "field",
        "demo",
        "-o",
        folder / "disk.h5",
        "--format",
        "inoisy",
        "--set",
        "field.shape=[8, 32, 32]",
        "--set",
        "field.size=24",
    )
    done = subprocess.run([sys.executable, "-c", THEIR_RUN], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    ours, theirs = (
        {**load(folder / side, "LensingBands"), **load(folder / side, "Rays"), **load(folder / side, "Intensity")}
        for side in ("ours", "theirs")
    )
    assert set(ours) == set(theirs)
    for n in range(3):
        for name in "grid", "N", "lim":
            np.testing.assert_allclose(ours[f"{name}{n}"], theirs[f"{name}{n}"], atol=1e-12)
        # AART's bands are polygons, and its observer is at 10⁴ M.
        both = ours[f"mask{n}"] & theirs[f"mask{n}"] & np.isfinite(theirs[f"rs{n}"])
        assert both.sum() > 0.85 * ours[f"mask{n}"].sum()
        both &= (ours[f"rs{n}"] > 1.5) & (ours[f"rs{n}"] < 12)
        np.testing.assert_allclose(ours[f"rs{n}"][both], theirs[f"rs{n}"][both], rtol=3e-3)
        np.testing.assert_allclose(ours[f"t{n}"][both], theirs[f"t{n}"][both], atol=0.05)
        assert turn(ours[f"phi{n}"] - theirs[f"phi{n}"], 2 * np.pi)[both].max() < 3e-3
        assert np.mean(ours[f"sign{n}"][both] == theirs[f"sign{n}"][both]) > 0.995
        np.testing.assert_allclose(*(side[f"bghts{n}"].T.ravel()[both] for side in (ours, theirs)), rtol=0.02)
    assert load(folder / "theirs", "Images")["bghts0"].min(axis=0).max() > 0.01
