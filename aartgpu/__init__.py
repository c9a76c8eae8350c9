"""Images, slow-light movies and visibilities of black hole photon rings.

The names in `__all__`, here and in `aartgpu.plot`, are the whole public interface. __init__.pyi lists them.
"""

import lazy_loader

# Each name loads at its first use, so that `import aartgpu` and `aartgpu --help` are instant.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("plot", "__version__")]
