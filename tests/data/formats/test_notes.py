"""What a file says of itself is believed, and large or uneven files take little memory."""

import datetime
import gzip
import json
import tracemalloc
import uuid
from decimal import Decimal
from pathlib import Path

import datasets
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from mxl_torch import Index, fit
from mxl_torch.data import read, save
from mxl_torch.data.formats import arrow
from mxl_torch.data.sidecars.judgements import read_judgements
from mxl_torch.data.tables import compression

X = np.random.default_rng(0).normal(size=(4, 20)).astype("f")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def peak(work):
    """The most bytes that Python and NumPy held at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("way", "path"), [("save_to_disk", "rows"), ("to_parquet", "a.parquet")])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([1, 0, -1, 1], ["dog", "cat", "", "dog"]),
        ([[0, 1], [1], [], [0]], ["['cat', 'dog']", "['dog']", "[]", "['cat']"]),
    ],
)
def test_class_numbers_become_their_names(way, path, cells, expected):
    kind = datasets.ClassLabel(names=["cat", "dog"])
    rows = datasets.Dataset.from_dict({"embedding": X.tolist(), "label": cells})
    getattr(rows.cast_column("label", kind if cells[0] == 1 else datasets.List(kind)), way)(path)
    assert read(path).labels.tolist() == expected


@pytest.mark.parametrize("name", [None, "gone.png"])
def test_embedded_images_are_named(photos, name):
    cell = {"bytes": (photos / "cat/00.png").read_bytes(), "path": name}
    rows = datasets.Dataset.from_dict({"image": [cell] * 4, "label": list("abab")})
    rows.cast_column("image", datasets.Image()).save_to_disk("rows")
    with pytest.raises(ValueError, match="embedded in the column 'image'"):
        read("rows")
    rows.add_column("embedding", X.tolist()).to_parquet("a.parquet")
    assert_array_equal(read("a.parquet").signatures, X)


def test_only_the_listed_shards_are_read():
    for count in (2, 3):
        rows = datasets.Dataset.from_dict({"embedding": (count * X).tolist()})
        rows.save_to_disk("rows", num_shards=count)
    assert_array_equal(read("rows").signatures, 3 * X)
    Path("rows/state.json").unlink()
    with pytest.raises(ValueError, match="two savings"):
        read("rows")


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(1, 9, 2, name="id"), "1357"),
        (pd.RangeIndex(1, 5, name="product"), "1234"),
        (pd.Index([7, 3, 9, 4], name="product"), "7394"),
        (pd.Index(list("wxyz")), "wxyz"),
        (pd.Index([7, 3, 9, 4]), "0123"),
    ],
)
def test_the_index_of_a_frame_names_its_rows(index, expected):
    pd.DataFrame(X, index, [f"f{n}" for n in range(20)]).to_parquet("a.parquet")
    found = read("a.parquet")
    assert found.names().tolist() == list(expected)
    assert_array_equal(found.signatures, X)


def test_an_index_gives_way_to_better_ids_and_stays_a_feature_if_it_is_measured():
    frame = pd.DataFrame(X[:, :3], pd.RangeIndex(1, 5, name="n"), list("abc"))
    frame.assign(sku=list("wxyz")).to_parquet("a.parquet")
    assert read("a.parquet").ids.tolist() == list("wxyz")
    frame.set_index("c").to_parquet("a.parquet")
    assert_array_equal(read("a.parquet").signatures, X[:, :3])


ID = uuid.UUID("12345678-9abc-def0-1234-56789abcdef0")


@pytest.mark.parametrize(
    ("column", "text"),
    [
        (pa.array([ID.bytes], pa.uuid()), str(ID)),
        (pa.array([ID.bytes], pa.binary(16)), ID.hex),
        (pa.array([b"twelve bytes"]), "twelve bytes"),
        (pa.array([Decimal("0.00000010")]), "0.00000010"),
        (pa.array([datetime.date(2020, 1, 2)]), "2020-01-02"),
        (pa.array([2**64 - 1], pa.uint64()), "18446744073709551615"),
    ],
)
def test_an_id_keeps_its_usual_text(column, text):
    pq.write_table(pa.table({"id": column, "vector": X[:1].tolist()}), "a.parquet")
    assert read("a.parquet").ids.tolist() == [text]


def test_a_time_in_nanoseconds_is_a_time():
    ids = np.array(["2020-01-02T03:04"], "M8[ns]")
    assert Index.build(X[:1], ids=ids).ids.tolist() == ["2020-01-02 03:04:00"]


def test_a_split_with_its_own_array_has_its_own_row_numbers():
    with h5py.File("a.h5", "w") as file:
        file["train"], file["test"] = X, X[:2]
    for split, names in {"train": "0123", "test": "01"}.items():
        assert read("a.h5", split=split).names().tolist() == list(names)


@pytest.mark.parametrize(
    "judged", [{"q": {"b": 1}, "r": {"a": 1, "b": 1}}, {"q": ["b"], "r": ["a", "b"]}]
)
def test_judgements_may_be_nested(judged):
    (path := Path("qrels.json")).write_text(json.dumps(judged, indent=2))
    found = read_judgements(path, np.array(["q", "r"]), np.array(["a", "b"]), None)
    assert found.tolist() == [[0, 1, 1], [1, 0, 1], [1, 1, 1]]


@pytest.mark.slow
def test_a_large_parquet_file_is_read_in_pieces(monkeypatch):
    monkeypatch.setattr(arrow, "_MOST_IN_MEMORY", 100)
    monkeypatch.setattr(arrow, "_PIECE", 10_000)
    rows = np.random.default_rng(0).normal(size=(2000, 500))
    cells = list(rows)
    pq.write_table(pa.table({"vector": cells, "label": range(2000)}), "a.parquet")
    found = read("a.parquet")
    assert_array_equal(found.signatures, rows)
    assert found.labels[-1] == "1999"
    assert peak(lambda: read("a.parquet")) < rows.nbytes / 3
    pq.write_table(pa.table({"vector": [*cells, rows[0, :7]]}), "a.parquet")
    with pytest.raises(ValueError, match=r"row 2000 .* 7 numbers"):
        read("a.parquet")


@pytest.mark.slow
def test_keys_that_each_row_has_to_itself_make_no_columns():
    lines = ({"id": n, "embedding": [n, 0.5], "notes": {f"k{n}": "x"}} for n in range(1500))
    Path("a.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert peak(lambda: read("a.jsonl")) < 1500**2 * 2
    assert read("a.jsonl").signatures[-1].tolist() == [1499, 0.5]


@pytest.mark.slow
def test_text_above_the_limit_is_never_held(monkeypatch):
    monkeypatch.setattr(compression, "MAX_TEXT_BYTES", 2**27)
    Path("a.csv.gz").write_bytes(gzip.compress(b"1" * 2**24) * 9)

    def refused():
        with pytest.raises(ValueError, match="holds more than"):
            read("a.csv.gz")

    assert peak(refused) < 2**26 + 2**24


@pytest.mark.slow
def test_one_long_id_or_label_takes_only_its_own_room(mxl):
    count, long = 4000, "é" * 5000
    ids, labels = [long, *map(str, range(1, count))], [long, long, *["a", "b"] * (count // 2 - 1)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(count, 2)), columns=["x", "y"])
    frame.assign(id=ids, label=labels).to_csv("a.csv", index=False)
    fit(read("a.csv"), holdout="none", steps=2, progress=False).save("m")

    def work():
        save(read("a.csv"), "a.npz")
        mxl("transform a.npz -m m -o v.npy")
        mxl("index a.npz -o i")
        (index := Index.load("i")).add([9, 9], long * 2)
        found = index.search(read("a.npz"), 3)
        assert found.ids[:, 0].tolist() == ids
        assert found.labels[:, 0].tolist() == labels

    work()
    assert peak(work) < count * len(long) * 4 / 2
    assert np.load("v.ids.npy").tolist() == np.load("a.npz")["ids"].tolist() == ids
