"""Marked pairs beside labels."""

import numpy as np
import pytest
from fits import X, Y, fit, noise, score

from mxl_torch import load
from mxl_torch.data import Dataset
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.summary import summary


@pytest.mark.parametrize(
    "marks", [{"similar": [[0, 1]]}, {"dissimilar": [[0, 40]]}, {"triplets": [[0, 1, 40]]}]
)
@pytest.mark.parametrize("data", [(X, Y), (Dataset(X, Y.astype(str)),)])
def test_a_few_marks_leave_the_labels_their_effect(data, marks):
    metric = fit(*data, **marks)
    assert score(metric) > 0.95
    assert "120 rows in 4 classes.\nMarked pairs, added to the labels" in summary(metric)


def test_a_mark_overrules_the_labels_of_its_own_pair_alone():
    labels = [0, 0, 0, 1, 1, -1, -1, -1]
    marks = {"similar": [[0, 3], [5, 4], [6, 7]], "dissimilar": [[1, 2]]}
    supervision = Given.of(noise(8), labels=labels, unlabelled=-1, **marks).supervision
    hits, misses = supervision.marked(np.arange(8), np.arange(8))
    expected = [[0, 1], [0, 2], [0, 3], [3, 4], [3, 5], [4, 5], [6, 7]]
    assert np.argwhere(np.triu(hits)).tolist() == expected
    assert (misses == ~hits & ~np.eye(8, dtype=bool)).all()


def test_every_batch_has_a_rare_mark():
    labels = np.arange(10_000) % 500
    supervision = Given.of(noise(10_000), labels=labels, similar=[[3, 4]]).supervision
    for batch in map(supervision.batches(64, 0, None), range(5)):
        assert batch.rows[:2].tolist() == [3, 4]
        assert batch.hits[0, 1]
        assert len(np.unique(batch.rows)) == len(batch.rows)


def test_marks_teach_what_the_labels_do_not():
    """The labels know two classes, which differ in one feature. The other two differ in another."""
    rng, y = np.random.default_rng(0), np.arange(4).repeat(100)
    x, fresh = rng.normal(size=(2, 400, 8))
    for rows in (x, fresh):
        rows[:, 0] = y.clip(max=2) + rows[:, 0] / 10
        rows[200:, 1] = y[200:] - 2.5 + rows[200:, 1] / 10
    pairs = np.r_[np.c_[200:299, 201:300], np.c_[300:399, 301:400]]
    options = {"labels": np.where(y < 2, y, -1), "unlabelled": -1, "form": "hybrid"}
    without, marked = (fit(x, **options, **marks) for marks in ({}, {"similar": pairs}))
    assert score(marked, fresh[200:], y[200:]) > score(without, fresh[200:], y[200:]) + 0.2


@pytest.mark.parametrize("labels", [["all"] * 120, np.arange(120).astype(str), [""] * 120])
def test_a_datasets_labels_that_say_nothing_leave_the_pairs_alone(labels):
    pairs = np.arange(120).reshape(60, 2)
    found, expected = (fit(x, similar=pairs, steps=6) for x in (Dataset(X, np.array(labels)), X))
    np.testing.assert_array_equal(found.transform(X), expected.transform(X))


def test_the_command_adds_them_too(mxl, arrays, tmp_path):
    (tmp_path / "bad.csv").write_text("0,40\n1,80\n")
    mxl("fit train.npz --dissimilar bad.csv --report report.html")
    info = load("metric.safetensors").info
    assert (info["classes"], info["marks"], info["gain"]) == (4, 2, True)
