"""Find the values that a Python file, such as AART's params.py, gives to its names, without executing it.

The file's syntax tree is evaluated with a fixed list of harmless operators and functions, and with limits on size and
work. A name that depends on anything else is recorded as unknown.
"""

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

_LONGEST = 10_000  # of a list or a text
_MOST_STEPS = 1_000_000  # of the whole reading
# Importing from these is taken to change no setting.
_HARMLESS_MODULES = re.compile(r"(aart|aart_func|numpy|math|scipy|os|pathlib|matplotlib)(\.|$)")


class Assigned(NamedTuple):
    """The last value that the file gives to a name."""

    value: Any  # None where it cannot be known
    line: int
    made_from: frozenset[str]  # the names that went into it, at any remove


class _NotPlain(Exception):
    """An expression or a statement cannot be evaluated without running the file."""


_UNREADABLE = _NotPlain, ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError


class _Array(list[Any]):
    """A list on which arithmetic works by element, as on NumPy's arrays."""


def _arange(*arguments: float) -> _Array:
    """Do as `np.arange` does, but stop just past the longest list that is allowed."""
    if len(arguments) == 1:
        arguments = (0, *arguments)
    start, stop, step = (*arguments, 1)[:3]
    count = min(math.ceil((stop - start) / step), _LONGEST + 1)
    return _Array(start + step * k for k in range(count))


def _linspace(start: float, stop: float, num: int = 50, endpoint: bool = True) -> _Array:
    intervals = max(num - 1 if endpoint else num, 1)
    return _Array(start + (stop - start) * k / intervals for k in _arange(num))


def _power(base: float, exponent: float) -> float:
    """Raise to a power in floating point, so that no integer grows without bound. An exact integer stays one."""
    result = math.pow(base, exponent)
    is_exact_integer = isinstance(base + exponent, int) and exponent >= 0 and abs(result) < 2**53
    return int(result) if is_exact_integer else result


def _round(value: float, digits: int | None = None) -> float:
    """Round as Python does, but to at most 99 digits either way, since a huge count is slow."""
    if digits:
        digits = max(min(digits, 99), -99)
    return round(value, digits)


def _remainder(left: Any, right: Any) -> Any:
    """Apply %, which for a text is formatting."""
    if isinstance(left, str):
        _check_format("".join(re.findall(r"%[^a-zA-Z%]*", left)))
    return left % right


def _multiply(left: Any, right: Any) -> Any:
    """Apply *, but refuse to repeat a text or a list more than 1000 times."""
    repeats = any(isinstance(side, str | list | tuple) for side in (left, right))
    has_small_count = any(isinstance(side, int) and side <= 1000 for side in (left, right))
    if repeats and not has_small_count:
        raise _NotPlain
    return left * right


def _check_format(specification: str) -> None:
    """Refuse a format whose width has four digits or is left open, since it could fill the memory."""
    if re.search(r"\d{4}|\*", specification):
        raise _NotPlain


def _format_text(text: str, *values: Any, **named: Any) -> str:
    """Do as `str.format` does, but only with plain fields, since others can reach into attributes."""
    for field in re.findall(r"\{([^}]*)\}", text):
        _check_format(field)
        if not re.fullmatch(r"\w*(![rs])?(:[^{]*)?", field):
            raise _NotPlain
    return text.format(*values, **named)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: _multiply,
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
    "round": _round,
    "power": _power,
    "range": lambda *arguments: list(_arange(*map(operator.index, arguments))),
    "arange": _arange,
    "linspace": _linspace,
    "array": _Array,
    "asarray": _Array,
    "Path": Path,
}
_METHODS: dict[tuple[type, str], Callable[..., Any]] = {
    (str, "format"): _format_text,
    (_Array, "tolist"): list,
    (Path, "joinpath"): Path.joinpath,
    (Path, "expanduser"): Path.expanduser,
}
_MODULE_PREFIX = re.compile(r"(np|numpy|math|os|pathlib|misc|parameters|aart|aart_func)\.")


