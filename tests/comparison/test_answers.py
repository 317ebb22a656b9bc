"""The accuracy, the confusions and expansion, in `compare` and in `fit`'s summary."""

from collections import Counter

import numpy as np
import pytest
from pages import HOSTILE, Page

from mxl_torch import Index, compare, fit


def classes(count, size, seed, spread=0.9):
    labels = np.arange(count * size) % count
    centres = np.random.default_rng(0).normal(size=(count, 12))
    return centres[labels] + spread * np.random.default_rng(seed).normal(
        size=(len(labels), 12)
    ), labels


def test_the_accuracy_and_confusions_are_those_of_identify(tmp_path):
    (x, y), (queries, truth) = classes(6, 20, 1), classes(8, 30, 2)
    names = np.array([HOSTILE, *"bcdefgh"])
    labels = [None if row % 7 == 0 else name for row, name in enumerate(names[y])]
    metric = fit(x, y, holdout="none", steps=5, progress=False)
    result = compare(
        queries, names[truth], gallery=x, gallery_labels=labels, metric=metric, unlabelled=""
    )
    inside = truth < 6
    given = Index.build(x, metric, labels=labels).identify(queries[inside]).labels
    assert result.accuracy["learned"] == pytest.approx((given == names[truth[inside]]).mean())
    assert result.accuracy["learned"] > result.scores["learned"]["recall@1"]
    wrong = Counter(
        pair for pair in zip(names[truth[inside]], given, strict=True) if len({*pair}) > 1
    )
    assert [pair["count"] for pair in result.confused] == sorted(wrong.values())[::-1][:10]
    for pair in result.confused:
        assert (wrong[pair["label"], pair["taken_for"]], 30) == (pair["count"], pair["queries"])
    assert f"learned {100 * result.accuracy['learned']:.1f}%" in str(result)
    assert "Naming the queries" in Page(html=result._repr_html_()).text
    assert not compare(queries, truth).accuracy


def first_hits(index, queries, truth):
    return (index.search(queries, 1).labels[:, 0] == truth.astype(str)).mean()


def test_an_expanded_gallery_scores_as_an_expanded_index():
    (x, y), (queries, truth) = classes(10, 30, 1), classes(10, 20, 2)
    metric = fit(x, y, form="cosine", holdout="none", steps=5, progress=False)
    result = compare(queries, truth, gallery=x, gallery_labels=y, metric=metric, expand=7)
    indexes = {
        "euclidean": Index.build(x, labels=y, expand=7),
        "cosine": Index.build(x, labels=y, factory="L2norm,Flat", expand=7),
        "learned": Index.build(x, metric, labels=y, expand=7),
    }
    for name, index in indexes.items():
        scores = result.expanded.scores[name]
        assert scores["recall@1"] == pytest.approx(first_hits(index, queries, truth))
        hits = index.search(queries, 30).labels == truth.astype(str)[:, None]
        assert scores["r_precision"] == pytest.approx(hits.mean(), abs=1e-3)
    assert (
        result.scores == compare(queries, truth, gallery=x, gallery_labels=y, metric=metric).scores
    )
    gain = result.expanded.scores["learned"]["map@r"] - result.scores["learned"]["map@r"]
    for text in (str(result), result._repr_html_()):
        assert f"MAP@R by {100 * gain:+.1f}" in text


def test_rows_that_search_each_other_gain_what_fresh_queries_would():
    (x, y), (queries, truth) = classes(4, 100, 1), classes(4, 200, 2)
    within = compare(x, y, expand=10, sample=300)
    fresh = compare(queries, truth, gallery=x, gallery_labels=y, expand=10)
    gains = [
        r.expanded.scores["cosine"]["map@r"] - r.scores["cosine"]["map@r"] for r in (within, fresh)
    ]
    assert gains[1] > 0.08
    assert gains[0] == pytest.approx(gains[1], abs=0.03)
    assert within.expanded.scores["cosine"]["queries"] == 300


def test_a_query_is_not_drawn_towards_its_own_group():
    """Each row has five copies in its group, which would leave it where it is."""
    x, y = classes(4, 40, 1)
    result = compare(x.repeat(6, 0), y.repeat(6), groups=np.arange(160).repeat(6), expand=18)
    assert result.expanded.scores["euclidean"]["queries"] == 960
    assert result.expanded.scores["euclidean"]["map@r"] > result.scores["euclidean"]["map@r"] + 0.03
