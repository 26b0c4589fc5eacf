import numpy as np
import pytest

pytest.importorskip("sklearn")
from sklearn.utils.estimator_checks import check_estimator

from momenti_gpu.sklearn import PatternFeatures


def cases(seed):
    """Of unequal lengths. Every other one has a chirp in its second channel."""
    random = np.random.default_rng(seed)
    found = [0.2 * random.standard_normal((3, random.integers(120, 200))) for _ in range(16)]
    for case in found[::2]:
        start = random.integers(0, 70)
        case[1, start : start + 40] += np.sin(np.linspace(0, 4, 40) ** 2) * np.hanning(40)
    return found


def test_features_are_the_best_correlation_and_do_not_depend_on_the_batch():
    model, new = PatternFeatures(k=3, random_state=0).fit(cases(0)), [*cases(1), np.ones((3, 5))]
    features, pattern = model.transform(new), model.patterns_[0]
    assert features.shape == (17, len(model.get_feature_names_out())) == (17, 3) and pattern.dims == (1,)
    for case, own in zip(new[:-1], features, strict=False):
        windows = np.lib.stride_tricks.sliding_window_view(case[1], pattern.window)
        assert own[0] == pytest.approx(np.corrcoef(pattern.shape[:, 0], windows)[0, 1:].max(), abs=1e-6)
        np.testing.assert_allclose(model.transform([case])[0], own, atol=1e-6)
    assert features[:-1:2, 0].min() > features[1::2, 0].max() and not features[-1].any()
    with pytest.raises(ValueError, match="channels"):
        model.transform([new[0][:2]])


def test_it_passes_the_estimator_checks():
    outcomes = check_estimator(PatternFeatures(k=2), on_skip=None, on_fail=None)
    assert len(outcomes) > 30 and not [each["check_name"] for each in outcomes if each["status"] == "failed"]
