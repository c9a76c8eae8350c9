"""AART's params.py, read by parsing. Nothing in it is executed."""

import ast
import math
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _checks
from .._errors import FileError, warn
from .._io.text import read_text

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
    "log": math.log,
    "exp": math.exp,
    "abs": abs,
    "int": math.trunc,
    "float": float,
}

_DIRECT = {
    "spin_case": "view.spin", "i_case": "view.inclination", "sub_kep": "flow.xi", "betar": "flow.beta_r",
    "betaphi": "flow.beta_phi", "fudge": "render.zeta", "gfactor": "render.redshift_power",
    "maxbaseline": "visibility.max_baseline", "radonangles": "visibility.angles",
}  # fmt: skip
_PROFILE = {"mup": "mu", "sigmap": "width", "gammap": "gamma"}
_USED = {
    *_DIRECT, *_PROFILE, "psi", "dBH", "limits", "dx0", "dx1", "dx2", "bvapp", "i_fname", "disk", "i_frame", "i_tM",
    "f_tM", "snapshots", "imag_cut", "r_cutoff", "radonfile",
}  # fmt: skip
_NOT_HONOURED = {
    "D_obs": "the observer is exactly at infinity",
    "p_image": "every layer covers the whole field of view",
    "path": "results go to the folder after -o",
    "nthreads": "set AARTGPU_THREADS",
    "npointsS": "band membership is tested on each ray",
    **dict.fromkeys(("radhs", "velhs", "rwidth"), 'use a source of kind "hot_spot"'),
    **dict.fromkeys(("cr", "cphi"), "set polarization.field"),
}
_THETA_G_TIMES_DISTANCE = 6.2e9 * 1.988435e30 * 6.67e-11 / 2.99792458e8**2 * 648e9 / math.pi  # with AART's constants


class _NotPlain(Exception):
    pass


def _value(node: ast.expr, known: dict[str, Any]) -> Any:
    """Of numbers, strings, lists and arithmetic on earlier names."""

    def number(item: ast.expr) -> float:
        value = _value(item, known)
        if not isinstance(value, int | float):
            raise _NotPlain
        return float(value)

    match node:
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.Name(id=name) if name in known:
            return known[name]
        case ast.Name(id="pi") | ast.Attribute(attr="pi"):
            return math.pi
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [number(item) for item in items]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](number(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](number(left), number(right))
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=arguments, keywords=[]):
            if name in _FUNCTIONS and len(arguments) == 1:
                return _FUNCTIONS[name](number(arguments[0]))
            if name == "array" and len(arguments) == 1:
                return _value(arguments[0], known)
            if name == "arange" and len(arguments) == 3:
                start, stop, step = map(number, arguments)
                if (count := math.ceil((stop - start) / step)) <= 10_000:
                    return [start + step * k for k in range(count)]
    raise _NotPlain


def _assignments(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The plain values, and the names that nothing else in the file is made from."""
    try:
        statements = ast.parse(read_text(path)).body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise FileError(f"{path} is not valid Python: {error}") from None
    known: dict[str, Any] = {}
    for statement in statements:
        assigned = {
            node.id for node in ast.walk(statement) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        try:
            if not (
                isinstance(statement, ast.Assign) and all(isinstance(target, ast.Name) for target in statement.targets)
            ):
                raise _NotPlain
            known.update(dict.fromkeys(assigned, _value(statement.value, known)))
        except (_NotPlain, ArithmeticError, ValueError, RecursionError):
            if needed := sorted(assigned & _USED):
                raise FileError(
                    f"{path}, line {statement.lineno}: {needed[0]} cannot be known without running the file. "
                    "Give it a number, or arithmetic on earlier names"
                ) from None
            for name in assigned:
                known.pop(name, None)
    mentioned = {
        node.id
        for line in statements
        for node in ast.walk(line)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)
    }
    return known, [name for name in known if name not in mentioned or name in _NOT_HONOURED]


def _source_and_movie(path: Path, given: dict[str, Any], skipped: dict[str, str]) -> dict[str, Any]:
    data = path.parent / str(given.get("i_fname", ""))
    if not data.is_file():
        if "i_fname" in given:
            skipped["i_fname"] = f"there is no {data}, so the source is the radial profile"
        source = {new: given[old] for old, new in _PROFILE.items() if old in given}
        return {"source": {**source, "cutoff": given.get("r_cutoff", 15.0) if given.get("imag_cut") else False}}
    skipped.update(dict.fromkeys(given.keys() & _PROFILE.keys(), "the source is i_fname"))
    if given.get("imag_cut"):
        skipped["imag_cut"] = "a gridded source is not tapered"
    frames = _checks.integer("snapshots", given.get("snapshots", 1), 1)
    first, offset, last = (_checks.real(name, given.get(name, 0)) for name in ("i_tM", "i_frame", "f_tM"))
    span = (last - first - offset) * frames / (frames - 1) if frames > 1 else 1.0
    light = {"dynamical": "slow", "stationary": "fast"}[
        _checks.choice("disk", given.get("disk", "dynamical"), ("dynamical", "stationary"))
    ]
    skipped["the zero of time"] = "AART shifts it by an amount that depends on its grid"
    return {
        "source": {"kind": "inoisy", "path": str(data.absolute())},
        "movie": {"frames": frames, "start": first + offset, "duration": span},
        "render": {"light": light},
    }


def read_params(path: Path) -> dict[str, Any]:
    """The same settings as a configuration. Whatever is not honoured is named in one warning."""
    given, unused = _assignments(path)
    for name in "spin_case", "i_case":
        if name not in given:
            raise FileError(f"{path} does not set {name}, so it is not an AART params.py")
    skipped = {
        name: _NOT_HONOURED.get(name, "not a setting that aartgpu knows") for name in unused if name not in _USED
    }
    settings = _source_and_movie(path, given, skipped)
    for old, new in _DIRECT.items():
        table, key = new.split(".")
        if old in given:
            settings.setdefault(table, {})[key] = (
                [given[old]] if old == "radonangles" and not isinstance(given[old], list) else given[old]
            )
    psi, distance = (
        _checks.positive("psi", given.get("psi", 1.07473555940836)),
        _checks.positive("dBH", given.get("dBH", 5.214795112e23)),
    )
    settings["view"]["theta_g"] = psi * _THETA_G_TIMES_DISTANCE / distance
    settings.setdefault("visibility", {})["radon"] = bool(given.get("radonfile"))
    spacing = [given.get(f"dx{n}", 0.02) for n in range(3)]
    approximate = {"spacing": spacing[:1], "tracer": "beloborodov"} if given.get("bvapp") else {"spacing": spacing}
    settings["camera"] = {"fov": 2 * _checks.positive("limits", given.get("limits", 25)), **approximate}
    if skipped:
        warn(f"not honoured in {path}: " + "; ".join(f"{name} ({why})" for name, why in skipped.items()), UserWarning)
    return settings
