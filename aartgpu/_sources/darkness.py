"""The warning that says why an image has no light, or too little for float32."""

import numpy as np

from .._core.errors import warn
from .base import DIMMEST, Source
from .structure import RenderContext


def warn_if_dark(source: Source, context: RenderContext, peak: float) -> bool:
    """Warn if an image with this `peak` intensity is dark for a cause that can be named, and tell whether it is.

    The context's times are those of the first and the last frame.
    """
    if peak >= DIMMEST:
        return False
    cause = cause_of_darkness(source, context)
    if cause:
        effect = f"peaks at only {peak:.1g}, near the limits of float32," if peak else "is wholly dark"
        warn(f"the image {effect} because {cause}")
    return cause is not None


def cause_of_darkness(source: Source, context: RenderContext) -> str | None:
    """Give the reason why a source that was seen to be dark is so, or None if sampling it shows none."""
    try:
        with np.errstate(all="ignore"):
            return source._why_dark(context)
    except (ArithmeticError, LookupError, ValueError):  # a user's function need only be defined where rays meet it
        return None
