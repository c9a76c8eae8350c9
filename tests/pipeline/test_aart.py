"""Our files in AART's layout, against those of the PyPI package."""

import importlib.util
import subprocess
import sys

import h5py
import numpy as np
import pytest
from scipy.signal.windows import tukey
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


def require_aart():
    if not importlib.util.find_spec("aart"):
        pytest.skip("aart is not installed")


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


@pytest.mark.slow
def test_they_match_aarts_own_and_aart_reads_our_inoisy_file(folder, cli):
    require_aart()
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


OBLIQUE = {
    "spin_case": 0.9, "i_case": 60, "limits": 30, "dx0": 0.25, "dx1": 0.25, "dx2": 0.25, "psi": 0.8, "dBH": 4e23,
    "sub_kep": 0.9, "mup": 3, "gammap": 2, "sigmap": 2, "fudge": 2, "gfactor": 4, "radonangles": [40, 110],
    "maxbaseline": 20, "radonfile": 1,
}  # fmt: skip
THEIR_PIPELINE = f"""
from aart import lensingbands, parameters, radialintensity, raytracing, visamp
given = {OBLIQUE}
lists = {{name: [given.pop(name)] for name in ("sub_kep", "mup", "gammap", "sigmap", "fudge")}}
settings = parameters.generate_dict(
    [given.pop("spin_case")], [given.pop("i_case")], **lists, **given, npointsS=24, path="theirs/")
for step in lensingbands.clb, raytracing.raytrace, radialintensity.cintensity, visamp.cvisamp:
    step(**settings)
"""


@pytest.mark.slow
def test_aarts_whole_pipeline_gives_our_cuts_at_oblique_angles(cli, tmp_path):
    require_aart()
    (tmp_path / "params.py").write_text("".join(f"{name} = {value}\n" for name, value in OBLIQUE.items()))
    cli("export", tmp_path / "params.py", "--format", "aart", "-o", tmp_path / "ours")
    done = subprocess.run([sys.executable, "-c", THEIR_PIPELINE], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for angle in OBLIQUE["radonangles"]:
        ours, theirs = (load(tmp_path / side, f"Visamp_{angle}") for side in ("ours", "theirs"))
        want = np.interp(ours["freqs"], theirs["freqs"], theirs["visamp"] / theirs["visamp"][0])
        np.testing.assert_allclose(ours["visamp"][:-1], want[:-1], atol=0.02)
        np.testing.assert_allclose(ours["x_radon"], theirs["x_radon"], atol=1e-9)
        # scikit-image turns an even grid about a pixel and not about its centre, which shifts AART's profile.
        x, turned = ours["x_radon"], np.radians(angle)
        shift = OBLIQUE["dx0"] * (1 + np.sin(turned) - np.cos(turned)) / 2
        got, want = np.cumsum(ours["radon"] * tukey(len(x), 0.5)), np.cumsum(theirs["radon"])
        np.testing.assert_allclose(np.interp(x - shift, x, got), want, atol=0.025 * want[-1])
