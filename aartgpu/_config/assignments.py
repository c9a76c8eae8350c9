"""The values that a Python file gives to its names, found by reading it. Nothing in it is executed."""

import ast
import math
import operator
import os.path
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .._core.errors import FileError
from .._core.text import read_text
from .._geodesics import kerr

_LONGEST, _MOST_STEPS = 10_000, 1_000_000  # of a list or a text, and of the whole reading
_HARMLESS_MODULES = re.compile(r"(aart|aart_func|numpy|math|scipy|os|pathlib|matplotlib)(\.|$)")


class Assigned(NamedTuple):
    value: Any  # None where it cannot be known
    line: int
    made_from: frozenset[str]  # the names that went into it, at any remove


class _NotPlain(Exception):
    pass


_UNREADABLE = _NotPlain, ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError


class _Array(list[Any]):
    """A list on which arithmetic works by element, as on NumPy's arrays."""


def _arange(*arguments: float) -> _Array:
    start, stop, step = (0, *arguments, 1) if len(arguments) == 1 else (*arguments, 1)[:3]
    return _Array(start + step * k for k in range(min(math.ceil((stop - start) / step), _LONGEST + 1)))


def _linspace(start: float, stop: float, num: int = 50, endpoint: bool = True) -> _Array:
    return _Array(start + (stop - start) * k / max(num - endpoint, 1) for k in _arange(num))


def _power(base: float, exponent: float) -> float:
    result = math.pow(base, exponent)
    return int(result) if isinstance(base + exponent, int) and exponent >= 0 and abs(result) < 2**53 else result


def _remainder(left: Any, right: Any) -> Any:
    if isinstance(left, str):
        _check_format("".join(re.findall(r"%[^a-zA-Z%]*", left)))
    return left % right


def _times(left: Any, right: Any) -> Any:
    if any(isinstance(side, str | list | tuple) for side in (left, right)) and not any(
        isinstance(side, int) and side <= 1000 for side in (left, right)
    ):
        raise _NotPlain
    return left * right


def _check_format(specification: str) -> str:
    """A field as wide as the memory is not a setting."""
    if re.search(r"\d{4}|\*", specification):
        raise _NotPlain
    return specification


def _formatted(text: str, *values: Any, **named: Any) -> str:
    if not all(re.fullmatch(r"\w*(![rs])?(:[^{]*)?", _check_format(part)) for part in re.findall(r"\{([^}]*)\}", text)):
        raise _NotPlain  # fields can reach into attributes
    return text.format(*values, **named)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: _times,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: _remainder,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MATH = "sqrt", "cbrt", "sin", "cos", "tan", "log", "log10", "log2", "exp", "floor", "ceil", "radians", "degrees"
_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(math, name) for name in _MATH},
    **{prefix + name: getattr(math, f"a{name}") for prefix in ("a", "arc") for name in ("sin", "cos", "tan")},
    "deg2rad": math.radians,
    "rad2deg": math.degrees,
    "abs": abs,
    "float64": float,
    "rms": lambda spin: kerr.isco(abs(spin)),  # AART's ISCO, which is prograde for either sign
    "mu_p": lambda spin: 1 - kerr.horizon_gap(spin),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{function.__name__: function for function in (int, float, str, bool, min, max, len, list, tuple, sorted)},
    **{f"path.{name}": getattr(os.path, name) for name in ("join", "dirname", "basename", "normpath", "expanduser")},
    "round": lambda value, digits=None: round(value, digits and max(min(digits, 99), -99)),
    "power": _power,
    "range": lambda *arguments: list(_arange(*map(operator.index, arguments))),
    "arange": _arange,
    "linspace": _linspace,
    "array": _Array,
    "asarray": _Array,
    "Path": Path,
}
_METHODS: dict[tuple[type, str], Callable[..., Any]] = {
    (str, "format"): _formatted,
    (_Array, "tolist"): list,
    (Path, "joinpath"): Path.joinpath,
    (Path, "expanduser"): Path.expanduser,
}
_MODULES = re.compile(r"(np|numpy|math|os|pathlib|misc|parameters|aart|aart_func)\.")


