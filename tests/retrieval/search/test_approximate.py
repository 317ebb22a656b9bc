"""faiss's kinds of index, against faiss itself and against brute force."""

import json
from concurrent.futures import ThreadPoolExecutor

import faiss
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from mxl_torch import Index
from mxl_torch._runtime import storage
from mxl_torch.retrieval.search import approximate

POINTS = np.random.default_rng(0).normal(size=(2000, 16)).astype(np.float32)
QUERIES = np.random.default_rng(1).normal(size=(50, 16)).astype(np.float32)


def recall(index, distance="euclidean", points=POINTS, queries=QUERIES):
    found, true = index.search(queries, 10).rows, cdist(queries, points, distance).argsort()[:, :10]
    return np.mean([np.isin(own, best) for own, best in zip(found, true, strict=True)])


@pytest.mark.parametrize(
    ("factory", "settings"),
    [
        ("IVF16,Flat", "nprobe=1"),
        ("L2norm,IVF16,Flat", "nprobe=8,max_codes=50"),
        ("IVF16,PQ4x4,RFlat", "k_factor_rf=2,nprobe=2"),
        ("IVF16,PQ4x4fs", "nprobe=1"),
        ("IVF32_HNSW4,Flat", "nprobe=1,quantizer_efSearch=1"),
        ("HNSW4", "efSearch=2"),
        ("IDMap,HNSW4", "efSearch=2"),
        ("IVF16,PQ2np", "ht=5"),
    ],
)
def test_parameters_hold_for_one_call_in_any_thread(factory, settings):
    index = Index.build(POINTS, factory=factory)
    peer = faiss.deserialize_index(faiss.serialize_index(index._contents.store.index))
    points = index._projection.apply(QUERIES, torch.float32)
    expected = {"": peer.search(points, 5)[1]}
    faiss.ParameterSpace().set_index_parameters(peer, settings)
    expected[settings] = peer.search(points, 5)[1]
    assert (expected[""] != expected[settings]).any()
    calls = ["", settings] * 20
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda own: index.search(QUERIES, 5, parameters=own).rows, calls)
    for own, rows in zip(calls, found, strict=True):
        assert_array_equal(rows, expected[own])


@pytest.mark.parametrize("settings", ["nprobe=3", "nonsense", "efSearch=many"])
def test_a_parameter_that_does_not_apply_is_named(settings):
    with pytest.raises(ValueError, match=f"cannot search with '{settings}"):
        Index.build(POINTS, factory="HNSW4").search(QUERIES, parameters=settings)


def test_refining_refines():
    coarse, refined = (Index.build(POINTS, factory=f"IVF16,PQ4x4{end}") for end in ("", ",RFlat"))
    assert recall(coarse) < 0.5 < 0.85 < recall(refined)


def test_many_lists_get_enough_training_rows(monkeypatch):
    monkeypatch.setattr(approximate, "_TRAINING_ROWS", 20)
    assert recall(Index.build(POINTS, factory="IVF32,Flat")) > 0.9


def test_normalising_gives_cosine_search():
    index = Index.build(POINTS + 2, factory="L2norm,Flat")
    assert recall(index, "cosine", POINTS + 2, QUERIES + 2) == 1


def tampered(path, **changes):
    Index.build(POINTS, factory="IVF4,Flat").save(path)
    arrays, header = storage.read_container(path, "index", 7)
    storage.write_container(path, "index", 1, arrays | changes, header)
    return path


def test_lists_in_another_file_are_refused(tmp_path):
    peer = faiss.index_factory(16, "IVF4,Flat")
    peer.train(POINTS)
    lists = faiss.OnDiskInvertedLists(4, peer.code_size, str(tmp_path / "other"))
    peer.replace_invlists(lists)
    peer.add(POINTS)
    path = tampered(tmp_path / "index", items=faiss.serialize_index(peer))
    with pytest.raises(ValueError, match="keeps its lists in another file"):
        Index.load(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"names": np.frombuffer(json.dumps([["a"], [""]]).encode(), np.uint8)},
        {"names": np.frombuffer(b"7", np.uint8)},
        {"keys": np.arange(2000) - 1},
        {"mean": np.zeros(3)},
        {"items": np.frombuffer(b"IwFl", np.uint8)},
    ],
)
def test_parts_that_do_not_fit_are_refused(tmp_path, changes):
    with pytest.raises(ValueError, match=r"index: (damaged|faiss cannot read)"):
        Index.load(tampered(tmp_path / "index", **changes))


@pytest.mark.parametrize("factory", ["Flat", "IVF16,PQ4x4", "SQ8"])
def test_building_and_searching_in_pieces_changes_nothing(monkeypatch, factory):
    whole = Index.build(POINTS, factory=factory).search(QUERIES)
    monkeypatch.setattr("mxl_torch.retrieval.search.building._ITEMS", 300)
    monkeypatch.setattr("mxl_torch.retrieval.results._QUERIES", 7)
    found = Index.build(POINTS, factory=factory).search(QUERIES)
    assert_array_equal(found.rows, whole.rows)
    np.testing.assert_allclose(found.distances, whole.distances, rtol=1e-5)


def test_parameters_work_once_faiss_is_patched_for_tensors():
    import faiss.contrib.torch_utils  # noqa: F401 (pytorch-metric-learning does this)

    found = Index.build(POINTS, factory="IVF16,Flat").search(QUERIES, parameters="nprobe=16")
    assert (found.rows == Index.build(POINTS).search(QUERIES).rows).all()
