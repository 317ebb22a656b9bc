"""Data on which a fit could do harm without a word."""

import numpy as np
import pytest
import torch
from fits import TEST, X, Y, fit, score
from references import products

from mxl_torch import Metric, evaluate
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.summary import summary

FORMS = ["linear", "cosine", "hybrid", "kernel"]


def embeddings(width, dead):
    """Rows whose last two features are ``dead`` times the size of the others."""
    rng, labels = np.random.default_rng(0), np.arange(300) % 10
    rows = rng.normal(size=(10, width))[labels] + rng.normal(size=(300, width))
    rows[:, -2:] *= dead
    return rows, labels


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("width", "dead", "dtype"),
    [(12, 1e-30, "float64"), (12, 1e-8, "float32"), (80, 1e-6, "float32"), (80, 1e-6, "float64")],
)
def test_dead_features_are_not_amplified(form, width, dead, dtype):
    rows, labels = embeddings(width, dead)
    metric = fit(rows.astype(dtype), labels, form=form, standardize=True, holdout="none", steps=6)
    exact = metric.transform(rows)
    for rounded in (rows + 1e-5, rows.astype("float16")):
        assert np.abs(metric.transform(rounded) - exact).max() < 0.05 * exact.std()
    assert metric.info["dead_features"] == 2
    assert "given no weight: 2." in summary(metric)


def test_a_constant_with_a_jitter_in_its_last_digit_is_not_amplified():
    jitter = np.nextafter(np.float32(1), np.where(Y % 2, 2, 1).astype("float32"))
    rows = np.c_[X.astype("float32"), jitter]
    assert not fit(rows, Y, standardize=True, holdout="none", steps=6).components[:, -1].any()


@pytest.mark.parametrize(("unit", "dtype"), [(1e-10, "float64"), (1e-5, "float32")])
def test_a_table_keeps_features_in_small_units(unit, dtype):
    units = np.array([unit, unit, *[1] * 6])
    metric = fit((X * units).astype(dtype), Y, steps=12)
    assert metric.info["dead_features"] == 0
    assert score(metric, TEST[0] * units) > 0.95


@pytest.mark.slow
def test_export_tells_of_a_metric_that_amplifies_rounding(tmp_path):
    weights = np.random.default_rng(0).normal(size=(8, 24))
    weights[:, 5] *= 1e30
    metric = Metric(torch.zeros(24).double(), torch.tensor(weights))
    with pytest.warns(UserWarning, match=r"weighs features \[5\].*amplifies rounding"):
        metric.to_onnx(tmp_path / "m.onnx")


def shoots(burst):
    """Twelve classes of 40 rows. So many rows in turn share most of their noise."""
    rng, labels, groups = np.random.default_rng(0), np.arange(480) // 40, np.arange(480) // burst
    noise = rng.normal(size=(480, 48))[groups] + 0.7 * rng.normal(size=(480, 48))
    order = rng.permutation(480)
    return (rng.normal(size=(12, 48))[labels] + noise)[order], labels[order], groups[order]


@pytest.mark.parametrize("holdout", ["items", "both"])
def test_the_summary_tells_of_bursts_unless_they_are_named(holdout):
    def said(rows, labels, groups=None):
        return "bursts" in summary(fit(rows, labels, groups=groups, holdout=holdout, steps=1))

    assert said(*shoots(8)[:2])
    assert not said(*shoots(8))
    assert not said(*shoots(1)[:2])


@pytest.mark.slow
def test_one_large_class_cannot_claim_a_gain_for_nine_small_ones():
    """Each class varies in directions of its own, so the large one's metric harms the others."""
    claims = 0
    for seed in range(5):
        rng, labels = np.random.default_rng(seed), np.arange(10).repeat([80, *[2] * 9])
        spreads = np.where(rng.random((10, 30)) < 0.3, 2.5, 0.5)
        rows = rng.normal(size=(10, 30))[labels] + spreads[labels] * rng.normal(size=(98, 30))
        info = fit(rows, labels, seed=seed).info
        held = info["held_out"]
        assert held["learned"]["map@r"] > held["euclidean"]["map@r"] + 0.02
        claims += info["gain"]
    assert claims == 0


def test_the_summary_tells_when_a_few_classes_made_the_gain():
    x, y = products(per_class=100)
    kept = (y < 2) | (np.arange(len(y)) % 100 < 3)
    assert "A few large classes" in summary(fit(x[kept], y[kept], holdout="items", steps=6))
    assert "A few large classes" not in summary(fit(*products(), holdout="items", steps=6))


@pytest.mark.slow
def test_the_summary_tells_when_recall_at_ten_falls():
    """A kernel sends a doubtful query into a wrong class, which then fills its first ten."""
    rng, labels = np.random.default_rng(0), np.arange(1600) % 8
    rows = 0.6 * rng.normal(size=(8, 12))[labels] + rng.normal(size=(1600, 12))
    metric = fit(rows[:800], labels[:800], form="kernel", steps=50)
    ten = metric.info["held_out"]["recall@10"]
    before, after = (
        evaluate(to(rows[800:1200]), labels[800:1200]) for to in (np.asarray, metric.transform)
    )
    assert ten["baseline"] == pytest.approx(before["recall@10"], abs=0.03)
    assert ten["learned"] == pytest.approx(after["recall@10"], abs=0.03)
    assert "Recall@10 falls from" in summary(metric)
    assert "Recall@10" not in summary(fit(X, Y, steps=12))


@pytest.mark.parametrize(("matched", "spared"), [(80, True), (10, False)])
def test_items_that_later_queries_may_look_for_are_not_pushed_away(matched, spared):
    """Those that no training query matches serve as negatives only where the others are too few."""
    queries, items = np.random.default_rng(0).normal(size=(2, 160, 8))
    relevant = np.c_[:160, np.arange(160) % matched]
    given = Given.of(queries, gallery=items, relevant=relevant)
    batches = given.supervision.batches(64, 0, lambda rows: torch.tensor(given.signatures[rows]))
    rows = np.concatenate([batches(number).rows for number in range(5)])
    assert (rows.max() < 160 + matched) == spared
