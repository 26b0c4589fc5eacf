"""Every call into CuPy, and the one launcher, which checks what CuPy does not."""

from collections.abc import Mapping
from functools import cache
from typing import Any, TypeAlias

import cupy
import numpy as np
from cupyx.scipy import fft

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import StopSignal

from . import source

DeviceArray: TypeAlias = Any
WARP = 32
BLOCK = 128
RESIDENT_WARPS = 32  # for each multiprocessor
# Simple operations for each multiprocessor: a few tens of milliseconds, far under a display driver's limit.
LAUNCH_WORK = 1 << 29
QUEUE_LAUNCHES = 8  # of that size, after which the host waits, so that a stop is seen in time


def driver_version() -> int:
    """0 when there is no driver."""
    return int(cupy.cuda.runtime.driverGetVersion())


def device_count() -> int:
    """Of the GPUs that this process can see."""
    return int(cupy.cuda.runtime.getDeviceCount())


def current_device() -> int:
    """Its number."""
    return int(cupy.cuda.runtime.getDevice())


def properties() -> dict[str, Any]:
    """Of the current device."""
    return dict(cupy.cuda.runtime.getDeviceProperties(current_device()))


def free_memory() -> int:
    """In bytes, counting what CuPy's pool holds unused."""
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def release_memory() -> None:
    """Gives the pool's unused blocks back to the driver."""
    cupy.get_default_memory_pool().free_all_blocks()


def empty(shape: Any, dtype: Any) -> DeviceArray:
    """An array that is not initialised."""
    return cupy.empty(shape, dtype)


def zeros(shape: Any, dtype: Any) -> DeviceArray:
    """An array of zeros."""
    return cupy.zeros(shape, dtype)


def upload(array: Any, dtype: Any) -> DeviceArray:
    """Copies a host array to the device."""
    return cupy.asarray(np.ascontiguousarray(array, dtype))


def download(array: DeviceArray) -> Array:
    """Copies to the host, and so waits for the device."""
    return array.get()


def assign(target: DeviceArray, values: DeviceArray) -> None:
    """Copies between any dtypes and strides."""
    cupy.copyto(target, values, casting="unsafe")


def radix_sort(entries: DeviceArray) -> None:
    """An in-place sort of a flat uint64 array is CUB's radix sort."""
    entries.sort()


def running_sum(counts: DeviceArray) -> DeviceArray:
    """Inclusive, in the counts' own dtype."""
    return cupy.cumsum(counts, dtype=counts.dtype)


def transform(rows: DeviceArray, inverse: bool = False) -> DeviceArray:
    """Of each row, unscaled and in place."""
    return fft.ifft(rows, norm="forward", overwrite_x=True) if inverse else fft.fft(rows, overwrite_x=True)


@cache
def _kernel(device: int, stage: str, name: str, value_type: Any) -> Any:
    """One compiled kernel. `device` only keeps the caches of several GPUs apart."""
    return _module(device, stage, value_type).get_function(name)


@cache
def _module(device: int, stage: str, value_type: Any) -> Any:
    """One stage, compiled for this type of values."""
    return cupy.RawModule(code=source.source(stage), options=source.options(value_type))


def _checked(parameter: source.Parameter, value: Any) -> Any:
    """The value as the kernel takes it. Raises TypeError where CuPy would pass the wrong bytes in silence."""
    if parameter.fields:
        if not isinstance(value, Mapping) or set(value) != {field.name for field in parameter.fields}:
            raise TypeError(f"{parameter.name} needs exactly the fields {[field.name for field in parameter.fields]}")
        items = [_checked(field, value[field.name]) for field in parameter.fields]
        packed = tuple(item.data.ptr if isinstance(item, cupy.ndarray) else item for item in items)
        return np.array([packed], parameter.layout)  # an array of one item is passed by value
    if parameter.is_pointer:
        if not isinstance(value, cupy.ndarray) or value.dtype != parameter.dtype or not value.flags.c_contiguous:
            raise TypeError(f"{parameter.name} must be a contiguous {parameter.dtype} array on the device")
        return value
    if parameter.dtype.kind in "iu":
        limits = np.iinfo(parameter.dtype)
        if not isinstance(value, int | np.integer) or not limits.min <= value <= limits.max:
            raise TypeError(f"{parameter.name} is {value!r}, which is no {parameter.dtype}")
    return parameter.dtype.type(value)


class Launcher:
    """Launches the kernels of one type of values, and keeps the device's queue short enough to stop."""

    def __init__(self, value_type: Any, signal: StopSignal) -> None:
        self.value_type, self.signal, self.device = value_type, signal, current_device()
        self.multiprocessors = int(properties()["multiProcessorCount"])
        self.budget = LAUNCH_WORK * self.multiprocessors
        self._queued = 0.0

    def compile(self, stage: str) -> None:
        """Compiles a stage now, and not at its first launch."""
        for name in source.signatures(stage, self.value_type):
            _kernel(self.device, stage, name, self.value_type)

    def launch(self, kernel: str, threads: int, work: float = 0, /, **arguments: Any) -> None:
        """`kernel` is "stage.name". `work` estimates its simple operations."""
        self.signal.check()
        stage, name = kernel.split(".")
        parameters = source.signatures(stage, self.value_type)[name]
        if set(arguments) != {parameter.name for parameter in parameters}:
            raise TypeError(f"{name} takes {[parameter.name for parameter in parameters]}")
        values = tuple(_checked(parameter, arguments[parameter.name]) for parameter in parameters)
        if threads > 0:  # CuPy would turn a grid of 0 into 1
            _kernel(self.device, stage, name, self.value_type)((-(-threads // BLOCK),), (BLOCK,), values)
        self._queued += work
        if self._queued > QUEUE_LAUNCHES * self.budget:
            self.wait()

    def launch_items(self, kernel: str, items: int, item_work: float, /, **arguments: Any) -> None:
        """For kernels that give a warp to each item: as many launches as keep each one short."""
        step = max(int(self.budget / item_work), self.multiprocessors * BLOCK // WARP)
        for first in range(0, items, step):
            count = min(step, items - first)
            self.launch(kernel, count * WARP, count * item_work, first_item=first, items=first + count, **arguments)

    def wait(self) -> None:
        """Until the device has done all that was launched."""
        cupy.cuda.runtime.deviceSynchronize()
        self._queued = 0
