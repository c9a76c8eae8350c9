"""The unit cube in which samplers move."""

import numpy as np

from .priors import Priors

_VECTORS = ("speed", "direction"), ("field_tilt", "field_azimuth")


class Cube:
    """A size and its angle fill a square as a vector does, which straightens the posterior.

    The map is Shirley & Chiu's (1997, J. Graphics Tools 2, 45). It keeps areas, and so the prior.
    """

    def __init__(self, priors: Priors) -> None:
        place = {name: k for k, name in enumerate(priors.free)}
        self._pairs = [
            (place[size], place[angle])
            for size, angle in _VECTORS
            if size in place and angle in place and priors.periodic[place[angle]] and priors.span(size)[0] == 0
        ]
        self.size = len(place)
        self.periodic = priors.periodic & ~np.isin(range(self.size), [angle for _, angle in self._pairs])

    def unit(self, points: np.ndarray) -> np.ndarray:
        """As `Priors` takes them."""
        unit = points.copy()
        for size, angle in self._pairs:
            x, y = 2 * points[:, [size, angle]].T - 1
            larger = np.where(wide := abs(x) > abs(y), x, y)
            eighths = np.where(wide, y, 2 * y - x) / np.where(larger, larger, 1) + 4 * (larger < 0)
            unit[:, size], unit[:, angle] = larger**2, eighths / 8 % 1
        return unit

    def point(self, unit: np.ndarray) -> np.ndarray:
        """The inverse of that, for one."""
        point = unit.copy()
        for size, angle in self._pairs:
            half, eighths = divmod((8 * unit[angle] + 1) % 8, 4)
            edge = np.array([1, eighths - 1] if eighths < 2 else [3 - eighths, 1])
            point[[size, angle]] = (1 + (1 - 2 * half) * np.sqrt(unit[size]) * edge) / 2
        return point
