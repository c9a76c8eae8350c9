"""Unpickle what holds a backend, without failing where the backend cannot run.

A worker of a `multiprocessing.Pool` dies if its task cannot be unpickled, and the pool then waits for ever. So the
error is kept until the object is used, inside the task, from where it reaches the caller.
"""

from collections.abc import Callable
from typing import NoReturn, TypeVar, cast

from .._core.errors import BackendError, Error, ResourceError

T = TypeVar("T")


class _Unusable:
    """What stands for an object that could not be rebuilt. Any use of it raises the reason."""

    def __init__(self, reason: Error) -> None:
        self._reason = reason

    def __reduce__(self) -> tuple[object, ...]:
        """Let a worker send it back, which would otherwise fail outside its task too."""
        return _Unusable, (self._reason,)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise type(self._reason)(*self._reason.args)

    __getattr__ = __getitem__ = __len__ = __array__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __neg__ = __abs__ = _refuse


def rebuilt(make: Callable[..., T], *arguments: object) -> T:
    """Give `make(*arguments)`, or else something whose first use raises the reason why that failed."""
    try:
        return make(*arguments)
    except (BackendError, ResourceError) as error:
        return cast(T, _Unusable(error))


def rebuilt_by(make: Callable[..., T], *arguments: object) -> tuple[Callable[..., T], tuple[object, ...]]:
    """Give what a `__reduce__` returns, for an object that `make(*arguments)` rebuilds on its backend."""
    return rebuilt, (make, *arguments)
