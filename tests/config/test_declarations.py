"""One declaration of each key serves the loader, `aartgpu init` and the manual.

Run this file as a script to print the manual's tables as the declarations now give them.
"""

import json
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import astropy.units as u
import pytest

import aartgpu as ag
from aartgpu._config.fit_settings import TABLES as FIT_TABLES, load_fit_settings
from aartgpu._config.load import parse_override, read_settings, resolve
from aartgpu._config.template import manual_table
from aartgpu._core.keys import FLOWS, SOURCES, KindRegistry
from aartgpu._core.schema import TABLES

MANUAL = Path(__file__).parents[2] / "docs" / "configuration.md"


def declared_tables():
    """Give the Markdown table of each heading that the manual must have."""
    tables = {f"### [{name}]": keys for name, keys in (TABLES | FIT_TABLES).items()}
    tables |= {f'#### `kind = "{kind}"`': keys for kind, keys in SOURCES.items()}
    tables |= {f'#### `flow.kind = "{kind}"`': keys for kind, keys in FLOWS.items() if kind != FLOWS.default}
    return {heading: manual_table(keys) for heading, keys in tables.items()}


def test_the_manuals_tables_are_those_of_the_declarations():
    without_links = re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", MANUAL.read_text(encoding="utf-8"))
    found = {}
    for section in re.split(r"\n(?=##+ )", without_links):
        heading, *lines = section.splitlines()
        rows = [line for line in lines if line.startswith("|")]
        if rows and rows[0].startswith("| key |"):
            found[heading] = "\n".join(rows)
    assert found == declared_tables(), "`python tests/config/test_declarations.py` prints the tables"


# All that a new built-in source and a new built-in flow need, as one more module of the package.
NEW_MODULE = """
    from dataclasses import dataclass

    import numpy as np

    from .._core.keys import FLOWS, SOURCES, Key, Unused
    from .._core.units import LENGTH_IN_M
    from .._fluid.flows import BaseFlow, Flow
    from .base import Source

    RING_KEYS = {
        "radius": Key(5.0, "of the ring, in M", unit=LENGTH_IN_M),
        "sigma": Key(1.5, "its width, in M", unit=LENGTH_IN_M),
        "arms": Key(0, "number of bright arcs"),
        "contrast": Key(0.5, "of the arcs"),
    }


    def unused_in_ring(table):
        if not table["arms"]:
            yield Unused("contrast", "the ring has no arms")


    @SOURCES.declare("gaussian_ring", RING_KEYS, unused=unused_in_ring)
    @dataclass(frozen=True)
    class GaussianRing(Source):
        radius: float
        sigma: float
        arms: int
        contrast: float
        is_stationary = True

        def evaluate(self, r, phi, t):
            ring = np.exp(-(((r - self.radius) / self.sigma) ** 2) / 2)
            return ring * (1 + self.contrast * np.sin(self.arms * phi))


    @FLOWS.declare("slowed", {"share": Key(0.9, "of the Keplerian angular momentum")})
    @dataclass(frozen=True)
    class SlowedFlow(BaseFlow):
        share: float

        def four_velocity(self, view, r, cone=90.0):
            return Flow(xi=self.share).four_velocity(view, r, cone)
"""

# It runs in a process of its own, so that the other tests never see the new kinds.
USE_OF_THE_NEW_KINDS = """
    import json

    import astropy.units as u
    import numpy as np

    import aartgpu as ag
    import aartgpu._sources

    aartgpu._sources.__path__.append("new")
    settings = {
        "camera": {"fov": 24, "spacing": [0.2]},
        "image.pixels": 24,
        "visibility": False,
        "source": {"kind": "gaussian_ring", "radius": 4 * 3.889 * u.uas, "contrast": 0.3},
        "flow.xi": 0.5,
    }
    overrides = {"flow.kind": "slowed", "flow.share": 0.8}
    result = ag.run(settings, "out", overrides=overrides, backend="numpy", progress=False, figures=False)

    from aartgpu._config.template import template

    camera = ag.Camera(result.view, 24, [0.2], "numpy")
    image = camera.render(lambda r, phi, t: np.exp(-(((r - 4) / 1.5) ** 2) / 2), ag.Flow(xi=0.8))
    fluxes = [float(result["light_curve/I"].sum()), float(image.flux)]
    print(json.dumps({"config": result.config, "fluxes": fluxes, "template": template()}))
"""


