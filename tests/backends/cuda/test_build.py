"""What can be known of the real toolchain with no GPU: NVRTC, nvcc, and CuPy's own interface."""

import inspect
import re
import shutil
import struct
import subprocess
from functools import cache

import numpy as np
import pytest

from momenti_gpu.backends.cuda.device import source
from tests.conftest import need
from tests.emulator import build, stand_in
from tests.making import ROOT


@cache
def compiled(file, value_type, arch):
    """The PTX and the log, with the options that CuPy adds to ours."""
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc")
    options = [
        *source.options(value_type),
        "-ftz=true",
        "--std=c++17",
        f"-arch={arch}",
        "--ptxas-options=-v",
        "--no-cache",
    ]
    _, program = nvrtc.nvrtcCreateProgram(source.source(file).encode(), b"kernel.cu", 0, [], [])
    (failure,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
    nvrtc.nvrtcGetProgramLog(program, log := bytes(nvrtc.nvrtcGetProgramLogSize(program)[1]))
    assert not failure, log.decode()
    nvrtc.nvrtcGetPTX(program, ptx := bytes(nvrtc.nvrtcGetPTXSize(program)[1]))
    nvrtc.nvrtcDestroyProgram(program)
    return ptx.decode(), log.decode()


@pytest.mark.parametrize("arch", ["sm_75", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize("value_type", [np.float32, np.float64])
def test_nvrtc_compiles_every_kernel_without_spills(arch, value_type):
    for file in source.FILES:
        _, log = compiled(file, value_type, arch)
        spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
        assert len(spills) >= len(source.signatures(file, value_type)), log
        assert set(spills) == {("0", "0")}, log


@pytest.mark.parametrize("value_type", [np.float32, np.float64])
def test_hot_kernels_leave_room_for_32_warps_on_sm_80(value_type):
    """It has 65,536 registers and 164 KB of shared memory, of which each block of 4 warps takes 1 KB more."""
    hot = {}
    for file in source.FILES:
        for name in re.findall(r"^HOT_KERNEL (\w+)", source.source(file), re.MULTILINE):
            hot[name] = re.search(
                rf"function '{name}'.*?Used (\d+) registers([^\n]*)", compiled(file, value_type, "sm_80")[1], re.S
            )
    assert {"turn_batches", "expand_buckets", "fine_sweep", "screen_blocks", "refine_runs", "verify_pairs"} <= set(hot)
    for name, used in hot.items():
        shared = sum(map(int, re.findall(r"(\d+) bytes smem", used[2])))
        assert int(used[1]) * 32 * 32 <= 65_536 and 8 * (shared + 1024) <= 164 * 1024, name


@pytest.mark.parametrize("value_type", [np.float32, np.float64])
def test_every_launch_passes_what_the_ptx_declares(value_type):
    from tests import emulator

    need("g++")
    declared = {}
    for file in source.FILES:
        ptx = compiled(file, value_type, "sm_80")[0]
        for name, listed in re.findall(r"\.entry (\w+)\((.*?)\)", ptx, re.DOTALL):
            found = re.findall(r"\.param (?:\.align \d+ )?\.([a-z])(\d+) [^,\[]+(?:\[(\d+)\])?", listed)
            declared[name] = tuple(int(bits) // 8 * int(count or 1) for _, bits, count in found)
            for (kind, _, _), parameter in zip(found, source.signatures(file, value_type)[name], strict=True):
                assert kind == "b" or (kind == "f") == (parameter.layout.kind == "f")
    with emulator.emulated() as machine:
        from momenti_gpu.backends.cuda.selftest import first_difference

        machine.launches.clear()
        assert first_difference(0, value_type) is None
        if value_type is np.float32:  # which nothing is widened to
            del declared["widen_rows"]
        assert set(machine.launches) == set(declared.items())  # so the self-test also runs every kernel


@pytest.mark.parametrize("value_type", [np.float32, np.float64])
def test_struct_fields_lie_where_the_host_packs_them(value_type):
    """NVRTC has no offsetof, so nvcc's host twin checks them: both follow the platform's layout."""
    for file in source.FILES:
        text, checks = source.source(file), set()
        for name, parameters in source.signatures(file, value_type).items():
            listed = re.search(rf"KERNEL {name}\((.*?)\)", text, re.DOTALL)[1].split(",")
            for declaration, parameter in zip(listed, parameters, strict=True):
                if parameter.fields:  # packed by the struct module, and padded to the layout's size
                    packed = struct.calcsize("".join(field.layout.char for field in parameter.fields))
                    assert packed == max(offset + kind.itemsize for kind, offset in parameter.layout.fields.values())
                for field, (_, offset) in (parameter.layout.fields or {}).items():
                    checks.add(f"static_assert(__builtin_offsetof({declaration.split()[0]}, {field}) == {offset});")
        command = [need("g++"), "-std=c++17", "-fsyntax-only", *source.options(value_type), "-x", "c++", "-"]
        done = subprocess.run(
            command,
            input="\n".join([build.HEADER.read_text(), text, *checks]),
            text=True,
            capture_output=True,
        )
        assert (checks or file in ("pooling", "references")) and done.returncode == 0, done.stderr


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
def test_each_file_compiles_by_itself_with_nvcc(tmp_path):
    paths = list((ROOT / "kernels").rglob("*.cu"))
    assert sorted(path.stem for path in paths) == sorted(source.FILES)
    for path in paths:
        done = subprocess.run(
            ["nvcc", "-cubin", "-I", ROOT / "kernels", path, "-o", tmp_path / "out"],
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr


def parameter_names(function):
    """Compiled functions state theirs in the first line of their documentation."""
    try:
        names = set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = set()
    return names | set(re.findall(r"\w+", (function.__doc__ or "").split("\n")[0]))


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    pytest.importorskip("cupy")
    compared = 0
    for module_name, module in stand_in.modules().items():
        real_module = __import__(module_name, fromlist=["_"])
        for name, offered in vars(module).items():
            if name.startswith("__"):
                continue
            members = [(offered, getattr(real_module, name))]
            if inspect.isclass(offered):
                public = [
                    key
                    for key in vars(offered)
                    if not key.startswith("_") or key in ("__call__", "__len__", "__getitem__")
                ]
                members += [(getattr(offered, key), getattr(members[0][1], key)) for key in public]
            for ours, theirs in members:
                if callable(ours) and not getattr(ours, "__name__", "").startswith("__"):
                    assert set(inspect.signature(ours).parameters) - {"self"} <= parameter_names(theirs), (
                        module_name,
                        name,
                        ours,
                    )
                    compared += 1
    assert compared > 20


def test_cupy_is_called_from_one_module():
    users = [
        path.name
        for path in (ROOT / "momenti_gpu").rglob("*.py")
        if re.search(r"\bcupyx?\.[\w.]+\(", path.read_text().replace("`with cupy.", "").replace("cupy.__version__", ""))
    ]
    assert users == ["gpu.py"]


def test_the_stand_in_is_strict_and_its_memory_is_poisoned():
    array = stand_in.empty(3, np.float32)
    assert np.isnan(array.get()).all()
    for mixing in (
        lambda: np.asarray(array),
        lambda: np.ones(3) + array,
        lambda: stand_in.copyto(array, np.ones(3)),
    ):
        with pytest.raises(TypeError):
            mixing()


def test_the_emulator_catches_a_divergent_barrier_and_a_wrong_width():
    need("g++")
    code = '#define KERNEL extern "C" void\nKERNEL half(int below) { if ((int)threadIdx.x < below) __syncthreads(); }'
    kernel = stand_in.RawModule(code).get_function("half")
    kernel((1,), (64,), (np.int32(64),))
    with pytest.raises(build.KernelFault, match="divergent"):
        kernel((1,), (64,), (np.int32(32),))
    with pytest.raises(build.KernelFault, match="width"):
        kernel((1,), (64,), (64,))
