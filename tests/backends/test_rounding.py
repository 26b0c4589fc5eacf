"""The error bounds that the guarantee leans on, measured."""

from contextlib import closing

import numba
import numpy as np
import pytest
import scipy.fft

from momenti_gpu.backends.cpu.hashing.transform import make_spectra, plan_transform, transform
from momenti_gpu.backends.draws import Draws
from momenti_gpu.backends.rounding import EPS32, FFT_ERROR, correlation_margin
from momenti_gpu.backends.units import Tile
from tests.making import flat_thresholds, opened, walk


def blocks(length, random):
    """Sixteen of them, centred and of norm 1, from the smoothest to the sharpest."""
    noise, time = random.standard_normal((4, length)), np.arange(length)
    tones = [np.sin(time * speed) for speed in (0.003, 0.1, 1.0)]
    spikes = [1.0 * (time == spot) for spot in (0, length // 3, length - 1)]
    rows = np.array(
        [*noise, *noise[:2].cumsum(axis=1), *tones, *spikes, time, time > 9, time % 2, time % 64 == 0], float
    )
    rows -= rows.mean(axis=1, keepdims=True)
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


@numba.njit
def correlated(values, spectra, filters, plan, dots):
    make_spectra(values, plan, dots, spectra)
    transform(spectra, filters, 0, plan, dots)


def own_transform(rows, filters):
    plan = plan_transform(rows.shape[1])
    spectra, dots = np.zeros((2, rows.shape[1], 2, 16), np.float32)
    correlated(rows.T.copy(), spectra, filters[plan.reversed].astype(np.complex64).view(np.float32), plan, dots)
    return (dots[:, 0] + 1j * dots[:, 1]).T


def library_transform(rows, filters):
    return scipy.fft.ifft(scipy.fft.fft(rows.astype(np.complex64)) * filters.astype(np.complex64), norm="forward")


def device_transform(rows, filters):
    from momenti_gpu.backends.cuda.device import gpu

    def inverse(values):
        gpu.Transform(on_device := gpu.upload(values, np.complex64))(on_device)
        return gpu.download(on_device)

    return inverse(inverse(rows).conj() * filters.astype(np.complex64))


@pytest.mark.parametrize(
    "convolve", [own_transform, library_transform, pytest.param(device_transform, marks=pytest.mark.gpu)]
)
def test_the_transforms_error_has_a_tenfold_margin(convolve):
    random, worst = np.random.default_rng(0), 0.0
    for window, length in (
        (2, 32),
        (8, 256),
        (60, 256),
        (150, 512),
        (300, 1024),
        (1000, 4096),
        (5000, 16384),
    ):
        for _ in range(6):
            rows, draws = blocks(length, random), Draws(random.standard_normal((1, 1, 2, window)), None)
            [filters] = draws.filters(length)
            exact = np.fft.ifft(np.fft.fft(rows.astype(float)) * filters, norm="forward")
            assert exact[0, 3].real == pytest.approx(rows[0, 3 : 3 + window] @ draws.vectors[0, 0, 0])
            error = (convolve(rows, filters) - exact)[:, : length - window + 1]
            worst = max(worst, np.abs([error.real, error.imag]).max() / (EPS32 * draws.gain))
    assert 1 < worst <= FFT_ERROR / 10


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.parametrize("kind", ["walk", "bursts", "decay"])
def test_the_sweeps_drift_stays_within_its_margin(kind, precise):
    """Replays the update along one long diagonal."""
    rows, window, lag = 30_000, 50, 777
    values = walk(rows, 1)
    if kind != "walk":
        size = 10.0 ** (np.arange(rows) // 300 % 7) if kind == "bursts" else np.exp(-np.arange(rows) / 100)
        values = np.diff(values, axis=0, prepend=0) * size[:, None]
    job, backend = opened("cpu", values, window, n_dims=1)
    with closing(backend):
        backend.run(Tile(range(1), range(30, 31), None, flat_thresholds([1], [1.0], 1), precise))
        df, dg, inverse = backend._sweeper._terms[precise].data[0, :3]
        starts = np.arange(job.windows - lag)
        true = 1 - backend.distances(starts, starts + lag)[:, 0] ** 2 / (2 * window)
    product, worst, restarts = df.dtype.type(np.nan), 0.0, 0
    for a, b in zip(starts, starts + lag, strict=True):
        product = product + (df[a] * dg[b] + df[b] * dg[a])
        if np.isnan(product):
            product, restarts = df.dtype.type(true[a] / inverse[a] / inverse[b]), restarts + 1
        worst = max(worst, abs(product * inverse[a] * inverse[b] - true[a]))
    assert 0 < worst < correlation_margin(window, precise) and restarts < rows / 50
