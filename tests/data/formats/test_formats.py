"""Embeddings in each format, and as each library saves them, give the same rows."""

import argparse
import bz2
import gzip
import json
import lzma
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.torch
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from mxl_torch import Index, fit
from mxl_torch.data import read
from mxl_torch.data.tables import compression

X = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
Y, IDS = np.arange(6) % 3, [f"café {n}.jpg" for n in range(6)]
T, LABELS = torch.tensor(X), [str(label) for label in Y]
FRAME = pd.DataFrame({"id": IDS, "label": Y, "embedding": X.tolist()})
RECORDS = FRAME.to_dict("records")
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
CSV = FRAME.to_csv(index=False).encode()


def hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **options)


def vecs(rows):
    return b"".join(len(row).to_bytes(4, "little") + row.tobytes() for row in rows)


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", CSV)
        archive.writestr("__MACOSX/._table.csv", "clutter")


def zstandard(path):
    with pa.output_stream(path, compression="zstd") as stream:
        stream.write(LINES.encode())


def written(tmp_path, name, content):
    path = tmp_path / name
    if callable(content) and not isinstance(content, torch.nn.Module):
        content(path)
    elif name.endswith((".pt", ".pth")) and not isinstance(content, bytes):
        torch.save(content, path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


BARE = {
    "tensor.pt": T,
    "with gradient.pt": torch.nn.Parameter(T),
    "view.pth": torch.cat([T, T], 1)[:, 4:],
    "sparse.pt": T.to_sparse(),
    "rows.pt": list(T),
    "batches.pt": list(T.split(4)),
    "pooled maps.pt": T[:, :, None, None],
    "rows of pooled maps.pt": list(T[:, :, None, None]),
    "array.pt": np.asfortranarray(X.astype(">f4")),
    "lists.pt": X.tolist(),
    "old.pt": lambda path: torch.save(
        {"x": T, "args": argparse.Namespace()}, path, _use_new_zipfile_serialization=False
    ),
    "any key.safetensors": lambda path: safetensors.torch.save_file({"z": T}, path),
    "positional.npz": lambda path: np.savez(path, X),
    "beside logits.npz": lambda path: np.savez(path, logits=X[:, :2], image_features=X),
    "base.FVECS": vecs(X),
    "one array.h5": lambda path: hdf5(path, {"deep/down": X}),
    "vectors.jsonl": "\n".join(map(json.dumps, X.tolist())),
    "vectors.json": json.dumps(X.tolist(), indent=1),
    "projector.tsv": lambda path: np.savetxt(path, X, delimiter="\t"),
    "savetxt.txt": lambda path: np.savetxt(path, X),
    "savetxt.txt.gz": lambda path: np.savetxt(path, X, header="four features"),
    "no header.csv": pd.DataFrame(X).to_csv(header=False, index=False, sep=";", decimal=","),
    "tensors.parquet": lambda path: pq.write_table(
        pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(X)}), path
    ),
}
LABELLED = {
    "dict.pt": {"embeddings": T, "labels": torch.tensor(Y), "paths": IDS},
    "numpy.pt": {"feats": X, "y": list(Y), "ids": np.array(IDS)},
    "objects.pt": {
        "features": T,
        "targets": np.array(LABELS, object),
        "image_paths": list(map(Path, IDS)),
        "classes": ["a", "b", "c"],
        "args": argparse.Namespace(model="vit"),
    },
    "tuple.pt": (T, torch.tensor(Y), IDS),
    "examples.pt": list(zip(T, LABELS, IDS, strict=True)),
    "even batches.pt": [(T[n : n + 3], torch.tensor(Y[n : n + 3]), IDS[n : n + 3]) for n in (0, 3)],
    "uneven batches.pt": {"x": list(T.split(5)), "y": [LABELS[:5], LABELS[5:]], "ids": IDS},
    "one split.npz": lambda path: np.savez(path, x_train=X, y_train=Y, train_ids=IDS),
    "records.pt": [record | {"embedding": row} for record, row in zip(RECORDS, T, strict=True)],
    "other keys.npz": lambda path: np.savez(path, X=X, y=Y, filenames=IDS, class_ids=Y[:3]),
    "plain.h5": lambda path: hdf5(path, {"embeddings": X, "labels": Y, "ids": IDS}),
    "gzip.hdf5": lambda path: hdf5(path, {"x": X, "y": Y, "names": IDS}, compression="gzip"),
    "clean.jsonl": LINES,
    "mark and crlf.jsonl": LINES.replace("\n", " \r\n\r\n").encode("utf-8-sig"),
    "powershell.ndjson": LINES.encode("utf-16"),
    "cr.jsonl": LINES.replace("\n", "\r"),
    "escaped.jsonl": "\n".join(map(json.dumps, RECORDS)),
    "indented.jsonl": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "keys in any order.jsonl": "\n".join(
        json.dumps(dict(sorted(record.items(), reverse=n % 2 == 0), **{"note": "x"} if n else {}))
        for n, record in enumerate(RECORDS)
    ),
    "float labels.jsonl": FRAME.astype({"label": float}).to_json(orient="records", lines=True),
    "vectors as text.jsonl": FRAME.astype(str).to_json(orient="records", lines=True),
    "quoted numbers.jsonl": "\n".join(
        json.dumps(record | {"embedding": list(map(str, record["embedding"]))})
        for record in RECORDS
    ),
    "list.json": json.dumps(RECORDS, indent=2),
    "lines.json": LINES,
    "a.jsonl.gz": gzip.compress(LINES.encode("utf-8-sig")),
    "a.jsonl.zst": zstandard,
    "a.CSV.GZ": gzip.compress(CSV),
    "two members.csv.gz": gzip.compress(CSV[:50]) + gzip.compress(CSV[50:]),
    "utf-16.tsv.bz2": bz2.compress(FRAME.to_csv(index=False, sep="\t").encode("utf-16")),
    "a.csv.xz": lzma.compress(CSV),
    "a.csv.zip": zipped,
    "a.feather": pl.DataFrame(RECORDS).write_ipc,
    "polars.parquet": pl.DataFrame({"id": IDS, "label": Y, "embedding": X}).write_parquet,
    "far future.parquet": lambda path: pq.write_table(
        pa.Table.from_pandas(FRAME)
        .append_column("expires", pa.array([2**62] * 6, pa.timestamp("ms")))
        .append_column("seen", pa.array([[2**62]] * 6, pa.list_(pa.timestamp("ms")))),
        path,
    ),
}


