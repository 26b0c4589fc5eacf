"""Compiles and launches the kernels, and checks the arguments that CuPy does not."""

import operator
import struct
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.problem.resources import StopSignal, usable_cores

from . import gpu, source

WARP = 32
BLOCK = 128
RESIDENT_WARPS = 32  # Each multiprocessor is given at most so many.
# Simple operations for each warp in a launch: a few tens of milliseconds, far under a display driver's limit.
WARP_WORK = 1 << 25
QUEUE_LAUNCHES = 8  # After so many launches of that size the host waits, so that a stop is seen in time.

_kernels: dict[tuple[int, Any, str], Any] = {}  # They are listed by device, type of values, and "file.name".


class Struct:
    """The fields of one of the kernels' structs. They are checked and packed once, and not at each launch."""

    def __init__(self, **fields: Any) -> None:
        self.fields: dict[str, Any] = fields
        self.packed: Any = None

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    def update(self, **fields: Any) -> None:
        """Adds or replaces fields."""
        self.fields |= fields
        self.packed = None


class _Signature(NamedTuple):
    """For each parameter, what turns a value into the kernel's argument."""

    names: tuple[str, ...]
    passers: tuple[Callable[[Any], Any], ...]


def _passer(parameter: source.Parameter) -> Callable[[Any], Any]:
    """It raises TypeError where CuPy would pass the wrong bytes in silence."""
    name, dtype = parameter.name, parameter.dtype

    def array(value: Any) -> Any:
        if not isinstance(value, gpu.ARRAY_TYPE) or value.dtype != dtype or not value.flags.c_contiguous:
            raise TypeError(f"{name} must be a contiguous {dtype} array on the device")
        return value

    def whole(value: Any) -> Any:
        try:
            return dtype.type(operator.index(value))
        except (TypeError, OverflowError):
            raise TypeError(f"{name} is {value!r}, which is no {dtype}") from None

    if parameter.fields:
        return _struct_passer(parameter)
    return array if parameter.is_pointer else whole if dtype.kind in "iu" else dtype.type


def _struct_passer(parameter: source.Parameter) -> Callable[[Any], Any]:
    """Does the same for a struct, which is passed by value as an array of one item."""
    fields = [(field.name, _passer(field), field.is_pointer) for field in parameter.fields]
    layout = np.dtype((np.void, parameter.layout.itemsize))  # CuPy would look through named fields at every launch.
    pack = struct.Struct("".join(field.layout.char for field in parameter.fields)).pack
    names = {field.name for field in parameter.fields}

    def packed(value: Any) -> Any:
        if not isinstance(value, Struct) or (value.packed is None and value.fields.keys() != names):
            raise TypeError(f"{parameter.name} must be a Struct with exactly the fields {sorted(names)}")
        if value.packed is None:
            own = value.fields
            items = [
                check(own[name]).data.ptr if is_pointer else check(own[name]) for name, check, is_pointer in fields
            ]
            value.packed = np.frombuffer(pack(*items).ljust(layout.itemsize, b"\0"), layout)
        return value.packed

    return packed


@cache
def _signature(kernel: str, value_type: Any) -> _Signature:
    """Reads the parameters of the kernel "file.name"."""
    file, name = kernel.split(".")
    parameters = source.signatures(file, value_type)[name]
    return _Signature(tuple(parameter.name for parameter in parameters), tuple(map(_passer, parameters)))


def compile_files(number: int, value_type: Any, files: Iterable[str]) -> None:
    """Compiles these files for this device, side by side."""

    def module_of(file: str) -> Any:
        return gpu.compile_module(number, source.source(file), source.options(value_type))

    files = sorted(files, key=lambda file: -len(source.source(file)))
    with ThreadPoolExecutor(usable_cores()) as pool:
        modules = list(pool.map(module_of, files))
    for file, module in zip(files, modules, strict=True):
        for name in source.signatures(file, value_type):
            _kernels[number, value_type, f"{file}.{name}"] = module.get_function(name)


class Launcher:
    """Launches the kernels of one type of values, and keeps the device's queue short enough to stop."""

    def __init__(self, number: int, value_type: Any, signal: StopSignal) -> None:
        self.number, self.value_type, self.signal = number, value_type, signal
        about = gpu.properties(number)
        self.multiprocessors, self.cache_bytes = int(about["multiProcessorCount"]), int(about["l2CacheSize"])
        self.warp_budget = WARP_WORK
        self.budget = WARP_WORK * RESIDENT_WARPS * self.multiprocessors
        self._queued = 0.0
        self._resident: dict[str, int] = {}

    def launch(self, kernel: str, threads: int, work: float = 0, /, **arguments: Any) -> None:
        """Launches the kernel "file.name". `work` estimates its simple operations."""
        self._run(*self._checked(kernel, arguments), threads, work)

    def launch_workers(self, kernel: str, warps: int, /, **arguments: Any) -> None:
        """Launches up to so many warps, which take items until none is left. More than fit at once would only wait."""
        function, values = self._checked(kernel, arguments)
        if kernel not in self._resident:
            self._resident[kernel] = gpu.resident_blocks(function, BLOCK) or RESIDENT_WARPS * WARP // BLOCK
        self._run(function, values, min(warps * WARP, self._resident[kernel] * self.multiprocessors * BLOCK), 0)

    def launch_turns(self, kernel: str, threads: int, work: float, turns: int, /, **arguments: Any) -> Iterator[None]:
        """Launches so many times, and yields between them. The kernel's last parameter, `turn`, counts them."""
        function, values = self._checked(kernel, arguments | {"turn": turns})
        for turn in np.arange(turns, dtype=values[-1].dtype):
            if turn:
                yield
            self._run(function, (*values[:-1], turn), threads, work)

    def _checked(self, kernel: str, arguments: dict[str, Any]) -> tuple[Any, tuple[Any, ...]]:
        """Returns the compiled kernel, and its arguments as it takes them."""
        names, passers = _signature(kernel, self.value_type)
        if len(arguments) != len(names) or not all(map(arguments.__contains__, names)):
            raise TypeError(f"{kernel} takes {list(names)}")
        known_as = self.number, self.value_type, kernel
        if known_as not in _kernels:
            compile_files(self.number, self.value_type, [kernel.partition(".")[0]])
        return _kernels[known_as], tuple([passer(arguments[name]) for name, passer in zip(names, passers, strict=True)])

    def _run(self, function: Any, values: tuple[Any, ...], threads: int, work: float) -> None:
        """Launches once, and waits if much work is queued."""
        self.signal.check()
        if threads > 0:  # CuPy would turn a grid of 0 into 1.
            function((-(-threads // BLOCK),), (BLOCK,), values)
        self._queued += work
        if self._queued > QUEUE_LAUNCHES * self.budget:
            gpu.wait()
            self._queued = 0

    def launch_items(self, kernel: str, items: int, item_work: float, /, **arguments: Any) -> None:
        """Launches a kernel that gives a warp to each item, in as many parts as keep each launch short."""
        at_once = max(int(self.budget / item_work), self.multiprocessors * BLOCK // WARP)
        for first in range(0, items, at_once):
            count = min(at_once, items - first)
            self.launch(kernel, count * WARP, count * item_work, first_item=first, items=first + count, **arguments)
