import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from mxl_torch import Index, fit, load
from mxl_torch.retrieval.naming.odds import Odds
from mxl_torch.retrieval.naming.trials import Trials

SAVED = Path(__file__).parents[2] / "saved"
CENTRES = np.random.default_rng(0).normal(size=(3000, 12))
UNKNOWN = range(1000, 3000)


def drawn(classes, size, seed=0):
    """Classes that differ in twelve features, beside six of strong noise."""
    rng, labels = np.random.default_rng([1 + seed, classes[0]]), np.repeat(classes, size)
    signal = CENTRES[labels] + 0.35 * rng.normal(size=(len(labels), 12))
    return np.c_[signal, 2 * rng.normal(size=(len(labels), 6))].astype(np.float32), labels


@cache
def learned(form="hybrid", holdout="both"):
    return fit(*drawn(range(120), 10), form=form, holdout=holdout, steps=50, progress=False)


def named_share(index, rate):
    return (index.identify(drawn(UNKNOWN, 1)[0], rate).labels != "").mean()


@pytest.mark.parametrize("factory", ["Flat", "IVF2,Flat", "HNSW16"])
def test_the_candidates_come_with_their_nearest_labelled_items(factory):
    (x, y), (queries, _) = drawn(range(30), 5), drawn(range(40), 2, seed=1)
    labels = np.where(np.arange(150) % 3, y.astype(str), "")
    answers = Index.build(x, labels=labels, factory=factory).identify(queries)
    distances = np.where(labels != "", cdist(queries, x), np.inf)
    by_class = {name: distances[:, labels == name].min(1) for name in set(labels) - {""}}
    for query, names in enumerate(answers.candidates):
        assert_allclose(
            [by_class[n][query] for n in names], answers.examples.distances[query], 1e-4
        )
    assert answers.nearest.rows[:, 0].tolist() == distances.argmin(1).tolist()
    assert (np.diff(answers.chances) <= 0).all()
    assert_allclose(answers.chances.sum(1) + answers.unknown, 1)
    assert ((answers.labels == "") == (answers.unknown > answers.confidence)).all()


@pytest.mark.parametrize("factory", ["Flat", "L2norm,Flat", "IVF2,Flat", "HNSW16", "SQ8,RFlat"])
@pytest.mark.parametrize("size", [1, 4])
def test_without_a_metric_the_items_calibrate_the_rate(factory, size):
    x, y = drawn(range(1000), size)
    index = Index.build(x, labels=y, factory=factory)
    index.remove(range(8))
    for rate in (0.1, 0.3):
        assert named_share(index, rate) == pytest.approx(rate, rel=0.4)


@pytest.mark.slow
def test_new_classes_beside_sure_evidence_do_not_turn_every_query_away():
    """A known item lies far nearer to a new class's than to another known one's."""
    metric = fit(*drawn(range(40), 30), evidence=2, steps=10, progress=False)
    (x, y), (more, labels) = drawn(range(40), 30), drawn(range(200, 220), 30)
    index = Index.build(np.r_[x, more], metric, labels=np.r_[y, labels])
    assert metric.form == "hybrid"
    assert 0.03 < named_share(index, 0.1) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "cosine", "hybrid", "kernel"])
def test_the_rate_holds_as_the_index_grows_and_shrinks(form):
    x, y = drawn(range(120), 10)
    index = Index.build(x, learned(form), labels=y)
    assert 0.08 < named_share(index, 0.2) < 0.36
    limit = np.quantile(index.search(drawn(UNKNOWN, 1)[0], 1).distances, 0.2)
    more, labels = drawn(range(200, 800), 10)
    index.add(more, labels=labels)
    assert (index.search(drawn(UNKNOWN, 1)[0], 1).distances <= limit).mean() > 0.45
    assert 0.08 < named_share(index, 0.2) < 0.36
    index.remove(range(300, len(index)))
    assert 0.08 < named_share(index, 0.2) < 0.36


