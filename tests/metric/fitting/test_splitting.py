"""Holding out whole classes, and items of the others, for the search that people deploy."""

import numpy as np
import pytest
from fits import deployed, fit, folds, noise
from references import products
from sklearn.preprocessing import normalize

from mxl_torch.metric.summary import summary

X, Y = products()


@pytest.mark.parametrize("sizes", [[16] * 20, [2, 3, 5, 30] * 6])
def test_held_out_queries_search_the_training_rows_and_the_new_classes(sizes):
    labels, turns = np.arange(len(sizes)).repeat(sizes), []
    for trained, sides in folds(noise(len(labels)), labels=labels):
        (known, items), (new, same), (_, alone) = (sides[key] for key in ("known", "new", "alone"))
        assert not np.isin(labels[new], labels[trained]).any()
        assert np.isin(labels[known], labels[trained]).all()
        assert not np.isin(known, items).any()
        assert {*items} == {*same} == {*trained, *new}
        assert {*alone} == {*new}
        assert len(trained) > 0.35 * len(labels)
        turns += [*np.unique(labels[new])]
    assert sorted(turns) == list(range(len(sizes)))


def test_a_new_class_of_a_labelled_gallery_loses_its_item_too():
    items, names = products(per_class=1, seed=2)
    labels = np.r_[Y, names]
    for trained, sides in folds(X, labels=Y, gallery=items, gallery_labels=names):
        assert not np.isin(labels[sides["new"][0]], labels[trained]).any()
        assert np.isin(labels[sides["known"][0]], labels[trained]).all()
        assert not np.isin(sides["known"][0], trained).any()
        assert sorted(sides["known"][1]) == list(range(320, 340))
    metric = fit(X, Y, gallery=items, gallery_labels=names, form="hybrid", steps=6)
    assert "Held-out new classes" in summary(metric)


def test_much_data_gives_dozens_of_new_classes_and_a_small_search():
    labels = np.arange(400_000) % 400
    [(trained, sides)] = folds(noise(len(labels)), labels=labels)
    assert len(np.unique(labels[sides["new"][0]])) >= 35
    assert 300 < len(sides["known"][0]) < len(sides["known"][1]) < 4000 < len(trained) < 100_000


@pytest.mark.parametrize(
    ("classes", "size", "options", "kind"),
    [
        (20, 16, {}, "both"),
        (10, 260, {}, "both"),
        (7, 16, {}, "items"),  # too few to speak for new ones
        (20, 16, {"holdout": "items"}, "items"),
        (20, 16, {"holdout": "classes"}, "classes"),
        (40, 2, {}, "classes"),  # which cannot spare items
        (40, 2, {"holdout": "both"}, "classes"),
        (20, 30, {"form": "linear"}, "both"),
    ],
)
def test_what_is_held_out(classes, size, options, kind):
    metric = fit(*products(range(classes), size), steps=1, **options)
    assert metric.info["held_out"]["kind"] == kind


def test_too_few_classes_are_refused():
    with pytest.raises(ValueError, match=r"needs 8 classes of two or more items.*but there are 5"):
        fit(*products(range(5)), holdout="both")


def test_each_kind_gets_the_score_that_fresh_rows_like_it_get():
    metric = fit(*products(range(40), 24), form="hybrid", steps=12)
    held = metric.info["held_out"]
    # A fold learns from 18 items each of 30 classes, and the index has ten more.
    known, new = products(range(30), 18, 1), products(range(40, 50), 23, 1)
    items = [np.concatenate(parts) for parts in zip(known, new, strict=True)]
    like = fit(*known, **metric.info["settings"] | {"holdout": "none"})
    for kind, classes in {"known": range(30), "new": range(40, 50)}.items():
        for name, transform in {"cosine": normalize, "learned": like.transform}.items():
            found = deployed(transform, products(classes, 20, 2), items)
            for key in ("recall@1", "map@r"):
                assert held[kind][name][key] == pytest.approx(found[key], abs=0.08)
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
