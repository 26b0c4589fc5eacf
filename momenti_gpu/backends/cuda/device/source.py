"""The kernels' source as NVRTC gets it, and the parameter types that it declares."""

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# The files of each part. A job compiles and tests only the parts that it needs.
PARTS = {
    "base": ("windows", "survey", "verify"),
    "rounds": ("keys", "collisions", "candidates"),
    "sweep": ("diagonals", "precise", "runs", "screening", "bundles", "cores", "terms", "nearest"),
    "profiles": ("profiles",),
    "scan": ("scan",),
    "references": ("references",),
    "pooling": ("pooling",),
}
FILES = tuple(file for files in PARTS.values() for file in files)
_DTYPES = {
    "int": "i4", "u8": "u1", "u32": "u4", "i64": "i8", "u64": "u8", "float": "f4", "double": "f8",
    "float2": "c8", "int2": "i8",
}  # fmt: skip


class Parameter(NamedTuple):
    """Of a kernel, or a field of a struct."""

    name: str
    dtype: Any  # It is that of the value, or of what it points to, and None for a struct.
    is_pointer: bool
    fields: tuple["Parameter", ...] = ()

    @property
    def layout(self) -> np.dtype:
        """Gives the dtype in which it is passed."""
        if self.fields:
            return np.dtype([(field.name, field.layout) for field in self.fields], align=True)
        return np.dtype(np.uint64) if self.is_pointer else self.dtype


def folder() -> Path:
    """Finds the kernels: inside the package in a wheel, and at the top of a checkout."""
    shipped = Path(__file__).parents[1] / "kernels"
    return shipped if shipped.is_dir() else Path(__file__).parents[4] / "kernels"


@cache
def source(file: str) -> str:
    """Reads a file with its headers inlined, as CuPy's disk cache would not notice that one of them had changed."""
    seen = set()

    def inline(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder() / name).read_text().replace("#pragma once\n", "")
        return re.sub(r'^#include "(.+)"$', lambda match: inline(match[1]), text, flags=re.MULTILINE)

    [path] = folder().rglob(f"{file}.cu")
    return inline(path.relative_to(folder()).as_posix())


def options(value_type: Any) -> tuple[str, ...]:
    """Returns the options for NVRTC."""
    return (f"-DVALUE={'float' if np.dtype(value_type) == np.float32 else 'double'}",)


@cache
def signatures(file: str, value_type: Any) -> dict[str, tuple[Parameter, ...]]:
    """Reads the parameters of every kernel in a file."""
    text = re.sub(r"//.*", "", source(file))

    def parse(declarations: str, separator: str) -> tuple[Parameter, ...]:
        parameters = []
        for declaration in filter(str.strip, declarations.split(separator)):
            kind, name = declaration.replace("const ", "").replace("*", " ").split()
            if kind == "value_t" or kind in _DTYPES:
                parameters.append(Parameter(name, np.dtype(_DTYPES.get(kind, value_type)), "*" in declaration))
            else:
                [body] = re.findall(rf"struct {kind} \{{(.*?)\}};", text, re.DOTALL)
                parameters.append(Parameter(name, None, False, parse(body, ";")))
        return tuple(parameters)

    kernels = re.findall(r"^(?:HOT_)?KERNEL (\w+)\((.*?)\)", text, re.MULTILINE | re.DOTALL)
    return {name: parse(listed, ",") for name, listed in kernels}
