"""The arguments of the command line, and how it ends. Nothing heavy is imported until a verb needs it."""

import argparse
import atexit
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from .._core.errors import Error
from .._core.signals import stoppable
from .._version import __version__

_CONFIG = "a TOML file, AART's params.py, or a preset: demo, m87, spectrum, bhex, orbit, zoom"
_STORED = "a result folder or its result.h5"

_OPTIONS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "set": (
        ("--set",),
        {"action": "append", "default": [], "metavar": "KEY=VALUE", "help": "override a key, such as view.spin=0.5"},
    ),
    "backend": (("--backend",), {"default": "auto", "metavar": "NAME", "help": "auto, cuda, cuda:N, native or numpy"}),
    "resume": (("--resume",), {"action": "store_true", "help": "keep the work that is saved or finished, and go on"}),
    "overwrite": (("--overwrite",), {"action": "store_true", "help": "replace what is there"}),
    "quiet": (("-q", "--quiet"), {"action": "store_true", "help": "show no progress bar"}),
}


def _verb(
    verbs: "argparse._SubParsersAction[argparse.ArgumentParser]",
    name: str,
    summary: str,
    *options: str,
    given: str = "",
    output: str = "",
) -> argparse.ArgumentParser:
    parser = verbs.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    if given:
        parser.add_argument("input", help=given)
    if output:
        parser.add_argument("-o", "--output", required=True, metavar="FILE" if "file" in output else "DIR", help=output)
    for option in options:
        parser.add_argument(*_OPTIONS[option][0], **_OPTIONS[option][1])
    return parser


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="start this many Dask workers on this machine")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="aartgpu", description="Movies and visibilities of black hole photon rings.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"aartgpu {__version__}")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    computing = "set", "backend", "quiet"
    resumable = *computing, "resume", "overwrite"

    runs = {
        "run": "render a movie, its visibilities and its ring fit",
        "observe": "run it as an array would see it, into UVFITS, in place of radial cuts",
    }
    for name, summary in runs.items():
        run = _verb(verbs, name, summary, *resumable, given=_CONFIG, output="the result folder")
        run.add_argument("--convergence", action="store_true", help="also report the change on finer and wider grids")
        run.add_argument("--no-figures", action="store_true", help="draw none; `aartgpu plot` can draw them later")
        _add_cluster(run)
    run.add_argument("--like", metavar="FILE", help="a real observation, whose times, baselines and errors are taken")

    summary = "fit a black hole to observations: the best model, and its posterior"
    infer = _verb(verbs, "infer", summary, *resumable, output="the result folder")
    infer.add_argument("data", nargs="+", help="UVFITS files or the EHT's tables, or the preset: simulated")
    infer.add_argument("--config", metavar="FILE", help="a TOML file with the tables [data], [priors] and [fit]")
    infer.add_argument("--no-figures", action="store_true", help="draw none")

    output = "the file: .mp4, .gif, or .png for numbered frames"
    _verb(verbs, "render", "render a film for showing, up to 8K", *resumable, given=_CONFIG, output=output)

    summary = "run a grid or list of cases; it always resumes"
    given = "a TOML file with [survey]"
    _add_cluster(_verb(verbs, "survey", summary, *resumable, given=given, output="the survey's folder"))

    summary = "build a Matérn field on disk; it always resumes"
    field = _verb(verbs, "field", summary, *resumable, given=_CONFIG, output="the HDF5 file")
    field.add_argument(
        "--format", choices=["aartgpu", "inoisy"], default="aartgpu", help="inoisy adds the emissivity that AART reads"
    )

    fit = _verb(verbs, "fit", "fit the ring in a stored result", "overwrite", given=_STORED)
    fit.add_argument("--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="in Gλ; by default the run's")
    fit.add_argument("--frames", type=int, metavar="N", help="average only the first N")
    fit.add_argument("--method", choices=["least_squares", "mcmc"], default="least_squares", help="for the errors")
    fit.add_argument("--diameter-hint", type=float, metavar="UAS", help="decides between aliases")
    fit.add_argument(
        "--max-diameter", type=float, metavar="UAS", help="the largest ring that the sampling must rule out"
    )
    fit.add_argument("-o", "--output", metavar="DIR", help="write diameters.csv and ring.png here")

    either = f"{_STORED}, or {_CONFIG}"
    plot = _verb(
        verbs,
        "plot",
        "draw the figures of a result, or the lensing figures",
        "set",
        "backend",
        "overwrite",
        given=either,
        output="the folder to draw in",
    )
    plot.add_argument("--figure", action="append", metavar="NAME", help="only this one; may be repeated")
    plot.add_argument("--format", choices=["png", "pdf", "svg"], default="png")

    export = _verb(
        verbs,
        "export",
        "write other programs' formats",
        *computing,
        "overwrite",
        given=either,
        output="the folder to write in",
    )
    export.add_argument("--format", choices=["fits", "csv", "aart", "mp4", "gif"], required=True)

    _verb(verbs, "info", "describe a result, fit, observation, field, camera or inoisy file", given="the file")
    init = _verb(verbs, "init", "write a commented configuration", "overwrite")
    init.add_argument("output", nargs="?", default="aartgpu.toml", help="by default aartgpu.toml")

    doctor = _verb(verbs, "doctor", "say which backends work, and how to mend the others")
    doctor.add_argument(
        "--compile", action="store_true", help="compile every kernel for five GPU architectures; needs no GPU"
    )
    doctor.add_argument(
        "--verify", action="store_true", help="compare every stage with numpy, and time a GPU beside the CPU"
    )
    return parser


def _loaded(module: str) -> ModuleType:
    if "numpy" in sys.modules:  # called from a script, whose process is not ours to tune
        return importlib.import_module(module, __package__)
    # We have threads of our own, beside which BLAS's would only spin after each small product.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # what imports make lives to the end, so collections need never look at it
    try:
        return importlib.import_module(module, __package__)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


@contextmanager
def _announcing_compilations() -> Iterator[None]:
    """Show the log's notice of a compilation. A CPU's takes only seconds, so only a terminal is told of that."""
    logger = logging.getLogger("aartgpu._backend.notice")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("aartgpu: %(message)s"))
    handler.addFilter(lambda record: bool(sys.stderr) and (record.args == ("GPU",) or sys.stderr.isatty()))
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 1 where a check or a case failed, 2 for an error, 130 for an interruption."""
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments, shown = build_parser().parse_args(argv), set[str]()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"aartgpu: warning: {message}", file=sys.stderr)

    try:
        with stoppable(), warnings.catch_warnings(), _announcing_compilations():
            warnings.showwarning = show
            module = {"doctor": ".doctor", "info": ".info"}.get(arguments.verb, ".commands")
            status = getattr(_loaded(module), arguments.verb)(arguments)
            sys.stdout.flush()
            return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Error, OSError, MemoryError) as error:
        print(f"aartgpu: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = {
            **dict.fromkeys(("run", "observe", "render", "infer"), ": add --resume to go on"),
            "field": ": run it again to go on",
            "survey": ": run it again to go on",
        }
        print(f"\naartgpu: interrupted{advice.get(arguments.verb, '')}", file=sys.stderr)
        return 130
