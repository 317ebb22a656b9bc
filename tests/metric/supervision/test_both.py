"""Holding out whole classes, and items of the others."""

import numpy as np
import pytest
from fits import fit, score
from references import products
from sklearn.preprocessing import normalize

from mxl_torch import evaluate
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.summary import summary
from mxl_torch.metric.supervision import as_supervision

X, Y = products()


def sides(supervision):
    """For each fold: its training rows, its queries of new classes, and those of known ones."""
    folds = supervision.split_both(0, asked=True).folds
    assert len(folds) > 1
    return [(train.rows, *(side.queries for side in held.rankings)) for train, held in folds]


@pytest.mark.parametrize("sizes", [[16] * 20, [2, 3, 5, 30] * 6])
def test_new_classes_are_new_and_known_ones_known(sizes):
    labels = np.arange(len(sizes)).repeat(sizes)
    for trained, new, known in sides(as_supervision(len(labels), labels=labels)):
        assert not np.isin(labels[new], labels[trained]).any()
        assert np.isin(labels[known], labels[trained]).all()
        assert not np.isin(known, trained).any()
        assert len(trained) > 0.35 * len(labels)


def test_a_group_stays_on_one_side():
    groups = np.arange(len(Y)) // 2
    for trained, new, known in sides(as_supervision(len(Y), groups, labels=Y)):
        assert not np.isin(groups[np.r_[new, known]], groups[trained]).any()
        assert np.isin(Y[known], Y[trained]).all()


def test_a_new_class_of_a_labelled_gallery_loses_its_item_too():
    items, names = products(per_class=1, seed=2)
    given = Given.of(X, labels=Y, gallery=items, gallery_labels=names)
    labels = np.r_[Y, names]
    for trained, new, known in sides(given.supervision):
        assert not np.isin(labels[new], labels[trained]).any()
        assert np.isin(labels[known], labels[trained]).all()
        assert not np.isin(known, trained).any()
    metric = fit(X, Y, gallery=items, gallery_labels=names, form="hybrid", steps=6)
    assert "Held-out new classes" in summary(metric)


def test_many_large_classes_give_dozens_of_new_ones_and_few_queries():
    labels = np.arange(400_000) % 400
    [(_, held)] = as_supervision(len(labels), labels=labels).split_both(0, asked=False).folds
    new, known = (side.queries for side in held.rankings)
    assert len(np.unique(labels[new])) >= 35
    assert 2000 < min(len(new), len(known)) <= max(len(new), len(known)) <= 2500


@pytest.mark.parametrize(
    ("classes", "size", "options", "kind"),
    [
        (20, 16, {"form": "best"}, "both"),
        (40, 260, {"form": "hybrid"}, "both"),
        (20, 260, {"form": "hybrid"}, "items"),  # a closed set
        (10, 16, {"form": "best"}, "items"),
        (10, 16, {"holdout": "both"}, "both"),
        (40, 2, {"form": "best"}, "classes"),  # which cannot spare items
        (40, 2, {"holdout": "both"}, "classes"),
        (20, 30, {}, "items"),
    ],
)
def test_what_is_held_out(classes, size, options, kind):
    few = {"landmarks": 50} if "form" in options else {}
    metric = fit(*products(range(classes), size), steps=1, **options | few)
    assert metric.info["held_out"]["kind"] == kind


def test_too_few_classes_are_refused():
    with pytest.raises(ValueError, match="needs 8 classes of two or more items, but there are 5"):
        fit(*products(range(5)), holdout="both")


def test_each_kind_gets_the_score_that_fresh_rows_like_it_get():
    metric = fit(*products(range(40), 24), form="hybrid", steps=12)
    held = metric.info["held_out"]
    # A fold has 30 known classes of about six items, and ten new ones.
    fresh = {"known": products(range(30), 6, 1), "new": products(range(40, 50), 24, 1)}
    for kind, (rows, labels) in fresh.items():
        plain = evaluate(normalize(rows), labels)["map@r"]
        assert held[kind]["cosine"]["map@r"] == pytest.approx(plain, abs=0.07)
        assert held[kind]["learned"]["map@r"] == pytest.approx(score(metric, rows, labels), abs=0.1)
        assert f"-> {100 * held[kind]['learned']['map@r']:.1f}" in summary(metric)
    assert held["known"]["queries"] + held["new"]["queries"] == held["queries"]


def test_a_gain_on_known_classes_does_not_excuse_a_loss_on_new_ones():
    """With noise that is alike in all directions, only learning the classes by heart gains."""
    rng, labels = np.random.default_rng(0), np.arange(16).repeat(40)
    rows = rng.normal(size=(16, 40))[labels] + 1.5 * rng.normal(size=(len(labels), 40))
    options = {"form": "hybrid", "evidence": 50, "steps": 6}
    assert fit(rows, labels, holdout="items", **options).info["gain"] is True
    assert fit(rows, labels, holdout="both", **options).info["gain"] is False


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_shuffled_labels_give_no_gain(seed):
    metric = fit(X, np.random.default_rng(seed).permutation(Y), form="best", seed=seed)
    assert (metric.info["held_out"]["kind"], metric.info["gain"]) == ("both", False)
