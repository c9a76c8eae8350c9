"""An emulated GPU, on which the real CuPy and the PTX of the real NVRTC run. README.md says how it works."""

from .installation import has_real_driver, install, why_unavailable
from .workstation import Settings, workstation

__all__ = ["Settings", "has_real_driver", "install", "why_unavailable", "workstation"]
