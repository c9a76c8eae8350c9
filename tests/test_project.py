"""The shape of the package, and the code in its documents."""

import ast
import graphlib
import re
import runpy
import shlex
import tomllib
from importlib.util import resolve_name

import matplotlib.pyplot as plt
import pytest
from support.helpers import ROOT, code_blocks

import aartgpu as ag
from aartgpu._cli.main import build_parser
from aartgpu._config.aart_params import NAMES as AART_NAMES
from aartgpu._config.fit_settings import TABLES as FIT_TABLES, load_fit_settings
from aartgpu._config.load import overridden, parse_override, resolve
from aartgpu._core.keys import SOURCES
from aartgpu._core.schema import TABLES
from aartgpu._inference.priors import Priors
from aartgpu._io.results import DATASETS
from aartgpu._pipeline.survey import expand_cases

PACKAGES = [
    "_core",
    "_backend",
    "_geodesics",
    "_fluid",
    "_sources",
    "_transfer",
    "_matern",
    "_imaging",
    "_vlbi",
    "_ring",
    "_inference",
    "_io",
    "_film",
    "plot",
    "_config",
    "_pipeline",
    "_cli",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports_of(path):
    """List the modules of the package that a module imports, at its top or within its functions."""
    package = f"aartgpu.{path.parent.name}"
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package).rstrip(".")
            for alias in node.names:
                folder = ROOT / source.replace(".", "/")
                is_module = (folder / f"{alias.name}.py").exists() or (folder / alias.name).is_dir()
                yield f"{source}.{alias.name}" if is_module else source


def test_a_package_imports_only_from_those_before_it_and_only_the_backend_knows_cupy():
    for rank, package in enumerate(PACKAGES):
        for path in (ROOT / "aartgpu" / package).glob("*.py"):
            assert package == "_backend" or not re.search(r"import.*cupy", path.read_text(encoding="utf-8")), path
            assert [name for name in imports_of(path) if name.split(".")[1] in PACKAGES[rank + 1 :]] == [], path


def test_no_modules_import_each_other_in_a_cycle():
    paths = (ROOT / "aartgpu").glob("*/*.py")
    graph = {f"aartgpu.{path.parent.name}.{path.stem}": set(imports_of(path)) for path in paths}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 100


def test_the_manual_lists_every_package_in_that_order():
    table = re.findall(r"^\| `(?:aartgpu/)?(\w+)` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    assert table[: len(PACKAGES)] == PACKAGES
    assert {path.parent.name for path in (ROOT / "aartgpu").glob("*/__init__.py")} == set(PACKAGES)


def test_the_files_that_the_manual_names_exist():
    named = {name for page in PAGES for name in re.findall(r"`(_\w+/\w+\.py)`", page.read_text("utf-8"))}
    assert len(named) > 10 and [name for name in named if not (ROOT / "aartgpu" / name).exists()] == []


def test_every_public_name_key_and_dataset_is_documented():
    def page(name):
        return (ROOT / "docs" / name).read_text(encoding="utf-8")

    for module in ag, ag.plot:
        for name in module.__all__:
            assert getattr(module, name).__doc__ and re.search(rf"`(plot\.)?{name}\b", page("python.md")), name
    for keys in (*TABLES.values(), *SOURCES.values()):
        assert [name for name in keys if f"`{name}`" not in page("configuration.md")] == []
    for table, keys in FIT_TABLES.items():
        assert [name for name in keys if f"`{table}.{name}`" not in page("inference.md")] == []
    assert [name for name in DATASETS if name not in page("formats.md")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_a_page_works(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    for text in code_blocks(page, "toml"):
        settings = tomllib.loads(text)
        if "priors" in settings:
            assert Priors(load_fit_settings(settings, (), False)["priors"])
        else:
            assert expand_cases(settings) if "survey" in settings else resolve(settings)
    for line in re.findall(r"(?:^|/)aartgpu (.*)", "".join(code_blocks(page, "sh")), re.MULTILINE):
        arguments = build_parser().parse_args(shlex.split(line, comments=True))
        ours = [text for text in getattr(arguments, "set", []) if text.partition("=")[0] not in AART_NAMES]
        if line.startswith("infer"):
            assert Priors(load_fit_settings(None, list(map(parse_override, ours)), False)["priors"])
        else:
            resolve(overridden({"source": {"kind": "matern"}}, map(parse_override, ours)))
    (script := tmp_path / "page.py").write_text("\n".join(code_blocks(page, "python")), encoding="utf-8")
    runpy.run_path(str(script))
    plt.close("all")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_runs_small_and_writes_its_pictures(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script.name, "--small"])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert max(path.stat().st_size for path in tmp_path.glob("*.png")) > 20_000
