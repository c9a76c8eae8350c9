import csv
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.helpers import DATA, M87, blob, coarse_on_purpose, command, small_on_purpose, write_like_inoisy

import aartgpu as ag
from aartgpu._cli import timings
from aartgpu._cli.info import inference_rows

STORED = DATA / "format_1"


@coarse_on_purpose
def test_an_inoisy_file_becomes_a_movie_with_everything_that_python_gives(cli, config, tmp_path):
    source = write_like_inoisy(tmp_path / "in.h5", blob())
    (tmp_path / "uv.csv").write_text("u,v,time\n3,4,7\n-5,1,20\n")
    settings = [
        "source.kind=inoisy",
        f"source.path={source}",
        "polarization.field=radial",
        "video.pixels=32",
        "movie.frames=10",
    ]
    settings += [
        f"visibility.{text}"
        for text in ("by_layer=true", "radon=true", "noise=0.1", "seed=3", f"table={tmp_path / 'uv.csv'}")
    ]
    printed = cli("run", config, "-o", tmp_path / "out", *(f"--set={text}" for text in settings))
    assert "2 angles × 9 baselines" in printed and "100%" in printed
    names = {
        "result.h5",
        "movie.mp4",
        *(f"{name}.png" for name in ("image", "snapshots", "average", "amplitudes", "light_curve", "polarization")),
    }
    assert {path.name for path in (tmp_path / "out").glob("[!.]*")} == names

    result, cuts = ag.read_result(tmp_path / "out"), (np.arange(0, 41, 5), [0, 90])
    movie = ag.Camera(M87, 24, [0.2, 0.1]).movie(
        ag.read_inoisy(source), ag.Flow(), 6 * np.arange(10), polarization=ag.Polarization("radial")
    )
    for got, want in [
        (result["visibility/U"][9], movie[9].stokes("U").visibility(*cuts)),
        (result["visibility/layers"][4, 1], movie[4].layer(1).visibility(*cuts)),
        (result["visibility/incoherent_mean"], movie.mean_amplitudes(*cuts, noise=0.1, seed=3)),
        (result.mean_amplitudes(), result["visibility/incoherent_mean"]),
        (result["image/frames/I"][8], movie[8].to_grid(24)),
        (result["image/mean/Q"].sum(axis=0), movie.mean_image().stokes("Q").to_grid(24)),
        (result["light_curve/I"], movie.light_curve()),
        (result["light_curve/emitted"], movie.emitted_light_curve()),
        ([result["radon/position"], result["radon/profiles"][2, 1]], movie[2].radon(90)),
        (result["table/I"], movie.visibility_at([3, -5], [-4, -1], [7, 20])),
    ]:
        np.testing.assert_allclose(got, want, atol=2e-6 * np.abs(want).max())
    assert not isinstance(result["image/frames/I"], np.ndarray)
    with h5py.File(result.path) as file:
        assert file.attrs["format_version"] == 3 and all("units" in file[name].attrs for name in result)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "view.spin=1.5"], "[view] spin must be a finite number from -1 to 1, not 1.5"),
        (["--set", "view.inclination=nan"], "not nan"),
        (["--set", "view.spn=0"], "did you mean 'spin'"),
        (["--set", "veiw.spin=0"], "did you mean 'view'"),
        (["--set", "spin=0"], "belongs in [view]"),
        (["--set", "view.spin"], "table.key=value"),
        (["--set", "view.spin=1"], "|spin| < 1"),
        (["--set", "source.kind=inoisy"], "needs path"),
        (["--set", "source.kind=inoisy", "--set", "source.path=none.h5"], "no such file"),
        (["--set", "source.sigma=-1"], "[source] sigma"),
        (["--set", "camera.spacing=1e-5"], " memory"),
        (["--set", "camera.layers=5"], "2 entries"),
        (["--set", "field.shape=[999999, 1400, 1400]"], "of disk"),
        (["--set", "visibility.max_baseline=1e6", "--set", "visibility.step=1e4"], " memory"),
        (["--set", "visibility.step=1e-12"], " memory"),
        (["--set", "movie.frames=1e6", "--set", "image.pixels=2000"], "of disk"),
        (["--set", "movie.frames=2.5"], "whole number"),
        (["--set", "ring=true"], "[ring] the window 425–445 Gλ holds 0"),
        (["--set", "video.format=avi"], "[video]"),
        (["--backend", "gpu"], "choose from auto, cuda"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, config, tmp_path, words, message):
    printed = cli("run", config, "-o", tmp_path / "out", *words, status=2)
    assert message in printed and printed.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_bad_files_and_folders_are_named(cli, config, tmp_path):
    assert "did you mean 'demo'" in cli("run", "dmeo", "-o", tmp_path, status=2)
    assert "is a file" in cli("run", config, "-o", config, status=2)
    config.write_text("My run\n[view]")
    assert "line 1" in cli("run", config, "-o", tmp_path, status=2)


def test_a_real_process_ends_without_a_traceback(tmp_path):
    done = command("info", tmp_path / "none.h5")
    assert (done.returncode, done.stderr) == (
        2,
        f"aartgpu: error: cannot read {tmp_path}/none.h5: no such file or directory\n",
    )


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, aartgpu._cli.main as m; m.build_parser(); assert 'numpy' not in sys.modules; "
    code += "from aartgpu import *; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "cupy", "scipy.optimize", "distributed", "astropy"} & set(loaded)