def test_one_new_file_declares_a_source_and_a_flow_that_a_configuration_can_run(tmp_path):
    (tmp_path / "new").mkdir()
    (tmp_path / "new" / "gaussian_ring.py").write_text(textwrap.dedent(NEW_MODULE))
    command = [sys.executable, "-X", "utf8", "-c", textwrap.dedent(USE_OF_THE_NEW_KINDS)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)

    assert found["config"]["flow"] == {"kind": "slowed", "share": 0.8}
    ring = {"kind": "gaussian_ring", "radius": 4, "sigma": 1.5, "arms": 0, "contrast": 0.3, "scale": 1}
    assert found["config"]["source"] == [pytest.approx(ring)]
    of_the_run, of_the_objects = found["fluxes"]
    assert of_the_run == pytest.approx(of_the_objects, rel=1e-6)
    assert "source.contrast has no effect, because the ring has no arms" in done.stderr
    assert '# kind = "gaussian_ring"\n# radius = 5.0' in found["template"]
    assert '# [flow]\n# kind = "slowed"\n# share = 0.9' in found["template"]


def test_the_standard_flow_is_stored_without_its_kind_and_an_unknown_kind_is_refused():
    assert resolve(read_settings({"flow.kind": "standard"})) == resolve({})
    assert "kind" not in resolve({})["flow"]
    with pytest.raises(ag.InputError, match=r"flow\.kind cannot be 'standart': did you mean 'standard'"):
        resolve(read_settings({"flow.kind": "standart"}))


def test_kinds_are_listed_in_one_order_however_they_are_imported_and_no_name_is_taken_twice():
    registry = KindRegistry("first", stores_default=True, shared_keys={})
    registry.declare("b", {})(dict)
    registry.declare("a", {})(dict)
    registry.declare("first", {}, position=0)(dict)
    assert list(registry) == ["first", "a", "b"]
    with pytest.raises(ValueError, match="'a' is declared twice"):
        registry.declare("a", {})(dict)


def test_a_fit_converts_quantities():
    assert load_fit_settings({"data.average": 2 * u.min}, (), simulated=False)["data"]["average"] == 120


def test_the_priors_of_a_fit_pass_any_names_through(tmp_path):
    (tmp_path / "fit.toml").write_text("[PRIORS]\nT_e = [1, 2]\nR = 3\nr = 4\nkind = {MEAN = 1, sigma = 2}")
    settings = load_fit_settings(tmp_path / "fit.toml", [parse_override("Priors.B_0=5")], simulated=False)
    assert settings["priors"] == {"T_e": [1, 2], "R": 3, "r": 4, "kind": {"mean": 1, "sigma": 2}, "B_0": 5}


def test_a_prior_names_a_parameter_of_the_model_in_any_letter_case():
    priors = load_fit_settings({"priors": {"RISE": 3, "Field-Tilt": 9}}, {"priors.Rise": 4}, simulated=True)["priors"]
    assert priors == load_fit_settings(None, (), simulated=True)["priors"] | {"rise": 4, "field_tilt": 9}
    priors = load_fit_settings({"priors": {"t_E": 1, "R": 2}}, (), False, ["T_e", "r", "R"])["priors"]
    assert priors == {"T_e": 1, "R": 2}
    with pytest.raises(ag.InputError, match="given twice"):
        load_fit_settings({"priors": {"spin": 0.1, "SPIN": 0.2}}, (), simulated=False)


if __name__ == "__main__":
    for heading, table in declared_tables().items():
        print(f"{heading}\n\n{table}\n")
