"""A filtered search is the search of the items that pass."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from mxl_torch import Index
from mxl_torch.data import read, save

X = np.random.default_rng(0).normal(size=(3030, 16)).astype("f")
ITEMS, QUERIES = X[:3000], X[3000:]
RARE = ITEMS[:, 0] > 2  # they lie apart from most queries
KINDS = [
    "Flat",
    "HNSW32",
    "IVF64,Flat",
    "RR16,IVF64,Flat",
    "IVF64,SQ8,RFlat",
    "IDMap,HNSW16",
    "SQ8",
]


@pytest.mark.parametrize("few", [True, False], ids=["read back", "by selector"])
@pytest.mark.parametrize("factory", KINDS)
def test_a_rare_value_gives_its_nearest(factory, few, monkeypatch):
    if not few:
        monkeypatch.setattr("mxl_torch.retrieval.search.stores._FEW", 0)
    index = Index.build(ITEMS, metadata={"rare": RARE}, factory=factory)
    found = pickle.loads(pickle.dumps(index)).search(QUERIES, 5, where={"rare": True}).rows
    truth = np.flatnonzero(RARE)[cdist(QUERIES, ITEMS[RARE]).argsort()[:, :5]]
    assert RARE[found].all()
    assert (found[:, :, None] == truth[:, None]).any(1).mean() > 0.95


@pytest.mark.parametrize(
    "kind", [{"factory": "IVF4,PQ4x4fs"}, {"factory": "LSH"}, {"factory": "PQ4x4"}, {"expand": 5}]
)
def test_any_other_kind_gives_k_that_pass(kind):
    found = Index.build(ITEMS, metadata={"rare": RARE}, **kind).search(
        QUERIES, 5, where={"rare": 1}
    )
    assert (found.rows >= 0).all()
    assert RARE[found.rows].all()


def test_names_narrow_and_values_widen():
    frame = pd.DataFrame({"size": [38, 39, None, 38], "kids": ["TRUE", "TRUE", "TRUE", "FALSE"]})
    index = Index.build(np.arange(4)[:, None], labels=list("aabb"), metadata=frame)

    def found(**where):
        return "".join(index.search([0], where=where).ids[0])

    assert [found(size=38), found(size=[38.0, "39"], kids=True), found(size=7)] == ["03", "01", ""]
    assert (found(label="b"), found(size=None)) == ("23", "2")
    index.add([9], metadata={"size": 38, "new": "yes"})
    index.remove("0")
    assert (found(size=38), found(new="yes"), found(kids=False)) == ("34", "4", "3")
    assert index.identify([0], where={"size": 38}).labels == "b"
    assert index.identify([0], where={"size": 7}).labels == ""
    with pytest.raises(ValueError, match="no metadata 'colour', but has label, size, kids, new"):
        found(colour="red")


def test_kept_columns_go_from_a_table_to_the_commands(mxl):
    Path("a.csv").write_text("id,label,x,y,size\np,a,0.5,1.5,38\nq,b,0.6,1.5,39\nr,b,3.5,1.5,39\n")
    Path("b.csv").write_text("id,label,x,y,size\ns,c,0.7,1.5,40\n")
    mxl("index a.csv --keep size")
    mxl("index b.csv --add")
    mxl("index --relabel q,r --label d")
    line = "search index.safetensors b.csv --where size=39 --where size=40 --json"
    [result] = json.loads(mxl(line).stdout)["results"]
    assert [item["id"] + item["label"] for item in result["neighbours"]] == ["sc", "qd", "rd"]
    assert mxl("identify index.safetensors b.csv --where size=38").stdout.split() == ["s", "a"]
    assert "'colour' to keep" in mxl("index a.csv --keep size,colour", fails=True).stderr


def test_columns_are_kept_from_a_table_beside_photos_and_in_a_file(photos):
    (photos / "facts.csv").write_text("file,kids\ncat/01.png,True\ndog/00.png,False\n")
    save(read(photos, keep="kids", progress=False), photos / "rows.npz")
    rows = read(photos / "rows.npz")
    assert rows.metadata["kids"][[0, 1, 12]].tolist() == ["", "True", "False"]
    assert rows.labels[12] == "dog"
