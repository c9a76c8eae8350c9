"""The codes with which CUDA's functions fail."""

from enum import IntEnum


class Status(IntEnum):
    """The driver's names, without their CUDA_ERROR_. The runtime has the same numbers."""

    SUCCESS = 0
    INVALID_VALUE = 1
    OUT_OF_MEMORY = 2
    NOT_INITIALIZED = 3
    DEVICE_UNAVAILABLE = 46
    NO_DEVICE = 100
    INVALID_DEVICE = 101
    UNSUPPORTED_PTX_VERSION = 222
    INVALID_HANDLE = 400
    NOT_FOUND = 500
    NOT_READY = 600
    ILLEGAL_ADDRESS = 700
    LAUNCH_TIMEOUT = 702
    NOT_SUPPORTED = 801
    STREAM_CAPTURE_UNSUPPORTED = 900


class CufftStatus(IntEnum):
    ALLOC_FAILED = 2
    INVALID_VALUE = 4
    INTERNAL_ERROR = 5
    EXEC_FAILED = 6
    INVALID_SIZE = 8


class CublasStatus(IntEnum):
    ALLOC_FAILED = 3
    EXECUTION_FAILED = 13


class CudaError(Exception):
    """Raise this in an entry point to make it return `status`."""

    def __init__(self, status):
        super().__init__(status)
        self.status = status
