"""The command `aartgpu render`, which writes a configuration as a film and makes no result."""

from collections.abc import Mapping
from pathlib import Path

from .._config.build_pictures import ConfiguredFilm
from .._config.load import Overrides, existing_files, read_settings, resolve
from .._config.quantities import holds_units
from .._config.sources import THERMAL
from .._config.unused import default_config_of, warn_of_unused
from .._core import validation
from .._core.files import as_path
from .._core.keys import in_table
from .._core.schema import Config
from .._core.types import BackendName, PathLike
from .._film.render import require_room
from .._sources.base import Source
from .field import field_work, release_temporary
from .job import Job

# A film is traced afresh, so the keys of a run's camera and results must not stand in its way.
_RUN_TABLES_OFF = dict.fromkeys(("visibility", "ring", "convergence", "spectrum", "observation", "video"), False)


def _camera_keys(config: Config) -> dict[str, object]:
    """Give the smallest camera that has the cones, and that scales a plasma's density as a run's would."""
    camera = config["camera"]
    keys: dict[str, object] = {"fov": 30, "layers": 1, "max_baseline": 1, "cones": camera["cones"]}
    source = config["source"][0]
    if source["kind"] == THERMAL and source["flux"] is not None:
        layers = len(camera["spacing"]) if isinstance(camera["spacing"], list) else camera["layers"]
        keys |= {"fov": camera["fov"], "layers": layers, "tracer": camera["tracer"]}
    return keys


def render(
    config: PathLike | Mapping[str, object],
    path: PathLike,
    *,
    overrides: Overrides = (),
    backend: BackendName = "auto",
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> list[Path]:
    """Do what `aartgpu render` does: write the table "video" of `config` as a `Film`, and return the files.

    `path` ends in .mp4, .gif or .png. The other arguments are those of `run`.
    """
    path = as_path(path).absolute()
    progress = validation.flag("progress", progress)
    resume = validation.flag("resume", resume)
    overwrite = validation.flag("overwrite", overwrite)
    settings = read_settings(config, overrides)
    given = resolve({**settings, "video": settings.get("video") or True})
    keys = given["video"]
    assert keys
    fovs_by_precedence = (keys["fov"], given["image"]["fov"], given["camera"]["fov"])
    keys = {**keys, "fov": next(fov for fov in fovs_by_precedence if fov is not None)}
    job = Job(resolve({**settings, **_RUN_TABLES_OFF, "camera": _camera_keys(given), "image": {}}), backend)
    with in_table("video"):
        filming = ConfiguredFilm(job.setup, keys)
    baseline = default_config_of(config)
    if holds_units(settings):  # they were converted by the black hole's mass and distance, which were thus used
        baseline["view"]["theta_g"] = given["view"]["theta_g"]
        baseline["sky"].update({"mass": given["sky"]["mass"], "distance": given["sky"]["distance"]})
    warn_of_unused("film", given, baseline, path.suffix.lower())
    require_room(job.backend, filming.pixels, filming.layers, job.setup.cones)
    # It lies outside the film's work directory, so that a film which starts again in other colours still has it.
    field_path = path.with_name(f"{path.name}.field-{job.field_key}.h5")
    field = field_work(field_path, overwrite, temporary=True)

    def make_source() -> Source:
        return job.source(field if job.builds_field_in(field) else None, progress)

    files = filming.write(make_source, job.backend.request, path, resume, overwrite, progress, existing_files(config))
    release_temporary(field_path, keep=job.keeps_field)
    return files
