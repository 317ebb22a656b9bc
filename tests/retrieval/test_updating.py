"""An index that has grown and shrunk is the index of the items that are left."""

import pickle
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.spatial.distance import cdist

from mxl_torch import Index
from mxl_torch._runtime import storage
from mxl_torch.data import read

POINTS = np.random.default_rng(0).normal(size=(900, 8)).astype(np.float32)
QUERIES = np.random.default_rng(1).normal(size=(30, 8))
LOSSLESS = ["Flat", "IVF4,Flat", "HNSW16", "IDMap,Flat", "RR8,IVF4,Flat", "IVF4,SQ8,RFlat"]
SAVED = Path(__file__).parents[1] / "saved"


def names(rows):
    return np.array([f"item {row}" for row in rows], str)


def built(factory, count=300):
    return Index.build(POINTS[:count], ids=names(range(count)), factory=factory)


@pytest.mark.parametrize("factory", LOSSLESS)
def test_any_history_gives_the_neighbours_of_what_is_left(factory, tmp_path):
    rng, index, present = np.random.default_rng(0), built(factory), np.arange(300)
    for turn, share in enumerate([0.1, 0.3, 0.7, 0.2, 1, 0.1]):
        gone = rng.permutation(present)[: int(share * len(present))]
        index.remove(names(gone))
        new = np.r_[300 + 100 * turn : 400 + 100 * turn, gone[:3]]
        index.add(POINTS[new], ids=names(new), labels=new % 7)
        present = np.r_[present[~np.isin(present, gone)], new]
        if turn % 2:
            index.save(tmp_path / "index")
            index = Index.load(tmp_path / "index")
        else:
            index = pickle.loads(pickle.dumps(index))
        found, distances = index.search(QUERIES, 5), cdist(QUERIES, POINTS[present])
        assert_array_equal(index.ids, names(present))
        assert_array_equal(found.rows, distances.argsort()[:, :5])
        assert_array_equal(found.ids, index.ids[found.rows])
        assert_allclose(found.distances, np.sort(distances)[:, :5], rtol=1e-4)
        assert_array_equal(index.labels[-len(new) :], (new % 7).astype(str))


@pytest.mark.parametrize("factory", [*LOSSLESS, "IVF4,PQ4x4", "IVF4,PQ4x4fs", "HNSW8,SQ8", "SQ8"])
def test_a_removed_neighbourhood_is_looked_past(factory):
    index = built(factory)
    gone = names(cdist(QUERIES[:1], POINTS[:300]).argsort()[0, :140])
    index.remove(set(gone))
    found = index.search(QUERIES[0], 10).ids[0]
    assert len(set(found) - {"", *gone}) == 10


@pytest.mark.parametrize("factory", LOSSLESS[:3])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda index: index.add(POINTS[:2], ids=["new", "new"]), "'new' is given twice"),
        (lambda index: index.add(POINTS[:2], ids=["new", "item 7"]), "'item 7' is in the index"),
        (lambda index: index.add(POINTS[:2], ids=["new"]), "found 1 for 2 rows"),
        (lambda index: index.add(POINTS[:2], labels=[1]), "found 1 for 2 rows"),
        (lambda index: index.add(POINTS[:2, :3]), "3 dimensions, but the index is for 8"),
        (lambda index: index.add(POINTS[:2] * np.nan), "is NaN"),
        (lambda index: index.remove(["item 1", "item 1"]), "'item 1' is given twice"),
        (lambda index: index.remove(["item 1", "nothing"]), "no item has the id 'nothing'"),
    ],
)
def test_an_error_changes_nothing(factory, change, message):
    before = pickle.dumps(index := built(factory))
    with pytest.raises(ValueError, match=message):
        change(index)
    assert pickle.dumps(index) == before


def test_a_removed_number_is_not_given_out_again(tmp_path):
    index = Index.build(POINTS[:3])
    index.remove(2)
    index.save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    index.add(POINTS[5])
    index.add(POINTS[6], ids="one name", labels="one label")
    assert index.ids.tolist() == ["0", "1", "3", "one name"]


@pytest.mark.parametrize("factory", LOSSLESS[:3])
def test_an_empty_index_finds_nothing(factory, tmp_path):
    index = built(factory)
    index.remove(index.ids)
    index.save(tmp_path / "index")
    assert Index.load(tmp_path / "index").search(QUERIES).ids.shape == (30, 0)


