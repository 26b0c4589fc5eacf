"""The problem by its definition, a pair at a time. It imports nothing of the package."""

import numpy as np

TOLERANCE = 1e-7


def compared(raw, min_std=0.0, min_changes=1, normalize=True):
    """One window of one dimension, or None where it is unusable."""
    raw = np.asarray(raw, np.float64)
    if not np.isfinite(raw).all() or np.count_nonzero(raw[1:] != raw[:-1]) < min_changes:
        return None
    shifted = raw - raw[0]
    if shifted.std() <= min_std:
        return None
    return (shifted - shifted.mean()) / shifted.std() if normalize else raw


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
