"""Every way to serve a metric gives the neighbours that `transform` gives."""

import csv
import json
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import lancedb
import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pyarrow.parquet
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from references import rings
from scipy.spatial.distance import cdist

from mxl_torch import Index, Metric, fit, load
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine
from mxl_torch._runtime import storage
from mxl_torch.data import read
from mxl_torch.metric import exporting

(X, Y), QUERIES = rings(), rings(seed=1)[0][:20]
IDS = np.array([f"é, {row:03}" for row in range(len(X))])


@pytest.fixture(scope="module", params=["linear", "cosine", "hybrid", "kernel"])
def learned(request):
    return fit(X, Y, form=request.param, holdout="none", steps=10, progress=False)


@pytest.fixture
def metric(learned, mxl):
    learned.save("m")
    np.savez("x", signatures=X, labels=Y, ids=IDS)
    return learned


def assert_neighbours(metric, found, rows=slice(None)):
    """The ids are as near as the true neighbours, which may tie to within rounding."""
    distances = cdist(metric.transform(QUERIES), metric.transform(X[rows]))
    places = [[IDS[rows].tolist().index(name) for name in own] for own in found]
    reached = np.take_along_axis(distances, np.array(places), 1)
    assert_allclose(reached, np.sort(distances)[:, :5], atol=1e-5 * distances.mean())


@pytest.mark.parametrize("suffix", ["npy", "npz", "parquet", "csv"])
def test_the_vectors_are_transforms(mxl, metric, suffix, monkeypatch):
    monkeypatch.setattr("mxl_torch._inputs.arrays.pieces.__defaults__", (1000,))
    result = json.loads(mxl(f"transform x.npz -m m -o v.{suffix} --json").stdout)
    found = read(result["output"], ids=result["ids"])
    assert_allclose(found.signatures, metric.transform(X), atol=1e-4)
    assert_array_equal(found.ids, IDS)
    assert suffix == "npy" or found.labels.tolist() == Y.astype(str).tolist()


@pytest.mark.slow
def test_onnx_and_a_database_give_the_same_neighbours(mxl, metric):
    mxl("transform x.npz -m m -o v.parquet")
    assert not mxl("export m -o m.onnx").stderr
    assert sys.prefix.encode() not in Path("m.onnx").read_bytes()
    session = onnxruntime.InferenceSession("m.onnx")
    for rows in (QUERIES[:1], 0 * QUERIES[:3], QUERIES):
        [points] = session.run(["points"], {"signatures": rows.astype(np.float32)})
        assert_allclose(points, metric.transform(rows), atol=1e-4)
    table = lancedb.connect("db").create_table("items", pyarrow.parquet.read_table("v.parquet"))
    assert_neighbours(
        metric, [table.search(p).limit(5).to_arrow()["id"].to_pylist() for p in points]
    )


@pytest.mark.parametrize("factory", ["Flat", "IVF2,Flat", "HNSW32"])
def test_a_grown_and_pruned_index_gives_the_same_neighbours(mxl, metric, factory):
    for name, rows in {"a": slice(0, 50), "b": slice(50, 100), "c": slice(100, None)}.items():
        np.savez(name, signatures=X[rows], ids=IDS[rows])
    np.save("queries", QUERIES)
    Path("gone.txt").write_text("\n".join(IDS[::3]), "utf-8")
    mxl(f"index a.npz b.npz -m m --factory {factory}")
    mxl("index c.npz --add")
    said = json.loads(mxl("index --remove gone.txt --json").stdout)
    assert (said["removed"], said["items"]) == (len(IDS[::3]), len(IDS) - len(IDS[::3]))
    results = json.loads(mxl("search index.safetensors queries.npy -k 5 --json").stdout)["results"]
    found = [[item["id"] for item in result["neighbours"]] for result in results]
    assert_neighbours(metric, found, np.arange(len(X)) % 3 > 0)


def test_onnx_keeps_the_digits_of_signatures_far_from_the_origin(mxl):
    metric = Metric(torch.full((3,), 1e6 + 0.03, dtype=torch.float64), torch.eye(3).double())
    metric.save("m")
    mxl("export m")
    rows = np.float32(1e6) + np.eye(3, dtype=np.float32)
    [points] = onnxruntime.InferenceSession("metric.onnx").run(None, {"signatures": rows})
    assert_allclose(points, np.eye(3) - 0.03, atol=1e-6)