class _AssignmentReader:
    """An evaluator of a file's statements, which collects its `names` and the `unread_lines` that may set others."""

    def __init__(self, path: Path, given: Mapping[str, Any], fallbacks: Mapping[str, Any]) -> None:
        self.names: dict[str, Assigned] = {}
        self.unread_lines: list[str] = []
        self._path = path.absolute()
        self._given = given
        self._fallbacks = fallbacks
        self._dependencies: set[str] = set()  # the names that have gone into the current statement
        self._loop_variables: dict[str, Any] = {}
        self._steps = 0
        folder = self._path.parent  # AART runs in the folder of its params.py

        def absolute(name: Any) -> str:
            return os.path.normpath(folder / name)

        self._functions: dict[str, Callable[..., Any]] = {
            **_FUNCTIONS,
            "getcwd": lambda: str(folder),
            "path.abspath": absolute,
            "path.realpath": absolute,
        }
        self._methods: dict[tuple[type, str], Callable[..., Any]] = {
            **_METHODS,
            (Path, "resolve"): lambda own: Path(absolute(own)),
            (Path, "absolute"): lambda own: Path(absolute(own)),
        }

    def _look_up(self, name: str) -> Any:
        """Give the value of a name, and record that the current statement depends on it."""
        if name in self._loop_variables:
            return self._loop_variables[name]
        if name not in self.names:
            return {"pi": math.pi, "__file__": str(self._path), "__name__": "params"}[name]
        self._dependencies |= {name, *self.names[name].made_from}
        if self.names[name].value is None:
            raise _NotPlain
        return self.names[name].value

    def _call(self, node: ast.Call) -> Any:
        """Call one of the known functions or methods."""
        arguments = [self.value(argument) for argument in node.args]
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        written = ast.unparse(node.func)
        if written.partition(".")[0] not in self.names:  # the file has not given that name a meaning of its own
            name = _MODULE_PREFIX.sub("", written)
            if name in _ELEMENTWISE and not named:
                return _by_element(_ELEMENTWISE[name], *arguments)
            if name in self._functions:
                return self._functions[name](*arguments, **named)
        if isinstance(node.func, ast.Attribute):
            owner = self.value(node.func.value)
            kind = Path if isinstance(owner, Path) else type(owner)
            return self._methods[kind, node.func.attr](owner, *arguments, **named)
        raise _NotPlain

    def _comprehension(self, item: ast.expr, name: str, over: ast.expr, tests: list[ast.expr]) -> list[Any]:
        """Evaluate `[item for name in over if tests]`."""
        outer_variables = dict(self._loop_variables)
        values = []
        try:
            for element in self.value(over):
                self._loop_variables[name] = element
                if all(map(self.value, tests)):
                    values.append(self.value(item))
        finally:
            self._loop_variables = outer_variables
        return values

    def _short_circuit(self, is_or: bool, operands: list[ast.expr]) -> Any:
        """Evaluate a chain of `or`, or of `and`, only as far as Python would."""
        for operand in operands[:-1]:
            value = self.value(operand)
            if bool(value) == is_or:
                return value
        return self.value(operands[-1])

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.Name(id=name):
                return self._look_up(name)
            case ast.Attribute(value=ast.Name(id="np" | "numpy" | "math"), attr="pi"):
                return math.pi
            case ast.Attribute(value=owner, attr="parent"):
                return Path.parent.fget(self.value(owner))  # type: ignore[attr-defined]
            case ast.List(elts=items):
                return [self.value(item) for item in items]
            case ast.Tuple(elts=items):
                return tuple(self.value(item) for item in items)
            case ast.Dict(keys=keys, values=items):
                pairs = zip(keys, items, strict=True)  # the key of `**item` is None
                return {None if key is None else self.value(key): self.value(item) for key, item in pairs}
            case ast.Subscript(value=owner, slice=index):
                return self.value(owner)[self.value(index)]
            case ast.UnaryOp(op=op, operand=operand):
                return _by_element(_OPERATORS[type(op)], self.value(operand))
            case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
                return _by_element(_OPERATORS[type(op)], self.value(left), self.value(right))
            case ast.BoolOp(op=op, values=operands):
                return self._short_circuit(isinstance(op, ast.Or), operands)
            case ast.IfExp(test=test, body=yes, orelse=no):
                return self.value(yes if self.value(test) else no)
            case ast.JoinedStr(values=parts):
                return "".join(self.value(part) for part in parts)
            case ast.FormattedValue(value=inner, conversion=-1, format_spec=specification):
                formatted = self.value(inner)
                format_text = self.value(specification) if specification else ""
                _check_format(format_text)
                return format(formatted, format_text)
            case ast.ListComp(elt=item, generators=[ast.comprehension(target=ast.Name(id=name), iter=over, ifs=tests)]):
                return self._comprehension(item, name, over, tests)
            case ast.Call():
                return self._call(node)
        raise _NotPlain

    def value(self, node: ast.expr) -> Any:
        """Evaluate an expression, within the limits on size and work."""
        if self._steps > _MOST_STEPS:
            raise _NotPlain
        value = self._evaluate(node)
        size = _size(value)
        self._steps += 1 + size // 100
        if size > _LONGEST or (isinstance(value, int) and abs(value) > 1e300):
            raise _NotPlain
        return value

    def _set(self, name: str, value: Any, line: int) -> None:
        """Record a name's value, which is None if it is unknown, unless the caller gives one in its place."""
        if name in self._given or (value is None and name in self._fallbacks):
            self.names[name] = Assigned({**self._fallbacks, **self._given}[name], line, frozenset())
        else:
            self.names[name] = Assigned(value, line, frozenset(self._dependencies))

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._set(target.id, value, target.lineno)
        elif isinstance(target, ast.Tuple | ast.List):
            for part, item in zip(target.elts, value, strict=True):
                self._assign(part, item)
        else:
            raise _NotPlain

    def _aliases_changed_by(self, node: ast.AST) -> set[str]:
        """Give all the names of a list or a dictionary that a method call or a store into it may change."""
        if isinstance(node, ast.Call):
            node = node.func
        elif not _is_stored_part(node):
            return set()
        if not (isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.value, ast.Name)):
            return set()
        container = self.names.get(node.value.id)
        if container is None or not isinstance(container.value, list | dict):
            return set()
        return {name for name, other in self.names.items() if other.value is container.value}

    def _mark_unknown(self, statement: ast.stmt) -> None:
        """Record as unknown whatever a statement that cannot be evaluated might set or change."""
        changed = set(_bound_names(statement))
        for node in ast.walk(statement):
            changed |= self._aliases_changed_by(node)
            if isinstance(node, ast.Name) and node.id in ("exec", "globals", "locals", "vars", "setattr"):
                self.unread_lines.append(f"line {node.lineno} (it may change any setting, and was not run)")
        for name in sorted(changed):
            self._set(name, None, statement.lineno)

    def _import_from(self, statement: ast.ImportFrom) -> None:
        """Record as unknown the names that are imported from a module which may hold settings."""
        module = statement.module or ""
        for alias in statement.names:
            if _HARMLESS_MODULES.match(module) and not alias.asname:
                continue
            if alias.name == "*":
                self.unread_lines.append(f"line {statement.lineno} (settings from {module} are not read)")
            else:
                self._set(alias.asname or alias.name, None, statement.lineno)

    def read(self, statements: Iterable[ast.stmt], conditions: frozenset[str] = frozenset()) -> None:
        """Evaluate statements in turn. `conditions` are the names in the tests of the `if`s that enclose them."""
        for statement in statements:
            self._dependencies = set(conditions)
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
                        self.read(yes if self.value(test) else no, frozenset(self._dependencies))
                    case ast.Import():
                        pass
                    case ast.ImportFrom():
                        self._import_from(statement)
                    case _:
                        raise _NotPlain
            except _UNREADABLE:
                self._mark_unknown(statement)