@pytest.mark.parametrize("name", BARE)
def test_bare_vectors_are_read(tmp_path, name):
    found = read(written(tmp_path, name, BARE[name]))
    assert_allclose(found.signatures, X, rtol=1e-6)
    assert (found.labels, found.ids, found.source) == (None, None, {})


@pytest.mark.parametrize("name", LABELLED)
def test_labels_and_ids_come_along(tmp_path, name):
    found = read(written(tmp_path, name, LABELLED[name]), need_labels=True)
    assert_allclose(found.signatures, X, rtol=1e-6)
    assert (found.labels.tolist(), found.ids.tolist()) == (LABELS, IDS)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float8_e4m3fn, torch.int8])
def test_narrow_types_keep_their_values(tmp_path, dtype):
    torch.save(T.to(dtype), tmp_path / "x.pt")
    safetensors.torch.save_file({"x": T.to(dtype)}, tmp_path / "x.safetensors")
    for name in ("x.pt", "x.safetensors"):
        assert_array_equal(read(tmp_path / name).signatures, T.to(dtype).float())


def test_bvecs_holds_bytes(tmp_path):
    rows = np.arange(250, dtype=np.uint8).reshape(50, 5)
    assert_array_equal(read(written(tmp_path, "x.bvecs", vecs(rows))).signatures, rows)


def test_a_vector_under_each_name_gives_ids(tmp_path):
    found = read(written(tmp_path, "x.pt", dict(zip(IDS, T[:, None], strict=True))))
    assert_array_equal(found.signatures, X)
    assert found.ids.tolist() == IDS
    with pytest.raises(ValueError, match="their order is not certain"):
        read(tmp_path / "x.pt", labels=written(tmp_path, "y.txt", "\n".join(LABELS)))
    np.savez(tmp_path / "x", width=X[:, 0], height=X[:, 1])
    with pytest.raises(ValueError, match="could be rows or columns"):
        read(tmp_path / "x.npz")
    np.savez(tmp_path / "x", **{f"sku-{n}": X[0] + n for n in range(40)})
    assert read(tmp_path / "x.npz").ids[-1] == "sku-39"


