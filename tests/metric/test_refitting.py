import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from references import blobs

from mxl_torch import Index, evaluate, fit
from mxl_torch.data import Dataset, read

pytestmark = pytest.mark.slow
CENTRES = np.random.default_rng(0).normal(size=(24, 12))
CENTRES[:12, 6:] = CENTRES[12:, :6] = 0  # what tells the later classes apart is noise to the first
IDS = np.char.add("item ", np.arange(480).astype(str))


def drawn(seed):
    labels = np.arange(24).repeat(20)
    noise = np.random.default_rng(seed).normal(size=(480, 18)) * np.repeat([0.4, 2], [12, 6])
    return np.pad(CENTRES[labels], ((0, 0), (0, 6))) + noise, labels


X, Y = drawn(0)


@cache
def first():
    return fit(X[:240], Y[:240], progress=False)


def grown(**kind):
    index = Index.build(X[:240], first(), ids=IDS[:240], labels=Y[:240], **kind)
    index.add(X[240:], IDS[240:], Y[240:], {"odd": Y[240:] % 2})
    return pickle.loads(pickle.dumps(index))


def first_hits(index):
    queries, truth = drawn(1)
    return (index.search(queries, 1).labels[:, 0] == truth.astype(str)).mean()


@pytest.mark.parametrize("kind", [{}, {"factory": "HNSW16"}, {"expand": 5}])
def test_it_learns_the_added_classes_as_a_fresh_fit_does(kind):
    before, result = first_hits(index := grown(**kind)), index.refit(progress=False)
    fresh = Index.build(X, fit(X, Y, progress=False), labels=Y, **kind)
    assert (result.swapped, result.fresh) == (True, True)
    assert before + 0.02 < first_hits(index) == pytest.approx(first_hits(fresh), abs=0.01)
    assert (index.ids.tolist(), index.labels.tolist()) == (IDS.tolist(), Y.astype(str).tolist())
    assert index.metadata["odd"][[0, 240, 260]].tolist() == ["", "0", "1"]
    assert "has a new metric" in str(result)
    assert not index.refit(progress=False).swapped


def test_more_items_of_the_known_classes_do_not_flatter_the_present_metric():
    index = Index.build(X, fit(X, Y, progress=False), labels=Y)
    more, labels = drawn(2)
    index.add(more, labels=labels)
    result = index.refit(progress=False)
    assert result.fresh
    assert result.after["map@r"] > result.before["map@r"]  # as it learns from twice as many


def test_a_metric_that_knows_more_than_the_index_stays():
    metric = fit(*blobs(seed=0), progress=False)
    x, y = (array[::4] for array in blobs(seed=0))
    index = Index.build(x, metric, labels=y)
    before = index.search(x).distances
    assert "stays as it is" in str(index.refit(progress=False))
    assert (index.search(x).distances == before).all()


def test_corrected_labels_are_learned():
    wrong = np.random.default_rng(0).permutation(Y)
    index = Index.build(X, fit(X, wrong, holdout="none", progress=False), labels=wrong)
    index.relabel(range(480), Y)
    assert index.refit(progress=False).swapped
    assert first_hits(index) > 0.85


def test_marks_alone_serve_and_are_kept():
    index, pairs = Index.build(X, ids=IDS), np.c_[IDS[:-1], IDS[1:]][Y[:-1] == Y[1:]]
    result = index.refit(similar=pairs, progress=False)
    assert result.swapped
    assert evaluate(result.metric.transform(X), Y)["map@r"] > evaluate(X, Y)["map@r"] + 0.2
    index.remove(IDS[0])
    assert pickle.loads(pickle.dumps(index)).refit(progress=False).queries > 50


def test_a_compressed_index_says_what_to_give():
    index = grown(factory="SQ4")
    with pytest.raises(ValueError, match="give the data that it was built from, as data="):
        index.refit()
    with pytest.raises(ValueError, match="lacks 1 of the items, such as 'item 0'"):
        index.refit(Dataset(X[1:], ids=IDS[1:]))
    assert index.refit(Dataset(X[::-1], ids=IDS[::-1]), progress=False).swapped
    assert first_hits(index) > 0.85


def test_a_compressed_index_of_photos_encodes_them_again(photos):
    index = Index.build(read(photos, image_size=4, progress=False), factory="SQ8")
    assert index.refit(progress=False).swapped
    assert index.search(photos / "dog/00.png", 5).labels.tolist() == [["dog"] * 5]


def test_the_command_replaces_the_file_only_when_it_is_done(mxl, monkeypatch):
    grown().save("index")
    before = Path("index").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr("mxl_torch.metric.refitting.indexed", lambda *_: int("a failure"))
        mxl("refit index", fails=True)
    assert Path("index").read_bytes() == before
    Path("far.csv").write_text("id1,id2\nitem 0,item 479\n")
    said = json.loads(mxl("refit index --dissimilar far.csv --json").stdout)
    assert said["after"]["map@r"] > said["before"]["map@r"]
    assert first_hits(Index.load("index")) > 0.85
    assert "none is given" in mxl("refit index --split train", fails=True).stderr
