"""Queries against a gallery, however the caller says so."""

import numpy as np
import pytest
import torch
from fits import fit, folds, noise, score, searched
from references import blobs, two_kinds
from scipy.spatial.distance import cdist

from mxl_torch.data import Dataset
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.summary import summary

PAIRS = np.c_[:200, :200]


def calls(queries, items):
    """Each way to give `fit` the same matches. The stacked rows are in random order."""
    rng, count = np.random.default_rng(0), len(queries)
    order = rng.permutation(2 * count)
    x, pairs = np.r_[queries, items][order], order.argsort().reshape(2, count).T
    others = np.roll(pairs[:, 1], 1)
    return {
        "gallery": {"signatures": queries, "gallery": items, "relevant": np.c_[:count, :count]},
        "labels": {"signatures": x, "labels": order % count},
        "similar": {"signatures": x, "similar": pairs},
        "mixed columns": {"signatures": x, "similar": np.sort(pairs)},
        "dissimilar": {"signatures": x, "similar": pairs, "dissimilar": np.c_[pairs[:, 0], others]},
        "triplets": {"signatures": x, "triplets": np.c_[pairs, others]},
    }


USEFUL, USELESS = calls(*two_kinds(loud=3)), calls(*two_kinds())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "form"),
    [*((way, "linear") for way in USEFUL), ("gallery", "best"), ("labels", "cosine")],
)
def test_the_held_out_scores_are_those_of_a_fresh_search(way, form):
    metric, fresh = fit(**USEFUL[way], form=form, steps=12), two_kinds(seed=1, loud=3)
    held = metric.info["held_out"]
    assert (metric.info["gain"], held["gallery"]) == (True, 200)
    for name, transform in {"euclidean": np.asarray, "learned": metric.transform}.items():
        claimed = next(iter(held[name].values()))
        assert claimed == pytest.approx(searched(transform, *fresh)["recall@1"], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("way", USELESS)
@pytest.mark.parametrize("form", ["linear", "kernel"])
def test_closing_the_gap_between_the_kinds_is_no_gain(way, form):
    metric = fit(**USELESS[way], form=form, steps=6)
    fresh = two_kinds(1000, seed=1)
    assert searched(metric.transform, *fresh)["mrr"] > searched(np.asarray, *fresh)["mrr"] - 0.01


@pytest.mark.parametrize("way", ["gallery", "labels", "triplets"])
def test_an_unchecked_fit_spares_a_search_that_it_cannot_improve(way):
    metric, fresh = fit(**USELESS[way], holdout="none"), two_kinds(1000, seed=1)
    assert searched(metric.transform, *fresh)["mrr"] > searched(np.asarray, *fresh)["mrr"] - 0.02


def test_an_image_with_several_captions_is_a_search_too():
    rng, (images, captions) = np.random.default_rng(0), two_kinds(80)
    x = np.r_[images, captions.repeat(5, 0) + rng.normal(size=(400, 48))]
    metric = fit(x, np.r_[:80, np.arange(80).repeat(5)], steps=1)
    assert "The classes join two kinds of rows" in summary(metric)


@pytest.mark.parametrize("styles", [1, 6])
@pytest.mark.parametrize("size", [2, 6])
def test_one_kind_of_rows_or_many_is_no_search(styles, size):
    rng, y = np.random.default_rng(0), np.arange(150).repeat(size)
    style = rng.permuted(np.tile(np.arange(6), (150, 1)), axis=1)[:, :size].ravel() % styles
    x = rng.normal(size=(150, 32))[y] + 2 * rng.normal(size=(6, 32))[style]
    assert "gallery" not in fit(x + rng.normal(size=x.shape), y, steps=1).info["held_out"]


def test_unpaired_rows_are_searched_if_they_are_of_the_other_kind():
    queries, items = two_kinds(300)
    metric = fit(np.r_[queries[:240], items], similar=np.c_[:200, 240:440], steps=1)
    assert metric.info["held_out"]["gallery"] == 300


def test_pairs_teach_whether_or_not_a_search_could_find_them():
    """The second are samples from large classes, whose other members count as misses."""
    rng = np.random.default_rng(0)
    loud = rng.normal(size=(800, 16)) * np.repeat([0.2, 9], 8)
    x = np.tile(rng.normal(size=(400, 16)), (2, 1)) + loud
    held = fit(x, similar=np.c_[:400, 400:800]).info["held_out"]
    assert held["euclidean"]["ranked_first"] < 0.05 < 0.9 < held["learned"]["ranked_first"]
    sampled = fit(blobs(per_class=200)[0], similar=np.arange(800).reshape(400, 2))
    assert score(sampled) > 0.85


def matches_and_points(relevant, queries, items):
    x = torch.tensor(np.r_[queries, items]).float()
    return Given.of(queries, gallery=items, relevant=relevant).supervision, x.__getitem__


def test_batches_have_hard_negatives_and_never_a_known_match():
    """Each query matches two items near it. Nine of the next ten match another, and one none."""
    rng = np.random.default_rng(0)
    queries = rng.normal(size=(250, 16))
    items = (
        queries.repeat(12, 0)
        + rng.normal(size=(3000, 16)) * np.tile([0.1] * 2 + [0.3] * 10, 250)[:, None]
    )
    relevant = [(q, 12 * q + k) for q in range(250) for k in (0, 1)] + [(q, 0) for q in range(250)]
    relevant += [((q + 1) % 250, 12 * q + k) for q in range(250) for k in range(2, 11)]
    matches, points = matches_and_points(relevant, queries, items)
    relevant, hard = set(relevant), []
    for batch in map(matches.batches(16, 0, points), range(20)):
        asking, shown = batch.rows[:16], batch.rows[16:] - 250
        known = np.array([[(q, item) in relevant for item in shown] for q in asking])
        assert known[np.arange(16), batch.matches].all()
        assert (batch.negatives.numpy() == ~known).all()
        assert (shown % 12 != 11).all()
        hard.append((batch.negatives.numpy() & (shown // 12 == asking[:, None])).any(1))
    assert np.mean(hard) > 0.85  # by chance, it would be about 0.1


def test_pairs_within_a_few_patients_are_held_out_by_patient():
    pairs = [(row, row + 1) for row in range(299) if row % 50 < 49]
    found = folds(noise(300), similar=pairs, groups=np.arange(300) // 50)
    assert len(found) > 1
    for trained, sides in found:
        assert not any({*trained // 50} & {*queries // 50} for queries, _ in sides.values())


def test_a_match_is_drawn_in_proportion_to_its_grade():
    relevant = [(q, q + 200 * k, 1 + 3 * k) for q in range(200) for k in (0, 1)]
    matches, points = matches_and_points(relevant, two_kinds()[0], two_kinds(400)[1])
    batches = map(matches.batches(200, 0, points), range(10))
    better = [batch.rows[200:][batch.matches] >= 400 for batch in batches]
    assert np.mean(better) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("size", [1, 5])
def test_a_group_of_queries_stays_on_one_side(size):
    """With ``size`` 5, items tie the groups into one."""
    groups, relevant = np.arange(200) % 23, np.c_[:200, np.arange(200) // size]
    found = folds(two_kinds()[0], groups=groups, gallery=two_kinds()[1], relevant=relevant)
    assert len(found) == 4
    for trained, sides in found:
        seen = {*groups[trained[trained < 200]]}
        assert not any(seen & {*groups[queries]} for queries, _ in sides.values())


def test_queries_without_a_match_are_counted_and_not_recorded():
    queries, items = two_kinds()
    metric = fit(queries, gallery=items, relevant=np.c_[:200, :200, np.arange(200) < 150], steps=1)
    assert "150 queries with a match.\nQueries without a match, left out: 50." in summary(metric)
    assert [metric.training_overlap(rows) for rows in np.split(queries, [150])] == [1, 0]


def test_a_checkpoint_is_of_its_gallery_and_pairs(tmp_path):
    given = USEFUL["gallery"] | {"steps": 6, "checkpoint": tmp_path / "state"}
    assert np.array_equal(*(fit(**given).transform(given["gallery"]) for _ in range(2)))
    for change in ({"gallery": given["gallery"] + 1}, {"relevant": PAIRS[1:]}):
        with pytest.raises(ValueError, match="differs in its"):
            fit(**given | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"relevant": None}, "a gallery and the relevant pairs"),
        ({"labels": PAIRS[:, 0]}, "takes the place of the labels"),
        ({"gallery": np.ones((200, 3))}, "48 dimensions, the gallery 3"),
        ({"relevant": PAIRS + 1}, "entry 199 is"),
        ({"gallery": np.ones((1, 48)), "relevant": PAIRS * [1, 0]}, "every item matches every"),
        ({"relevant": PAIRS // [1, 50], "holdout": "classes"}, "there are 4"),
    ],
)
def test_bad_supervision_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit(**USEFUL["gallery"] | change)


def shelf_and_catalogue(seed=0, classes=40, each=8):
    """Several noisy photos of each product, and one catalogue image of it."""
    items, labels = np.random.default_rng(9).normal(size=(classes, 16)), np.arange(classes * each)
    noise = np.random.default_rng(seed).normal(size=(len(labels), 16)) * np.repeat([0.2, 3], 8)
    return items[labels % classes] + noise, labels % classes, items


def test_a_labelled_gallery_trains_for_that_search():
    queries, labels, items = shelf_and_catalogue()
    metric = fit(queries, labels, gallery=items[::-1], gallery_labels=range(39, -1, -1), steps=25)
    assert "320 queries with a match, in 40 classes" in summary(metric)
    assert "two kinds" not in summary(metric)
    assert [*metric.info["held_out"]["learned"]] == ["recall@1", "map@r"]
    fresh = shelf_and_catalogue(1)[0]
    before, after = (
        np.mean(cdist(place(fresh), place(items)).argmin(1) == labels)
        for place in (np.asarray, metric.transform)
    )
    assert before < 0.6 < 0.9 < after


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize("most", [500_000, 1])
def test_a_labelled_gallerys_pairs_are_its_matches_outside_the_group(monkeypatch, tags, most):
    monkeypatch.setattr("mxl_torch.metric.supervision.pairs._MOST_PAIRS", most)
    x, labels, cameras = blobs()[0], np.arange(120) % 3, np.arange(120) % 4
    given = [[label, 9 + row] for row, label in enumerate(labels)] if tags else labels
    sides = {"labels": given[:40], "gallery": x[40:], "gallery_labels": given[40:]}
    found = Given.of(x[:40], cameras[:40], gallery_groups=cameras[40:], **sides).supervision
    same = labels[:40, None] == labels[40:]
    expected = np.argwhere(same & (cameras[:40, None] != cameras[40:])) + np.array([0, 40])
    assert {*map(tuple, found.pairs)} <= {*map(tuple, expected)}
    assert len(found.pairs) == (len(expected) if most > 1 else 8 * 40)
    assert (found.marked(np.arange(40), np.arange(40, 120))[1] != same).all()


def test_a_querys_own_document_is_no_negative():
    rng, ids = np.random.default_rng(0), np.array([f"text {n}" for n in range(200)])
    items = rng.normal(size=(200, 16))
    queries = Dataset(items[:100] + 0.1 * rng.normal(size=(100, 16)), ids=ids[:100])
    found = Given.of(queries, gallery=Dataset(items, ids=ids), relevant=np.c_[:100, 100:200])
    spared = ~found.supervision.marked(np.arange(100), np.arange(100, 300))[1]
    assert (spared == np.tile(np.eye(100, dtype=bool), 2)).all()