@pytest.mark.parametrize("form", ["{role}_{split}", "{split}/{role}"])
def test_arrays_that_are_named_for_splits_are_splits(tmp_path, form):
    arrays = {
        form.format(role=role, split=split): values[rows]
        for role, values in (("x", X), ("y", Y))
        for split, rows in (("train", slice(4)), ("test", slice(4, 6)))
    }
    hdf5(tmp_path / "x.h5", arrays | {"neighbors": np.zeros((2, 9), int)})
    found = read(tmp_path / "x.h5", split="test", need_labels=True)
    assert_array_equal(found.signatures, X[4:])
    assert found.labels.tolist() == LABELS[4:]
    chosen = read(tmp_path / "x.h5", features=form.format(role="x", split="train"))
    assert chosen.labels.tolist() == LABELS[:4]


def test_the_caller_chooses_among_arrays(tmp_path):
    np.savez(tmp_path / "x", image=X, text=-X, kind=Y, sku=IDS)
    with pytest.raises(ValueError, match=r"any of 'image' \(6, 4\), 'text' \(6, 4\); .* features="):
        read(tmp_path / "x.npz")
    found = read(tmp_path / "x.npz", features="text", label_column="kind", id_column="sku")
    assert_array_equal(found.signatures, -X)
    assert (found.labels.tolist(), found.ids.tolist()) == (LABELS, IDS)
    assert_array_equal(read(tmp_path / "x.npz", ignore="text").signatures, X)
    np.savez(tmp_path / "x", signatures=X, labels=Y, paths=IDS)
    with pytest.raises(ValueError, match="no array is named 'lable'"):
        read(tmp_path / "x.npz", label_column="lable")
    assert read(tmp_path / "x.npz").ids.tolist() == IDS


def test_inner_keys_of_json_are_joined_by_dots(tmp_path):
    rows = [{"id": 2**60 + n, "values": [n, 0.5], "metadata": {"kind": "ab"[n]}} for n in (0, 1)]
    path = written(tmp_path, "x.jsonl", "\n".join(map(json.dumps, rows)))
    found = read(path, label_column="metadata.kind")
    assert (found.labels.tolist(), found.ids[1]) == (["a", "b"], str(2**60 + 1))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return exec, (f"open({str(self.path)!r}, 'w').close()",)


def test_code_in_a_pickle_is_never_run(tmp_path):
    trap = Trap(tmp_path / "ran")
    with pytest.raises(ValueError, match=r"pickled .*exec, and loading that could run code"):
        read(written(tmp_path, "x.pt", trap))
    assert_array_equal(read(written(tmp_path, "x.pt", {"x": T, "extra": trap})).signatures, X)
    assert not trap.path.exists()
    torch.load(tmp_path / "x.pt", weights_only=False)
    assert trap.path.exists()


def external(path):
    X.tofile(path.with_suffix(".raw"))
    with h5py.File(path, "w") as file:
        file.create_dataset("x", X.shape, X.dtype, external=[(path.with_suffix(".raw"), 0, 96)])


