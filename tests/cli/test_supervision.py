"""Galleries, groups, tags and unlabelled rows give on the command line what they do in Python."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import X, Y, fit
from references import two_kinds

from mxl_torch import evaluate, load
from mxl_torch.data import read

GROUPS = np.arange(len(Y)) % 10


def frame(x, **columns):
    return pd.DataFrame(x).add_prefix("f").assign(**columns)


def euclidean(result):
    return json.loads(result.stdout)["euclidean"]


def test_queries_against_a_gallery(mxl):
    queries, items = two_kinds(loud=3)
    splits = np.repeat(["train", "test"], [150, 50])
    frame(queries, id=[f"q{n}" for n in range(200)], split=splits).to_parquet("queries.parquet")
    frame(items, id=[f"d{n}" for n in range(200)]).iloc[::-1, ::-1].to_parquet("items.parquet")
    Path("qrels").write_text("".join(f"q{n} 0 d{n} 1\n" for n in range(200)))
    given = "queries.parquet --gallery items.parquet --relevant qrels"

    assert "50 of 200 lines name an unknown query" in mxl(f"fit {given} --set steps=6").stderr
    metric, pairs = load("metric.safetensors"), np.c_[:200, 199:-1:-1]
    expected = fit(queries[:150], gallery=items[::-1], relevant=pairs[:150], steps=6)
    np.testing.assert_allclose(metric.transform(items), expected.transform(items), atol=1e-5)

    found = json.loads(mxl(f"eval {given} -m metric.safetensors --json --report r.html").stdout)
    points = metric.transform(queries[150:]), metric.transform(items)
    scores = evaluate(points[0], gallery=points[1], relevant=np.c_[:50, 150:200])
    assert found["learned"] == pytest.approx(scores)
    assert 'class="tile hit"' in Path("r.html").read_text("utf-8")
    [header] = (line for line in mxl(f"eval {given}").stdout.splitlines() if line.startswith("%"))
    assert header.split()[-2:] == ["nDCG@10", "MRR"]


@pytest.mark.parametrize(
    "given",
    ["table.csv", "x.npz", "x.npy --labels labels.csv", "embedded.npz"],
)
def test_groups_come_from_a_column_or_an_array(mxl, given):
    frame(X, label=Y, camera=GROUPS).to_csv("table.csv", index=False)
    np.savez("x", signatures=X, labels=Y, camera=GROUPS)
    np.save("x", X)
    pd.DataFrame({"label": Y, "camera": GROUPS}).to_csv("labels.csv", index=False)
    mxl("embed table.csv --group-column camera -o embedded.npz")
    found = euclidean(mxl(f"eval {given} --group-column camera --json"))
    assert found == pytest.approx(evaluate(X, Y, groups=GROUPS))
    info = json.loads(mxl(f"fit {given} --group-column camera --set steps=1 --json").stdout)
    assert info["held_out"]["whole_groups"]


def test_groups_count_only_if_they_are_named(mxl):
    np.savez("x", signatures=X, labels=Y, groups=GROUPS)
    assert read("x.npz").groups is None
    assert (
        "no column or array named 'cam'" in mxl("fit x.npz --group-column cam", fails=True).stderr
    )


def test_the_report_hides_matches_from_the_querys_group(mxl):
    """Each row has four copies in its own group, and its one other match is the next nearest."""
    x = np.repeat(10.0 * (np.arange(8) // 2) + np.arange(8) % 2, 5)[:, None]
    np.savez("x", signatures=x, labels=np.arange(40) // 10, camera=np.arange(40) // 5)
    mxl("eval x.npz --group-column camera --report r.html")
    page = Path("r.html").read_text("utf-8")
    assert page.count('"tile hit"') == 5 * page.count('"tile query"')


def test_blank_and_marked_labels_are_left_out(mxl):
    labels = np.where(
        np.arange(120) % 10 == 0, "", np.where(np.arange(120) % 10 == 1, "-1", Y.astype(str))
    )
    frame(X, label=labels).to_csv("table.csv", index=False)
    said = mxl("fit table.csv --set steps=1").stderr
    assert "12 rows have no class" in said
    assert "96 rows in 4 classes" in said
    twice = mxl("fit table.csv --set steps=1 --unlabelled -1 --unlabelled 0").stderr
    assert "rows in 3 classes" in twice
    assert euclidean(mxl("eval table.csv --unlabelled -1 --json"))["queries"] == 96


@pytest.mark.parametrize("name", ["lists.csv", "lists.parquet", "hot.parquet", "hot.npz"])
def test_tags_in_files(mxl, name):
    tags = [["abcd"[y], "efg"[row % 3]][: 1 + row % 2][::-1] for row, y in enumerate(Y)]
    hot = np.array([np.isin(list("abcdefg"), own) for own in tags])
    frame(X, label=tags).to_csv("lists.csv", index=False)
    frame(X, label=tags).to_parquet("lists.parquet")
    frame(X, label=hot.astype(int).tolist()).to_parquet("hot.parquet")
    np.savez("hot", signatures=X, labels=hot)
    assert euclidean(mxl(f"eval {name} --json")) == pytest.approx(evaluate(X, hot))
    assert "120 rows with 7 tags" in mxl(f"fit {name} --set steps=1").stderr


@pytest.mark.usefixtures("arrays")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit train.npz --relevant qrels", "--relevant needs --gallery"),
        ("eval train.npz --relevant qrels", "--relevant needs --gallery"),
        (
            "fit train.npz --gallery test.npz --relevant qrels --unlabelled 0",
            "--unlabelled is for labels",
        ),
        ("fit train.npz --gallery test.npz --relevant qrels -o qrels", "is also an input"),
        ("fit train.npz --gallery test.npz --relevant qrels", "qrels: the file is empty"),
    ],
)
def test_bad_use_is_named(mxl, line, message):
    Path("qrels").touch()
    assert message in mxl(f"{line} -q", fails=True).stderr
