import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import expanded_distances
from scipy.spatial.distance import cdist

from mxl_torch import Index, fit
from mxl_torch._runtime import storage
from mxl_torch.retrieval.search import expanded, others

RNG = np.random.default_rng(0)
LABELS = np.arange(400) % 10
ITEMS = (RNG.normal(size=(10, 8))[LABELS] + 0.6 * RNG.normal(size=(400, 8))).astype(np.float32)
QUERIES = ITEMS[:30] + 0.3 * RNG.normal(size=(30, 8))
WIDE = {"Flat": "", "IVF4,Flat": "nprobe=4", "HNSW64": "efSearch=2000"}


@pytest.fixture(autouse=True)
def all_candidates(monkeypatch):
    """An approximate index then has no excuse for missing a query's nearest items."""
    monkeypatch.setattr(expanded, "_CANDIDATES", 100)


def assert_gives(index, distances, ids, k=12, parameters=""):
    found = index.search(QUERIES, k, parameters=parameters)
    assert_allclose(found.distances, np.sort(distances)[:, :k], atol=2e-3)
    places = {name: place for place, name in enumerate(map(str, ids))}
    columns = np.vectorize(places.__getitem__)(found.ids)
    assert_allclose(found.distances, np.take_along_axis(distances, columns, 1), atol=2e-3)


@pytest.mark.parametrize("factory", WIDE)
def test_it_searches_as_the_slow_reference_does(factory):
    index = Index.build(ITEMS, factory=factory, expand=10)
    assert_gives(index, expanded_distances(QUERIES, ITEMS, 10), range(400), 12, WIDE[factory])
    assert (index.expand, "expansion by 10" in index.distance) == (10, True)


def test_unit_points_stay_unit():
    metric = fit(ITEMS, LABELS, form="cosine", holdout="none", steps=5, progress=False)
    expected = expanded_distances(*map(metric.transform, (QUERIES, ITEMS)), 5, unit=True)
    assert_gives(Index.build(ITEMS, metric, expand=5), expected, range(400))
    expected = expanded_distances(QUERIES, ITEMS, 5, unit=True)
    assert_gives(Index.build(ITEMS, factory="L2norm,Flat", expand=5), expected, range(400))


@pytest.mark.parametrize("factory", WIDE)
def test_after_any_changes_it_is_as_if_built_anew(factory, tmp_path):
    index, rng, ids = (
        Index.build(ITEMS[:200], factory=factory, expand=6),
        np.random.default_rng(1),
        range(200),
    )
    for start in range(200, 400, 50):
        index.add(ITEMS[start : start + 50])
        index.remove(gone := rng.choice(ids, 7, replace=False))
        ids = np.setdiff1d(np.r_[ids, start : start + 50], gone)
        index.save(tmp_path / "index")
        index = pickle.loads(pickle.dumps(Index.load(tmp_path / "index")))
        assert index.ids.tolist() == ids.astype(str).tolist()
        assert_gives(index, expanded_distances(QUERIES, ITEMS[ids], 6), ids, 12, WIDE[factory])


def test_a_removed_item_leaves_nothing_in_the_file(tmp_path):
    marked = np.c_[ITEMS, np.arange(400) == 7].astype(np.float32)
    index = Index.build(marked, expand=10)
    assert np.count_nonzero(index._contents.store.drawn.points[:, -1]) > 5
    index.remove(7)
    index.save(tmp_path / "index")
    arrays, _ = storage.read_container(tmp_path / "index", "index", 7)
    assert not arrays["items"][:, -1].any()
    assert not arrays["expansion.points"][:, -1].any()


def test_it_grows_from_one_item_and_shrinks_to_none():
    index = Index.build(ITEMS[:1], expand=10)
    for count in range(2, 14):
        index.add(ITEMS[count - 1])
        assert_gives(index, expanded_distances(QUERIES, ITEMS[:count], 10), range(count), count)
    index.remove(range(3, 13))
    assert_gives(index, expanded_distances(QUERIES, ITEMS[:3], 10), range(3), 3)
    index.remove(range(3))
    assert index.search(QUERIES).ids.shape == (30, 0)
    index.add(np.ones((3, 8)))
    assert_allclose(index.search(np.ones(8)).distances, [[0, 0, 0]], atol=1e-6)


def test_many_items_find_nearly_the_same_neighbours_in_cells(monkeypatch):
    exact = Index.build(ITEMS, expand=10).search(QUERIES)
    monkeypatch.setattr(others, "EXACT_ROWS", 100)
    index = Index.build(ITEMS[:150], expand=10)
    index.add(ITEMS[150:])
    assert (index.search(QUERIES).ids[:, :, None] == exact.ids[:, None]).any(2).mean() > 0.9


def test_it_names_by_the_items_as_they_were_given():
    index = Index.build(ITEMS, labels=LABELS, expand=10)
    index.add(QUERIES[0], labels="lone")
    answers = index.identify(QUERIES)
    assert answers.labels[0] == "lone"
    nearest = cdist(QUERIES, np.r_[ITEMS, QUERIES[:1]]).min(1)
    assert_allclose(answers.nearest.distances[:, 0], nearest, atol=1e-4)


def test_what_it_refuses():
    with pytest.raises(ValueError, match=r"does not go with an expanded index.*identify"):
        Index.build(ITEMS, expand=10).search(QUERIES, max_distance=1)
    for expand in (-1, 2.5, True, 101):
        with pytest.raises(ValueError, match="expand must be"):
            Index.build(ITEMS, expand=expand)


def test_a_kind_that_cannot_change_stays_as_it_was():
    index = Index.build(ITEMS, factory="NSG16", expand=5)
    before = index.search(QUERIES)
    with pytest.raises(ValueError, match="faiss cannot add"):
        index.remove(0)
    assert np.array_equal(index.search(QUERIES).ids, before.ids)
