"""Patterns as features, for scikit-learn's pipelines."""

import os
import warnings
from typing import Any, Self

import numpy as np

from momenti_gpu.api.occurrences import find_occurrences
from momenti_gpu.api.patterns import find_patterns
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.checks import whole_number
from momenti_gpu.system.advice import MomentiWarning
from momenti_gpu.system.extras import require
from momenti_gpu.tasks.patterns.result import Pattern

_base, _checks = (require(f"sklearn.{name}", "sklearn", "PatternFeatures") for name in ("base", "utils.validation"))
SHORTEST = 16  # Nothing is learnt from cases that all have fewer rows.

__all__ = ["PatternFeatures"]


class PatternFeatures(_base.TransformerMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """Learns the patterns that recur among some cases, and gives each case its best likeness to each.

    Cases are an array (cases, channels, time), as aeon holds them; (cases, time) for one channel; or a list of
    (channels, time) arrays of any lengths. NaN is a gap. A feature is a correlation, from 0 to 1. It is 0 where a
    case has no usable window of the pattern's length, and for all cases where fewer than k patterns were found.

    Args:
        k: How many patterns, and so how many features.
        window: As for `find_patterns`.
        random_state: A seed, a `RandomState` or None.
        n_jobs: How many threads. None is one, and -1 is every core.

    Attributes:
        patterns_: The `Pattern` behind each feature.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.sklearn import PatternFeatures
        >>> cases = 0.1 * np.random.default_rng(0).standard_normal((12, 2, 200))
        >>> cases[::2, 0, 50:100] += np.sin(np.arange(50) / 4)
        >>> features = PatternFeatures(k=1, window=50, random_state=0).fit_transform(cases)
        >>> (features[:4, 0] > 0.9).tolist()
        [True, False, True, False]
    """

    def __init__(self, k: int = 8, window: Any = None, random_state: Any = None, n_jobs: int | None = None) -> None:
        self.k, self.window, self.random_state, self.n_jobs = k, window, random_state, n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learns the patterns. It takes no notice of `y`."""
        cases, k = self._cases(X, reset=True), whole_number(self.k, "k", 1)
        seed = int(_checks.check_random_state(self.random_state).randint(2**31))
        self.n_channels_, self.n_features_out_ = cases[0].shape[1], k
        self.patterns_: list[Pattern] = []
        if self.window is not None or max(map(len, cases)) >= SHORTEST:
            self.patterns_ = find_patterns(cases, self.window, k, seed=seed, **self._running()).patterns
        return self

    def transform(self, X: Any) -> Array:
        """Gives (cases, k). A case has the same features in any batch."""
        _checks.check_is_fitted(self)
        cases = self._cases(X, reset=False)
        if cases[0].shape[1] != self.n_channels_:
            raise ValueError(f"The cases have {cases[0].shape[1]} channels, but {self.n_channels_} were learnt from.")
        features = np.zeros((len(cases), self.n_features_out_))
        for column, pattern in zip(features.T, self.patterns_, strict=False):
            if long := [index for index, case in enumerate(cases) if len(case) >= pattern.window]:
                column[long] = self._likeness([cases[index] for index in long], pattern)
        return features

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Gives pattern_1, pattern_2, and so on."""
        _checks.check_is_fitted(self)
        return np.array([f"pattern_{rank + 1}" for rank in range(self.n_features_out_)], object)

    def _likeness(self, cases: list[Array], pattern: Pattern) -> Array:
        """Gives the correlation that each case's least distance to the shape stands for."""
        best = np.full(len(cases), np.inf)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MomentiWarning)  # A case may well lack a pattern.
            found = find_occurrences(
                cases, pattern.shape, np.inf, dims=pattern.dims, exclusion=max(map(len, cases)), **self._running()
            )
        np.minimum.at(best, [each.recording for each in found], [each.distance for each in found])
        return np.maximum(1 - (best / len(pattern.dims)) ** 2 / (2 * pattern.window), 0)

    def _cases(self, X: Any, reset: bool) -> list[Array]:
        """Checks the cases, and gives each as (time, channels)."""
        options = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
        if isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) == 2:
            cases = [_checks.check_array(case, **options) for case in X]
        else:
            cases = _checks.validate_data(self, X, reset=reset, allow_nd=True, **options)
        if np.ndim(cases[0]) > 2 or len({np.atleast_2d(case).shape[0] for case in cases}) > 1:
            raise ValueError("Each case must be (channels, time), and all must have the same channels.")
        return [np.atleast_2d(case).T for case in cases]

    def _running(self) -> dict[str, Any]:
        """Turns `n_jobs` into threads, as joblib counts them."""
        jobs = self.n_jobs or 1
        threads = None if jobs == -1 else jobs if jobs > 0 else max(1, (os.cpu_count() or 1) + 1 + jobs)
        return {"threads": threads, "progress": False}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags
