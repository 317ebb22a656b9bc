import numpy as np
import pytest
import torch
from fits import X, Y, fit
from scipy.stats import ttest_1samp

from mxl_torch import fit as loud_fit
from mxl_torch.metric.fitting.selection.judge import _errors_above


@pytest.mark.parametrize("target", ["map", "nearest"])
@pytest.mark.parametrize("seed", range(3))
def test_shuffled_labels_give_euclidean_distance_and_say_so(target, seed, capsys):
    metric = loud_fit(X, np.random.default_rng(seed).permutation(Y), target=target)
    assert metric.info["gain"] is False
    assert torch.equal(metric.matrix, torch.eye(8, dtype=torch.float64))
    assert "No gain" in capsys.readouterr().err


def test_the_held_out_score_counts_what_reducing_loses():
    """Each person differs in directions of their own, so others' components cannot help."""
    rng, labels = np.random.default_rng(0), np.arange(48) // 3
    signatures = rng.normal(size=(16, 1500))[labels] + 2 * rng.normal(size=(48, 1500))
    assert fit(signatures, labels).info["gain"] is False


def test_the_queries_of_one_class_count_as_one_draw():
    gains = np.array([0.3, -0.1, 0.2, 0.0, 0.1])
    by_class = _errors_above(gains.repeat(10), 0, np.arange(5).repeat(10))
    assert by_class == pytest.approx(ttest_1samp(gains, 0).statistic)
    assert _errors_above(gains.repeat(10), 0) > 3 * by_class