def test_init_info_and_field(cli, tmp_path):
    cli("init", tmp_path / "a.toml")
    assert "exists already" in cli("init", tmp_path / "a.toml", status=2)
    assert "4 × 8 × 8 cells" in cli(
        "field", tmp_path / "a.toml", "-o", tmp_path / "field.h5", "--set", "field.shape=[4,8,8]"
    )
    np.testing.assert_allclose(
        ag.read_field(tmp_path / "field.h5").values[:], ag.matern_field(M87, ag.Flow(), (4, 8, 8)).values, atol=1e-5
    )
    for name, words in ("", "ring, mean disk"), ("camera.h5", "spin 0.94"), ("field.h5", "seed 0"):
        assert words in cli("info", STORED / name)
    assert "6 × 20 × 16" in cli("info", write_like_inoisy(tmp_path / "in.h5", blob()))


def test_fit_repeats_the_runs_fit(cli, tmp_path):
    stored = ag.read_result(STORED).ring_fits["2"]
    assert "circlipse" in cli("fit", STORED, "-o", tmp_path, "--diameter-hint", stored.diameters.mean())
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "diameters.csv", delimiter=",", skiprows=1)[:, 1], stored.diameters, atol=1e-4
    )
    assert (tmp_path / "ring.png").stat().st_size > 10_000
    assert "holds 0 baselines" in cli("fit", STORED, "--window", 10, 20, status=2)


def test_export_csv(cli, tmp_path):
    cli("export", STORED, "--format", "csv", "-o", tmp_path)
    with (tmp_path / "visibilities.csv").open() as file:
        amplitudes = [float(row["mean_amplitude"]) for row in csv.DictReader(file)]
    assert amplitudes == ag.read_result(STORED)["visibility/incoherent_mean"].ravel().tolist()
    assert "exists already" in cli("export", STORED, "--format", "csv", "-o", tmp_path, status=2)


@coarse_on_purpose
def test_export_renders_again_and_notices_changed_inputs(cli, config, tmp_path, no_figures):
    source = write_like_inoisy(tmp_path / "in.h5", blob())
    cli(
        "run",
        config,
        "-o",
        tmp_path / "out",
        "--set=source.kind=inoisy",
        f"--set=source.path={source}",
        "--set=visibility=false",
    )
    for kind, made in ("fits", "frames/frame00002.fits"), ("gif", "movie.gif"), ("aart", "Images_a_0.94_i_17.h5"):
        cli("export", tmp_path / "out", "--format", kind, "-o", tmp_path / kind, "--set", "video.pixels=32")
        assert (tmp_path / kind / made).stat().st_size > 500
    write_like_inoisy(source, blob(seed=1))
    assert "have changed" in cli("export", tmp_path / "out", "--format", "fits", "-o", tmp_path / "again", status=2)


def test_plot(cli, config, tmp_path):
    with small_on_purpose():
        cli("plot", config, "-o", tmp_path / "lensing", "--set", "camera.spacing=[0.2]")
    assert len(list((tmp_path / "lensing").glob("*.png"))) == 5
    cli("plot", STORED, "-o", tmp_path, "--figure", "ring", "--format", "pdf")
    assert (tmp_path / "ring.pdf").read_bytes().startswith(b"%PDF")
    assert "stored result" in cli("plot", config, "-o", tmp_path, "--figure", "image", status=2)


def test_the_doctor_reports_every_backend_and_fails_on_a_difference(cli, compiled, monkeypatch):
    monkeypatch.setattr(timings, "MAX_BASELINE", 10)  # a GPU is also timed, on a problem that need not be large here
    monkeypatch.setattr(timings, "FIELD_SHAPE", (4, 16, 16))
    printed = cli("doctor", "--verify")
    assert f"{compiled:<8}works" in printed and printed.count(" ok\n") >= 10
    monkeypatch.setattr("aartgpu._cli.doctor.difference", lambda *_: np.nan)
    assert "WRONG" in cli("doctor", "--verify", status=1)


class Ring(ag.Model):
    parameters = {"R": ag.Parameter((3, 7), unit="M")}  # noqa: RUF012

    def build(self, values):
        return ag.View(0.5, 160), lambda r, phi, t: np.exp(-((r - values["R"]) ** 2) / 3), ag.Flow()


def test_info_describes_a_fit_of_a_users_model_by_its_own_parameters(tmp_path):
    view, source, flow = Ring().build({"R": 4.5})
    image = ag.Camera.for_baselines(view, 10, layers=1, source=source).render(source, flow)
    data = ag.observe(image, ag.coverage("eht2017", ag.Schedule(8, 7200)), ag.Sky())
    settings = {"priors.R": [4, 5], "fit": {"starts": 1, "layers": 1, "posterior": False}}
    found = ag.infer(data, tmp_path / "fit", settings, model=Ring(), progress=False, figures=False)
    rows = dict(inference_rows(ag.read_inference(tmp_path / "fit")))
    assert rows["R"].endswith("  M") and "orbit" not in rows
    with_second_mode = replace(found.best, modes=[*found.best.modes[:1], {"R": 4.25, "chi_square": 99}])
    assert dict(inference_rows(replace(found, best=with_second_mode)))["mode 2"] == "χ² = 99.0, with R 4.25"
