"""An index gives the learned distance, or says that it does not."""

import warnings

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
    with warnings.catch_warnings(action="ignore"):
        Index.build(X[20:], METRIC, factory=factory).save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    with warnings.catch_warnings(record=True, action="always") as said:
        found = index.search(X[:20], 3, max_distance=1e9)
    true = np.take_along_axis(cdist(*map(METRIC.transform, (X[:20], X[20:]))), found.rows, 1)
    exact = np.allclose(found.distances, true, rtol=1e-3)
    assert (index.distance == "learned distance") == exact == (not said)


@pytest.mark.parametrize("factory", ["LSH", "PCAW16,Flat", "L2norm,Flat"])
def test_building_warns_where_the_metric_is_undone(factory):
    with pytest.warns(UserWarning, match=f"a {factory} index gives"):
        Index.build(X, METRIC, factory=factory)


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


def test_identical_rows_in_a_graph_and_repeated_ids_draw_warnings():
    rows = np.r_[X, np.zeros((70, 16), "f")]
    with pytest.warns(UserWarning, match="70 of the items are identical"):
        Index.build(rows, factory="HNSW32")
    with pytest.warns(UserWarning, match="the id 'x' is repeated"):
        Index.build(X[:3], ids=["y", "x", "x"])


@pytest.mark.parametrize("nothing", [[], X[:0], torch.empty(0, 16)])
def test_adding_nothing_changes_nothing(nothing):
    (index := Index.build(X)).add(nothing, ids=[])
    assert len(index) == len(X)
    with pytest.raises(ValueError, match="signatures"):
        index.add(nothing, ids=["a"])
