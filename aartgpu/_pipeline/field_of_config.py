"""The command `aartgpu field`, which builds the Matérn field of a configuration as a file of its own."""

import hashlib
from collections.abc import Collection
from pathlib import Path

from .._config.load import canonical_json, resolve, settings_to_resume_by
from .._core import validation
from .._core.errors import InputError
from .._core.schema import OPTIONAL, Config
from .._io.fields import write_emissivity
from .._matern.disk import FluctuatingDisk
from .field import STAGED_NAME, build_on_disk, field_work, release_temporary, stored_settings
from .job import Job


def _job_of_a_disk(config: Config, backend: str) -> Job:
    """Give the job of the first Matérn source alone, or of the default one, without the tables of a run."""
    disks = [table for table in config["source"] if table["kind"] == "matern"]
    disk = disks[0] if disks else {"kind": "matern"}
    tables = {
        "view": config["view"],
        "flow": config["flow"],
        "field": config["field"],
        "source": {**disk, "scale": 1},
        "camera": {"layers": 1, "max_baseline": 1},
    }
    return Job(resolve({**dict.fromkeys(OPTIONAL, False), **tables}), backend)


def _write_for_aart(job: Job, path: Path, overwrite: bool, inputs: Collection[Path], progress: bool) -> None:
    """Build the bare field beside the file, and then write it with its emissivity."""
    config = job.setup.config
    tables = {"field": config["field"], "flow": config["flow"], "source": config["source"][0]}
    settings = settings_to_resume_by(tables, job.setup.input_files())
    settings["view.spin"] = config["view"]["spin"]
    settings["fingerprint"] = hashlib.sha256(canonical_json(settings).encode()).hexdigest()
    work = field_work(path, overwrite, inputs)
    bare_field = field_work(path.with_name(f"{path.name}.field-{job.field_key}"), overwrite, temporary=True)
    with work.locked():
        if work.begin(settings, {}, lambda: stored_settings(work)):
            disk = validation.instance("the source", job.source(bare_field, progress), FluctuatingDisk)
            write_emissivity(disk, job.setup.view, work.path / STAGED_NAME, overwrite=True, built_with=settings)
            work.publish({path.name: work.path / STAGED_NAME})
        release_temporary(bare_field.title, keep=False)


def write_field_of(
    config: Config, path: Path, for_aart: bool, backend: str, overwrite: bool, inputs: Collection[Path], progress: bool
) -> None:
    """Do what `aartgpu field` does. With `for_aart`, the file also holds the emissivity, as inoisy's do."""
    if config["field"]["path"] is not None and not for_aart:
        raise InputError(f"field.path is {config['field']['path']}, so there is no field to build")
    job = _job_of_a_disk(config, backend)
    inputs = [*inputs, *map(Path, job.setup.input_files())]
    if for_aart:
        _write_for_aart(job, path, overwrite, inputs, progress)
    else:
        assert job.problem
        build_on_disk(job.problem, field_work(path, overwrite, inputs), progress)
