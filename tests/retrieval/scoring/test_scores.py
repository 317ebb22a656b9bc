import itertools
from importlib.resources import files

import numpy as np
import pytest
import torch
from references import blobs

from mxl_torch import evaluate
from mxl_torch._inputs.arrays import pieces
from mxl_torch.retrieval.scoring import ranking

SCORES = ["recall@1", "recall@2", "r_precision", "map@r"]


def scores(*args, **kwargs):
    found = evaluate(*args, ks=[1, 2], **kwargs)
    return [found[name] for name in SCORES]


def textbook(hits):
    """The four scores of one whole ranking, from their definitions."""
    r = sum(hits)
    precisions = [sum(hits[: k + 1]) / (k + 1) for k in range(r) if hits[k]]
    return [any(hits[:1]), any(hits[:2]), sum(hits[:r]) / r, sum(precisions) / r]


@pytest.fixture(scope="module")
def fashion():
    with np.load(files("mxl_torch.data") / "sample/fashion-mnist.npz") as sample:
        return sample["test_images"].reshape(2000, -1) / 255, sample["test_labels"]


def test_a_gallery_worked_by_hand():
    # From 0 the ranking is hit, miss, hit, hit. R = 3, so AP@R = (1/1 + 2/3) / 3.
    found = scores([[0]], ["a"], gallery=[[1], [2], [3], [4]], gallery_labels=list("abaa"))
    assert found == pytest.approx([1, 1, 2 / 3, 5 / 9])


def test_leave_one_out_worked_by_hand():
    # Within R: 0 sees [a, b]; 1 sees [a, b]; 3 (b) has no match; 7 sees [b, a].
    found = evaluate([[0], [1], [3], [7]], list("aaba"), ks=[1, 2, 99])
    assert found == pytest.approx(
        {"recall@1": 2 / 3, "recall@2": 1, "recall@99": 1, "r_precision": 1 / 2}
        | {"map@r": (1 / 2 + 1 / 2 + 1 / 4) / 3, "queries": 3, "skipped_queries": 1}
    )


def test_a_query_is_left_out_by_index_even_beside_its_duplicate():
    assert scores([[0], [0], [5], [5]], list("abab"))[0] == 0


@pytest.mark.parametrize("seed", range(12))
def test_ties_score_the_mean_over_every_order(seed):
    rng = np.random.default_rng(seed)
    distances, labels = rng.integers(3, size=6), np.r_[0, rng.integers(2, size=5)]
    orders = [
        sorted(order, key=distances.__getitem__) for order in itertools.permutations(range(6))
    ]
    expected = np.mean([textbook([labels[i] == 0 for i in order]) for order in orders], 0)
    found = scores([[0]], [0], gallery=distances[:, None], gallery_labels=labels)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("backend", ["faiss", "torch"])
