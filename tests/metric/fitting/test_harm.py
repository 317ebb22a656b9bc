"""Data on which a fit could do harm without a word."""

import numpy as np
import pytest
import torch
from fits import TEST, X, Y, fit, score
from references import products
from safetensors.numpy import load_file

from mxl_torch import Metric, compare, evaluate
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
    assert (
        not fit(rows, Y, form="linear", standardize=True, holdout="none", steps=6)
        .components[:, -1]
        .any()
    )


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
    noise = 1.3 * rng.normal(size=(480, 48))[groups] + 0.7 * rng.normal(size=(480, 48))
    order = rng.permutation(480)
    return (rng.normal(size=(12, 48))[labels] + noise)[order], labels[order], groups[order]


@pytest.mark.parametrize("holdout", ["items", "auto"])
def test_bursts_are_held_out_whole_without_being_named(holdout):
    def found(rows, labels, groups=None):
        metric = fit(rows, labels, groups=groups, holdout=holdout, steps=1)
        held = metric.info["held_out"]
        return "bursts" in summary(metric), held.get("known", held)["euclidean"]["recall@1"]

    rows, labels, groups = shoots(8)
    later = evaluate(rows, labels, groups=groups)["recall@1"]
    assert later < evaluate(rows, labels)["recall@1"] - 0.05
    assert found(rows, labels) == (True, pytest.approx(later, abs=0.04))
    assert found(rows, labels, groups) == (False, pytest.approx(later, abs=0.04))
    assert not found(*shoots(1)[:2])[0]


@pytest.mark.parametrize("form", [*FORMS, "best"])
def test_one_wild_cell_spoils_neither_the_metric_nor_its_small_vectors(form):
    rng, labels = np.random.default_rng(0), np.arange(600) % 30
    noise = rng.normal(size=(2, 600, 40)) * np.repeat([0.5, 3], 20)
    clean, fresh = rng.normal(size=(30, 40))[labels] + noise
    wild = clean.copy()
    wild[0, 3] = -999_999
    expected, metric = (fit(rows, labels, form=form, steps=10) for rows in (clean, wild))
    assert score(metric, fresh, labels) > score(expected, fresh, labels) - 0.03
    small = evaluate(metric.transform(fresh, dtype="int8"), labels)["map@r"]
    assert small > score(metric, fresh, labels) - 0.02


def test_points_too_small_for_half_precision_are_refused():
    metric = fit(X[:, :2] * 1e-8, Y)
    assert metric.info["gain"] is False
    with pytest.raises(ValueError, match="too small for float16; use int8"):
        metric.transform(X[:, :2] * 1e-8, dtype="float16")


@pytest.mark.parametrize("form", [*FORMS, "best"])
def test_torchs_default_type_changes_nothing(form):
    x, y = products()
    expected = fit(x, y, form=form, steps=6).transform(x)
    torch.set_default_dtype(torch.float64)
    try:
        found = fit(x, y, form=form, steps=6).transform(x)
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("form", [*FORMS, "best"])
def test_a_metrics_file_has_no_array_that_grows_with_its_rows(form, tmp_path):
    def shapes(per_class):
        fit(*products(per_class=per_class), form=form, steps=6).save(tmp_path / "metric")
        arrays = load_file(tmp_path / "metric")
        return {name: array.shape for name, array in arrays.items() if name != "sketch"}

    assert shapes(30) == shapes(60)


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
    metric = fit(rows[:800], labels[:800], form="kernel", holdout="items", steps=50)
    ten = metric.info["held_out"]["recall@10"]
    before, after = (
        evaluate(to(rows[800:]), labels[800:], gallery=to(rows[:800]), gallery_labels=labels[:800])
        for to in (np.asarray, metric.transform)
    )
    assert ten["baseline"] == pytest.approx(before["recall@10"], abs=0.03)
    assert ten["learned"] == pytest.approx(after["recall@10"], abs=0.08)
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


@pytest.mark.slow
def test_knowing_the_training_rows_by_heart_costs_later_rows_nothing():
    """A kernel can tidy its training rows, which any query then finds, and blur all others."""
    rng, chances = np.random.default_rng(0), 1 / np.arange(3, 23)
    tags = rng.multinomial(rng.integers(1, 4, 1500), chances / chances.sum()) > 0
    x = tags @ rng.normal(size=(20, 64)) + 2.5 * rng.normal(size=(1500, 64))
    metric = fit(x[:500], tags[:500], form="kernel")
    assert compare(x[500:], tags[500:], metric=metric).gain["map@r"].value > -0.01
