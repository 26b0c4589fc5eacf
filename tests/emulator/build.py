"""Builds unmodified kernel source with g++, and launches it."""

import ctypes
import hashlib
import os
import re
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
LIBRARIES = Path(__file__).parents[2] / "build" / "emulator"
SANITIZE = bool(os.environ.get("EMULATOR_SANITIZE"))
FLAGS = ["-std=c++17", "-shared", "-fPIC", "-fno-strict-aliasing", "-ffp-contract=off", "-fno-math-errno"]
FLAGS += (
    ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if SANITIZE else ["-O2", "-march=native"]
)
RACES = HEADER.with_name("races.h")
# Instrumented for the compiler proper alone, so that the linker does not bring in ThreadSanitizer itself.
WATCHING = ("-Wp,-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-Wl,-Bsymbolic")
_one_launch_at_a_time = threading.Lock()


class KernelFault(RuntimeError):
    """The kernel did something that is undefined on a GPU."""


@cache
def _processor():
    return subprocess.run(["g++", "-march=native", "-Q", "--help=target"], capture_output=True, text=True).stdout


@cache
def build(code, options, watches_races=False):
    kernels = re.findall(r"^(?:HOT_)?KERNEL (\w+)\(", code, re.MULTILINE)
    # Without the namespace, ASan misses overruns of shared memory.
    header, options = HEADER.read_text() + RACES.read_text() * watches_races, options + WATCHING * watches_races
    text = f'{header}\nnamespace {{\n#line 1 "kernel"\n{code}\n}}\n' + "".join(f"EXPORT({name})\n" for name in kernels)
    path = LIBRARIES / f"{hashlib.sha256(repr((text, options, FLAGS, _processor())).encode()).hexdigest()[:20]}.so"
    if not path.exists():
        LIBRARIES.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.{threading.get_ident()}.tmp")
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        command = ["g++", *FLAGS, *options, "-x", "c++", "-", "-o", draft]
        built = subprocess.run(command, input=text, text=True, capture_output=True, env=environment)
        if built.returncode:
            raise KernelFault(built.stderr)
        draft.replace(path)
    return ctypes.CDLL(str(path))


def launch(library, name, blocks, threads, reverse, values):
    """`values` are the arguments' bytes."""
    function = getattr(library, f"launch_{name}")
    function.restype = ctypes.c_char_p
    buffers = [np.frombuffer(value, np.uint8).copy() for value in values]
    pointers = (ctypes.c_void_p * len(values))(*(buffer.ctypes.data for buffer in buffers))
    sizes = (ctypes.c_int * len(values))(*map(len, values))
    with _one_launch_at_a_time:
        if failure := function(blocks, threads, int(reverse), len(values), pointers, sizes):
            raise KernelFault(f"{name}: {failure.decode()}")


def sanitizer_environment():
    """For a subprocess whose kernels run under ASan and UBSan."""
    found = [
        subprocess.run(["g++", f"-print-file-name={name}"], capture_output=True, text=True).stdout.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    options = "detect_leaks=0:detect_stack_use_after_return=0"
    return os.environ | {"EMULATOR_SANITIZE": "1", "LD_PRELOAD": " ".join(found), "ASAN_OPTIONS": options}