def test_transform_holds_only_a_piece(mxl, monkeypatch):
    monkeypatch.setattr("mxl_torch._inputs.arrays.pieces.__defaults__", (2**15,))
    np.save("x", rows := np.ones((20_000, 256), np.float32))
    Metric(torch.zeros(256).double(), None).save("m")
    mxl("transform x.npy -m m -o first.npy")
    tracemalloc.start()
    mxl("transform x.npy -m m -o v.npz")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < rows.nbytes / 4


@pytest.fixture
def plain(mxl):
    np.savez("x", signatures=np.eye(3), ids=["=1+1", "-7", "c"], labels=["a", "@b", "a"])
    Metric(torch.zeros(3).double(), None).save("m")
    mxl("index x.npz -m m")
    return Path("index.safetensors")


@pytest.mark.usefixtures("plain")
def test_vectors_in_a_spreadsheet_are_no_formulas_and_are_not_transformed_twice(mxl):
    assert "2 ids or labels" in mxl("transform x.npz -m m -o v.csv").stderr
    rows = list(csv.reader(Path("v.csv").read_text("utf-8-sig").splitlines()))
    assert [row[:2] for row in rows[1:]] == [["'=1+1", "a"], ["-7", "'@b"], ["c", "a"]]
    mxl("transform x.npz -m m -o v.npz")
    Metric(torch.zeros(3).double(), torch.eye(3).double()).save("m")
    assert "applied to them again" in mxl("index v.npz -m m", fails=True).stderr
    mxl("index x.npz -m m")
    assert "applied to them again" in mxl("search index.safetensors v.npz", fails=True).stderr
    with pytest.raises(ValueError, match="applied to them again"):
        Index.build(read("v.npz"), load("m"))
    assert "use mxl transform" in mxl("embed x.npz -m m -o raw.npz").stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("transform x.npz -m m -o v.txt", "must end in .npy, .npz, .parquet or .csv"),
        ("transform x.npz -m m -o x.npz", "is also an input"),
        ("export m -o m.pt", "must end in .onnx"),
        ("index x.npz --add", "is in the index already, and so are 2 more"),
        ("index x.npz x.npz", "given twice"),
        ("index x.npz --add --remove c", "is in the index already"),
        ("index x.npz --remove c", "give --add"),
        ("index x.npz --add -o other", "other: no index to change"),
        ("index x.npz --add --factory HNSW8", "is a Flat index"),
        ("index x.npz --add -m other", "built with another metric"),
        ("index --remove c,d", "no item has the id 'd'"),
        ("index --remove gone.txt", "gone.txt: no such file, and no item"),
        ("search index.safetensors x.npz --report m.npy", "must end in .html"),
        ("search index.safetensors x.npz -o r.xlsx", "results are written as .csv"),
    ],
)
def test_a_refusal_changes_nothing(mxl, plain, line, message):
    if "-m other" in line:
        Metric(torch.ones(3).double(), None).save("other")
    before = plain.read_bytes()
    assert message in mxl(line, fails=True).stderr
    assert plain.read_bytes() == before


def test_an_index_says_what_it_replaces(mxl, plain):
    assert "replaces the file" in mxl("index x.npz").stdout
    assert "replaces" not in mxl("index x.npz -o new").stdout
    assert "will be a .safetensors file" in mxl("index x.npz -o new.faiss").stderr
    np.savez("c", signatures=[[0, 0, 9]], ids=["c"])
    assert "1 added, 1 removed, 3 items" in mxl("index c.npz --add --remove c").stdout
    assert Index.load(plain).search([0, 0, 9], 1).distances == 0


def test_an_interrupted_update_leaves_the_index_whole_and_unlocked(mxl, plain, monkeypatch):
    def interrupt(_):
        raise OSError("cut off")

    with monkeypatch.context() as patch:
        patch.setattr(storage.os, "fsync", interrupt)
        mxl("index --remove c", fails=True)
    assert "1 removed, 2 items" in mxl("index --remove c").stdout


@pytest.mark.slow
def test_two_commands_at_once_lose_no_item(mxl, plain):
    # Each process is slow between reading the index and writing it.
    script = (
        "import time; from mxl_torch import Index; from mxl_torch.cli import main; "
        "save = Index.save; Index.save = lambda *own: (time.sleep(2), save(*own)); main()"
    )
    for name in "pq":
        np.savez(name, signatures=np.ones((1, 3)), ids=[name])
    commands = [[sys.executable, "-c", script, "index", f"{name}.npz", "--add"] for name in "pq"]
    assert [process.wait() for process in [*map(subprocess.Popen, commands)]] == [0, 0]
    assert sorted(Index.load(plain).ids[3:]) == ["p", "q"]


