import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from references import blobs, rays, rings

from mxl_torch import evaluate, load

QUICK = "--set steps=10 --holdout none"


@pytest.mark.slow
def test_the_demo_gains_fifteen_points_and_keeps_the_first_hit(mxl, monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)  # on macOS it can crash beside torch
    scores = json.loads(mxl("demo --json").stdout)
    assert scores["learned"]["map@r"] >= scores["euclidean"]["map@r"] + 0.15
    assert scores["learned"]["recall@1"] >= scores["euclidean"]["recall@1"]
    assert "data:image/jpeg" in Path(scores["report"]).read_text()
    found = json.loads(
        mxl(f"search {scores['index']} mxl-demo/items/7.png --backend torch --json").stdout
    )
    first = found["results"][0]["neighbours"][0]
    assert (first["id"], first["distance"]) == ("7", pytest.approx(0, abs=1e-3))


def test_fit_then_eval_prints_the_three_distances(mxl, arrays):
    assert "Held-out items" in mxl("fit train.npz -o m").stderr
    signatures, labels = blobs(seed=1)
    unit = signatures / np.linalg.norm(signatures, axis=1, keepdims=True)
    spaces = {"euclidean": signatures, "cosine": unit, "learned": load("m").transform(signatures)}
    scores = json.loads(mxl("eval test.npz --metric m --json").stdout)
    assert scores == {name: pytest.approx(evaluate(x, labels)) for name, x in spaces.items()}
    assert json.loads(mxl("eval test.npz --json").stdout).keys() == {"euclidean", "cosine"}
    result = mxl("eval test.npz -m m")
    [cosine] = (line for line in result.stdout.splitlines() if line.startswith("Cosine  "))
    assert cosine.endswith(f"{100 * scores['cosine']['map@r']:.1f}")
    assert not result.stderr
    assert (
        "Warning: the metric was trained on rows of train.npz" in mxl("eval train.npz -m m").stderr
    )


def test_labels_match_by_name_across_query_and_gallery_files(mxl):
    Path("queries.csv").write_text("label,x,y\n007,0.5,9.5\n7,9.5,0.5\n")
    Path("gallery.tsv").write_text("y\tx\tLabel\n0.5\t9\t7\n4.5\t4\tNA\n9.5\t1\t007\n")
    scores = json.loads(mxl("eval queries.csv --gallery gallery.tsv --json").stdout)
    assert scores["euclidean"]["map@r"] == 1


def test_queries_that_are_in_the_gallery_draw_a_warning(mxl, arrays):
    np.savez(
        "some",
        **{name: rows[::2] for name, rows in zip(["signatures", "labels"], blobs(), strict=True)},
    )
    assert "find themselves" in mxl("eval some.npz --gallery train.npz").stderr
    assert not mxl("eval test.npz --gallery train.npz").stderr


