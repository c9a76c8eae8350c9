"""Keep Python's signal handlers from running inside a call of the emulator.

CUDA's functions are C, so a handler never runs within one. Ours are Python callbacks, in which the exception of a
handler, such as KeyboardInterrupt, would be lost and would leave the call half done.
"""

import _thread
import signal
import traceback
from functools import partial

from .api import entry_points

_set_handler = signal.signal
_get_handler = signal.getsignal


class _Deferring:
    """A handler that hands its signal to the emulator's call, if it has interrupted one."""

    def __init__(self, handler):
        self.handler = handler

    def __call__(self, number, frame):
        if frame and any(entry_points.is_entry(each) for each, _ in traceback.walk_stack(frame)):
            entry_points.after_call.append(partial(_thread.interrupt_main, number))
        else:
            self.handler(number, frame)


def _unwrapped(handler):
    return handler.handler if isinstance(handler, _Deferring) else handler


def _set_deferring_handler(number, handler):
    return _unwrapped(_set_handler(number, _Deferring(handler) if callable(handler) else handler))


def defer_during_calls():
    """Wrap the handlers that are set now, and all that are set later. Only the main thread can do this."""
    signal.signal = _set_deferring_handler
    signal.getsignal = lambda number: _unwrapped(_get_handler(number))
    for number in signal.valid_signals():
        if callable(handler := _get_handler(number)):
            signal.signal(number, handler)