@pytest.mark.usefixtures("plain")
def test_results_take_the_format_of_their_name(mxl):
    printed = json.loads(mxl("search index.safetensors x.npz -k 1 --json").stdout)
    for suffix in ("json", "jsonl", "parquet", "tsv"):
        mxl(f"search index.safetensors x.npz -k 1 -o r.{suffix}")
    assert json.loads(Path("r.json").read_text()) == printed
    for frame in (pd.read_parquet("r.parquet"), pd.read_json("r.jsonl", lines=True)):
        assert frame["id"].tolist() == ["=1+1", "-7", "c"]
    assert pd.read_csv("r.tsv", sep="\t")["id"].tolist() == ["'=1+1", "'-7", "c"]
    assert "--report" in mxl("search index.safetensors x.npz -o r.html", fails=True).stderr


@pytest.mark.usefixtures("plain")
@pytest.mark.parametrize(("limit", "count"), [(0.5, 0), (1, 1), (2.3, 3)])
def test_a_search_stops_at_a_distance(mxl, limit, count):
    np.save("q", [[2, 0, 0]])
    found = json.loads(mxl(f"search index.safetensors q.npy --max-distance {limit} --json").stdout)
    assert len(found["results"][0]["neighbours"]) == count


@pytest.mark.usefixtures("arrays")
def test_eval_counts_the_pairs_within_a_threshold(mxl):
    mxl("fit train.npz -o m --set steps=20")
    metric, test = load("m"), read("test.npz")
    [tried] = json.loads(mxl("eval test.npz -m m --rate 0.1 --json").stdout)["thresholds"]
    same, others = (test.labels[:, None] == test.labels for _ in range(2))
    np.fill_diagonal(same, False)
    within = cdist(*[metric.transform(test.signatures)] * 2) <= metric.threshold(0.1)
    assert (tried["found"], tried["achieved"]) == (within[same].mean(), within[~others].mean())
    plain = cdist(test.signatures, test.signatures)
    limit = np.quantile(plain[~others], tried["achieved"])
    assert tried["plain"] == pytest.approx((plain[same] <= limit).mean(), abs=0.002)
    assert f"{100 * tried['found']:.1f}%" in mxl("eval test.npz -m m --rate 0.1").stdout
    assert "supports rates from" in mxl("eval test.npz -m m --rate 1e-6", fails=True).stderr


def test_duplicates_lists_and_changes_nothing(mxl, photos):
    rng = np.random.default_rng(0)
    rows = np.repeat(9 * np.eye(2, 16), 20, 0) + rng.normal(size=(40, 16))
    rows[5], labels = rows[3] + 0.01, np.repeat(["a", "b"], 20)
    labels[30] = "a"
    np.savez("x", signatures=rows, labels=labels, splits=["train"] * 4 + ["test"] * 36)
    found = json.loads(mxl("duplicates x.npz --json -o d.csv").stdout)
    assert [[item["id"] for item in group] for group in found["groups"]] == [["3", "5"]]
    assert [(item["id"], item["suggested"]) for item in found["mislabelled"]] == [("30", "b")]
    assert pd.read_csv("d.csv")["id"].tolist() == [3, 5, 30]
    assert "3, 5 (their splits differ)" in mxl("duplicates x.npz").stdout

    shutil.copy(photos / "cat/00.png", photos / "dog/copy.png")
    before = sorted(photos.rglob("*"))
    listed = mxl("duplicates photos --max-distance 0").stdout
    assert "cat/00.png, dog/copy.png (their labels differ)" in listed
    assert sorted(photos.rglob("*")) == before


def test_the_row_numbers_of_a_split_are_no_ids_to_add(mxl):
    np.savez("x", signatures=np.eye(4), splits=["gallery", "query"] * 2)
    mxl("index x.npz")
    mxl("index x.npz --add --remove 0")
    assert Index.load("index.safetensors").ids.tolist() == ["2", "3", "4"]


@pytest.mark.slow
def test_an_export_is_no_newer_than_its_opset_needs(metric):
    metric.to_onnx("m.onnx")
    onnx.checker.check_model(model := onnx.load("m.onnx"), full_check=True)
    assert model.ir_version == onnx.helper.find_min_ir_version_for(list(model.opset_import))


def test_an_export_above_the_limit_of_onnx_is_refused_at_once(tmp_path):
    components = torch.zeros(1, 1).double().expand(2**10, 2**20)
    huge = Projection((Affine(components[0], components),))
    with pytest.raises(ValueError, match=r"4.0 GiB of weights"):
        exporting.to_onnx(huge, {})
