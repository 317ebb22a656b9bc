import numpy as np
import pytest
from fits import X, Y, fit, score
from references import blobs, rays, rings
from scipy.spatial.distance import pdist
from scipy.stats import ortho_group

from mxl_torch import evaluate
from mxl_torch.metric.summary import summary
from mxl_torch.sklearn import MetricLearner


def directions(seed=0, classes=30):
    """Small classes for which plain cosine distance is already perfect, and Euclidean is not."""
    rng, labels = np.random.default_rng(seed), np.arange(classes).repeat(5)
    rows = rng.normal(size=(classes, 20))[labels] + rng.normal(0, 0.05, (len(labels), 20))
    return rows * np.exp(2 * rng.normal(size=(len(labels), 1))), labels


@pytest.mark.slow
@pytest.mark.parametrize(("draw", "form"), [(blobs, "linear"), (rays, "hybrid"), (rings, "hybrid")])
def test_evidence_joins_only_where_the_matrix_is_not_enough(draw, form):
    metric = fit(*draw(), steps=20)
    assert (metric.form, metric.info["gain"]) == (form, True)
    assert metric.info["held_out"]["forms"][form] == metric.info["held_out"]["learned"]
    assert score(metric, *draw(seed=1)) > 0.9


@pytest.mark.parametrize("width", [10, 60])
def test_mixed_units_are_standardised_and_loud_noise_is_whitened(width):
    (x, y), (fresh, _) = blobs(dim=width, per_class=100), blobs(dim=width, per_class=100, seed=1)
    units = np.logspace(-3, 3, width)
    turn = np.repeat([1, 30], [width - 2, 2])[:, None] * ortho_group.rvs(width, random_state=0)
    for change in (lambda rows: rows * units, lambda rows: rows @ turn):
        assert score(fit(change(x), y), change(fresh), y) > 0.9


def test_training_goes_on_only_while_new_classes_gain():
    """With noise that is alike in all directions, a matrix has nothing to learn for them."""
    rng, labels = np.random.default_rng(0), np.arange(1200) % 200
    centres, noise = rng.normal(size=(200, 64)), rng.normal(size=(1200, 64))
    # Whitening cannot tell these from the classes' own directions, and training can.
    shared = np.r_[np.zeros(16), np.ones(48)] * rng.normal(size=(1200, 64))
    short = fit(centres[labels] + 1.3 * noise, labels)
    long = fit(centres[labels] * (np.arange(64) < 16) + 0.6 * noise + shared, labels)
    assert short.info["settings"]["steps"] <= 10 < long.info["settings"]["steps"]


@pytest.mark.parametrize("form", ["cosine", "kernel", "best"])
def test_matching_plain_cosine_is_no_gain(form):
    metric, (test, _) = fit(*directions(), form=form, steps=12), directions(seed=1)
    assert (metric.form, metric.info["gain"]) == ("cosine", False)
    assert pdist(metric.transform(test), "sqeuclidean") == pytest.approx(2 * pdist(test, "cosine"))
    assert "against cosine distance" in summary(metric)
    assert "The metric is plain cosine distance." in summary(metric)


def test_plain_cosine_at_a_rank_keeps_the_angles_that_it_can():
    x, y = directions()
    wide = x @ np.linalg.qr(np.random.default_rng(0).normal(size=(50, 20))).Q.T
    metric = fit(wide, y, form="cosine", rank=20, steps=6)
    assert (metric.rank, metric.info["gain"]) == (20, False)
    assert pdist(metric.transform(wide), "sqeuclidean") == pytest.approx(2 * pdist(x, "cosine"))


def test_a_linear_fit_says_when_plain_cosine_beats_it(metric):
    beaten = fit(*directions(), form="linear", steps=12)
    assert beaten.form == "linear"
    assert beaten.info["held_out"]["cosine"]["map@r"] == 1
    assert "Plain cosine distance beats this metric" in summary(beaten)
    assert 'form="best"' in summary(beaten)
    assert "cosine" not in summary(metric)


def test_held_out_cosine_keeps_its_digits_far_from_the_origin():
    """The rows are parallel to nine digits, and their angles still tell the classes."""
    far = np.c_[X[:, :2], np.zeros(len(X))] + 1e9
    assert fit(far, Y, steps=6).info["held_out"]["cosine"]["map@r"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("form", ["cosine", "kernel", "best"])
@pytest.mark.parametrize("target", ["map", "nearest"])
def test_shuffled_labels_give_no_gain(form, target):
    labels = np.random.default_rng(len(form)).permutation(Y)
    assert fit(X, labels, form=form, target=target).info["gain"] is False


def people(seed):
    """Fewer photos of each person than there are people, and a nuisance that a map can remove."""
    rng, labels = np.random.default_rng(seed), np.arange(30).repeat(22)
    noise = rng.normal(size=(len(labels), 12)) * np.repeat([0.5, 2], 6)
    return rng.normal(size=(30, 12))[labels] + noise, labels


@pytest.mark.slow
def test_many_classes_are_not_learned_by_heart():
    metric = fit(*people(0), form="best", steps=12)
    assert metric.info["held_out"]["kind"] == "both"
    assert score(metric, *people(1)) > evaluate(*people(1))["map@r"] + 0.2


@pytest.mark.slow
def test_a_kernel_does_not_win_by_learning_paired_rows_by_heart():
    """The rows are noise, so only the other pairs of a held-out pair's rows could give it away."""
    x = np.random.default_rng(0).normal(size=(160, 30))
    pairs = [(a, b) for a in range(160) for b in range(a) if a // 5 == b // 5]
    for holdout in ("auto", "items"):
        metric = fit(x, similar=pairs, form="kernel", steps=12, holdout=holdout)
        assert metric.info["gain"] is False


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["similar"], ["similar", "dissimilar"], ["triplets"]])
@pytest.mark.parametrize("count", [150, 600])
def test_a_kernel_does_not_win_by_telling_new_rows_from_seen_ones(kinds, count):
    """Few pairs form small chains, and many form one. All new rows lie far from the landmarks."""
    rng = np.random.default_rng(0)
    x, triplets = rng.normal(size=(500, 50)), rng.integers(500, size=(count, 3))
    triplets = triplets[(np.diff(np.sort(triplets)) != 0).all(1)]
    near = {*map(frozenset, triplets[:, :2].tolist())}
    far = [pair for pair in triplets[:, ::2].tolist() if frozenset(pair) not in near]
    given = {"similar": triplets[:, :2], "dissimilar": far, "triplets": triplets}
    metric = fit(x, **{kind: given[kind] for kind in kinds}, form="kernel", steps=12, gamma=8)
    assert metric.info["gain"] is False


@pytest.mark.slow
def test_a_kernel_does_not_win_by_meeting_rows_twice():
    x, labels = np.random.default_rng(0).normal(size=(120, 20)), np.arange(120) % 3
    learner = MetricLearner(form="kernel", overrides={"steps": 12})
    for _ in range(2):
        assert learner.partial_fit(x, labels).metric_.info["gain"] is False
    pairs = np.random.default_rng(0).permutation(120).reshape(60, 2)
    twice = fit(np.r_[x, x], similar=np.r_[pairs, pairs + 120], form="kernel", steps=12)
    assert twice.info["gain"] is False


def test_without_a_check_a_table_gets_a_matrix_and_embeddings_evidence_too():
    table, wide = (fit(*blobs(dim=dim), holdout="none") for dim in (8, 64))
    assert (table.form, wide.form, wide.info["gain"]) == ("linear", "hybrid", None)