def pandas_layout(path):
    hdf5(path, {"df/block0_values": X})
    with h5py.File(path, "a") as file:
        file["df"].attrs["pandas_type"] = "frame"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.pkl", b"\x80\x04", "unknown kind of file; give .npy"),
        ("x.npy.gz", gzip.compress(b"x"), "only text is read while compressed"),
        ("x.csv.gz", gzip.compress(CSV)[:-20], "cannot be decompressed"),
        ("x.csv.gz", CSV, "take .gz off its name"),
        ("x.csv", gzip.compress(CSV), "unpack it"),
        ("x.pt", b"version https://git-lfs", "damaged, or not tensors"),
        ("x.pt", [T[0], T[1, :3]], "vectors differ in length"),
        ("x.pt", (T, -T), "could be any of '0'"),
        ("x.pt", torch.nn.Linear(2, 2), "pickled torch.nn.modules.linear.Linear"),
        ("x.safetensors", b"0" * 20, "damaged, or not a safetensors file"),
        ("x.safetensors", lambda path: Index.build(X).save(path), "is a saved index"),
        ("x.h5", b"0" * 20, "not an HDF5 file"),
        ("x.h5", external, "values are in other files"),
        ("x.h5", pandas_layout, "pandas' own layout"),
        ("x.npz", lambda path: sparse.save_npz(path, sparse.csr_matrix(X)), "sparse matrix"),
        ("x.fvecs", vecs(X)[:-1], "no whole number of rows of length 4"),
        ("x.fvecs", vecs([X[0], X[1, :1], X[2, :2]]), "row 1 .* another length"),
        ("x.jsonl", LINES[:-9], "line 6: not JSON, or cut short"),
        ("x.jsonl", LINES + '{"id": "z", "label": 1}', "line 7, column 'embedding': 0 numbers"),
        ("x.jsonl", '{"v": [1, 2]}\n\n{"v": [1, NaN]}', "line 3, column 'v': .*NaN"),
        ("x.json", FRAME.to_json(), "one object for the whole table"),
        ("x.json", json.dumps(FRAME.to_dict("list")), "one object for the whole table"),
        ("x.csv", "1,0.5,0.7\n2,0.1,0.3\n1,0.9,0.2", "first column could hold labels or ids"),
        ("x.csv", "400,410,420\n.5,.1,.7\n.9,.1,.3\n.9,.2,.1", "they could be names"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_refusal_names_the_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(written(tmp_path, name, content))


@pytest.mark.parametrize(
    "name", ["dict.pt", "gzip.hdf5", "a.jsonl.gz", "a.csv.xz", "a.feather", "polars.parquet"]
)
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    whole = written(tmp_path, name, LABELLED[name]).read_bytes()
    for length in range(12, len(whole) - 1, len(whole) // 20):
        with pytest.raises(ValueError, match=name):
            read(written(tmp_path, name, whole[:length]))


def test_compressed_text_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "MAX_TEXT_BYTES", 100)
    with pytest.raises(ValueError, match="more than 100 bytes of text"):
        read(written(tmp_path, "x.csv.gz", gzip.compress(CSV)))


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("x.h5", "h5py", "hdf5"), ("x.pq", "pyarrow.parquet", "parquet")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"{name}: .* {extra} extra"):
        read(written(tmp_path, name, b"x"))


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("ids.txt", "\n".join(IDS), {"ids": True}),
        ("ids.txt", "\n".join(["file_name", *IDS]), {"ids": True}),
        ("ids.npy", lambda path: np.save(path, IDS), {"ids": True}),
        ("ids.json", json.dumps(IDS), {"ids": True}),
        ("ids.pt", IDS, {"ids": True}),
        ("ids.csv", FRAME[["label", "id"]].to_csv(), {"ids": True}),
        ("ids.csv", FRAME["id"].to_csv(index=False), {"labels": True}),
        ("ids.jsonl", FRAME[["id"]].to_json(orient="records", lines=True), {"labels": True}),
        (
            "ids.txt",
            "sku,caption\n" + ",a\n".join([*IDS, ""]),
            {"labels": True, "id_column": "sku"},
        ),
    ],
)
def test_ids_need_no_labels(tmp_path, name, content, options):
    np.save(tmp_path / "x", X)
    path = written(tmp_path, name, content)
    found = read(tmp_path / "x.npy", **{k: path if v is True else v for k, v in options.items()})
    assert (found.ids.tolist(), found.labels) == (IDS, None)


@pytest.mark.parametrize("name", ["y.pt", "y.jsonl", "y.txt.gz", "y.json"])
def test_labels_come_in_any_format(tmp_path, name):
    text = gzip.compress("\n".join(LABELS).encode())
    content = {
        "y.pt": torch.tensor(Y),
        "y.jsonl": LINES,
        "y.txt.gz": text,
        "y.json": str(Y.tolist()),
    }
    found = read(written(tmp_path, "x.pt", T), labels=written(tmp_path, name, content[name]))
    assert found.labels.tolist() == LABELS


def test_a_metric_of_numbered_columns_takes_a_table_of_named_ones(tmp_path):
    metric = fit(pd.DataFrame(X), Y, holdout="none", steps=1, progress=False)
    path = written(tmp_path, "x.csv", pd.DataFrame(X, columns=[*"dcba"]).to_csv(index=False))
    assert_allclose(read(path, like=metric).signatures, X, rtol=1e-6)
