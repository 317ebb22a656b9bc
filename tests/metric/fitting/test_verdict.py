import numpy as np
import pytest
import torch
from fits import X, Y, fit

from mxl_torch import compare
from mxl_torch import fit as loud_fit
from mxl_torch.metric.fitting import checking
from mxl_torch.metric.summary import summary


@pytest.mark.slow
@pytest.mark.parametrize("target", ["map", "nearest"])
@pytest.mark.parametrize("seed", range(3))
def test_shuffled_labels_give_euclidean_distance_and_say_so(target, seed, capsys):
    metric = loud_fit(X, np.random.default_rng(seed).permutation(Y), form="linear", target=target)
    assert metric.info["gain"] is False
    assert torch.equal(metric.matrix, torch.eye(8, dtype=torch.float64))
    assert "No gain" in capsys.readouterr().err


def test_a_refusal_says_why_its_interval_did_not_decide(monkeypatch):
    remark = "An interval above 0 is not enough"
    assert remark not in summary(fit(X, Y, steps=12))
    assert remark not in summary(fit(X[:, :2], Y, steps=12))  # nothing is left to gain
    monkeypatch.setattr(checking, "is_gain", lambda *_: False)
    assert remark in summary(fit(X, Y, steps=12))


def test_the_held_out_score_counts_what_reducing_loses():
    """Each person differs in directions of their own, so others' components cannot help."""
    rng, labels = np.random.default_rng(0), np.arange(48) // 3
    signatures = rng.normal(size=(16, 1500))[labels] + 2 * rng.normal(size=(48, 1500))
    assert fit(signatures, labels).info["gain"] is False


def test_a_low_rank_is_set_beside_the_whole_plain_distance():
    rng, labels = np.random.default_rng(0), np.arange(240) % 8
    x = 6 * np.eye(8, 12)[labels] + rng.normal(size=(240, 12))
    metric, whole = fit(x, labels, rank=1, steps=6), fit(x, labels, steps=6).info["held_out"]
    assert metric.info["held_out"]["unreduced"]["euclidean"] == whole["euclidean"]
    assert "cut to 1 principal component. On all 12 dimensions" in summary(metric)
    assert "A higher rank" in summary(metric)
    assert "unreduced" not in whole


def test_the_intervals_cover_the_gain_on_fresh_classes():
    def people(count, rng):
        labels = np.arange(10 * count) // 10
        noise = rng.normal(size=(len(labels), 8)) * np.repeat([0.3, 1], 4)
        return rng.normal(size=(count, 8))[labels] + noise, labels

    rng = np.random.default_rng(0)
    metric = fit(*people(280, rng), form="linear", holdout="classes", steps=10)
    low, high = metric.info["held_out"]["intervals"]["map@r"]
    assert 0 < low < compare(*people(280, rng), metric=metric).gain["map@r"].value < high
    assert f"MAP@R {100 * low:+.1f} to {100 * high:+.1f}" in summary(metric)
