"""The compiler's own parts. Products of shorts are written for three kinds of processor, and each must be right."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from momenti_gpu.backends.cpu.jit import simd
from tests.making import ROOT


def check_products():
    random = np.random.default_rng(0)
    unsigned, signed = random.integers(0, 128, 64).astype("u1"), random.integers(-128, 128, 64).astype("i1")
    left, right = unsigned.view("u2"), signed.view("u2")
    products = (unsigned.astype(int) * signed).reshape(-1, 2).sum(axis=1).astype("u2")
    for load, count in ((simd.load, simd.LANES), (simd.load_wide, simd.WIDE)):

        @numba.njit
        def both(left, right, out):
            simd.store(out, 0, simd.byte_products(load(left, 0), load(right, 0)))  # noqa: B023
            simd.store(out, 32, simd.scaled(load(left, 0), load(right, 0)))  # noqa: B023

        both(left, right, (out := np.zeros((2, 32), "u2")))
        assert np.array_equal(out[:, :count], np.array([products, left.astype(int) * right >> 16])[:, :count])


@pytest.mark.parametrize("features", ["", "+avx2", "+avx2,+avx512bw"])
def test_products_of_shorts(features):
    usable = ",".join(name for name in features.split(",") if simd._has(name[1:]))
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": usable}
    code = f"import {__name__} as tests; tests.check_products()"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, check=True)


def test_plain_loops_are_compiled_again_when_a_file_beside_them_changes(tmp_path):
    (tmp_path / "loops.py").write_text("from factors import scaled\n\ndef run(x):\n    return scaled(x) + 1\n")
    code = "from momenti_gpu.backends.cpu.jit.compiler import compiled; import loops; print(compiled(loops.run)(10))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    for factor in (2, 3):
        (tmp_path / "factors.py").write_text(f"def scaled(x):\n    return {factor} * x\n")
        done = subprocess.run([sys.executable, "-B", "-c", code], env=environment, capture_output=True, check=True)
        assert int(done.stdout) == 10 * factor + 1
