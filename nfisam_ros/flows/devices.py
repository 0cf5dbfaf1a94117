"""Where splines are trained. Asking PyTorch costs seconds, so it is asked only when nothing else can answer."""

import ctypes
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from nfisam_ros.errors import InputError

_CUDA_DRIVERS = ("libcuda.so.1", "nvcuda.dll")
_ROCM_DRIVER = Path("/dev/kfd")
"""PyTorch calls AMD's GPUs cuda too."""


def resolve_device(name: str) -> str:
    """Refuse a device that is not there. With a GPU's driver installed, `auto` stays so until a spline is trained."""
    if name == "auto":
        return name if _has_gpu_driver() else "cpu"
    match = re.fullmatch(r"cpu|(cuda)(?::(\d+))?", name)
    if not match:
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    if match[1] and int(match[2] or 0) >= (count := _cuda_devices()):
        raise InputError(f"device is {name}, but PyTorch finds {count} CUDA devices")
    return name


def training_device(name: str) -> str:
    """The device as PyTorch names it."""
    if name != "auto":
        return name
    return "cuda" if _cuda_devices() else "cpu"


def _cuda_devices() -> int:
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


@cache
def _has_gpu_driver() -> bool:
    for library in _CUDA_DRIVERS:
        with suppress(OSError):
            ctypes.CDLL(library)
            return True
    return _ROCM_DRIVER.exists()
