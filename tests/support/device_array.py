"""Arrays that refuse what CuPy's refuse, and more, and that count every crossing between host and device."""

import threading
import weakref
from collections import Counter

import numpy as np

traffic = Counter()  # "uploads", "downloads" and "synchronisations"


class OutOfMemoryError(MemoryError):
    pass


class Machine:
    devices, capacity, used = 2, 4 << 30, 0
    current = threading.local()

    @classmethod
    def device(cls):
        return getattr(cls.current, "id", 0)

    @classmethod
    def release(cls, size):
        cls.used -= size


class Device:
    def __init__(self, device=None):
        self.id = Machine.device() if device is None else device

    def __enter__(self):
        assert 0 <= self.id < Machine.devices
        self._before, Machine.current.id = Machine.device(), self.id

    def __exit__(self, *_):
        Machine.current.id = self._before


def unwrap(value):
    """The host memory behind an operand, which must be a scalar or an array of the current device."""
    if isinstance(value, ndarray):
        if value.device.id != Machine.device():
            raise ValueError(f"the array is on device {value.device.id}, but device {Machine.device()} is current")
        return value._data
    if isinstance(value, tuple):
        return tuple(map(unwrap, value))
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def allocated(data):
    """`data` must be fresh memory."""
    data = np.asarray(data)
    if Machine.used + data.nbytes > Machine.capacity:
        raise OutOfMemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
    Machine.used += data.nbytes
    weakref.finalize(data, Machine.release, data.nbytes)
    return ndarray(data, Machine.device())


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data, device):
        self._data, self.device = data, Device(device)

    shape, size, ndim, dtype, flags = (
        property(lambda self, name=name: getattr(self._data, name))
        for name in ("shape", "size", "ndim", "dtype", "flags")
    )

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __len__(self):
        return len(self._data)

    def _derived(self, data):
        is_view = isinstance(data, np.ndarray) and data.base is not None and np.may_share_memory(data, self._data)
        return ndarray(data, self.device.id) if is_view or np.size(data) == 0 else allocated(np.array(data))

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, ndarray) for part in parts):
            traffic["synchronisations"] += any(isinstance(part, ndarray) and part.dtype == bool for part in parts)
            unwrap(self)
        return self._derived(self._data[unwrap(index)])

    def __setitem__(self, index, value):
        unwrap(self)[unwrap(index)] = unwrap(value)

    def get(self):
        traffic["downloads"] += 1
        return self._data.copy()

    def _scalar(self, kind):
        if self.ndim:
            raise TypeError("only 0-dimensional arrays can be converted to Python scalars")
        return kind(self.get())

    def __bool__(self):
        return self._scalar(bool)

    def __float__(self):
        return self._scalar(float)

    def __int__(self):
        return self._scalar(int)

    def ravel(self):
        return self._derived(self._data.ravel())

    def reshape(self, *shape):
        return self._derived(self._data.reshape(*shape))

    def transpose(self, *axes):
        return self._derived(self._data.transpose(*axes))

    def astype(self, dtype, order="K"):
        return allocated(unwrap(self).astype(dtype, order=order))

    def fill(self, value):
        unwrap(self).fill(unwrap(value))

    def sum(self, axis=None, dtype=None):
        return allocated(unwrap(self).sum(axis=axis, dtype=dtype))


def _elementwise(name):
    def method(self, *operands):
        with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
            result = getattr(unwrap(self), name)(*unwrap(operands))
        return self if name in _IN_PLACE else allocated(result)

    return method


_IN_PLACE = "__iadd__", "__isub__", "__imul__"
for _name in (
    *_IN_PLACE,
    "min",
    "max",
    "any",
    "all",
    *(f"__{name}__" for name in ["add", "mul", "rmul", "truediv", "ge", "and", "or", "invert", "abs"]),
):
    setattr(ndarray, _name, _elementwise(_name))