class _Reader:
    def __init__(self, path: Path, given: Mapping[str, Any], fallbacks: Mapping[str, Any]) -> None:
        self.names: dict[str, Assigned] = {}
        self.doubts: list[str] = []
        self._path, self._given, self._fallbacks = path.absolute(), given, fallbacks
        self._used, self._locals, self._steps = set[str](), dict[str, Any](), 0
        folder = self._path.parent  # AART runs in the folder of its params.py

        def absolute(name: Any) -> str:
            return os.path.normpath(folder / name)

        self._functions: dict[str, Callable[..., Any]] = {
            **_FUNCTIONS,
            "getcwd": lambda: str(folder),
            "path.abspath": absolute,
            "path.realpath": absolute,
        }
        self._methods = dict(_METHODS)
        self._methods[Path, "resolve"] = self._methods[Path, "absolute"] = lambda own: Path(absolute(own))

    def _name(self, name: str) -> Any:
        if name in self._locals:
            return self._locals[name]
        if name not in self.names:
            return {"pi": math.pi, "__file__": str(self._path), "__name__": "params"}[name]
        self._used |= {name, *self.names[name].made_from}
        if self.names[name].value is None:
            raise _NotPlain
        return self.names[name].value

    def _call(self, node: ast.Call) -> Any:
        arguments = [self.value(argument) for argument in node.args]
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        written = ast.unparse(node.func)
        if written.partition(".")[0] not in self.names:  # the file has not given that name a meaning of its own
            if (name := _MODULES.sub("", written)) in _ELEMENTWISE and not named:
                return _by_element(_ELEMENTWISE[name], *arguments)
            if name in self._functions:
                return self._functions[name](*arguments, **named)
        if isinstance(node.func, ast.Attribute):
            owner = self.value(node.func.value)
            kind = Path if isinstance(owner, Path) else type(owner)
            return self._methods[kind, node.func.attr](owner, *arguments, **named)
        raise _NotPlain

    def _comprehension(self, item: ast.expr, name: str, over: ast.expr, tests: list[ast.expr]) -> list[Any]:
        outer, values = dict(self._locals), []
        try:
            for each in self.value(over):
                self._locals[name] = each
                values += [self.value(item)] if all(map(self.value, tests)) else []
        finally:
            self._locals = outer
        return values

    def _evaluated(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.Name(id=name):
                return self._name(name)
            case ast.Attribute(value=ast.Name(id="np" | "numpy" | "math"), attr="pi"):
                return math.pi
            case ast.Attribute(value=owner, attr="parent"):
                return Path.parent.fget(self.value(owner))  # type: ignore[attr-defined]
            case ast.List(elts=items):
                return [self.value(item) for item in items]
            case ast.Tuple(elts=items):
                return tuple(self.value(item) for item in items)
            case ast.Dict(keys=keys, values=items):
                return {key and self.value(key): self.value(item) for key, item in zip(keys, items, strict=True)}
            case ast.Subscript(value=owner, slice=index):
                return self.value(owner)[self.value(index)]
            case ast.UnaryOp(op=op, operand=operand):
                return _by_element(_OPERATORS[type(op)], self.value(operand))
            case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
                return _by_element(_OPERATORS[type(op)], self.value(left), self.value(right))
            case ast.BoolOp(op=op, values=[*first, last]):
                values = (self.value(item) for item in first)
                decided = next(([value] for value in values if bool(value) == isinstance(op, ast.Or)), None)
                return decided[0] if decided else self.value(last)
            case ast.IfExp(test=test, body=yes, orelse=no):
                return self.value(yes if self.value(test) else no)
            case ast.JoinedStr(values=parts):
                return "".join(self.value(part) for part in parts)
            case ast.FormattedValue(value=inner, conversion=-1, format_spec=specification):
                return format(self.value(inner), _check_format(self.value(specification)) if specification else "")
            case ast.ListComp(elt=item, generators=[ast.comprehension(target=ast.Name(id=name), iter=over, ifs=tests)]):
                return self._comprehension(item, name, over, tests)
            case ast.Call():
                return self._call(node)
        raise _NotPlain

    def value(self, node: ast.expr) -> Any:
        if self._steps > _MOST_STEPS:
            raise _NotPlain
        value = self._evaluated(node)
        size = _size(value)
        self._steps += 1 + size // 100
        if size > _LONGEST or (isinstance(value, int) and abs(value) > 1e300):
            raise _NotPlain
        return value

    def _set(self, name: str, value: Any, line: int) -> None:
        if name in self._given or (value is None and name in self._fallbacks):
            self.names[name] = Assigned({**self._fallbacks, **self._given}[name], line, frozenset())
        else:
            self.names[name] = Assigned(value, line, frozenset(self._used))

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._set(target.id, value, target.lineno)
        elif isinstance(target, ast.Tuple | ast.List):
            for part, item in zip(target.elts, value, strict=True):
                self._assign(part, item)
        else:
            raise _NotPlain

    def _lose(self, statement: ast.stmt) -> None:
        """Whatever this statement might set or change can no longer be known."""
        changed = set(_bound_names(statement))
        for node in ast.walk(statement):
            owner = node.func if isinstance(node, ast.Call) else node if _is_stored_part(node) else None
            if isinstance(owner, ast.Attribute | ast.Subscript) and isinstance(owner.value, ast.Name):
                held = self.names.get(owner.value.id)
                if held and isinstance(held.value, list | dict):
                    changed |= {name for name, other in self.names.items() if other.value is held.value}
            if isinstance(node, ast.Name) and node.id in ("exec", "globals", "locals", "vars", "setattr"):
                self.doubts.append(f"line {node.lineno} (it may change any setting, and was not run)")
        for name in sorted(changed):
            self._set(name, None, statement.lineno)

    def _import(self, statement: ast.Import | ast.ImportFrom) -> None:
        module = statement.module or "" if isinstance(statement, ast.ImportFrom) else ""
        for alias in statement.names if isinstance(statement, ast.ImportFrom) else ():
            if _HARMLESS_MODULES.match(module) and not alias.asname:
                continue
            if alias.name == "*":
                self.doubts.append(f"line {statement.lineno} (settings from {module} are not read)")
            else:
                self._set(alias.asname or alias.name, None, statement.lineno)

    def read(self, statements: Iterable[ast.stmt], conditions: frozenset[str] = frozenset()) -> None:
        for statement in statements:
            self._used = set(conditions)
            try:
                match statement:
                    case ast.Assign(targets=targets, value=written):
                        value = self.value(written)
                        for target in targets:
                            self._assign(target, value)
                    case ast.AnnAssign(target=target, value=ast.expr() as written):
                        self._assign(target, self.value(written))
                    case ast.AugAssign(target=ast.Name(id=name) as target, op=op, value=written):
                        self._assign(target, self.value(ast.BinOp(ast.Name(name), op, written)))
                    case ast.If(test=test, body=yes, orelse=no):
                        self.read(yes if self.value(test) else no, frozenset(self._used))
                    case ast.Import() | ast.ImportFrom():
                        self._import(statement)
                    case _:
                        raise _NotPlain
            except _UNREADABLE:
                self._lose(statement)


def _size(value: Any) -> int:
    if isinstance(value, list | tuple | dict):
        return len(value) + sum(map(_size, value.values() if isinstance(value, dict) else value))
    return len(str(value)) if isinstance(value, str | Path) else 0


def _by_element(function: Callable[..., Any], *values: Any) -> Any:
    if not (lengths := {len(value) for value in values if isinstance(value, _Array)}):
        return function(*values)
    columns = (value if isinstance(value, list) else [value] * min(lengths) for value in values)
    return _Array(function(*row) for row in zip(*columns, strict=True))


def _is_stored_part(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load)


def _bound_names(node: ast.AST) -> Iterable[str]:
    """At the top level of the file."""
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        yield node.name
        yield from (name for inner in ast.walk(node) if isinstance(inner, ast.Global) for name in inner.names)
    elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    elif not isinstance(node, ast.comprehension):
        for child in ast.iter_child_nodes(node):
            yield from _bound_names(child)


def read_assignments(
    path: Path, given: Mapping[str, Any], fallbacks: Mapping[str, Any]
) -> tuple[dict[str, Assigned], list[str]]:
    """Every name that the file sets, and the lines that may set others.

    `given` values replace the file's, and `fallbacks` replace those that cannot be known. Later lines follow them.
    """
    try:
        statements = ast.parse(read_text(path), path.name).body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FileError(f"{path} is not valid Python: {error}") from None
    reader = _Reader(path, given, fallbacks)
    reader.read(statements)
    unset = {name: Assigned(value, 0, frozenset()) for name, value in given.items()}
    return unset | reader.names, reader.doubts