def test_splits_route_rows_to_fit_and_eval(mxl):
    signatures, labels = blobs()
    splits = np.resize(["train", "train", "train", "query", "gallery", "gallery"], 120)
    np.savez("all", signatures=signatures, labels=labels, split=splits)
    assert json.loads(mxl(f"fit all.npz {QUICK} --json").stdout)["rows"] == 60
    assert "20 queries, each against a gallery of 40" in mxl("eval all.npz").stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    ["--similar near.csv", "--similar near.csv --dissimilar far.csv", "--triplets triplets.csv"],
)
def test_fit_takes_pairs_and_triplets_of_ids(mxl, arrays, option):
    np.savez("items", signatures=blobs()[0], ids=[f"item{row}" for row in range(120)])
    rows = [
        [row, row // 30 * 30 + (row + 7) % 30, (row + 30 * (1 + row % 3)) % 120]
        for row in range(120)
    ]
    for name, columns in {"near": [0, 1], "far": [0, 2], "triplets": [0, 1, 2]}.items():
        np.savetxt(f"{name}.csv", np.array(rows)[:, columns], "item%d", ",")
    mxl(f"fit items.npz {option}")
    scores = json.loads(mxl("eval test.npz -m metric.safetensors --json").stdout)
    assert scores["learned"]["map@r"] > 0.9 > 0.5 > scores["euclidean"]["map@r"]


def test_photos_go_through_embed_fit_index_and_search(mxl, photos):
    mxl("embed photos -o photos.npz --image-size 6")
    mxl("fit photos.npz")
    mxl("index photos --metric metric.safetensors")
    [result] = json.loads(mxl("search index.safetensors photos/dog/03.png -k 99 --json").stdout)[
        "results"
    ]
    assert result["neighbours"][0] == {
        "id": "dog/03.png",
        "label": "dog",
        "distance": pytest.approx(0, abs=1e-3),
    }
    assert [item["label"] == "dog" for item in result["neighbours"]] == [True] * 12 + [False] * 24
    assert (
        "must match" in mxl("eval photos -m metric.safetensors --image-size 7", fails=True).stderr
    )
    assert {path.suffix for path in Path().glob(".*")} <= {".lock"}


def test_code_that_a_file_names_runs_only_when_asked_for(mxl, photos, monkeypatch):
    Path("mine.py").write_text(
        "import pathlib\npathlib.Path('ran').touch()\ndef rows(x): return x.mean(3)"
    )
    mxl(f"fit photos --encoder mine:rows --image-size 4 {QUICK}")
    del sys.modules["mine"]
    Path("ran").unlink()
    assert "'mine:rows'" in mxl("eval photos -m metric.safetensors", fails=True).stderr
    assert not Path("ran").exists()
    assert "Learned" in mxl("eval photos -m metric.safetensors --encoder mine:rows").stdout
    del sys.modules["mine"]


def test_formulas_and_escapes_in_names_stay_text(mxl):
    np.savez("x", signatures=[[0], [1]], ids=["=1+1", "@a"], labels=["-2", "\x1b[31mé"])
    mxl("index x.npz")
    mxl("search index.safetensors x.npz -o found.csv")
    rows = list(csv.reader(Path("found.csv").read_text("utf-8-sig").splitlines()))
    assert rows[1:3] == [
        ["'=1+1", "1", "'=1+1", "'-2", "0.0"],
        ["'=1+1", "2", "'@a", "\x1b[31mé", "1.0"],
    ]
    assert "\\x1b[31mé" in mxl("search index.safetensors x.npz").stdout


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"signatures": [[0.0], [np.nan], [1]], "labels": [0, 0, 1]}, "row 1, column 0"),
        ({"signatures": [[0.0], [1], [np.inf]], "labels": [0, 0, 1]}, "row 2, column 0"),
        ({"signatures": np.eye(3), "labels": [0, 0]}, "found 2 for 3 rows"),
        ({"signatures": np.eye(3), "labels": [0, 0, 0]}, "only one class"),
        ({"signatures": np.eye(3), "labels": [0, 1, 2]}, "no class has two items"),
        ({"signatures": np.eye(3)}, "has no labels"),
        ({"one": np.eye(3), "two": np.eye(3)}, "could be any of 'one'"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"", "empty"),
        (None, "no such file"),
    ],
)
@pytest.mark.parametrize("line", ["fit bad.npz -o kept", "eval bad.npz --report kept"])
def test_bad_data_gets_one_line_and_the_output_stays(mxl, content, message, line):
    if isinstance(content, dict):
        np.savez("bad.npz", **content)
    elif content is not None:
        Path("bad.npz").write_bytes(content)
    Path("kept").write_text("earlier")
    error = mxl(line, fails=True).stderr
    assert "bad.npz" in error
    assert message in error
    assert Path("kept").read_text() == "earlier"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "eval narrow.npz -m m",
            "narrow.npz: the signatures have 2 dimensions, but the metric is for 8",
        ),
        ("eval test.npz -m test.npz", "test.npz: damaged, or not an mxl_torch metric"),
        ("search m test.npz", "m: not an mxl_torch index file; it holds mxl_torch metric"),
        ("fit train.npz -o train.npz", "also an input"),
        ("fit train.npz -o absent/m", "the folder absent does not exist"),
        ("fit train.npz --set step=3", "unknown setting 'step'"),
        ("fit train.npz --rank 9", "rank 9 is above the signatures' 8 dimensions"),
        ("fit train.npz --device abacus", "device 'abacus' is not available"),
    ],
)
def test_bad_requests_get_one_line(mxl, arrays, line, message):
    np.savez("narrow", signatures=np.ones((3, 2)), labels=[0, 0, 1])
    mxl(f"fit train.npz -o m {QUICK}")
    assert message in mxl(line, fails=True).stderr


