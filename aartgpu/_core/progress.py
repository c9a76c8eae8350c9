"""Progress bars."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(label: str, total: int | None, shown: bool, done: int = 0) -> "tqdm":
    """Make a bar on standard error. In a log file it is redrawn only now and then."""
    from tqdm import tqdm

    interval = 0.1 if sys.stderr.isatty() else 30
    return tqdm(desc=label, total=total, initial=done, disable=not shown, mininterval=interval, maxinterval=60, unit="")
