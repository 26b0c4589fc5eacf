"""The few parts of CuPy that the backend uses, on host memory, and no more lenient than CuPy itself."""

import os
import weakref
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

from . import build


@dataclass
class Machine:
    """The emulated device, and what has crossed to and from it."""

    memory: int = 4 * 10**9
    multiprocessors: int = 1
    order: str = os.environ.get("EMULATOR_ORDER", "alternate")  # or "forward", "reversed"
    allocated: int = 0
    peak: int = 0
    uploaded: int = 0
    downloaded: int = 0
    waits: int = 0
    launches: list = field(default_factory=list)  # (kernel, width of each argument)
    _turns: dict = field(default_factory=dict)

    def reverses(self, kernel):
        self._turns[kernel] = not self._turns.get(kernel, True)
        return self._turns[kernel] if self.order == "alternate" else self.order == "reversed"

    def reserve(self, size):
        if self.allocated + size > self.memory:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        self.peak = max(self.peak, self.allocated + size)


machine = Machine()


def _free(size):
    machine.allocated -= size


def _owned(host):
    machine.reserve(host.nbytes)
    machine.allocated += host.nbytes
    weakref.finalize(host, _free, host.nbytes)
    return ndarray._view(host)


def _host(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._values


class ndarray:
    __array_ufunc__ = None

    @classmethod
    def _view(cls, values):
        array = object.__new__(cls)
        array._values = values
        return array

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    dtype = property(lambda self: self._values.dtype)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._values.flags.c_contiguous))
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    device = property(lambda self: SimpleNamespace(id=0))
    T = property(lambda self: ndarray._view(self._values.T))

    def __len__(self):
        return len(self._values)

    def __array__(self, dtype=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __getitem__(self, index):
        view = self._values[index]
        if view.base is None:
            raise TypeError("Only views are modelled.")
        return ndarray._view(view)

    def reshape(self, *shape):
        if not self.flags.c_contiguous:
            raise TypeError("Only views are modelled.")
        return ndarray._view(self._values.reshape(*shape))

    def get(self):
        machine.downloaded += self._values.nbytes
        machine.waits += 1
        return self._values.copy()

    def sort(self):
        if self.ndim != 1 or self.dtype != np.uint64 or not self.flags.c_contiguous:
            raise TypeError("This would not be a radix sort.")
        machine.reserve(self._values.nbytes)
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
    np.copyto(_host(dst), _host(src), casting)


def cumsum(a, axis=None, dtype=None):
    return _owned(np.cumsum(_host(a), axis, dtype))


def _transform(function, x, norm, overwrite_x):
    if x.dtype != np.complex64 or not x.flags.c_contiguous or not overwrite_x:
        raise TypeError("cuFFT would copy or promote this array.")
    machine.reserve(_host(x).nbytes)
    _host(x)[...] = function(_host(x), norm=norm)
    return x


def fft(x, *, norm=None, overwrite_x=False):
    return _transform(scipy.fft.fft, x, norm, overwrite_x)


def ifft(x, *, norm=None, overwrite_x=False):
    return _transform(scipy.fft.ifft, x, norm, overwrite_x)


def _argument_bytes(value):
    """By CuPy's rules, which check nothing."""
    if isinstance(value, ndarray):
        return np.uint64(value.data.ptr).tobytes()
    if isinstance(value, np.ndarray) and value.size != 1:
        raise TypeError("You are trying to pass a numpy.ndarray as a kernel parameter.")
    return np.asarray(value).tobytes()


class RawKernel:
    def __call__(self, grid, block, args):
        values = [_argument_bytes(value) for value in args]
        machine.launches.append((self._name, tuple(map(len, values))))
        del machine.launches[:-10_000]
        build.launch(self._library, self._name, max(1, grid[0]), block[0], machine.reverses(self._name), values)


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._code, self._options = code, options

    def get_function(self, name):
        kernel = RawKernel()
        kernel._library, kernel._name = build.build(self._code, self._options), name
        return kernel


class MemoryPool:
    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        """Nothing is pooled."""


def _synchronize():
    machine.waits += 1


def _properties(device):
    return {
        "name": b"Emulated device", "major": 8, "minor": 0, "totalGlobalMem": machine.memory,
        "multiProcessorCount": machine.multiprocessors,
    }  # fmt: skip


def modules():
    """By name, for sys.modules."""
    contents = {
        "cupy": {
            "__version__": "14.2.0", "get_default_memory_pool": lambda: MemoryPool(),
            **{item.__name__: item for item in (ndarray, empty, zeros, asarray, copyto, cumsum, RawKernel, RawModule)},
        },
        "cupy.cuda": {"MemoryPool": MemoryPool},
        "cupy.cuda.runtime": {
            "driverGetVersion": lambda: 13000, "getDeviceCount": lambda: 1, "getDevice": lambda: 0,
            "getDeviceProperties": _properties, "deviceSynchronize": _synchronize,
            "memGetInfo": lambda: (machine.memory - machine.allocated, machine.memory),
        },
        "cupyx": {},
        "cupyx.scipy": {},
        "cupyx.scipy.fft": {"fft": fft, "ifft": ifft},
    }  # fmt: skip
    made = {name: ModuleType(name) for name in contents}
    for name, module in made.items():
        vars(module).update(contents[name])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(made[parent], child, module)
    return made