@pytest.mark.slow
def test_each_face_imports_only_what_it_needs(mxl, arrays):
    mxl("index train.npz")
    script = """
import sys
from mxl_torch.cli import main
def run(*arguments): main(arguments, standalone_mode=False)
run("--help"); run("fit", "--help")
assert "torch" not in sys.modules
from mxl_torch import MXL
assert not {"faiss", "safetensors", "PIL", "torchvision", "mxl_torch.metric"} & sys.modules.keys()
run("search", "index.safetensors", "test.npz", "--backend", "torch")
assert "faiss" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "draw"), [("cosine", rays), ("kernel", rings)])
def test_every_command_takes_a_nonlinear_metric(mxl, form, draw):
    for seed, name in enumerate(["train", "test"]):
        np.savez(name, **dict(zip(["signatures", "labels"], draw(seed=seed), strict=True)))
    assert json.loads(mxl("fit train.npz -o m --json").stdout)["form"] == "hybrid"
    assert json.loads(mxl(f"fit train.npz --form {form} -o m --json").stdout)["form"] == form
    scores = json.loads(mxl("eval test.npz -m m --json --report page.html").stdout)
    plain = max(("euclidean", "cosine"), key=lambda name: scores[name]["map@r"])
    gain = f"{100 * (scores['learned']['map@r'] - scores[plain]['map@r']):+.1f}"
    assert scores["learned"]["map@r"] > 0.9
    assert gain in mxl("eval test.npz -m m").stdout
    assert gain in (page := Path("page.html").read_text())
    assert f"{plain} the search without it" in page.lower()
    mxl("index train.npz -m m -o index")
    results = json.loads(mxl("search index test.npz -k 1 --json").stdout)["results"]
    hits = [result["neighbours"][0]["label"] for result in results]
    assert np.mean(np.array(hits, int) == draw()[1]) > 0.95


def test_an_unknown_form_is_refused_before_the_data_is_read(mxl):
    assert "form must be one of linear" in mxl("fit missing.npz --form deep", fails=True).stderr


@pytest.mark.slow
def test_scoring_and_searching_do_without_the_optimizers_imports(mxl, arrays):
    mxl("fit train.npz --holdout none --set steps=1")
    mxl("index train.npz -m metric.safetensors")
    for line in ("eval test.npz -m metric.safetensors", "search index.safetensors test.npz"):
        command = [sys.executable, "-X", "importtime", "-m", "mxl_torch", *line.split()]
        imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert "torch.nn" in imports
        assert "torch._dynamo" not in imports


def test_a_large_gallery_is_placed_as_it_is_read_and_scores_the_same(mxl, arrays, monkeypatch):
    mxl("fit train.npz --holdout none --set steps=5")
    line = "eval test.npz -m metric.safetensors --sample 50 --json"
    held = json.loads(mxl(line).stdout)
    monkeypatch.setattr("mxl_torch.retrieval.scoring.ranking.HELD", 0)
    assert json.loads(mxl(line).stdout) == held
