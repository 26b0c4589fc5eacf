"""A CUDA device made of this machine's CPU. It runs the unmodified kernels and the unmodified host code."""

import sys
from contextlib import contextmanager

from . import stand_in
from .stand_in import machine

__all__ = ["emulated", "install", "machine"]

_ours = stand_in.modules()


def _swap(incoming):
    """The backend's modules go with the CuPy that they imported."""
    bound = ("cupy", "cupyx", "cupy_backends", "momenti_gpu.backends.cuda")
    outgoing = {
        name: sys.modules.pop(name)
        for name in list(sys.modules)
        if any(name == root or name.startswith(f"{root}.") for root in bound)
    }
    sys.modules.update(incoming)
    if backends := sys.modules.get("momenti_gpu.backends"):
        vars(backends).pop("cuda", None)
        if cuda := incoming.get("momenti_gpu.backends.cuda"):
            backends.cuda = cuda
    return outgoing


def install():
    _swap(_ours)


@contextmanager
def emulated():
    global _ours
    others = _swap(_ours)
    try:
        yield machine
    finally:
        _ours = _swap(others)
