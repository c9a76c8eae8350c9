"""The standard kind of [flow]. `_core/keys.py` says how to declare another beside its class."""

from .._core.errors import InputError
from .._core.keys import FLOWS
from .._core.schema import TABLES
from .._fluid.base_flow import BaseFlow
from .._fluid.flows import BoostedFlow, Flow


@FLOWS.declare(FLOWS.default, TABLES["flow"], position=0)
def _standard_flow(xi: float, beta_r: float, beta_phi: float, speed: float | None, direction: float) -> BaseFlow:
    """Make the paper's `Flow`, or a `BoostedFlow` if there is a speed."""
    orbiting = Flow(xi, beta_r, beta_phi)
    if speed is None:
        if direction != TABLES["flow"]["direction"].default:
            raise InputError("direction belongs with speed: give that too")
        return orbiting
    if orbiting != Flow():
        raise InputError("speed takes the place of xi, beta_r and beta_phi: leave those at 1, or set speed to false")
    return BoostedFlow(speed, direction)
