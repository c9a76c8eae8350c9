"""Physical constants, and the version of our file formats.

The values are those of CODATA 2018 and of the IAU's resolutions of 2015. Astropy's are not used, because they move on
to later adjustments, and results would then change with its version.
"""

import math

FORMAT_VERSION = 3  # of every file that we write. See docs/formats.md

# In SI units.
LIGHT_SPEED = 299792458.0
SUN_LENGTH = 1476.6250380501249  # GM/c² of the Sun
PARSEC = 3.085677581491367e16
EARTH_RADIUS = 6378137.0  # at the equator, of WGS 84
EARTH_GM = 3.986004418e14  # of WGS 84

# In Gaussian units, as the formulas of synchrotron light are written.
LIGHT_SPEED_CGS = 100 * LIGHT_SPEED
PLANCK_CGS = 6.62607015e-27
BOLTZMANN_CGS = 1.380649e-16
ELECTRON_MASS_CGS = 9.1093837015e-28
ELECTRON_CHARGE_CGS = 4.803204712570263e-10
JANSKY_CGS = 1e-23

RADIANS_PER_MICROARCSECOND = math.pi / 648e9
MJD_ZERO = 2400000.5  # the Julian date at which the modified one is 0
