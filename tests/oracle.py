"""The problem by its definition, a pair at a time. It imports nothing of the package."""

import numpy as np

TOLERANCE = 1e-7


def compared(raw, min_std=0.0, min_changes=1, normalize=True):
    """One window of one dimension, or None where it is unusable. A negative `min_std` lets a flat one be zeros."""
    raw = np.asarray(raw, np.float64)
    if not np.isfinite(raw).all() or np.count_nonzero(raw[1:] != raw[:-1]) < min_changes:
        return None
    shifted = raw - raw[0]
    if shifted.std() <= min_std:
        return None
    return (shifted - shifted.mean()) / (shifted.std() or 1) if normalize else raw


class Oracle:
    def __init__(
        self,
        series,
        window,
        *,
        exclusion=None,
        min_std=0.0,
        min_changes=1,
        include=(),
        normalize=True,
        across=False,
    ):
        parts = [
            np.reshape(part, (len(part), np.shape(part)[1] if np.ndim(part) > 1 else 1))
            for part in (series if isinstance(series, list) else [series])
        ]
        self.places = [(index, start) for index, part in enumerate(parts) for start in range(len(part) - window + 1)]
        self.window, self.include = window, list(include)
        dims, count = parts[0].shape[1], len(self.places)
        self.each = np.full((dims, count, count), np.inf)
        for dim, floor in enumerate(np.broadcast_to(min_std, dims)):
            windows = [compared(parts[i][s : s + window, dim], floor, min_changes, normalize) for i, s in self.places]
            usable = [index for index, each in enumerate(windows) if each is not None]
            stacked = np.array([windows[index] for index in usable])
            for index in usable:
                self.each[dim, index, usable] = np.sqrt(((stacked - windows[index]) ** 2).sum(axis=1))
        self.recording, self.start = np.array(self.places).reshape(-1, 2).T
        apart = self.start - self.start[:, None] > (window // 2 if exclusion is None else exclusion)
        self.counts = (self.recording[:, None] < self.recording) | (
            (self.recording[:, None] == self.recording) & apart & (not across)
        )

    def totals(self, n_dims):
        rest = np.sort(np.delete(self.each, self.include, axis=0), axis=0)[: n_dims - len(self.include)]
        return np.where(self.counts, self.each[self.include].sum(axis=0) + rest.sum(axis=0), np.inf)

    def _take(self, totals, pair):
        for index in pair:
            near = (self.recording == self.recording[index]) & (np.abs(self.start - self.start[index]) < self.window)
            totals[near] = totals[:, near] = np.inf

    def distances(self, n_dims, k):
        totals, found = self.totals(n_dims), []
        while len(found) < k and np.isfinite(totals).any():
            found.append(totals.min())
            self._take(totals, np.unravel_index(totals.argmin(), totals.shape))
        return found

    def check(self, motifs, n_dims, k):
        """Follows the motifs' own choices, so that any tie may be taken."""
        totals, motifs = self.totals(n_dims), [motif for motif in motifs if motif.n_dims == n_dims]
        for motif in motifs:
            a, b = (self.places.index(place) for place in zip(motif.recordings, motif.starts, strict=True))
            slack = TOLERANCE * max(1, totals.min())
            assert totals[a, b] <= totals.min() + slack, f"{motif} is not the closest, which is at {totals.min()}"
            assert abs(motif.distance - totals[a, b]) <= slack
            assert len(motif.dims) == n_dims and set(self.include) <= set(motif.dims)
            assert list(motif.dims) == sorted(set(motif.dims))
            np.testing.assert_allclose(motif.dim_distances, self.each[list(motif.dims), a, b], atol=slack)
            self._take(totals, (a, b))
        assert len(motifs) == k or (len(motifs) < k and not np.isfinite(totals).any())


def occurrences(parts, query, dims, radius, exclusion, **options):
    """[(distance, recording, start)], closest first."""
    patterns, scored = [compared(column, **options) for column in query.T], []
    for index, part in enumerate(parts):
        for start in range(len(part) - len(query) + 1):
            windows = [compared(part[start : start + len(query), dim], **options) for dim in dims]
            if all(window is not None for window in windows):
                scored.append(
                    (sum(np.linalg.norm(w - p) for w, p in zip(windows, patterns, strict=True)), index, start)
                )
    found = []
    for distance, index, start in sorted(scored):
        if distance <= radius and all(i != index or abs(s - start) > exclusion for _, i, s in found):
            found.append((distance, index, start))
    return found


def first_fault(parts, window, motifs, n_dims, k, exclusion, include=(), normalize=True, across=False):
    """What is wrong with this list, or None. It serves longer series than `Oracle`, as it holds no matrix.

    Products of whole windows bound every distance from below, and the pairs that might be too close are then
    computed from the definition.
    """
    places = [(index, start) for index, part in enumerate(parts) for start in range(len(part) - window + 1)]
    recording, start = np.array(places).T
    windows = np.full((parts[0].shape[1], len(places), window), np.nan)
    for dim, own in enumerate(windows):
        for row, (index, first) in enumerate(places):
            if (each := compared(parts[index][first : first + window, dim], normalize=normalize)) is not None:
                own[row] = each
    spread = np.nan_to_num(windows - windows[..., :1]).std(axis=2)
    tie = 2e-9 * (1 if normalize else spread.min(where=spread > 0, initial=np.inf))

    def total(each):
        each = np.nan_to_num(each, nan=np.inf, posinf=np.inf)
        rest = np.sort(np.delete(each, list(include), axis=0), axis=0)[: n_dims - len(include)]
        return each[list(include)].sum(axis=0) + rest.sum(axis=0)

    def counts(a, b):
        return np.where(recording[a] == recording[b], (start[b] - start[a] > exclusion) & (not across), a < b)

    # A pair may not be closer than the first motif that it overlaps, or than the last of a full list.
    level = np.full(len(places), np.inf)
    for motif in motifs:
        a, b = (places.index(place) for place in zip(motif.recordings, motif.starts, strict=True))
        distance = total(np.linalg.norm(windows[:, a] - windows[:, b], axis=1))
        if (
            not counts(a, b)
            or min(level[a], level[b]) < np.inf
            or abs(distance - motif.distance) > tie + 1e-9 * distance
        ):
            return f"{motif} is trivial, overlaps, or is at {distance}"
        for own in (a, b):
            near = (recording == recording[own]) & (np.abs(start - start[own]) < window)
            level[near] = np.minimum(level[near], distance)
    level = np.minimum(level, motifs[-1].distance if len(motifs) == k else np.inf) * (1 - 1e-9) - tie
    centred = windows - np.nan_to_num(np.fmax.reduce(windows, axis=1, keepdims=True)) * (not normalize)
    energy, every = np.square(centred).sum(axis=2) * (1 - 1e-12), np.arange(len(places))
    for low in range(0, len(places), 256):
        rows, later = every[low : low + 256], every[low:]
        squares = energy[:, rows, None] + energy[:, None, low:] - 2 * centred[:, rows] @ centred[:, low:].swapaxes(1, 2)
        limits = np.minimum(level[rows, None], level[low:])
        doubtful = np.argwhere((total(np.sqrt(np.maximum(squares, 0))) < limits) & counts(rows[:, None], later))
        for some in np.array_split(doubtful + low, len(doubtful) // 5000 + 1):
            a, b = some.T
            closer = total(np.linalg.norm(windows[:, a] - windows[:, b], axis=2)) < np.minimum(level[a], level[b])
            if closer.any():
                return f"{places[a[closer][0]]} and {places[b[closer][0]]} are closer"
    return None
