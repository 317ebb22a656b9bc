"""Mean average precision over the whole ranking."""

import itertools

import numpy as np
import pytest
from references import blobs
from scipy.spatial.distance import cdist
from sklearn.metrics import average_precision_score

from mxl_torch import evaluate


@pytest.mark.parametrize("backend", ["faiss", "torch"])
def test_it_is_scikit_learns_and_changes_no_other_score(backend):
    """The classes are small enough for faiss's shortlists, which do not reach the later hits."""
    rng, labels = np.random.default_rng(0), np.arange(2000) // 4
    x = rng.normal(size=(500, 6))[labels] + 0.5 * rng.normal(size=(2000, 6))
    sides = {"gallery": x[np.arange(2000) % 40 > 0], "backend": backend}
    sides["gallery_labels"] = theirs = labels[np.arange(2000) % 40 > 0]
    found = evaluate(x[::40], labels[::40], full=True, **sides)
    pairs = zip(labels[::40], cdist(x[::40], sides["gallery"]), strict=True)
    expected = np.mean([average_precision_score(theirs == own, -row) for own, row in pairs])
    assert found.pop("map") == pytest.approx(expected)
    assert found == pytest.approx(evaluate(x[::40], labels[::40], **sides))


def test_rows_that_search_each_other_leave_themselves_out():
    x, labels = blobs(per_class=8)
    others, distances = ~np.eye(32, dtype=bool), cdist(x, x)
    expected = [
        average_precision_score(labels[kept] == labels[row], -distances[row, kept])
        for row, kept in enumerate(others)
    ]
    assert evaluate(x, labels, full=True)["map"] == pytest.approx(np.mean(expected))


def test_listed_pairs_are_hits_whatever_their_grade():
    # The hits are second and fourth.
    found = evaluate(
        [[0]], gallery=[[1], [2], [3], [4]], relevant=[(0, 1, 3), (0, 3, 1)], full=True
    )
    assert (found["map"], found["mrr"]) == pytest.approx(((1 / 2 + 2 / 4) / 2, 1 / 2))


def test_with_cameras_it_follows_the_protocol_of_re_identification():
    """A query's own person on its own camera is dropped, and so is a query with no hit left."""
    rng = np.random.default_rng(0)
    people, cameras = rng.integers(30, size=150), rng.integers(3, size=150)
    x = rng.normal(size=(30, 5))[people] + rng.normal(size=(3, 5))[cameras]
    x += 0.5 * rng.normal(size=x.shape)
    precisions, firsts = [], []
    for query, row in enumerate(cdist(x[:50], x[50:])):
        order = 50 + row.argsort()
        order = order[(people[order] != people[query]) | (cameras[order] != cameras[query])]
        if len(ranks := 1 + np.flatnonzero(people[order] == people[query])):
            precisions.append(np.mean(np.arange(1, len(ranks) + 1) / ranks))
            firsts.append(ranks[0] == 1)
    gallery = {"gallery": x[50:], "gallery_labels": people[50:], "gallery_groups": cameras[50:]}
    found = evaluate(x[:50], people[:50], groups=cameras[:50], full=True, **gallery)
    assert found["queries"] == len(precisions) < 50
    assert (found["map"], found["recall@1"]) == pytest.approx(
        (np.mean(precisions), np.mean(firsts))
    )


@pytest.mark.parametrize("seed", range(4))
def test_ties_score_the_mean_over_every_order(seed):
    rng = np.random.default_rng(seed)
    distances, hits = rng.integers(3, size=6), np.r_[1, rng.integers(2, size=5)]
    orders = [sorted(one, key=distances.__getitem__) for one in itertools.permutations(range(6))]
    ranked = hits[orders]
    expected = (ranked * ranked.cumsum(1) / np.arange(1, 7)).sum(1).mean() / hits.sum()
    found = evaluate([[0]], [1], gallery=distances[:, None], gallery_labels=hits, full=True)
    assert found["map"] == pytest.approx(expected)
