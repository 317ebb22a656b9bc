import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.kernel_ridge import KernelRidge

from mxl_torch.retrieval.duplicates import graph, mislabels
from mxl_torch.retrieval.duplicates.grouping import groups
from mxl_torch.retrieval.duplicates.mislabels import contradicted
from mxl_torch.retrieval.search import others


def graph_of(points):
    return graph.Graph.of(np.asarray(points, np.float32), "faiss")


def as_sets(found):
    return {frozenset(group.tolist()) for group in found}


def sets_of(codes):
    return as_sets(np.flatnonzero(codes == c) for c in np.flatnonzero(np.bincount(codes) > 1))


def classes(rng, count=40, size=30, dim=32, spread=0.5):
    labels = np.arange(count * size) % count
    return rng.normal(size=(count, dim))[labels] + spread * rng.normal(
        size=(len(labels), dim)
    ), labels


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("noise", [0, 0.001, 0.05])
def test_planted_groups_are_found_and_nothing_else(large, noise, monkeypatch):
    monkeypatch.setattr(others, "EXACT_ROWS", 100 if large else 10**6)
    rng = np.random.default_rng(0)
    points, _ = classes(rng)
    codes = rng.permutation(np.r_[:1200, :30, :10, [77] * 150])
    found, _ = groups(
        graph_of(points[codes] + noise * rng.normal(size=(len(codes), 32))), None, None
    )
    assert as_sets(found) == sets_of(codes)
    assert len(found[0]) == 151


@pytest.mark.parametrize("dim", [1, 2, 3, 8, 64])
def test_random_points_have_hardly_any(dim):
    found, _ = groups(graph_of(np.random.default_rng(0).normal(size=(3000, dim))), None, None)
    assert sum(map(len, found)) <= 15


def test_tight_classes_are_no_duplicates():
    points, labels = classes(np.random.default_rng(0), size=5, spread=0.1)
    assert not groups(graph_of(points), None, labels.astype(str))[0]


@pytest.mark.parametrize("limit", [0, 0.05, 0.2, 1.3, 50])
def test_a_given_distance_gives_the_connected_sets(limit):
    rng = np.random.default_rng(0)
    points = (np.arange(600)[:, None] % 6 + 0.1 * rng.normal(size=(600, 2))).astype(np.float32)
    points[:5] = points[5:10]
    _, codes = connected_components(cdist(points, points) <= limit)
    assert as_sets(groups(graph_of(points), limit, None)[0]) == sets_of(codes)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_equal_rows_are_one_group(count):
    made, labels = graph_of(np.ones((count, 4))), np.array([*"aba"][:count])
    found, _ = groups(made, None, labels)
    assert [len(group) for group in found] == [count] * (count > 1)
    assert not contradicted(made, labels, found)


@pytest.mark.parametrize("size", [6, 30])
def test_swapped_labels_are_found_with_their_true_class(size):
    rng = np.random.default_rng(0)
    points, true = classes(rng, size=size)
    # Copies of a wrong row do not vouch for it, and a lone item of a new class is not wrong.
    points, true = (
        np.r_[points, points[[0] * 12] + 1e-3 * points[1:13], [9 * points[0]]],
        np.r_[true, [0] * 12, 99],
    )
    labels = true.copy()
    wrong = np.r_[:10, len(true) - 13 : len(true) - 1]
    labels[wrong] += 20
    labels = labels.astype(str)
    labels[15] = ""
    made = graph_of(points)
    found = contradicted(made, labels, groups(made, None, labels)[0])
    assert {own.row: own.label for own in found} == {row: str(true[row]) for row in wrong}


def test_the_weights_are_those_of_kernel_ridge_regression():
    rng = np.random.default_rng(0)
    offsets, able = rng.normal(size=(20, 5)).astype(np.float32), rng.random(20) < 0.7
    gamma = 0.5 / (offsets[able] ** 2).sum(1).max()
    model = KernelRidge(alpha=0.25, kernel="rbf", gamma=gamma).fit(offsets[able], np.eye(20)[able])
    found = mislabels._weights(offsets[None], able[None])
    np.testing.assert_allclose(found, model.predict(np.zeros((1, 5))), atol=1e-5)


def test_wrong_labels_are_found_in_classes_of_four():
    points, true = classes(np.random.default_rng(0), count=100, size=4, spread=0.6)
    labels, made = np.r_[true[:20] + 50, true[20:]].astype(str), graph_of(points)
    found = contradicted(made, labels, [])
    assert {(vote.row, vote.label) for vote in found} <= {(row, str(row)) for row in range(20)}
    assert len(found) >= 18
