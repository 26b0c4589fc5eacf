"""Batched overlap-save dot products, and the half keys."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.gpu import DeviceArray
from momenti_gpu.backends.cuda.device.launcher import BLOCK, Struct
from momenti_gpu.backends.cuda.device.pipeline import FOUND, Pausing, Stage, passes
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.draws import block_length, draw
from momenti_gpu.backends.rounding import EPS32, FFT_ERROR, HASH_ERROR
from momenti_gpu.backends.units import Round
from momenti_gpu.problem.job import Job

TOGETHER = 4  # keys.cu has the same number.
MOST_PAIRS = 14  # Memory is set aside for so many pairs of vectors in one tensor.
# The host cannot launch smaller batches as fast as the device finishes them. So with a smaller cache the buffer is
# not kept in it, and is made large instead.
LEAST_CACHE = 32 << 20
CACHE_SHARE = 0.75
UNCACHED_BYTES = 256 << 20


def _blocks(job: Job) -> int:
    """Counts the blocks of the transform in one dimension."""
    return -(-job.windows // (block_length(job) - job.window + 1))


def cuts_bytes(job: Job) -> int:
    """Says what is kept of each block."""
    return 32 * job.dims * _blocks(job)


def tensor_bytes(job: Job) -> int:
    """Counts what each unit of tensoring takes: keys, draws, and one group in the buffer with cuFFT's work area."""
    each_pair = 8 * job.dims * (block_length(job) + 2 * job.window) + 16 * TOGETHER * block_length(job)
    return 4 * job.windows * job.dims + (MOST_PAIRS + 1) * each_pair


class Hasher:
    """Keeps what it has measured of the blocks, and cuFFT's plan, from one round to the next."""

    def __init__(self, windows: Windows, warps: int) -> None:
        job, launcher = windows.job, windows.launcher
        self.windows, self.warps, shape = windows, warps, (job.dims, _blocks(job))
        self._cuts = Struct(
            centres=gpu.empty(shape, launcher.value_type), ranges=gpu.empty(shape, launcher.value_type),
            norms=gpu.empty(shape, np.float64), loudness=gpu.empty(shape, np.float64), blocks=shape[1],
            length=block_length(job),
        )  # fmt: skip
        loudest = gpu.zeros(job.dims, np.uint64)
        launcher.launch(
            "keys.measure_blocks",
            job.dims * shape[1] * BLOCK,
            series=windows.series,
            cuts=self._cuts,
            loudest=loudest,
        )
        self._loudest = gpu.download(loudest).view(np.float64)
        self._transform: gpu.Transform | None = None

    def half_keys(self, unit: Round, spare_bytes: int) -> Pausing[DeviceArray]:
        """Makes (windows, D, m) uint32 keys, with dimensions in the round's order and the left half in the low bits."""
        job, launcher, plan, length = self.windows.job, self.windows.launcher, unit.plan, self._cuts["length"]
        draws = [draw(job, unit, dim) for dim in unit.order]
        trusted = np.array([HASH_ERROR * plan.width / (FFT_ERROR * EPS32 * each.gain) for each in draws])
        offsets = np.array([each.offsets for each in draws])
        hashes = Struct(
            order=gpu.upload(unit.order, np.int32),
            filters=gpu.upload([each.filters(length) for each in draws], np.complex64),
            vectors=gpu.upload([each.vectors for each in draws], np.float64),
            offsets=gpu.upload(offsets, np.float64),
            near_offsets=gpu.upload(offsets.view(np.complex128), np.complex64),
            sums=gpu.upload([each.vectors.sum(axis=-1) for each in draws], np.float64),
            trusted=gpu.upload(trusted, np.float64),
            keys=gpu.empty((job.windows, job.dims, plan.tensoring), np.uint32),
            width=plan.width, per_width=min(1 / plan.width, np.finfo(launcher.value_type).max.item()),
            half_bytes=plan.key_bytes // 2, tensors=plan.tensoring, lattice=int(plan.lattice),
        )  # fmt: skip
        arguments = {"series": self.windows.series, "cuts": self._cuts, "hashes": hashes}
        self._transform_all(arguments, 1 + plan.tensoring * plan.key_bytes // 2, spare_bytes)
        if (self._loudest[list(unit.order)] > trusted).any():
            stage = Stage("keys.hash_directly", arguments)
            for _ in passes(launcher, self.warps, [stage], np.zeros(FOUND, np.uint64)):
                yield
        return hashes["keys"]

    def _transform_all(self, arguments: dict[str, Struct], planes: int, spare_bytes: int) -> None:
        """Does one launch and one transform for each batch."""
        launcher, length = self.windows.launcher, self._cuts["length"]
        cached = launcher.cache_bytes >= LEAST_CACHE
        size = min(spare_bytes, int(CACHE_SHARE * launcher.cache_bytes) if cached else UNCACHED_BYTES)
        total = self.windows.job.dims * -(-self._cuts["blocks"] // TOGETHER)
        batches = -(-total // max(1, size // (8 * planes * TOGETHER * length)))
        groups = -(-total // batches)
        buffer = gpu.empty((groups * planes * TOGETHER, length), np.complex64)
        if self._transform is None or self._transform.shape != buffer.shape:
            self._transform = None  # This frees its work area first.
            self._transform = gpu.Transform(buffer)
        turns = "keys.turn_batches", groups * length, 200 * len(buffer) * length, batches + 2
        for _ in launcher.launch_turns(*turns, buffer=buffer, groups=groups, **arguments):
            self._transform(buffer)
