"""The table [visibility], checked."""

import math

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.resources import require_memory
from .._core.schema import VisibilityKeys
from .._imaging.nufft import FINEST_TOLERANCE
from .._io.tables import read_baselines
from .._vlbi.sky import Sky


class RadialCuts:
    def __init__(self, table: VisibilityKeys, sky: Sky) -> None:
        angles, low = table["angles"], validation.real("min_baseline", table["min_baseline"], 0)
        count = None if isinstance(angles, list) else validation.integer("angles", angles, 1, 100_000)
        self.angles = validation.vector("angles", angles) if count is None else 180 * np.arange(count) / count
        high, step = (
            validation.real("max_baseline", table["max_baseline"], low),
            validation.positive("step", table["step"]),
        )
        if not self.angles.size:
            raise InputError("angles must not be an empty list")
        points = min((high - low) / step, 1e18) + 1
        require_memory(
            400 * points * self.angles.size, f"{self.angles.size} cuts of {points:.3g} baselines", "take a longer step"
        )
        self.baselines = low + step * np.arange(math.floor(points + 1e-9))
        self.tolerance = validation.real("tolerance", table["tolerance"], FINEST_TOLERANCE, 1)
        self.by_layer, self.radon = (validation.flag(name, table[name]) for name in ("by_layer", "radon"))
        self.noise, self.seed = validation.real("noise", table["noise"], 0), validation.integer("seed", table["seed"])
        self.table = None if table["table"] is None else read_baselines(table["table"], sky)
        self.longest = max(high, 0.0 if self.table is None else np.hypot(*self.table.T[:2]).max())
