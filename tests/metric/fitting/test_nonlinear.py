"""The cosine and kernel forms with each of `fit`'s options."""

import pickle

import numpy as np
import pytest
import torch
from fits import DATA, TEST, X, Y, fit, interrupt_once, score
from numpy.testing import assert_allclose, assert_array_equal
from references import rays, rings

from mxl_torch.metric.fitting import training
from mxl_torch.sklearn import MetricLearner

each_form = pytest.mark.parametrize("form", DATA)


def test_it_learns_what_the_linear_form_cannot(case):
    form, metric, draw = case
    fresh = draw(seed=1)
    assert (metric.form, metric.info["form"], metric.info["gain"]) == (form, form, True)
    assert score(fit(*draw(), form="linear", steps=25), *fresh) < 0.8 < 0.93 < score(metric, *fresh)
    claimed = metric.info["held_out"]["learned"]["map@r"]
    assert claimed == pytest.approx(score(metric, *fresh), abs=0.05)


def test_the_gain_over_step_0_is_mxls():
    start = fit(*rays(), form="cosine", holdout="none", steps=1, lr=1e-9)
    trained = fit(*rays(), form="cosine", holdout="none")
    assert score(start, *rays(seed=1)) + 0.2 < score(trained, *rays(seed=1))


@each_form
def test_the_matrix_stays_psd_and_under_its_bound(form, monkeypatch):
    spectra, loss = [], training.Run.step

    def watched(run, *arguments):
        spectra.append(torch.linalg.eigvalsh(run.distance.matrix.detach().double()))
        return loss(run, *arguments)

    monkeypatch.setattr(training.Run, "step", watched)
    fit(*DATA[form](), form=form, holdout="none", steps=30, max_trace=3.0)
    assert len(spectra) == 30
    assert all(values.min() > -1e-6 and values.sum() <= 3 + 1e-6 for values in spectra)


@each_form
@pytest.mark.parametrize(
    "options", [{"target": "nearest"}, {"rank": 2}, {"loss": "hinge"}, {"blend": 0.05}]
)
def test_each_option_serves(form, options):
    metric = fit(*DATA[form](), form=form, holdout="none", steps=50, **options)
    assert metric.rank == options.get("rank", metric.rank)
    assert score(metric, *DATA[form](seed=1)) > 0.75


@each_form
@pytest.mark.parametrize("kinds", [["similar"], ["similar", "dissimilar"], ["triplets"]])
def test_pairs_and_triplets_teach_what_labels_do(form, kinds):
    x, y = DATA[form]()
    a, p, n = drawn = np.random.default_rng(0).integers(len(y), size=(3, 4000))
    triplets = drawn.T[(a != p) & (y[a] == y[p]) & (y[a] != y[n])][:400]
    given = {"similar": triplets[:, :2], "dissimilar": triplets[:, ::2], "triplets": triplets}
    metric = fit(x, **{kind: given[kind] for kind in kinds}, form=form, steps=25)
    assert (metric.form, metric.info["gain"]) == (form, True)
    assert score(metric, *DATA[form](seed=1)) > 0.8


def test_the_reported_settings_give_the_same_metric(case):
    _, metric, draw = case
    again = fit(*draw(), **metric.info["settings"] | {"holdout": "none"})
    assert_allclose(again.transform(draw()[0]), metric.transform(draw()[0]), atol=1e-6)


@each_form
def test_an_interrupted_fit_resumes_to_the_bit(form, tmp_path, monkeypatch):
    x, y = DATA[form]()
    unbroken = fit(x, y, form=form, steps=12)
    steps = interrupt_once(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        fit(x, y, form=form, steps=12, checkpoint=tmp_path / "state")
    resumed = fit(x, y, form=form, steps=12, checkpoint=tmp_path / "state")
    assert_array_equal(resumed.transform(x), unbroken.transform(x))
    # Four folds, and then all rows: no step was taken twice.
    assert len(steps) == (4 + 1) * 12
    with pytest.raises(ValueError, match="differs in its form"):
        fit(x, y, steps=12, checkpoint=tmp_path / "state")


@each_form
def test_a_stream_goes_on_across_a_pickle(form):
    (x, y), more = DATA[form](), DATA[form](per_class=10, seed=2)
    learner = MetricLearner(form=form, holdout="none").partial_fit(x, y)
    before, copy = learner.transform(x), pickle.loads(pickle.dumps(learner))
    after = [each.partial_fit(*more).transform(x) for each in (learner, copy)]
    assert_array_equal(*after)
    assert not np.array_equal(before, after[0])
    assert copy.score(*DATA[form](seed=1)) > 0.9
    assert not hasattr(copy, "components_")


@pytest.mark.parametrize("form", [*DATA, "hybrid", "best"])
@pytest.mark.parametrize("options", [{}, {"rank": 1}, {"precondition": False}])
@pytest.mark.parametrize(
    "signatures", [X[:3], np.zeros((3, 2)), np.zeros((40, 2)), np.ones((40, 1))]
)
def test_the_least_and_the_blankest_data_give_finite_points(form, options, signatures):
    metric = fit(signatures, np.arange(len(signatures)) % 2, form=form, steps=3, **options)
    assert np.isfinite(metric.transform(np.r_[signatures, signatures + 1])).all()
    assert not metric.info["gain"]


@each_form
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_signatures_unit_does_not_matter(form, unit):
    (x, y), (test, labels) = DATA[form](), DATA[form](seed=1)
    metric = fit(x * unit, y, form=form, holdout="none", steps=50)
    assert score(metric, test * unit, labels) > 0.9


@each_form
def test_wide_signatures_are_reduced_first(form):
    widening = np.linalg.qr(np.random.default_rng(0).normal(size=(3000, 8))).Q.T
    metric = fit(X @ widening, Y, form=form, holdout="none", steps=50, normalize=True)
    assert score(metric, TEST[0] @ widening) > 0.8


def test_a_kernel_can_have_more_outputs_than_inputs():
    assert fit(*rings(), form="kernel", rank=5, holdout="none", steps=3).rank == 5
    with pytest.raises(ValueError, match="above the signatures' 2 dimensions"):
        fit(*rings(), form="cosine", rank=5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"form": "deep"}, "form must be one of linear, cosine, hybrid, kernel, best; got 'deep'"),
        ({"form": "linear", "temperature": 0.1}, "temperature is not a setting of the linear form"),
        ({"kernel_input": "plain"}, "not a setting of the best form; give form='kernel'"),
        ({"form": "cosine", "landmarks": 9}, "landmarks is not a setting of the cosine form"),
        ({"form": "kernel", "landmarks": 10**6}, "the limit is 8,192"),
        ({"form": "kernel", "evidence": 1}, "evidence is not a setting of the kernel form"),
        ({"form": "hybrid", "evidence": 0}, "evidence must be positive"),
        ({"form": "kernel", "gamma": 0}, "gamma must be positive"),
        ({"form": "kernel", "kernel_input": "raw"}, "kernel_input must be one of"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(X, Y, **arguments)
