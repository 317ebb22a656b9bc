"""`evaluate` with groups, tags, unlabelled rows and listed pairs."""

import itertools

import numpy as np
import pytest
import pytrec_eval
from references import ranked_hits

from mxl_torch import evaluate


def textbook(rankings):
    def average_precision(hits):
        precisions = [sum(hits[: k + 1]) / (k + 1) for k in range(sum(hits)) if hits[k]]
        return sum(precisions) / sum(hits)

    return {
        "recall@1": np.mean([hits[0] for hits in rankings]),
        "recall@5": np.mean([any(hits[:5]) for hits in rankings]),
        "r_precision": np.mean([np.mean(hits[: sum(hits)]) for hits in rankings]),
        "map@r": np.mean([average_precision(hits) for hits in rankings]),
        "queries": len(rankings),
    }


@pytest.mark.parametrize("classes", [6, 900])  # a deep ranking, and one for faiss
@pytest.mark.parametrize("tagged", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("apart", [False, True])
def test_scores_equal_a_plain_loop(classes, tagged, grouped, apart):
    rng, count = np.random.default_rng(0), 200 if classes == 6 else 2200
    tags = rng.integers(-classes // 5, classes, (count, 1 + tagged)).clip(-1)
    tags[400 if not apart else count :] = -1  # enough queries
    hot = (tags[:, :, None] == np.arange(classes)).any(1).astype(np.float32)
    x, groups = (
        hot @ rng.normal(size=(classes, 5)) + rng.normal(size=(count, 5)),
        rng.integers(3, size=count),
    )
    asked, items = (slice(100), slice(100, None)) if apart else (slice(400), slice(None))
    matches = hot[asked] @ hot[items].T > 0
    ignored = matches & (groups[asked, None] == groups[items]) & grouped
    if not apart:
        np.fill_diagonal(ignored, True)
    expected = textbook(ranked_hits(x[asked], x[items], matches, ignored))

    labels = tags.tolist() if tagged else tags[:, 0]
    given = {"signatures": x, "labels": labels} | ({"groups": groups} if grouped else {})
    if apart:
        names = {"signatures": "gallery", "labels": "gallery_labels", "groups": "gallery_groups"}
        gallery = {names[name]: values[items] for name, values in given.items()}
        given = {name: values[asked] for name, values in given.items()} | gallery
    found = evaluate(**given, unlabelled=-1, ks=[1, 5])
    assert found.pop("skipped_queries") == len(given["signatures"]) - expected["queries"]
    assert found == pytest.approx(expected)


def test_a_match_from_the_querys_camera_is_neither_hit_nor_miss():
    # From 0: own camera's match, own camera's stranger, another camera's match.
    gallery = {"gallery": [[1], [2], [3]], "gallery_labels": ["a", "b", "a"]}
    found = evaluate([[0]], ["a"], **gallery, groups=[7], gallery_groups=["7.0", 7, 8], ks=[1, 2])
    assert (found["recall@1"], found["recall@2"], found["map@r"]) == (0, 1, 0)
    assert evaluate([[0]], ["a"], **gallery, groups=[""], gallery_groups=[""] * 3)["map@r"] == 0.5


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("backend", ["faiss", "torch"])
def test_listed_pairs_agree_with_trec_eval(graded, backend):
    rng = np.random.default_rng(0)
    queries, items = rng.normal(size=(60, 4)), rng.normal(size=(2500, 4))
    distances = ((queries[:, None] - items) ** 2).sum(2)
    near = distances.argsort(1)
    table = [
        (q, near[q, rank], rng.integers(-1, 4) if graded else 1)
        for q in range(50)
        for rank in rng.choice(40 if q % 2 else 2500, rng.integers(1, 25), replace=False)
    ]
    qrels = {}
    for q, item, grade in table:
        qrels.setdefault(str(q), {})[str(item)] = int(grade)
    qrels = {q: own for q, own in qrels.items() if max(own.values()) > 0}
    run = {q: {str(item): -value for item, value in enumerate(distances[int(q)])} for q in qrels}
    names = {"ndcg@10": "ndcg_cut_10", "mrr": "recip_rank", "recall@5": "success_5"}
    measures = {"ndcg_cut", "recip_rank", "success", "Rprec"}
    theirs = pytrec_eval.RelevanceEvaluator(qrels, measures).evaluate(run).values()

    relevant = rng.permutation(table)[:, : 2 + graded]
    ours = evaluate(queries, gallery=items, relevant=relevant, backend=backend)
    for name, their_name in (names | {"r_precision": "Rprec"}).items():
        assert ours[name] == pytest.approx(np.mean([own[their_name] for own in theirs]))
    assert (ours["queries"], ours["skipped_queries"]) == (len(qrels), 60 - len(qrels))


@pytest.mark.parametrize("seed", range(10))
def test_ties_give_the_mean_ndcg_and_mrr_over_every_order(seed):
    """Seven misses come first, so that a tie can run past the tenth rank."""
    rng = np.random.default_rng(seed)
    distances, grades = 8 + rng.integers(3, size=6), np.r_[2, rng.integers(3, size=5)]
    discounts = np.r_[1 / np.log2(np.arange(2, 12)), 0, 0, 0]
    ranked = [
        grades[sorted(order, key=distances.__getitem__)]
        for order in itertools.permutations(range(6))
    ]
    found = evaluate(
        [[0]], gallery=np.r_[distances, 1:8][:, None], relevant=np.c_[[0] * 6, :6, grades]
    )
    ideal = np.sort(grades)[::-1] @ discounts[:6]
    assert found["ndcg@10"] == pytest.approx(
        np.mean([own @ discounts[7:] for own in ranked]) / ideal
    )
    assert found["mrr"] == pytest.approx(np.mean([1 / (8 + (own > 0).argmax()) for own in ranked]))


def test_a_repeated_pair_counts_once_and_one_within_a_group_not_at_all():
    given = {"gallery": [[1], [2], [3]], "relevant": [(0, 0, 1), (0, 2, 1), (0, 2, 3)]}
    assert evaluate([[0]], **given)["ndcg@10"] == pytest.approx(2.5 / (3 + 1 / np.log2(3)))
    found = evaluate([[0]], **given, groups=["a"], gallery_groups=list("aab"))
    assert (found["mrr"], found["ndcg@10"]) == pytest.approx((1 / 2, 1 / np.log2(3)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"relevant": []}, "there are no pairs"),
        ({"relevant": [(0, 3)]}, r"entry 0 is \[0, 3\], but the gallery's rows .* 0 to 2"),
        ({"relevant": [(0, 0), (-1, 0)]}, "entry 1 .* the queries' rows"),
        ({"relevant": [(0.5, 0)]}, "whole numbers"),
        ({"relevant": [("q", "d")]}, r"expected \(m, 2\) row numbers"),
        ({"relevant": [(0, 0), (0, 1, 1)]}, "every entry must have"),
        ({"relevant": [(0, 0, 0)]}, "no pair has a grade above 0"),
        ({"relevant": [(0, 0, np.nan)]}, "has the grade nan"),
        ({"relevant": [(0, 0)], "gallery": None}, "needs a gallery"),
        ({"relevant": [(0, 0)], "labels": [1, 1]}, "takes the place of the labels"),
        ({}, "give labels, or"),
        ({"relevant": [(0, 0)], "groups": [1, 2]}, "groups and gallery_groups"),
        ({"relevant": [(0, 0)], "groups": [1, 2], "gallery_groups": [1, 1, 1]}, "own group"),
        ({"relevant": [(0, 0)], "groups": [1], "gallery_groups": [1] * 3}, "groups: found 1 for 2"),
    ],
)
def test_bad_supervision_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        evaluate([[0], [9]], **{"gallery": [[1], [2], [3]]} | given)
