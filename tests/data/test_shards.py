"""A folder of parts gives the rows of the one file that they were cut from."""

import json
import os
import tracemalloc

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from references import blobs

from mxl_torch import Index, evaluate, fit
from mxl_torch.data import read
from mxl_torch.data.sources import shards

X, Y = blobs()
X = X.astype(np.float32)
PARTS = np.array_split(np.arange(len(X)), 12)
FRAME = pd.DataFrame({"label": Y, "embedding": list(X)})
WIDE = pd.DataFrame(X).add_prefix("f").assign(label=Y)


def write(folder, name, save):
    for number, rows in enumerate(PARTS):
        path = folder / name.format(number, mark=f"{hash(str(number)) % 16**16:016x}")
        path.parent.mkdir(parents=True, exist_ok=True)
        save(path, rows)
    return folder


def arrays(values):
    return lambda path, rows: np.save(path, values[rows])


def parquet(path, rows):
    FRAME.iloc[rows].to_parquet(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("data/train-{:05}-of-00012-{mark}.parquet", parquet),
        ("part-{:05}-3f2a9c1e-0b7d-4e55-9a01-6c1d2e3f4a5b-c000.snappy.parquet", parquet),
        ("{}/data.parquet", parquet),
        ("{}.npz", lambda path, rows: np.savez(path, embeddings=X[rows], labels=Y[rows])),
        (
            "rank{}.pt",
            lambda path, rows: torch.save({"x": torch.tensor(X[rows]), "y": Y[rows]}, path),
        ),
        (
            "t{}.parquet",
            lambda path, rows: WIDE.iloc[rows, :: -1 if rows[0] else 1].to_parquet(path),
        ),
    ],
)
def test_parts_are_joined_in_numeric_order(tmp_path, name, save):
    for clutter in ("_SUCCESS", "README.md", "dataset_info.json", "notes.txt", ".0.crc"):
        (tmp_path / clutter).write_text("{}")
    found = read(write(tmp_path, name, save), need_labels=True)
    assert_array_equal(found.signatures, X)
    assert_array_equal(found.labels, Y.astype(str))


@pytest.mark.parametrize("labels", ["parts", "one file", "given file", "given folder"])
def test_labels_may_lie_beside_the_parts(tmp_path, labels):
    write(tmp_path, "img_emb/img_emb_{}.npy", arrays(X))
    given = {"given file": tmp_path / "kinds.npy", "given folder": tmp_path / "meta"}.get(labels)
    if labels == "parts":
        write(tmp_path, "labels_{}.npy", arrays(Y))
    elif labels == "given folder":
        write(tmp_path, "meta/m_{}.parquet", parquet)
    else:
        np.save(given or tmp_path / "labels.npy", Y)
    found = read(tmp_path, labels=given, need_labels=True)
    assert_array_equal(found.signatures, X)
    assert_array_equal(found.labels, Y.astype(str))


def test_parts_work_as_the_whole_array_does(tmp_path):
    rows = read(write(tmp_path, "{}.npy", arrays(X))).signatures
    metric, plain = (fit(own, Y, steps=20, progress=False) for own in (rows, X))
    assert_array_equal(metric.components, plain.components)
    assert_array_equal(metric.transform(rows), plain.transform(X))
    assert evaluate(rows, Y) == evaluate(X, Y)
    assert_array_equal(Index.build(rows).search(rows).rows, Index.build(X).search(X).rows)


def test_every_command_takes_a_folder(mxl, tmp_path):
    write(tmp_path / "parts", "{}.parquet", parquet)
    FRAME.to_parquet("whole.parquet")
    mxl("fit parts --set steps=20")
    mxl("embed parts -o joined.npz")
    printed = {
        mxl(f"eval {data} -m metric.safetensors --report r.html --json").stdout
        for data in ("parts", "whole.parquet", "joined.npz")
    }
    assert len(printed) == 1


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_parts_are_not_joined_in_memory(tmp_path, suffix):
    for number in range(20):
        part = np.full((1000, 256), number, np.float32)
        (np.save if suffix == "npy" else np.savez)(tmp_path / f"test_{number}", part)
    np.save(tmp_path / "labels", np.where(np.arange(20_000) % 100, "a", ""))
    tracemalloc.start()
    with pytest.warns(UserWarning, match="200 rows have no class"):
        found = read(tmp_path, need_labels=True)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 0.2 * 20 * part.nbytes
    assert found.signatures[[-1, 0, 990], 0].tolist() == [19, 0, 1]


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="counts open files")  # noqa: PTH112
def test_many_parts_keep_no_files_open(tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "_MOST_MAPS", 5)
    write(tmp_path, "{}.npy", arrays(X))
    before = len([*os.scandir("/dev/fd")])
    found = read(tmp_path)
    assert len([*os.scandir("/dev/fd")]) <= before
    assert_array_equal(found.signatures, X)