def test_identical_rows_sorted_by_label_score_chance(backend):
    found = scores(np.full((1500, 3), 0.1), np.arange(1500) // 3, backend=backend)
    assert found[0] == pytest.approx(2 / 1499)


@pytest.mark.parametrize("split", [False, True])
def test_real_images_agree_with_pytorch_metric_learning(fashion, split):
    from pytorch_metric_learning.utils.accuracy_calculator import AccuracyCalculator

    x, y = fashion[0], np.unique(fashion[1], return_inverse=True)[1]
    names = ["precision_at_1", "r_precision", "mean_average_precision_at_r"]
    peer = AccuracyCalculator(names, k="max_bin_count", device=torch.device("cpu"))
    if split:
        ours = scores(x[:500], y[:500], gallery=x[500:], gallery_labels=y[500:])
        theirs = peer.get_accuracy(x[:500], y[:500], x[500:], y[500:])
    else:
        ours, theirs = scores(x, y), peer.get_accuracy(x, y)
    assert [ours[0], *ours[2:]] == pytest.approx([theirs[name] for name in names], abs=1e-5)


def test_an_offset_or_a_unit_changes_no_score(fashion):
    x, y = fashion
    assert evaluate(x + 1e4, y) == evaluate(x, y)
    assert evaluate(x * 2.0**-300, y) == evaluate(x, y)


@pytest.mark.parametrize("kind", ["smooth", "ties", "far clusters"])
def test_the_faiss_shortlist_equals_the_full_ranking(kind, monkeypatch):
    x, y = blobs(classes=700, per_class=4, dim=3)
    x = {"smooth": x, "ties": x // 20, "far clusters": x + 1e6 * (y[:, None] % 2)}[kind]
    calls, nearest = [], ranking.nearest
    monkeypatch.setattr(ranking, "nearest", lambda *args: calls.append(args[3]) or nearest(*args))
    assert scores(x, y) == pytest.approx(scores(x, y, backend="torch"), abs=1e-9)
    assert calls == ["faiss"]


def test_a_missing_neighbour_from_faiss_is_not_an_index(monkeypatch):
    x, y = blobs(classes=700, per_class=4)
    expected, nearest = scores(x, y), ranking.nearest

    def incomplete(*args):
        distances, rows = nearest(*args)
        rows[::2, 1:] = -1
        return distances, rows

    monkeypatch.setattr(ranking, "nearest", incomplete)
    assert scores(x, y) == pytest.approx(expected)


def test_labels_match_across_types():
    queries = torch.tensor([[0.0], [5.0]], requires_grad=True)
    found = evaluate(queries, torch.tensor([7, 8]), gallery=[[1], [4]], gallery_labels=["7", 8.0])
    assert found["map@r"] == 1


def test_a_sample_of_queries_is_seeded_and_covers_the_full_score(fashion):
    whole, sampled = evaluate(*fashion), evaluate(*fashion, sample=300)
    assert sampled == evaluate(*fashion, sample=300) != evaluate(*fashion, sample=300, seed=1)
    assert sampled["queries"] == 300
    assert abs(sampled["map@r"] - whole["map@r"]) < sampled["map@r_margin"] < 0.04


@pytest.mark.parametrize(
    ("signatures", "labels", "options", "message"),
    [
        ([[0], [np.nan], [1]], "aab", {}, "row 1, column 0 .* is NaN"),
        ([[0], [1], [np.inf]], "aab", {}, "row 2, column 0 .* is infinite"),
        ([[0], [1], [2]], "aa", {}, "found 2 for 3 rows"),
        ([[0], [1], [2]], "aaa", {}, "only one class"),
        ([[0], [1], [2]], "abc", {}, "no class has two items"),
        ([[0], [1], [2]], ["a", None, "a"], {}, "missing in row 1"),
        ([0, 1, 2], "aab", {}, r"expected shape \(rows, dimensions\)"),
        ([[0]], "a", {"gallery": [[0, 1]], "gallery_labels": ["a"]}, "1 dimensions, the gallery 2"),
        ([[0]], "a", {"gallery": [[0]], "gallery_labels": ["b"]}, "no query's label occurs"),
        ([[0]], "a", {"gallery": [[0]]}, "given together"),
        ([[0], [1], [2]], "aab", {"ks": [0]}, "each of ks"),
    ],
)
def test_bad_input_is_named(signatures, labels, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(signatures, list(labels), **options)


@pytest.mark.parametrize("classes", [3, 600])
def test_a_gallery_that_is_read_in_blocks_scores_as_one_that_is_held(monkeypatch, classes):
    rng = np.random.default_rng(0)
    labels = np.arange(3000) % classes
    rows = 1e3 + rng.normal(size=(classes, 8))[labels] + rng.normal(0, 0.7, (3000, 8))
    held = scores(rows, labels, sample=100)
    monkeypatch.setattr(ranking, "HELD", 0)
    monkeypatch.setattr(ranking, "pieces", lambda count, width, _=0: pieces(count, 1, 700))
    assert 0.05 < held[-1] < 0.9
    assert scores(rows, labels, sample=100) == pytest.approx(held)
