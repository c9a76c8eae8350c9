import math
import re
import warnings

import numpy as np
import pytest
from support.helpers import blob, write_like_inoisy

import aartgpu as ag
from aartgpu._config.assignments import read_assignments
from aartgpu._config.load import parse_override, read_settings, resolve
from aartgpu._pipeline.job import Job
from aartgpu._vlbi.sky import days_per_m

BASE = "from aart_func import *\nspin_case = 0.6\ni_case = 30  # degrees\n"
SCALE = """
limits = 20
psi, dBH = 1.1, 5e23
Gc, cc, Msc = 6.67e-11, 2.99792458e8, 1.988435e30
MMkg = 6.2e9 * psi * Msc
MM = MMkg * Gc / cc**2
fov_Real = np.arctan(limits * MM / dBH) / (np.pi / 648000 * 1e-6)
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The configuration of a params.py with these lines added, and all that was said of it."""
    monkeypatch.chdir(tmp_path)

    def reader(lines, *overrides):
        (tmp_path / "params.py").write_text(BASE + lines, encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            config = resolve(read_settings("params.py", map(parse_override, overrides)))
        return config, " ".join(str(warning.message) for warning in caught)

    return reader


def test_settings_are_parsed_and_never_run(read, tmp_path):
    lines = 'import os\nos.system("touch executed")\nsub_kep = betar = 0.9\nlimits = 20\ndx1=0.1/2\ngammap=-3/2\n'
    got, said = read(lines + "mup=1-sqrt(1-spin_case**2)\nD_obs=1e4\nmystery=3\nisco=rms(spin_case)\np_image=1\n")
    assert not (tmp_path / "executed").exists()
    assert (got["view"]["theta_g"], got["source"][0]["mu"]) == pytest.approx((3.889, 0.2), abs=5e-4)
    assert (got["camera"]["fov"], got["camera"]["spacing"]) == (40, [0.02, 0.05, 0.02])
    assert got["flow"] == {"xi": 0.9, "beta_r": 0.9, "beta_phi": 1, "speed": None, "direction": 90}
    assert "D_obs (the observer is exactly at infinity); mystery (" in said and not re.search("isco|p_image", said)


@pytest.mark.parametrize(
    "lines",
    [
        "x = list(range(0, 180, 60))",
        "x = (np.arange(3) * 60 + np.array([1, 2, 3]) / 2).tolist()",
        "x = np.linspace(0, 180, 4, endpoint=False).tolist()",
        "x = [5 * k for k in range(9) if k % 2]",
        "a, b = 0.94, 17\nx = 'disk_%s_%03d.h5' % (a, b)",
        "a = 7\nx = f'{a}_{a / 3:.2f}' + '_{}_{b}'.format(a // 2, b=1.0) + str(2**3)",
        "x = os.path.join(os.path.dirname(os.path.abspath(__file__)), 'data', 'disk.h5')",
        "x = str(Path(__file__).resolve().parent / 'disk.h5')",
        "x = 1\nx *= 3\nif x > 2 and not x == 4:\n    x += 0.5\nelse:\n    x = 0",
        "case = 'b'\nx = {'a': 1, 'b': 2}[case] if case != 'c' else 3",
        "x: float = round(np.rad2deg(np.arccos(0.5)), 3) + max(1, 2) % 2",
    ],
)
def test_plain_lines_mean_what_python_makes_of_them(tmp_path, lines):
    (path := tmp_path / "params.py").write_text(f"import os\nimport numpy as np\nfrom pathlib import Path\n{lines}\n")
    exec(path.read_text(), theirs := {"__file__": str(path)})
    assert read_assignments(path, {}, {})[0]["x"].value == theirs["x"]


@pytest.mark.parametrize(
    "lines",
    [
        "dx0 = float(input())",
        "dx0 = 9**9**9**9",
        "dx0 = 1\nif os.environ.get('FINE'): dx0 = 0.1",
        "for dx0 in 1, 2: pass",
        "steps = [1]\nsteps.insert(0, 2)\ndx0 = steps[0]",
        "def sqrt(x): return 1\ndx0 = sqrt(4)",
        "from mine import dx0",
        "dx0 = len('%999999999d' % 1)",
        "dx0 = len('{0.__class__}'.format(1))",
        "dx0 = len([[0] * 999] * 299)",
    ],
)
def test_a_setting_that_needs_running_is_an_error_until_it_is_set(read, lines):
    with pytest.raises(ag.FileError, match=r"line \d: dx0 cannot be known.*--set dx0="):
        read(lines)
    assert read(lines, "dx0=0.3")[0]["camera"]["spacing"] == [0.3, 0.02, 0.02]
    assert read(lines, "camera.spacing=[0.4]")[0]["camera"]["spacing"] == [0.4]


def test_later_lines_follow_a_value_that_was_set(read):
    lines = "spin_case = float(sys.argv[1])\nmup = 1 - sqrt(1 - spin_case**2)"
    for override in "spin_case=0.8", "view.spin=0.8":
        assert read(lines, override)[0]["source"][0]["mu"] == pytest.approx(0.4)


def test_angles_turn_as_aarts_do(read):
    assert read("radonangles = range(0, 181, 45)")[0]["visibility"]["angles"] == [0, 135, 90, 45, 180]


@pytest.mark.parametrize(
    ("old", "new", "suns", "metres"),
    [
        ("", "", 6.82e9, 5e23),
        ("6.2e9 * psi", "4e6", 4e6, 5e23),
        ("dBH", "distance", 6.82e9, 5e23),
        ("/ dBH", "/ 2.5e20", 6.82e9, 2.5e20),
        ("fov_Real", "unused", 6.82e9, 5e23),
    ],
)
def test_the_scale_and_the_clock_follow_the_files_own_arithmetic(read, old, new, suns, metres):
    got, said = read(SCALE.replace(old, new))
    length = suns * 1.988435e30 * 6.67e-11 / 2.99792458e8**2
    assert got["view"]["theta_g"] == pytest.approx(math.degrees(length / metres) * 3.6e9)
    assert days_per_m(ag.Sky(mass=got["sky"]["mass"])) == pytest.approx(length / 2.99792458e8 / 86400)
    assert ("psi" in said, "dBH" in said) == (new == "4e6", new == "/ 2.5e20")


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("isco = 6", "isco"),
        ("i_disk = 80\nthetad = i_disk * pi / 180", "i_disk, thetad"),
        ("p_image = 0", "p_image"),
        ("spin_case = -0.5", "a negative spin"),
        ("thetao = 0.1", "i_case"),
        ("a = 2\nb = a", "a, b"),
        ("snapshots = 9", "snapshots"),
        ("from mine import *", "line 4"),
        ("bvapp = 1\ndx1 = 0.1", "dx1"),
    ],
)
def test_what_is_not_honoured_is_named(read, lines, named):
    assert f"{named} (" in read(lines)[1]


