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
from typing import Any, TypeAlias

from .._core.errors import Error
from .._core.signals import stoppable
from .._version import __version__

_Verbs: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_CONFIG_HELP = "a TOML file, AART's params.py, or a preset: demo, m87, spectrum, bhex, orbit, zoom"
_RESULT_HELP = "a result folder or its result.h5"

# The options that several verbs share: their flags, and their other arguments to `add_argument`.
_SHARED_OPTIONS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "set": (
        ("--set",),
        {"action": "append", "default": [], "metavar": "KEY=VALUE", "help": "override a key, such as view.spin=0.5"},
    ),
    "backend": (("--backend",), {"default": "auto", "metavar": "NAME", "help": "auto, cuda, cuda:N, native or numpy"}),
    "resume": (("--resume",), {"action": "store_true", "help": "keep the work that is saved or finished, and go on"}),
    "overwrite": (("--overwrite",), {"action": "store_true", "help": "replace what is there"}),
    "quiet": (("-q", "--quiet"), {"action": "store_true", "help": "show no progress bar"}),
}
_RESUMABLE_OPTIONS = "set", "backend", "quiet", "resume", "overwrite"

# A verb is the function of its name in `commands`, unless it is listed here.
_MODULE_OF_VERB = {"doctor": ".doctor", "info": ".info"}
_ADVICE_AFTER_INTERRUPTION = {
    "run": ": add --resume to go on",
    "observe": ": add --resume to go on",
    "render": ": add --resume to go on",
    "infer": ": add --resume to go on",
    "field": ": run it again to go on",
    "survey": ": run it again to go on",
}


def _add_verb(
    verbs: _Verbs, name: str, summary: str, *options: str, input_help: str = "", output_help: str = ""
) -> argparse.ArgumentParser:
    """Add a verb with some of the shared options. It takes an input and an output if they have a help text."""
    parser = verbs.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    if input_help:
        parser.add_argument("input", help=input_help)
    if output_help:
        metavar = "FILE" if "file" in output_help else "DIR"
        parser.add_argument("-o", "--output", required=True, metavar=metavar, help=output_help)
    for option in options:
        flags, settings = _SHARED_OPTIONS[option]
        parser.add_argument(*flags, **settings)
    return parser


def _add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="start this many Dask workers on this machine")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")


def _add_run_verb(verbs: _Verbs, name: str, summary: str) -> argparse.ArgumentParser:
    """Add `run`, or `observe`, which has all its options."""
    run = _add_verb(verbs, name, summary, *_RESUMABLE_OPTIONS, input_help=_CONFIG_HELP, output_help="the result folder")
    run.add_argument("--convergence", action="store_true", help="also report the change on finer and wider grids")
    run.add_argument("--no-figures", action="store_true", help="draw none; `aartgpu plot` can draw them later")
    _add_cluster_options(run)
    return run


def _add_computing_verbs(verbs: _Verbs) -> None:
    """Add the verbs that compute something new, and that can resume."""
    _add_run_verb(verbs, "run", "render a movie, its visibilities and its ring fit")

    observe = _add_run_verb(verbs, "observe", "run it as an array would see it, into UVFITS, in place of radial cuts")
    observe.add_argument(
        "--like", metavar="FILE", help="a real observation, whose times, baselines and errors are taken"
    )

    summary = "fit a black hole to observations: the best model, and its posterior"
    infer = _add_verb(verbs, "infer", summary, *_RESUMABLE_OPTIONS, output_help="the result folder")
    infer.add_argument("data", nargs="+", help="UVFITS files or the EHT's tables, or the preset: simulated")
    infer.add_argument("--config", metavar="FILE", help="a TOML file with the tables [data], [priors] and [fit]")
    infer.add_argument("--no-figures", action="store_true", help="draw none")

    summary = "render a film for showing, up to 8K"
    output_help = "the file: .mp4, .gif, or .png for numbered frames"
    _add_verb(verbs, "render", summary, *_RESUMABLE_OPTIONS, input_help=_CONFIG_HELP, output_help=output_help)

    summary = "run a grid or list of cases; it always resumes"
    input_help = "a TOML file with [survey]"
    survey = _add_verb(
        verbs, "survey", summary, *_RESUMABLE_OPTIONS, input_help=input_help, output_help="the survey's folder"
    )
    _add_cluster_options(survey)

    summary = "build a Matérn field on disk; it always resumes"
    field = _add_verb(
        verbs, "field", summary, *_RESUMABLE_OPTIONS, input_help=_CONFIG_HELP, output_help="the HDF5 file"
    )
    field.add_argument(
        "--format", choices=["aartgpu", "inoisy"], default="aartgpu", help="inoisy adds the emissivity that AART reads"
    )


