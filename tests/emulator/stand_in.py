"""The few parts of CuPy that the backend uses, on host memory, and no more lenient than CuPy itself."""

import os
import threading
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

from . import build


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"


@dataclass
class Machine:
    """The emulated devices, and what has crossed to and from them. They share one memory."""

    memory: int = 4 * 10**9
    multiprocessors: int = 1
    capability: int = 80
    devices: int = 1
    order: str = os.environ.get("EMULATOR_ORDER", "alternate")  # or "forward", "reversed"
    failure: str = ""  # with this, whatever needs the device raises it
    watches_races: bool = bool(os.environ.get("EMULATOR_RACES"))
    pool_limit: int = 0
    allocated: int = 0
    peak: int = 0
    uploaded: int = 0
    downloaded: int = 0
    waits: int = 0
    contexts: set = field(default_factory=set)  # the devices that have been used
    launches: list = field(default_factory=list)  # (kernel, width of each argument)
    _turns: dict = field(default_factory=dict)

    def reverses(self, kernel):
        self._turns[kernel] = not self._turns.get(kernel, True)
        return self._turns[kernel] if self.order == "alternate" else self.order == "reversed"

    def use(self):
        self.contexts.add(_current.device)
        if self.failure:
            raise CUDARuntimeError(self.failure)

    def reserve(self, size):
        self.use()
        if self.allocated + size > self.memory:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        self.allocated += size
        self.peak = max(self.peak, self.allocated)


class _Current(threading.local):
    device, allocator = 0, None


machine, _current = Machine(), _Current()


class _Block:
    """Returns to its pool when it is dropped."""

    def __init__(self, pool, size):
        self.pool, self.size, self.device = pool, size, _current.device

    def __del__(self):
        self.pool._free.append(self.size)
        self.pool._used -= self.size


class MemoryPool:
    """It keeps freed blocks, as CuPy's does, but never splits one."""

    def __init__(self):
        self._free, self._used = [], 0

    def __del__(self):
        self.free_all_blocks()

    def malloc(self, size):
        if size in self._free:
            self._free.remove(size)
        else:
            if size > machine.memory - machine.allocated or len(self._free) > 50:
                self.free_all_blocks()
            machine.reserve(size)
        self._used += size
        return _Block(self, size)

    def free_all_blocks(self):
        while self._free:
            machine.allocated -= self._free.pop()

    def free_bytes(self):
        return sum(self._free)

    def used_bytes(self):
        return self._used

    def total_bytes(self):
        return self._used + self.free_bytes()

    def get_limit(self):
        return machine.pool_limit


_default_pool = MemoryPool()


def _allocate(size):
    return (_current.allocator or _default_pool.malloc)(size)


@contextmanager
def _setting(name, value):
    before = getattr(_current, name)
    setattr(_current, name, value)
    try:
        yield
    finally:
        setattr(_current, name, before)


def _set_device(device):
    _current.device = device
    machine.contexts.add(device)


@contextmanager
def _device(device):
    """As in CuPy, leaving it sets the device before. A new thread had GPU 0, and so opens a context there."""
    with _setting("device", device):
        yield
    if threading.current_thread() is not threading.main_thread():
        machine.contexts.add(_current.device)


def using_allocator(allocator=None):
    return _setting("allocator", allocator)


class Stream(nullcontext):
    def __init__(self):
        super().__init__()

    def synchronize(self):
        machine.use()
        machine.waits += 1


def _owned(host):
    return ndarray._view(host, _allocate(host.nbytes))