def test_every_name_of_the_installed_aart_is_honoured_or_named(read):
    changed = {
        "dBH": 1e23, "psi": 2, "D_obs": 5, "sub_kep": [0.5], "betar": [0.5], "betaphi": [0.5], "radonfile": 1,
        "bvapp": 1, "p_image": 0, "limits": 9, "dx0": 1, "dx1": 1, "dx2": 1, "radonangles": [3], "i_fname": "none.h5",
        "disk": "stationary", "i_frame": 1, "i_tM": 1, "f_tM": 3, "snapshots": 2, "mup": [2], "gammap": [1],
        "sigmap": [2], "gfactor": 4, "maxbaseline": 9, "npointsS": 9, "nthreads": 9, "Ncut": 1, "path": "x",
        "fudge": [2], "thetad": 1, "spins": [0.1], "i_angles": [5],
    }  # fmt: skip
    plain = read("")[0]
    for name, value in changed.items():
        got, said = read(f"{name} = {value!r}")
        assert got != plain or re.search(rf"\b{name}\b", said), name


def test_imag_cut_is_a_hard_edge(read):
    source = read("imag_cut = 2\nr_cutoff = 10")[0]["source"][0]
    assert (source["cutoff"], source["steepness"]) == (15, 1e6) and read("r_cutoff = 10")[0]["source"][0][
        "cutoff"
    ] is False


def test_a_movie_and_a_single_frame_of_an_inoisy_file(read, tmp_path):
    write_like_inoisy(tmp_path / "in_0.6.h5", blob())
    lines = "i_fname = 'in_%s.h5' % spin_case\ni_tM = 8\ni_frame = 2\nf_tM = 40\nsnapshots = 4\n"
    config, said = read(lines)
    job = Job(config, "numpy")
    assert job.setup.times.tolist() == np.linspace(10, 40, 4).tolist() and job.setup.rendering.light == "slow"
    assert "zero of time" in said
    config, said = read(lines + "disk = 'stationary'")
    job = Job(config, "numpy")
    assert (
        job.setup.times.tolist() == [20] and job.setup.rendering.light == "fast" and "i_tM, f_tM, snapshots (" in said
    )
    with pytest.raises(ag.InputError, match=r"i_frame.*to 6, not 7"):
        read(lines + "disk = 'stationary'\ni_frame = 7")
    for override in "source.path=in_0.6.h5", "i_fname=in_0.6.h5":
        assert read("i_fname = sys.argv[1]", override)[0]["source"][0]["kind"] == "inoisy"


def test_its_warnings_are_stored_and_close_the_run(cli, tmp_path, no_figures):
    (tmp_path / "params.py").write_text(BASE + "limits = 9\ndx0 = dx1 = dx2 = 0.5\ni_fname = 'gone.h5'\nD_obs = 1e4")
    printed = cli("run", tmp_path / "params.py", "-o", tmp_path, "--set=visibility=false", "--set=image.pixels=8")
    first, second, *_ = ag.read_result(tmp_path).warnings
    assert "gone.h5" in first and "D_obs" in second and f"warning         {first}" in printed