@pytest.mark.parametrize("name", ["{split}-{{}}.parquet", "{split}/{{}}.parquet"])
def test_names_of_splits_are_splits(tmp_path, name):
    write(tmp_path, name.format(split="train"), parquet)
    write(tmp_path, name.format(split="validation"), lambda path, rows: parquet(path, rows[:1]))
    assert_array_equal(read(tmp_path, split="train").signatures, X)
    assert len(read(tmp_path, split="val")) == 12


def test_partitions_are_columns(tmp_path):
    frame = FRAME.assign(split=np.where(np.arange(len(X)) % 3, "train", "test"), id=range(len(X)))
    wide = WIDE.assign(split=frame.split, id=frame.id, year=2020 + frame.id % 2)
    wide.to_parquet(tmp_path, partition_cols=["split", "label", "year"])
    found = read(tmp_path, split="test", need_labels=True)
    rows = found.ids.astype(int)
    assert sorted(rows) == [*range(0, len(X), 3)]
    assert_array_equal(found.signatures, X[rows])
    assert_array_equal(found.labels, Y[rows].astype(str))


def test_a_saved_hugging_face_dataset_is_read(tmp_path):
    saved = datasets.Dataset.from_pandas(FRAME)
    datasets.DatasetDict(train=saved, test=saved.take(5)).save_to_disk(
        tmp_path, num_shards={"train": 3, "test": 1}
    )
    assert_array_equal(read(tmp_path, split="train").signatures, X)


def test_an_empty_part_is_passed_over(tmp_path):
    write(tmp_path, "{}.parquet", parquet)
    parquet(tmp_path / "12.parquet", [])
    assert len(read(tmp_path)) == len(X)


def test_a_file_for_each_item_is_laid_out_as_images_are(tmp_path):
    for row in range(8):
        (tmp_path / f"kind {Y[row]}").mkdir(exist_ok=True)
        np.save(tmp_path / f"kind {Y[row]}" / "abcdefgh"[row], X[row])
    found = read(tmp_path, need_labels=True)
    rows = ["abcdefgh".index(name[-5]) for name in found.ids]
    assert_array_equal(found.signatures, X[rows])
    assert found.labels.tolist() == [f"kind {Y[row]}" for row in rows]


def test_a_table_of_labels_names_the_items_files(tmp_path):
    for row in range(12):
        np.save(tmp_path / f"img{row}", X[row, :, None])
    names = sorted(f"img{row}.npy,{row}" for row in range(12))
    (tmp_path / "table.csv").write_text("\n".join(["which,label", *names]))
    found = read(tmp_path, labels=tmp_path / "table.csv")
    assert_array_equal(found.signatures, X[found.labels.astype(int)])


def test_parts_must_be_of_one_encoder_and_numbered_as_their_labels(mxl, photos):
    (photos.parent / "two").mkdir()
    for number, size in enumerate([4, 5]):
        mxl(f"embed photos --image-size {size} -o two/{number}.npz")
    assert "1.npz: the signatures come from" in mxl("eval two", fails=True).stderr
    write(photos.parent / "off", "x_{}.npy", arrays(X))
    write(photos.parent / "off", "labels_1{}.npy", arrays(Y))
    assert "not numbered as those like labels_10" in mxl("eval off", fails=True).stderr


def test_what_does_not_belong_together_is_named(tmp_path):
    write(tmp_path, "img_emb/{}.npy", arrays(X))
    write(tmp_path, "text_emb/{}.npy", arrays(X))
    with pytest.raises(ValueError, match=r"'img_emb/0.npy' and 'text_emb/0.npy' are not numbered"):
        read(tmp_path)
    np.save(tmp_path / "img_emb/7.npy", X[:, :3])
    with pytest.raises(ValueError, match=r"7.npy: has 3 dimensions, but .*0.npy has"):
        read(tmp_path / "img_emb")
    (tmp_path / "img_emb/7.npy").unlink()
    with pytest.raises(ValueError, match="the part 7 is missing"):
        read(tmp_path / "img_emb")
    (tmp_path / "hub").mkdir()
    (tmp_path / "hub/train-00000-of-00002.jsonl").write_text(json.dumps([1, 2]))
    with pytest.raises(ValueError, match="only 1 of the 2 parts"):
        read(tmp_path / "hub")