@pytest.mark.parametrize("kind", ["exact", "hnsw"])
def test_a_first_version_index_can_change(kind, tmp_path):
    path = shutil.copy(SAVED / f"1/{kind}-index.safetensors", tmp_path)
    index, rows = Index.load(path), read(SAVED / "1/signatures.npz")
    index.add(rows.signatures[0], ids=["twin"])
    index.remove(rows.ids[0])
    index.save(path)
    assert Index.load(path).search(rows.signatures[0], 1).ids.tolist() == [["twin"]]
    if kind == "hnsw":  # the graph still has the item, which an older reader would return
        with pytest.raises(ValueError, match="format version 7"):
            storage.read_container(path, "index", 2)


@pytest.mark.parametrize("factory", LOSSLESS[:3])
def test_threads_can_search_while_it_changes(factory):
    index = built(factory)

    def change():
        for row in range(300, 340):
            index.add(POINTS[row], ids=names([row]))
            index.remove(names([row - 200]))

    def search():
        return [index.search(POINTS[260:300], 1).ids[:, 0] for _ in range(40)]

    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(job) for job in (search, change, search, search)]
    jobs.pop(1).result()
    assert (np.array([job.result() for job in jobs]) == names(range(260, 300))).all()


@pytest.mark.parametrize(
    "factory", ["L2norm,PCA6,HNSW32", "PCAW8,Flat", "PQ4x4fs", "PQ4x4fs,RFlat"]
)
@pytest.mark.filterwarnings("ignore:.*distance of faiss's own")
def test_removing_most_items_moves_none_of_the_rest(factory):
    index = built(factory)
    before = index.search(POINTS[200:300], 1).distances
    index.remove(names(range(200)))
    index.add(POINTS[300:310])
    assert_allclose(
        index.search(POINTS[200:300], 1).distances, before, atol=0.3 * before.max() + 1e-3
    )
    index.remove(index.ids)
    index.add(POINTS[:1], ids=["last"])
    assert index.search(POINTS[0]).ids.tolist() == [["last"]]


@pytest.mark.parametrize("factory", [*LOSSLESS, "HNSW8,RFlat", "NSG16", "IDMap,HNSW8"])
def test_a_removed_item_leaves_the_file(factory):
    held = pickle.dumps(index := built(factory))
    centred = Index.build(POINTS[:300])._contents.store.points
    vectors = [vector.tobytes() for vector in (*POINTS[:20], *centred[:20])]
    assert sum(vector in held for vector in vectors) >= 20
    index.remove(names(range(20)))
    assert not any(vector in pickle.dumps(index) for vector in vectors)
    assert (index.search(POINTS[20:300], 1).rows[:, 0] == range(280)).mean() > 0.97


def test_an_item_keeps_its_id_when_it_is_relabelled():
    index = Index.build(POINTS[:3], ids=[name := uuid.uuid4(), "b", "c"], labels=list("xyz"))
    index.relabel(name, "a much longer name")
    index.relabel(["c", "b"], ["", "z"])
    assert index.labels.tolist() == ["a much longer name", "z", ""]
    assert index.search(POINTS[0], 1).ids == str(name)
    with pytest.raises(ValueError, match="no item has the id 'd'"):
        index.relabel(["b", "d"], "y")
    with pytest.raises(ValueError, match="read-only"):
        index.labels[1] = "y"
    assert index.labels[1] == "z"


def test_paths_and_images_can_be_added(photos):
    index, path = Index.build(read(photos / "cat", progress=False)), photos / "dog/00.png"
    index.add(path, labels="dog")
    index.add([Image.open(photos / "dog/01.png").copy()], labels="dog")
    index.add(photos / "eel", ids=names(range(12)), labels="eel")
    assert index.ids[12:15].tolist() == [str(path), "0", "item 0"]
    assert index.labels[12:].tolist() == ["dog"] * 2 + ["eel"] * 12
    assert index.search(path, 1).ids == str(path)
    assert index.picture(str(path)).tobytes() == Image.open(path).tobytes()


def test_saving_does_not_undo_what_another_program_saved(tmp_path):
    built("Flat").save(path := tmp_path / "index")
    ours, theirs = Index.load(path), Index.load(path)
    for name in ("item 0", "item 1"):
        theirs.remove(name)
        theirs.save(path)
    with pytest.raises(FileExistsError, match="has changed since"):
        ours.save(path)
    assert len(Index.load(path)) == 298


def test_an_expanded_graph_that_grows_stays_as_good_as_a_new_one():
    index = Index.build(POINTS[:200], factory="HNSW16_SQ8", expand=10)
    for point in POINTS[200:300]:
        index.add(point)
    exact = Index.build(POINTS[:300], expand=10)
    assert (index.search(QUERIES).rows[:, :, None] == exact.search(QUERIES).rows[:, None]).any(
        1
    ).mean() > 0.9
    assert len(pickle.dumps(index)) < 2 * len(
        pickle.dumps(Index.build(POINTS[:300], factory="HNSW16_SQ8", expand=10))
    )
