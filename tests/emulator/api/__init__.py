"""The C functions through which CuPy reaches CUDA: the driver's (cu...), the runtime's (cuda...) and the libraries'.

Their rules are those of NVIDIA's manuals for the two interfaces. None was measured on a GPU.
"""

import re

from . import cublas, cufft, devices, launches, memory, streams, wheel_kernels
from .entry_points import IMPLEMENTED

__all__ = ["DRIVER_FUNCTIONS", "cublas", "cufft", "devices", "launches", "memory", "streams", "wheel_kernels"]

DRIVER_FUNCTIONS = [name for name in IMPLEMENTED if re.match("cu[A-Z]", name)]
