"""Check users' arguments, with messages that give the value and what is allowed.

Each check takes the argument's name and value, and returns the value as a plain Python or NumPy object. A check of
numbers converts Astropy's quantities to the argument's `unit`, and refuses those that do not convert.
"""

import difflib
import importlib
import math
from collections.abc import Iterable
from types import ModuleType
from typing import TypeGuard, TypeVar

import numpy as np

from .errors import InputError
from .units import GIGA_WAVELENGTHS, PURE_NUMBER, Unit, bare

T = TypeVar("T")
Word = TypeVar("Word", bound=str)


def _allowed(low: float, high: float) -> str:
    """Put a range into words, to follow a noun."""
    if low > -math.inf and high < math.inf:
        return f" from {low:g} to {high:g}"
    if low > -math.inf:
        return f" of at least {low:g}"
    return f" of at most {high:g}" if high < math.inf else ""


def _plain(value: object) -> object:
    """Turn one of NumPy's scalars into Python's."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def _is_finite_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def real(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, unit: Unit = PURE_NUMBER
) -> float:
    value = _plain(bare(name, value, unit))
    if not (_is_finite_number(value) and low <= value <= high):
        raise InputError(f"{name} must be a finite number{_allowed(low, high)}, not {value!r}")
    return float(value)


def positive(name: str, value: object, high: float = math.inf, *, unit: Unit = PURE_NUMBER) -> float:
    value = _plain(bare(name, value, unit))
    if not (_is_finite_number(value) and 0 < value <= high):
        raise InputError(f"{name} must be a positive number{_allowed(-math.inf, high)}, not {value!r}")
    return float(value)


def integer(name: str, value: object, low: float = 0, high: float = math.inf) -> int:
    value = _plain(bare(name, value))
    if not (_is_finite_number(value) and value == int(value) and low <= value <= high):
        raise InputError(f"{name} must be a whole number{_allowed(low, high)}, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Suggest the known word that is nearest to a wrong one, or list them all if none is near."""
    known = list(known)
    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"


def choice(name: str, value: object, known: Iterable[Word]) -> Word:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {value!r}: {suggestion(str(value), known)}")
    return next(word for word in known if word == value)


def instance(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__} ({str(value)[:60]})")
    return value


def reals(name: str, values: object, *, finite: bool = True, unit: Unit = PURE_NUMBER) -> np.ndarray:
    """Check a float64 array of any shape."""
    values = bare(name, values, unit)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "iuf":
        kind = "text" if array.dtype.kind in "US" else array.dtype
        raise InputError(f"{name} must hold real numbers, not {str(values)[:60]} ({kind})")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds {array[~np.isfinite(array)].flat[0]}")
    return array.astype(np.float64, copy=False)


def vector(name: str, values: object, length: int | None = None, *, unit: Unit = PURE_NUMBER) -> np.ndarray:
    """Check a one-dimensional float64 array. A single number counts as one element."""
    array = np.atleast_1d(reals(name, values, unit=unit))
    if array.ndim != 1 or length not in (None, len(array)):
        wanted = "a list of numbers" if length is None else f"a list of {length} numbers"
        raise InputError(f"{name} must be {wanted}, not {str(values)[:60]} (shape {array.shape})")
    return array


def window(values: object, unit: Unit = GIGA_WAVELENGTHS) -> tuple[float, float]:
    """Check the two ends of a range of baselines."""
    low, high = vector("window", values, 2, unit=unit).tolist()
    if not 0 <= low < high:
        raise InputError(f"window must be two rising baselines in Gλ, not {values}")
    return low, high


def broadcast_shape(**arrays: np.ndarray) -> tuple[int, ...]:
    """Give the shape to which the named arrays broadcast."""
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"the shapes of {shapes} do not match") from None


def returned(name: str, values: object, shape: tuple[int, ...], unit: Unit = PURE_NUMBER) -> np.ndarray:
    """Check what a user's function gave, which must be finite numbers that broadcast to `shape`."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} returned masked values: say what they stand for, as with `.filled(0)`")
    is_mask = getattr(values, "dtype", None) == np.bool_
    array = reals(f"the result of {name}", np.asarray(values, np.float64) if is_mask else values, unit=unit)
    try:
        return np.ascontiguousarray(np.broadcast_to(array, shape)).reshape(shape)
    except ValueError:
        raise InputError(f"{name} returned shape {array.shape} for arguments of shape {shape}") from None


def store(target: object, **values: object) -> None:
    """Put checked values back into a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(target, name, value)


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import a library of one of the package's extras, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        advice = f'pip install ".[{extra}]" in the aartgpu folder'
        raise InputError(f"{purpose} needs {name} ({error}): {advice}") from None