def _add_result_verbs(verbs: _Verbs) -> None:
    """Add the verbs that take a stored result."""
    fit = _add_verb(verbs, "fit", "fit the ring in a stored result", "overwrite", input_help=_RESULT_HELP)
    fit.add_argument("--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="in Gλ; by default the run's")
    fit.add_argument("--frames", type=int, metavar="N", help="average only the first N")
    fit.add_argument("--method", choices=["least_squares", "mcmc"], default="least_squares", help="for the errors")
    fit.add_argument("--diameter-hint", type=float, metavar="UAS", help="decides between aliases")
    fit.add_argument(
        "--max-diameter", type=float, metavar="UAS", help="the largest ring that the sampling must rule out"
    )
    fit.add_argument("-o", "--output", metavar="DIR", help="write diameters.csv and ring.png here")

    input_help = f"{_RESULT_HELP}, or {_CONFIG_HELP}"
    summary = "draw the figures of a result, or the lensing figures"
    options = ["set", "backend", "overwrite"]
    plot = _add_verb(verbs, "plot", summary, *options, input_help=input_help, output_help="the folder to draw in")
    plot.add_argument("--figure", action="append", metavar="NAME", help="only this one; may be repeated")
    plot.add_argument("--format", choices=["png", "pdf", "svg"], default="png")

    summary = "write other programs' formats"
    options = ["set", "backend", "quiet", "overwrite"]
    export = _add_verb(verbs, "export", summary, *options, input_help=input_help, output_help="the folder to write in")
    export.add_argument("--format", choices=["fits", "csv", "aart", "mp4", "gif"], required=True)


def _add_helping_verbs(verbs: _Verbs) -> None:
    """Add the verbs that describe a file, start a configuration and check the installation."""
    _add_verb(verbs, "info", "describe a result, fit, observation, field, camera or inoisy file", input_help="the file")

    init = _add_verb(verbs, "init", "write a commented configuration", "overwrite")
    init.add_argument("output", nargs="?", default="aartgpu.toml", help="by default aartgpu.toml")

    doctor = _add_verb(verbs, "doctor", "say which backends work, and how to mend the others")
    doctor.add_argument(
        "--compile", action="store_true", help="compile every kernel for five GPU architectures; needs no GPU"
    )
    doctor.add_argument(
        "--verify", action="store_true", help="compare every stage with numpy, and time a GPU beside the CPU"
    )


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of every verb's arguments."""
    parser = argparse.ArgumentParser(
        prog="aartgpu", description="Movies and visibilities of black hole photon rings.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"aartgpu {__version__}")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    _add_computing_verbs(verbs)
    _add_result_verbs(verbs)
    _add_helping_verbs(verbs)
    return parser


def _loaded(module: str) -> ModuleType:
    """Import a verb's module. In a process of our own, first tune BLAS and the garbage collector for it."""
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


def _should_announce(record: logging.LogRecord) -> bool:
    """Tell whether to show the notice of a compilation. A CPU's takes only seconds, so only a terminal is told."""
    if not sys.stderr:
        return False
    return record.args == ("GPU",) or sys.stderr.isatty()


@contextmanager
def _announcing_compilations() -> Iterator[None]:
    """Show the log's notices of compilations on the standard error."""
    logger = logging.getLogger("aartgpu._backend.notice")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("aartgpu: %(message)s"))
    handler.addFilter(_should_announce)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _printing_warnings() -> Iterator[None]:
    """Print each different warning once, without the line of code that Python would show."""
    printed: set[str] = set()

    def print_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in printed:
            printed.add(str(message))
            print(f"aartgpu: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = print_once
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 for success, 1 where a check or a case failed, 2 for an error, 130 for an interruption, and 141 if the
    reader of the output has gone.
    """
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # not every terminal has Greek letters
    arguments = build_parser().parse_args(argv)
    try:
        with stoppable(), _printing_warnings(), _announcing_compilations():
            module = _loaded(_MODULE_OF_VERB.get(arguments.verb, ".commands"))
            status = getattr(module, arguments.verb)(arguments)
            sys.stdout.flush()
            return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush would fail too
        return 141
    except (Error, OSError, MemoryError) as error:
        print(f"aartgpu: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"\naartgpu: interrupted{_ADVICE_AFTER_INTERRUPTION.get(arguments.verb, '')}", file=sys.stderr)
        return 130
