"""Log that kernels are being compiled. The command line shows it, since the wait would otherwise look like a hang."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

_SAME_WAIT = 10  # seconds, within which one compilation follows on from the last
_logger = logging.getLogger(__name__)
_last_compiled = -math.inf


@contextmanager
def compiling(processor: Literal["CPU", "GPU"]) -> Iterator[None]:
    """Log a compilation, unless it continues a run of them."""
    global _last_compiled
    if time.monotonic() - _last_compiled > _SAME_WAIT:
        _logger.info("compiling kernels for this %s; later runs will find them cached", processor)
    _last_compiled = time.monotonic()
    try:
        yield
    finally:
        _last_compiled = time.monotonic()
