"""Several metrics, or several sets of embeddings, against the first."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pages import HOSTILE, Page
from references import cluttered_photos, products, tiny_tunable
from scipy.spatial.distance import cdist
from scipy.stats import ttest_rel

from mxl_torch import Metric, compare, evaluate, fit
from mxl_torch.data import Dataset, read

RNG, Y = np.random.default_rng(0), np.arange(120) // 6
X = RNG.normal(size=(20, 8))[Y] + RNG.normal(size=(120, 8)) * np.repeat([0.3, 2], 4)
IDS, ORDER = np.array([f"item{row}" for row in range(120)]), RNG.permutation(120)
ROWS, SHUFFLED = Dataset(X, Y.astype(str), IDS), Dataset(X[ORDER, :4], ids=IDS[ORDER])
QUICK = {"holdout": "none", "steps": 2, "progress": False}


def keeping(count):
    return Metric(torch.zeros(8).double(), torch.eye(count, 8).double())


def test_each_metric_has_its_own_scores_and_a_paired_interval_against_the_first():
    def first_hits(count):
        distances = cdist(X[:, :count], X[:, :count]) + np.diag(np.full(120, np.inf))
        return (Y[distances.argmin(1)] == Y).reshape(20, 6).mean(1)

    counts = {"old": 6, "new": 4, "cosine": 1}
    result = compare(X, Y, metric={name: keeping(n) for name, n in counts.items()}, full=True)
    assert [*result.scores] == ["euclidean", "plain cosine", *counts]
    assert (result.baseline, [*result.gain]) == ("old", ["new", "cosine"])
    for name, count in counts.items():
        assert result.scores[name] == evaluate(X[:, :count], Y, full=True)
    after, before = first_hits(4), first_hits(6)
    expected = (after - before).mean(), *ttest_rel(after, before).confidence_interval()
    assert result.gain["new"]["recall@1"] == pytest.approx(expected, abs=1e-4)
    assert str(result).startswith("MAP@R is clearly better for new than for old.")


def test_a_better_ranking_does_not_hide_worse_first_answers():
    """In the old embeddings, each row has a twin of its class, and the twins lie anywhere."""
    twins = np.random.default_rng(1).normal(size=(60, 8)).repeat(2, 0)
    said = " ".join(str(compare({"old": twins, "new": X[:, :4]}, Y)).split())
    assert "clearly better for new" in said
    assert "What got worse with it: the first answer, by" in said


def test_every_part_of_a_result_is_what_each_metric_gives_alone():
    metrics = {"old": keeping(6), HOSTILE: keeping(4)}
    given = {"training": Dataset(X[1::2], Y[1::2]), "expand": 2, "sample": 40}
    both = compare(X[::2], Y[::2], metric=metrics, **given)
    for name, metric in metrics.items():
        alone = compare(X[::2], Y[::2], metric=metric, **given)
        assert both.expanded.scores[name] == alone.expanded.scores["learned"]
        assert both.against_training.accuracy[name] == alone.against_training.accuracy["learned"]
    assert both.against_training.confused == alone.against_training.confused
    assert HOSTILE in Page(html=both._repr_html_()).text


def test_a_class_is_known_if_all_learned_it_and_new_if_none_did():
    metrics = {count: fit(*products(range(count)), **QUICK) for count in (4, 6)}
    parts = compare(*products(range(9), seed=1), metric=metrics).known_and_new
    assert [part.scores[6]["queries"] for part in parts.values()] == [4 * 16, 3 * 16]
    with pytest.warns(UserWarning, match="the metric 6 was trained on"):
        said = str(compare(*products(range(6)), metric={"plain": None, 6: metrics[6]}))
    assert said.startswith("These scores cannot tell")


@pytest.mark.parametrize("distance", [None, "cosine"])
def test_embeddings_are_matched_by_id(distance):
    by_order = compare({"a": X, "b": X[:, :4]}, Y, distance=distance)
    assert by_order.scores["b"] == compare(X[:, :4], Y).scores[distance or "euclidean"]
    by_id = compare({"a": ROWS, "b": SHUFFLED}, distance=distance)
    assert (by_id.scores, by_id.gain) == (by_order.scores, by_order.gain)


def test_later_sets_lend_their_ids_and_labels_to_the_first():
    scores = compare({"bare": X, "a": ROWS, "b": SHUFFLED}).scores
    assert (scores["bare"], scores["b"]) == (evaluate(X, Y), evaluate(X[:, :4], Y))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (X[1:], "'a' has 120 rows and 'b' has 119"),
        (ROWS.take(Y > 0), "'b' lacks 6 of the 120 ids of 'a', such as 'item0'"),
        (Dataset(np.r_[X, X[:1]], ids=np.r_[IDS, ["more"]]), "'a' lacks 1 of the 121 ids of 'b'"),
        (Dataset(np.r_[X, X[:1]], ids=np.r_[IDS, IDS[:1]]), "the id 'item0' more than once"),
        (replace(ROWS, labels=Y[::-1]), "item0 has the label '0' in 'a' and '19' in 'b'"),
        (Dataset(X[ORDER], Y[ORDER]), "need ids to match by"),
        (X * np.nan, "b: .*"),
    ],
)
def test_other_items_are_refused(second, message):
    with pytest.raises(ValueError, match=message):
        compare({"a": ROWS, "b": second})


@pytest.mark.parametrize(
    ("signatures", "given", "message"),
    [
        (X, {"metric": [keeping(1)]}, "by name"),
        (X, {"metric": {}}, "at least one"),
        (X, {"metric": {"a": "a.safetensors"}}, "must be a Metric"),
        (X, {"metric": {"a": keeping(1)}, "rates": [0.1]}, "only one"),
        (X, {"distance": "cosine"}, "distance is for"),
        ({"a": X}, {"distance": "angle"}, "must be 'euclidean' or 'cosine'"),
        ({"a": X}, {"metric": {"b": keeping(1)}}, "has the names"),
        ({"a": X, "b": X}, {"gallery": X, "gallery_labels": Y}, "its own gallery"),
        ({"a": X, "b": X[:, :4]}, {"metric": keeping(1)}, "b: the signatures have 4"),
    ],
)
def test_bad_use_is_named(signatures, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(signatures, Y, **given)


@pytest.mark.slow
def test_each_metric_of_photos_scores_its_own_encoders_signatures(mxl):
    train, later = (cluttered_photos(Path(f"s{n}"), range(4), 5, seed=n) for n in range(2))
    rows = read(train, encoder=tiny_tunable(Path("model")), progress=False)
    metrics = {
        "frozen": fit(rows, tune=False, **QUICK),
        "tuned": fit(rows, tune=True, **QUICK),
        "pixels": fit(read(train, image_size=4, progress=False), tune=False, **QUICK),
    }
    assert metrics["tuned"].dim == 2 * metrics["frozen"].dim
    result = compare(read(later, like=rows, progress=False), metric=metrics)
    for name, metric in metrics.items():
        metric.save(name)
    printed = json.loads(mxl(f"eval {later} -m frozen -m tuned -m pixels --json").stdout)
    for name, metric in metrics.items():
        own = read(later, like=metric, progress=False)
        expected = pytest.approx(evaluate(metric.transform(own), own.labels))
        assert (result.scores[name], printed[name]) == (expected, expected)


def test_the_command_names_metrics_after_their_files_and_writes_each_table(mxl):
    np.savez("x", signatures=X, labels=Y)
    metrics = {"old/m": keeping(6), "new/m": keeping(4)}
    for name, metric in metrics.items():
        Path(name).parent.mkdir()
        metric.save(f"{name}.safetensors")
    line = "eval x.npz -m old/m.safetensors -m new/m.safetensors --full -o t.md -o t.json"
    printed = json.loads(mxl(f"{line} --report r.html --json").stdout)
    assert printed == json.loads(Path("t.json").read_text())
    result = compare(read("x.npz"), metric=metrics, full=True)
    assert printed.pop("gain")["new/m"]["map"] == result.gain["new/m"]["map"]._asdict()
    assert printed == result.scores | {"baseline": "old/m"}
    shown = f"{100 * result.scores['new/m']['map']:.1f}"
    assert shown in Path("t.md").read_text("utf-8")
    assert shown in map(str.strip, Page("r.html").text)


def test_the_command_matches_queries_and_galleries_by_id(mxl):
    """The lists of labels and of matches are in the order of the first files."""
    for side, rows in {"q": np.arange(0, 120, 2), "g": np.arange(1, 120, 2)}.items():
        np.savez(f"{side}a", signatures=X[rows], ids=IDS[rows])
        np.savez(f"{side}b", signatures=X[rows[::-1], :4], ids=IDS[rows[::-1]])
        np.save(side, Y[rows])
    Path("qrels").write_text("".join(f"item{n} 0 item{n + 1} 1\n" for n in range(0, 120, 2)))
    ways = {
        "--labels q.npy --gallery-labels g.npy": {"labels": Y[::2], "gallery_labels": Y[1::2]},
        "--relevant qrels": {"relevant": np.c_[:60, :60]},
    }
    for flags, matches in ways.items():
        line = f"eval qa.npz qb.npz --gallery ga.npz --gallery gb.npz {flags} --json"
        expected = evaluate(X[::2, :4], gallery=X[1::2, :4], **matches)
        assert json.loads(mxl(line).stdout)["qb"] == expected


def test_a_list_of_ids_does_not_rename_a_later_files_rows(mxl):
    for name, array in {"a": X, "c": X[:, :2], "y": Y, "ids": IDS}.items():
        np.save(name, array)
    np.savez("b", signatures=SHUFFLED.signatures, ids=SHUFFLED.ids)
    printed = json.loads(mxl("eval a.npy b.npz c.npy --labels y.npy --ids ids.npy --json").stdout)
    assert (printed["b"], printed["c"]) == (evaluate(X[:, :4], Y), evaluate(X[:, :2], Y))
    assert "a.npy has no ids" in mxl("eval a.npy b.npz --labels y.npy").stderr


def test_only_the_first_file_needs_labels(mxl):
    np.savez("a", signatures=X, labels=Y, ids=IDS)
    np.savez("gain", signatures=SHUFFLED.signatures, ids=SHUFFLED.ids)
    assert json.loads(mxl("eval a.npz gain.npz --json").stdout)["gain.npz"] == evaluate(X[:, :4], Y)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.npz a.npz", "given twice"),
        ("a.npz -m m -m m", "given twice"),
        ("a.npz b.npz -m m -m n -m o", "one for each of the 2"),
        ("a.npz b.npz --gallery g.npz", "--gallery once for each"),
        ("a.npz -m m -m n --rate 0.1", "only one"),
        ("a.npz --distance cosine", "--distance is for"),
        ("a.npz -o t.xlsx", "must end in one of .md"),
        ("a.npz -o t.html", "--report"),
        ("a.npz --report t.md", "must end in .html"),
        ("a.npz b.csv -o b.csv", "is also an input"),
    ],
)
def test_the_command_refuses_before_it_reads(mxl, line, message):
    assert message in mxl(f"eval {line}", fails=True).stderr