@pytest.mark.slow
def test_a_class_is_named_from_one_added_item_until_that_is_removed():
    x, y = drawn(range(120), 10)
    index, (queries, truth) = Index.build(x, learned(), labels=y), drawn(range(200, 220), 5, seed=1)
    assert not (index.identify(queries).labels == truth.astype(str)).any()
    lone, labels = drawn(range(200, 220), 1)
    index.add(lone, labels=labels)
    assert (index.identify(queries, 0.2).labels == truth.astype(str)).mean() > 0.8
    index.remove(range(1200, 1220))
    assert not (index.identify(queries).labels == truth.astype(str)).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "rename", [lambda y: np.char.add("class ", y.astype(str)), lambda y: (y + 7) % 120]
)
def test_classes_may_have_other_names_than_in_the_fit(rename):
    (x, y), queries = drawn(range(120), 10), drawn(UNKNOWN, 1)[0]
    same, other = (Index.build(x, learned(), labels=labels) for labels in (y, rename(y)))
    assert_allclose(
        other.identify(queries).confidence, same.identify(queries).confidence, atol=0.01
    )


@pytest.mark.slow
def test_files_and_pickles_keep_the_calibration(tmp_path):
    (x, y), queries = drawn(range(150), 10), drawn(UNKNOWN, 1)[0]
    expected = Index.build(x, learned(), labels=y).identify(queries, 0.1)
    learned().save(tmp_path / "metric")
    Index.build(x, load(tmp_path / "metric"), labels=y).save(tmp_path / "index")
    index = pickle.loads(pickle.dumps(Index.load(tmp_path / "index")))
    assert_allclose(index.identify(queries, 0.1).confidence, expected.confidence)


