"""A threshold lets about the promised share of fresh non-matching pairs through."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from references import blobs, two_kinds
from scipy.spatial.distance import cdist

from mxl_torch import fit, load
from mxl_torch.sklearn import MetricLearner

QUICK = {"steps": 50, "lr": 2.0, "max_trace": 16.0, "progress": False}


def people(seed, count=400, size=3):
    """New classes at each seed, which differ in 12 of 24 features."""
    rng, labels = np.random.default_rng(seed), np.arange(count * size) % count
    signal = rng.normal(size=(count, 12))[labels] + 0.4 * rng.normal(size=(len(labels), 12))
    return np.c_[signal, 3 * rng.normal(size=signal.shape)], labels


def assert_holds(metric, queries, items, matching, rates=(1e-3, 1e-2, 0.25), least=0.5):
    others = cdist(metric.transform(queries), metric.transform(items))[~matching]
    for rate in rates:
        assert least * rate < (others <= metric.threshold(rate)).mean() < 2 * rate


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "cosine", "hybrid", "kernel"])
def test_it_holds_for_new_classes(form):
    metric, (rows, labels) = fit(*people(0), form=form, **QUICK), people(1)
    # The kernel form is not made for new classes, and its thresholds err on the strict side there.
    assert_holds(
        metric, rows, rows, labels[:, None] == labels, least=0.3 if form == "kernel" else 0.5
    )


@pytest.mark.slow
def test_it_holds_for_a_kernel_that_knows_its_rows_by_heart():
    rng = np.random.default_rng(0)
    labels = np.arange(2400) % 6
    rows = rng.normal(size=(6, 10))[labels] + rng.normal(size=(2400, 10)) * np.repeat([0.7, 2], 5)
    metric = fit(rows[:1200], labels[:1200], form="kernel", **QUICK)
    assert metric.form == "kernel"
    assert_holds(
        metric, rows[1200:], rows[1200:], labels[1200:, None] == labels[1200:], [1e-2, 0.1]
    )


def test_it_holds_without_a_gain():
    rng, labels = np.random.default_rng(0), np.arange(600) % 5
    metric, rows = fit(rng.normal(size=(600, 6)), labels, **QUICK), rng.normal(size=(600, 6))
    assert metric.info["gain"] is False
    assert_holds(metric, rows, rows, labels[:, None] == labels)


@pytest.mark.slow
def test_it_holds_for_pairs():
    (rows, _), (fresh, labels) = people(0), people(1)
    metric = fit(rows, similar=np.c_[:800, 400:1200], **QUICK)
    assert_holds(metric, fresh, fresh, labels[:, None] == labels)


def test_it_holds_for_queries_and_a_gallery():
    queries, items = two_kinds(1000)
    metric = fit(queries[:500], gallery=items, relevant=np.c_[:500, :500], **QUICK)
    assert_holds(metric, queries[500:], items, np.eye(1000, dtype=bool)[500:])


def test_it_is_saved_and_rises_with_the_rate(tmp_path):
    metric, rates = fit(*people(0), **QUICK), np.geomspace(1e-3, 0.9, 40)
    metric.save(tmp_path / "metric")
    limits = list(map(metric.threshold, rates))
    assert (np.diff(limits) > 0).all()
    for copy in (load(tmp_path / "metric"), pickle.loads(pickle.dumps(metric))):
        assert list(map(copy.threshold, rates)) == limits


def test_a_rate_beyond_the_data_is_refused():
    metric = fit(*blobs(), **QUICK)
    with pytest.raises(ValueError, match=r"supports rates from 0\.\d+ to 0.9, and not 0.0001"):
        metric.threshold(1e-4)
    for rate in (0, 1, -0.1, float("nan"), "0.1", True):
        with pytest.raises(ValueError, match="share between 0 and 1"):
            metric.threshold(rate)


def test_many_rows_of_few_new_classes_do_not_support_a_low_rate():
    metric = fit(*people(0, count=16, size=75), holdout="classes", **QUICK)
    with pytest.raises(ValueError, match="more classes"):
        metric.threshold(1e-3)


def test_a_metric_without_thresholds_says_what_to_do():
    rows, labels = blobs()
    learner = MetricLearner(overrides={"steps": 5}).fit(rows, labels)
    assert learner.metric_.threshold(0.5) > 0
    for metric in (
        load(Path(__file__).parents[1] / "saved/1/metric.safetensors"),
        fit(rows, labels, holdout="none", **QUICK),
        learner.partial_fit(rows[::4], labels[::4]).metric_,
    ):
        with pytest.raises(ValueError, match=r"has no thresholds.*fit it again"):
            metric.threshold(0.5)
