"""An index gives the learned distance, or says that it does not."""

import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from mxl_torch import Index, Metric

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(700, 16)) * RNG.uniform(0.5, 5, size=(700, 1))).astype("f")
METRIC = Metric(torch.zeros(16).double(), torch.tensor(RNG.normal(size=(16, 16))))
FACTORIES = (
    "Flat IVF4,Flat HNSW8 IDMap,Flat PCA16,Flat RR16,Flat Pad20,Flat PQ4x4,RFlat LSH,RFlat "
    "PCA8,Flat,RFlat PCA8,Flat PQ4x4 SQ4 IVF4,PQ4x4 HNSW8,SQ4 LSH PCAW16,Flat L2norm,Flat"
)


@pytest.mark.parametrize("factory", FACTORIES.split())
@pytest.mark.slow
def test_what_is_said_of_the_distance_is_so(factory, tmp_path):
    Index.build(X[20:], METRIC, factory=factory).save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    found = index.search(X[:20], 3)
    true = np.take_along_axis(cdist(*map(METRIC.transform, (X[:20], X[20:]))), found.rows, 1)
    exact = np.allclose(found.distances, true, rtol=1e-3)
    assert (index.distance == "learned distance") == exact
    with nullcontext() if exact else pytest.raises(ValueError, match="changes the distances"):
        index.search(X[:20], 3, max_distance=1e9)


def test_a_networks_signatures_go_by_their_angle():
    found = Index.build(X[20:], source={"encoder": {"name": "resnet18"}}).search(X[:20], 3)
    assert_allclose(
        found.distances**2, 2 * np.sort(cdist(X[:20], X[20:], "cosine"))[:, :3], rtol=1e-3
    )


def test_autocast_changes_no_neighbour():
    index = Index.build(X + 30 * (np.arange(700) % 5)[:, None], labels=np.arange(700) % 50)
    expected = index.search(X, backend="torch").rows, index.identify(X).candidates
    with torch.autocast("cpu"):
        assert (index.search(X, backend="torch").rows == expected[0]).all()
        assert (index.identify(X).candidates == expected[1]).all()


def test_on_macos_an_exact_search_does_without_faiss(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert Index.build(X, factory="HNSW8").search(X[0], 1).rows == 0
    monkeypatch.setitem(sys.modules, "faiss", None)
    assert Index.build(X, expand=3).search(X[0], 1).rows == 0


@pytest.mark.parametrize("factory", ["L2norm,Flat", "L2norm,IVF4,PQ4x4,RFlat"])
def test_unit_vectors_stay_so_when_they_are_measured_again(factory):
    index = Index.build(X[20:], factory=factory)
    found = index.search(X[:20], 3)
    expected = np.sqrt(2 * np.take_along_axis(cdist(X[:20], X[20:], "cosine"), found.rows, 1))
    assert_allclose(found.distances, expected, rtol=1e-3)
    assert "unit vectors" in index.distance


def test_the_commands_and_the_page_say_it_too(mxl, tmp_path):
    np.save("x", X)
    said = "an estimate of the Euclidean distance"
    assert said in mxl("index x.npy --factory SQ4 -o i").stdout
    assert said in mxl("search i x.npy --report page.html").stderr
    assert said in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("factory", ["HNSW16", "HNSW16_SQ8,RFlat"])
def test_equal_rows_do_not_trap_a_graph(factory):
    x = np.random.default_rng(0).normal(size=(600, 64))
    index = Index.build(np.r_[np.full((100, 64), 0.01), x], factory=factory)
    for _ in range(40):
        index.add(np.full(64, 0.01))
    index.remove(range(3))
    single = Index.build(np.r_[np.full((1, 64), 0.01), x], factory=factory)
    ours, theirs = ((one.search(x, 1).distances < 1e-3).mean() for one in (index, single))
    assert ours > theirs - 0.05 > 0.7
    assert index.search(np.full(64, 0.01), 137).ids[0].tolist() == [
        *map(str, np.r_[3:100, 700:740])
    ]


def test_a_failed_encoding_is_refused_but_not_an_empty_count():
    with pytest.raises(ValueError, match="the item '700' is all zeros"):
        Index.build(np.r_[X, 0 * X[:1]])
    with pytest.raises(ValueError, match="the item 'new' is all zeros"):
        Index.build(X).add(0 * X[0], ids="new")
    (index := Index.build(X > 4)).add(0 * X[0])
    assert len(index) == 701


def test_repeated_ids_draw_a_warning():
    with pytest.warns(UserWarning, match="the id 'x' is repeated"):
        Index.build(X[:3], ids=["y", "x", "x"])


@pytest.mark.parametrize("nothing", [[], X[:0], torch.empty(0, 16)])
def test_adding_nothing_changes_nothing(nothing):
    (index := Index.build(X)).add(nothing, ids=[])
    assert len(index) == len(X)
    with pytest.raises(ValueError, match="signatures"):
        index.add(nothing, ids=["a"])