def _size(value: Any) -> int:
    """Count the items and the characters in a value, at every depth."""
    if isinstance(value, dict):
        return len(value) + sum(map(_size, value.values()))
    if isinstance(value, list | tuple):
        return len(value) + sum(map(_size, value))
    return len(str(value)) if isinstance(value, str | Path) else 0


def _by_element(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function, element by element if any value is an `_Array`."""
    lengths = {len(value) for value in values if isinstance(value, _Array)}
    if not lengths:
        return function(*values)
    columns = (value if isinstance(value, list) else [value] * min(lengths) for value in values)
    return _Array(function(*row) for row in zip(*columns, strict=True))


def _is_stored_part(node: ast.AST) -> bool:
    """Tell whether this is an attribute or an item that is assigned to or deleted."""
    return isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load)


def _bound_names(node: ast.AST) -> Iterable[str]:
    """Give the names that a statement may bind at the top level of the file."""
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        yield node.name
        for inner in ast.walk(node):
            if isinstance(inner, ast.Global):
                yield from inner.names
    elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    elif not isinstance(node, ast.comprehension):
        for child in ast.iter_child_nodes(node):
            yield from _bound_names(child)


def read_assignments(
    path: Path, given: Mapping[str, Any], fallbacks: Mapping[str, Any]
) -> tuple[dict[str, Assigned], list[str]]:
    """Give every name that the file sets, and the lines that may set others.

    `given` values replace the file's, and `fallbacks` replace those that cannot be known. Later lines follow them.
    """
    try:
        statements = ast.parse(read_text(path), path.name).body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FileError(f"{path} is not valid Python: {error}") from None
    reader = _AssignmentReader(path, given, fallbacks)
    reader.read(statements)
    only_given = {name: Assigned(value, 0, frozenset()) for name, value in given.items()}
    return only_given | reader.names, reader.unread_lines
