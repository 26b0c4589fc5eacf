"""Every call into CuPy."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import cupy
import numpy as np
from cupy_backends.cuda.api import driver
from cupyx.scipy import fft

from momenti_gpu.problem.arrays import Array

DeviceArray: TypeAlias = Any
ARRAY_TYPE = cupy.ndarray
INVERSE = 1  # This is CUFFT_INVERSE.
LARGE_BYTES = 1 << 18


def driver_version() -> int:
    """Returns 0 when there is no driver."""
    return int(cupy.cuda.runtime.driverGetVersion())


def device_count() -> int:
    """Counts the GPUs that this process can see. Asking takes none of them."""
    return int(cupy.cuda.runtime.getDeviceCount())


def current_device() -> int:
    """Returns its number."""
    return int(cupy.cuda.runtime.getDevice())


def properties(number: int) -> dict[str, Any]:
    """Asking does not take the GPU."""
    return dict(cupy.cuda.runtime.getDeviceProperties(number))


def free_memory() -> int:
    """Counts the free bytes of the current device. CuPy's default pool gives up what it holds unused."""
    cupy.get_default_memory_pool().free_all_blocks()
    return int(cupy.cuda.runtime.memGetInfo()[0])


def pool_room() -> float:
    """Says what the user's limit on CuPy's default pool leaves."""
    pool = cupy.get_default_memory_pool()
    return max(0, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else math.inf


class Card:
    """One GPU as one search uses it: always the same device and stream, and memory of its own.

    One pool would cut a small array out of a large free block, which could then be neither reused nor returned. So
    each large size has a pool. They keep their free blocks until a new one would take the total past `keep`.
    """

    def __init__(self, number: int) -> None:
        self.number, self.keep, self.limit = number, math.inf, math.inf
        self._pools: defaultdict[int, Any] = defaultdict(lambda: cupy.cuda.MemoryPool())
        with cupy.cuda.Device(number):
            self._stream = cupy.cuda.get_current_stream()

    @contextmanager
    def current(self) -> Iterator[None]:
        """Makes this card current, whatever the caller's own device and stream are by now."""
        with cupy.cuda.Device(self.number), self._stream, cupy.cuda.using_allocator(self._allocate):
            yield

    def release(self) -> None:
        """Gives the free blocks back to the driver."""
        for size, pool in list(self._pools.items()):
            pool.free_all_blocks()
            if not pool.total_bytes():
                del self._pools[size]

    def _held(self) -> int:
        """Bytes, in use or free."""
        return sum(pool.total_bytes() for pool in self._pools.values())

    def _allocate(self, size: int) -> Any:
        """Allocates memory on CuPy's behalf."""
        kind = size if size >= LARGE_BYTES else 0
        if self._pools[kind].free_bytes() < size and self._held() + size > self.keep:
            self.release()
            if self._held() + size > self.limit:
                raise MemoryError(f"{size:,} more bytes would pass the limit of {self.limit:,}")
        try:
            return self._pools[kind].malloc(size)
        except MemoryError:
            self.release()
            return self._pools[kind].malloc(size)


def empty(shape: Any, dtype: Any) -> DeviceArray:
    """Returns an array that is not initialised."""
    return cupy.empty(shape, dtype)


def zeros(shape: Any, dtype: Any) -> DeviceArray:
    """Returns an array of zeros."""
    return cupy.zeros(shape, dtype)


def upload(array: Any, dtype: Any) -> DeviceArray:
    """Copies a host array to the device."""
    return cupy.asarray(np.ascontiguousarray(array, dtype))


def download(array: DeviceArray) -> Array:
    """Copies to the host, and so waits for the device."""
    return array.get()


def assign(target: DeviceArray, values: DeviceArray) -> None:
    """Copies between any dtypes and strides. From float32 to float64 it loses denormals."""
    cupy.copyto(target, values, casting="unsafe")


def radix_sort(entries: DeviceArray) -> None:
    """Returns an in-place sort of a flat uint64 array is CUB's radix sort."""
    entries.sort()


def running_sum(counts: DeviceArray) -> DeviceArray:
    """Returns the inclusive sums, in the counts' own dtype."""
    return cupy.cumsum(counts, dtype=counts.dtype)


class Transform:
    """The inverse FFT of each row of arrays like this one. It keeps its plan out of CuPy's cache."""

    def __init__(self, rows: DeviceArray) -> None:
        self.shape, self._plan = rows.shape, fft.get_fft_plan(rows, axes=-1)

    def __call__(self, rows: DeviceArray) -> None:
        """Transforms in place, without scaling."""
        self._plan.fft(rows, rows, INVERSE)


def compile_module(number: int, code: str, options: tuple[str, ...]) -> Any:
    """Compiles in a thread that has no other use, and lets the others run meanwhile."""
    cupy.cuda.runtime.setDevice(number)  # Going back to a new thread's device would open a context on GPU 0.
    module = cupy.RawModule(code=code, options=options)
    module.compile()
    return module


def resident_blocks(function: Any, threads: int) -> int | None:
    """Says how many blocks of a kernel one multiprocessor holds at once, or None where the driver cannot tell."""
    try:
        return int(driver.occupancyMaxActiveBlocksPerMultiprocessor(function.kernel.ptr, threads, 0)) or None
    except Exception:  # This only sizes a launch, and a GPU that has failed will say so at that launch.
        return None


def wait() -> float:
    """Waits until the device has done all that was launched. Returns the time then."""
    cupy.cuda.get_current_stream().synchronize()
    return time.perf_counter()