@pytest.mark.slow
def test_few_large_classes_all_get_a_turn_at_standing_in():
    metric = fit(*drawn(range(16), 700), holdout="classes", steps=10, progress=False)
    x, y = drawn(range(16), 20, seed=1)
    with pytest.raises(ValueError, match="the 16 classes that play strangers"):
        Index.build(x, metric, labels=y).identify(x, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("factory", ["SQ8", "HNSW16"])
def test_the_rate_holds_in_an_approximate_index(factory):
    x, y = drawn(range(120), 10)
    assert 0.1 < named_share(Index.build(x, learned(), labels=y, factory=factory), 0.2) < 0.36


@pytest.mark.slow
def test_a_metric_that_held_out_no_classes_needs_new_ones_in_the_index():
    x, y = drawn(range(120), 10)
    index = Index.build(x, learned(holdout="items"), labels=y)
    assert not index.identify(x).calibrated
    with pytest.raises(ValueError, match=r"has 0 to go by.*holdout='both'"):
        index.identify(x, 0.1)
    more, labels = drawn(range(200, 400), 5)
    index.add(more, labels=labels)
    assert 0.1 < named_share(index, 0.2) < 0.36


@pytest.mark.parametrize("file", ["1/exact", "1/hnsw", "2/kernel", "3/pruned"])
def test_a_released_index_names_but_keeps_no_rate(file):
    index, query = Index.load(SAVED / f"{file}-index.safetensors"), [0.5, 0.1, 0.2]
    answers = index.identify(query)
    assert answers.labels[0] == next(filter(None, index.search(query, 12).labels[0]))
    assert np.isnan(answers.confidence[0])
    assert not answers.calibrated
    with pytest.raises(ValueError, match=r"unknown_rate=0\.5 needs 8 or more classes"):
        index.identify(query, 0.5)


def test_what_it_refuses():
    x, y = drawn(range(20), 10)
    with pytest.raises(ValueError, match=r"no item of the index has a label.*labels="):
        Index.build(x).identify(x)
    index = Index.build(x, labels=y)
    for rate in (0, 1, -0.1, 10, True, "0.1", float("nan")):
        with pytest.raises(ValueError, match="must be a share between 0 and 1"):
            index.identify(x, rate)
    with pytest.raises(ValueError, match=r"20 classes .* support rates from 0\.048"):
        index.identify(x, 0.01)
    with pytest.raises(ValueError, match="has 3 to go by; add items of more classes"):
        Index.build(x[:30], labels=y[:30]).identify(x, 0.5)
    with pytest.raises(ValueError, match="RFlat"):
        Index.build(x, labels=y, factory="SQ4").identify(x, 0.5)


def test_one_item_names_every_query_and_gives_no_chance():
    answers = Index.build([[1, 2]], labels=["only"]).identify([[1, 2], [1, 3]])
    assert answers.labels.tolist() == ["only"] * 2
    assert answers.candidates.tolist() == [["only", "", ""]] * 2
    assert np.isnan(answers.chances).all()


def off(index, queries, truth):
    """The mean gap between the first name's chance and its outcome, over ten bins."""
    answers = index.identify(queries)
    gaps = answers.confidence - (answers.candidates[:, 0] == truth.astype(str))
    return np.abs(np.bincount((answers.confidence * 10).astype(int), gaps)).sum() / len(gaps)


def with_strangers(classes):
    known, strangers = drawn(classes, 1600 // len(classes), seed=1), drawn(UNKNOWN[:400], 1)
    return map(np.concatenate, zip(known, strangers, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 10])
@pytest.mark.parametrize("form", [None, "linear", "hybrid"])
def test_the_chances_are_true_as_the_index_grows(form, size):
    x, y = drawn(range(120), 10)
    index = Index.build(x, form and learned(form), labels=y)
    assert off(index, *with_strangers(range(120))) < 0.07
    more, labels = drawn(range(120, 400), size)
    index.add(more, labels=labels)
    assert off(index, *with_strangers(range(400))) < 0.1


@pytest.mark.slow
def test_bursts_do_not_make_it_doubt_later_photos():
    rng, centres = np.random.default_rng(0), np.random.default_rng(1).normal(size=(400, 32))

    def shots(classes):
        return centres[classes] + 0.8 * rng.normal(size=(len(classes), 32))

    y, truth = np.arange(40).repeat(6), np.r_[np.arange(800) % 40, 200:400]
    x = shots(y).repeat(5, 0) + 0.1 * rng.normal(size=(1200, 32))
    assert off(Index.build(x, labels=y.repeat(5)), shots(truth), truth) < 0.07


def test_one_picture_under_many_names_turns_no_known_query_away():
    (x, y), (queries, truth) = drawn(range(60), 1), drawn(range(60), 1, seed=1)
    x[40:] = x[40] + 1e-3 * np.random.default_rng(0).normal(size=x[40:].shape)
    answers = Index.build(x[:, :12], labels=y).identify(queries[:40, :12], 0.1)
    assert (answers.labels == truth[:40].astype(str)).mean() > 0.9


def test_a_sparsely_labelled_approximate_index_names_every_query():
    x, y = drawn(range(200), 20)
    labels = np.where(np.arange(4000) % 400 == 0, y.astype(str), "")
    answers = Index.build(x, labels=labels, factory="IVF64,Flat").identify(x[::40])
    assert (answers.nearest.rows[:, 0] == 400 * cdist(x[::40], x[::400]).argmin(1)).all()


def test_the_odds_are_those_that_the_trials_were_drawn_from():
    rng, count = np.random.default_rng(0), 20_000
    distances, sizes = np.sort(rng.uniform(0.2, 2, (count, 3))), rng.integers(1, 9, (count, 3))
    logits = 4 - 3 * distances**2 + 0.5 * np.log(sizes)
    drawn = (np.c_[logits - np.log(20), np.zeros(count)] + rng.gumbel(size=(count, 4))).argmax(1)
    strangers = np.where(drawn == 3, np.arange(count), -1)
    trials = distances, sizes, drawn[:, None] == range(3), np.full(count, 20), np.ones(count)
    odds = Odds.of([Trials(*trials, strangers)])
    assert np.abs(odds.logits(distances, sizes) - logits)[distances < 1.2].mean() < 0.1
    assert odds.logits(np.array([[100.0]]), np.array([[5]])) < -20