def _host(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._values


class ndarray:
    __array_ufunc__ = None

    @classmethod
    def _view(cls, values, block):
        array = object.__new__(cls)
        array._values, array._block = values, block
        return array

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    dtype = property(lambda self: self._values.dtype)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._values.flags.c_contiguous))
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    device = property(lambda self: SimpleNamespace(id=self._block.device))
    T = property(lambda self: ndarray._view(self._values.T, self._block))

    def __len__(self):
        return len(self._values)

    def __array__(self, dtype=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __getitem__(self, index):
        view = self._values[index]
        if view.base is None:
            raise TypeError("Only views are modelled.")
        return ndarray._view(view, self._block)

    def reshape(self, *shape):
        if not self.flags.c_contiguous:
            raise TypeError("Only views are modelled.")
        return ndarray._view(self._values.reshape(*shape), self._block)

    def get(self):
        with _setting("device", self.device.id):
            machine.use()
        machine.downloaded += self._values.nbytes
        machine.waits += 1
        return self._values.copy()

    def sort(self):
        if self.ndim != 1 or self.dtype != np.uint64 or not self.flags.c_contiguous:
            raise TypeError("This would not be a radix sort.")
        _allocate(self._values.nbytes)
        self._values.sort()


def empty(shape, dtype=float):
    """Poisoned: NaN as a float, and huge or negative as an index."""
    host = np.empty(shape, dtype)
    host.reshape(-1).view(np.uint8)[:] = 0xFF
    return _owned(host)


def zeros(shape, dtype=float):
    return _owned(np.zeros(shape, dtype))


def asarray(a):
    if isinstance(a, ndarray):
        return a
    machine.uploaded += np.asarray(a).nbytes
    return _owned(np.array(a))


def copyto(dst, src, casting="same_kind"):
    values = _host(src)
    if (src.dtype, dst.dtype) == (np.float32, np.float64):  # CuPy's kernels flush denormals
        values = np.where(np.abs(values) < np.finfo(np.float32).tiny, 0, values)
    np.copyto(_host(dst), values, casting)


def cumsum(a, axis=None, dtype=None):
    return _owned(np.cumsum(_host(a), axis, dtype))


class Plan1d:
    def fft(self, a, out, direction):
        if a is not out or a.shape != self._shape or direction != 1:
            raise TypeError("Only an inverse transform in place is modelled.")
        _host(a)[...] = scipy.fft.ifft(_host(a), norm="forward")


def get_fft_plan(a, axes=None):
    """Its work area is as large as the array, which is the most that cuFFT takes for a power of two."""
    if a.dtype != np.complex64 or not a.flags.c_contiguous or axes != -1:
        raise TypeError("cuFFT would copy or promote this array.")
    plan = Plan1d()
    plan._shape, plan._work_area = a.shape, _allocate(_host(a).nbytes)
    return plan


def _argument_bytes(value):
    """By CuPy's rules, which check nothing."""
    if isinstance(value, ndarray):
        if value.device.id != _current.device:
            raise build.KernelFault(f"a pointer of GPU {value.device.id} in a launch on GPU {_current.device}")
        return np.uint64(value.data.ptr).tobytes()
    if isinstance(value, np.ndarray) and value.size != 1:
        raise TypeError("You are trying to pass a numpy.ndarray as a kernel parameter.")
    return np.asarray(value).tobytes()


class RawKernel:
    def __call__(self, grid, block, args):
        machine.use()
        if self._device != _current.device:
            raise build.KernelFault(f"a kernel of GPU {self._device} in a launch on GPU {_current.device}")
        values = [_argument_bytes(value) for value in args]
        machine.launches.append((self._name, tuple(map(len, values))))
        del machine.launches[:-10_000]
        build.launch(self._library, self._name, max(1, grid[0]), block[0], machine.reverses(self._name), values)


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._code, self._options = code, options

    def compile(self):
        build.build(self._code, self._options, machine.watches_races)

    def get_function(self, name):
        kernel = RawKernel()
        kernel._device = _current.device
        kernel._library, kernel._name = build.build(self._code, self._options, machine.watches_races), name
        kernel.kernel = SimpleNamespace(ptr=name)
        return kernel


def _memory_info():
    machine.use()
    return machine.memory - machine.allocated, machine.memory


def _properties(device):
    return {
        "name": b"Emulated device", "major": machine.capability // 10, "minor": machine.capability % 10,
        "totalGlobalMem": machine.memory, "multiProcessorCount": machine.multiprocessors, "l2CacheSize": 40 << 20,
    }  # fmt: skip


def modules():
    """By name, for sys.modules."""
    contents = {
        "cupy": {
            "__version__": "14.2.0", "get_default_memory_pool": lambda: _default_pool,
            **{item.__name__: item for item in (ndarray, empty, zeros, asarray, copyto, cumsum, RawKernel, RawModule)},
        },
        "cupy.cuda": {
            "MemoryPool": MemoryPool, "Device": _device, "Stream": Stream,
            "get_current_stream": lambda: Stream(), "using_allocator": using_allocator,
        },
        "cupy.cuda.cufft": {"Plan1d": Plan1d},
        "cupy.cuda.runtime": {
            "driverGetVersion": lambda: 13000, "getDeviceCount": lambda: machine.devices,
            "getDeviceProperties": _properties, "getDevice": lambda: _current.device, "memGetInfo": _memory_info,
            "setDevice": _set_device,
        },
        "cupy_backends": {}, "cupy_backends.cuda": {}, "cupy_backends.cuda.api": {},
        "cupy_backends.cuda.api.driver": {
            "occupancyMaxActiveBlocksPerMultiprocessor": lambda func, blockSize, dynamicSMemSize: 4 + len(func) % 5
        },
        "cupyx": {},
        "cupyx.scipy": {},
        "cupyx.scipy.fft": {"get_fft_plan": get_fft_plan},
    }  # fmt: skip
    made = {name: ModuleType(name) for name in contents}
    for name, module in made.items():
        vars(module).update(contents[name])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(made[parent], child, module)
    return made
