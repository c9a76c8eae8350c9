"""Ctrl-C and SIGTERM, which Python loses or mangles when it handles them inside a callback of h5py or a finaliser."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType

_SIGNALS = signal.SIGINT, signal.SIGTERM  # the second is what batch schedulers send first
_Handler = Callable[[int, FrameType | None], object]
_waiting: list[Callable[[], object]] = []
_stop_requested = threading.Event()
_deferring = threading.Event()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def check_signals() -> None:
    """Act now on a signal that was held back or lost. Long loops call this where it is safe to stop."""
    if (_waiting or _stop_requested.is_set()) and _on_main_thread():
        handlers = _waiting.copy()
        _waiting.clear()
        for handler in handlers:
            handler()
        if _stop_requested.is_set():
            raise KeyboardInterrupt


@contextmanager
def _handled_by(handlers: dict[signal.Signals, _Handler]) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def defer_signals() -> Iterator[None]:
    """Run a signal's handler only at a call of `check_signals` inside this, or at its end."""
    if _deferring.is_set() or not _on_main_thread():
        yield
        return

    def wait(handler: _Handler, number: int, _: FrameType | None) -> None:
        _waiting.append(partial(handler, number, None))

    handlers: dict[signal.Signals, _Handler] = {}
    for number in _SIGNALS:
        handler = signal.getsignal(number)
        if callable(handler):
            handlers[number] = partial(wait, handler)
    try:
        with _handled_by(handlers):
            _deferring.set()
            yield
    finally:
        _deferring.clear()
        check_signals()


@contextmanager
def stoppable() -> Iterator[None]:
    """End a command at either signal with a KeyboardInterrupt, whatever becomes of the first one raised."""

    def stop(*_: object) -> None:
        _stop_requested.set()
        raise KeyboardInterrupt

    def unraisable(lost: "sys.UnraisableHookArgs") -> None:
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            report(lost)

    heeded = [number for number in _SIGNALS if _on_main_thread() and signal.getsignal(number) != signal.SIG_IGN]
    report = sys.unraisablehook
    sys.unraisablehook = unraisable
    try:
        with _handled_by(dict.fromkeys(heeded, stop)):
            yield
    finally:
        sys.unraisablehook = report
        stopped = _stop_requested.is_set()
        _stop_requested.clear()
        if stopped:
            raise KeyboardInterrupt
