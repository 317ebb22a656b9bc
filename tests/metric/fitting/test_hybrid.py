"""The hybrid form, for queries of known and of new classes."""

import pickle

import numpy as np
import onnxruntime
import pytest
import torch
from fits import deployed, fit, interrupt_once, score
from numpy.testing import assert_allclose, assert_array_equal
from references import products
from scipy.spatial.distance import cdist, pdist
from sklearn.kernel_ridge import KernelRidge
from sklearn.preprocessing import normalize

from mxl_torch import Index, evaluate, load
from mxl_torch.sklearn import MetricLearner

(X, Y), KNOWN, NEW = products(), products(seed=1), products(range(20, 40), seed=1)
FIXED = {"holdout": "none", "steps": 12}


@pytest.fixture(scope="module")
def hybrid():
    return fit(X, Y, form="hybrid", steps=12)


@pytest.mark.parametrize(("per_class", "landmarks"), [(16, 8192), (130, 2048)])  # dual and primal
def test_its_evidence_is_near_that_of_kernel_ridge_regression(per_class, landmarks):
    (x, y), options = products(per_class=per_class), FIXED | {"temperature": 0.05}
    cosine = fit(x, y, form="cosine", **options)
    metric = fit(x, y, form="hybrid", evidence=3, gamma=0.5, landmarks=landmarks, **options)
    trained, asked = cosine.transform(x), cosine.transform(np.r_[KNOWN[0], NEW[0]])
    gamma, codes = 0.5 / cdist(trained, trained, "sqeuclidean").mean(), np.eye(20)[y]
    peer = KernelRidge(alpha=0.1, kernel="rbf", gamma=gamma).fit(trained, codes - codes.mean(0))
    expected = normalize(np.c_[asked, 3 * peer.predict(asked).clip(0) ** 2])
    found = metric.transform(np.r_[KNOWN[0], NEW[0]])
    assert np.median(np.linalg.norm((found - expected)[:, 24:], axis=1)) < 0.06
    assert np.median(np.linalg.norm(expected[:, 24:], axis=1)) > 0.4


def test_the_rough_points_that_calibrate_it_have_four_digits(hybrid):
    rows = np.r_[X, NEW[0]]
    exact = hybrid._projection.apply(rows, torch.float64)
    assert_allclose(hybrid._projection.roughly(rows), exact, atol=1e-4)


def test_known_classes_gain_on_the_cosine_form_and_new_ones_on_plain_cosine(hybrid):
    cosine = fit(X, Y, form="cosine", holdout="classes", steps=12)
    assert (hybrid.form, hybrid.info["gain"]) == ("hybrid", True)
    assert score(hybrid, *KNOWN) > score(cosine, *KNOWN) + 0.1
    assert score(hybrid, *NEW) > evaluate(normalize(NEW[0]), NEW[1])["map@r"] + 0.15


def test_the_evidence_fades_for_new_classes(hybrid):
    known, new = (
        np.median(np.linalg.norm(hybrid.transform(rows)[:, -20:], axis=1))
        for rows in (KNOWN[0], NEW[0])
    )
    assert new < 0.75 * known


@pytest.mark.slow
def test_it_is_the_default_for_a_catalogue():
    metric = fit(*products(range(24), 24))
    assert metric.info["held_out"]["kind"] == "both"
    assert metric.form == "hybrid"
    mixed = products(range(48), seed=1)
    before, after = (
        evaluate(normalize(mixed[0]), mixed[1]),
        evaluate(metric.transform(mixed[0]), mixed[1]),
    )
    assert after["recall@1"] > before["recall@1"] + 0.1


def test_a_thousand_classes_share_a_bounded_number_of_outputs():
    x, y = products(range(1000), 4)
    metric = fit(x, y, form="hybrid", landmarks=2000, holdout="none", steps=3)
    assert metric.transform(x[:5]).shape == (5, metric.rank) == (5, 24 + 256)


@pytest.mark.parametrize("rank", [1, 12, 24, 70])
def test_the_rank_holds(rank):
    metric = fit(X, Y, form="hybrid", rank=rank, **FIXED)
    points = metric.transform(KNOWN[0])
    assert (metric.form, metric.rank, points.shape[1]) == ("hybrid", rank, rank)
    assert_allclose(np.linalg.norm(points, axis=1), 1)
    assert rank < 24 or score(metric, *KNOWN) > 0.7


def test_the_held_out_scores_at_a_rank_are_those_of_the_metric():
    metric = fit(*products(per_class=40), form="hybrid", rank=8, holdout="items", steps=12)
    found = deployed(metric.transform, products(per_class=10, seed=1), products(per_class=40))
    assert metric.info["held_out"]["learned"]["map@r"] == pytest.approx(found["map@r"], abs=0.08)


def test_the_reported_settings_give_the_same_metric(hybrid):
    again = fit(X, Y, **hybrid.info["settings"] | {"holdout": "none"})
    assert_allclose(again.transform(X), hybrid.transform(X), atol=1e-6)


def test_pairs_that_chain_a_class_together_serve_as_its_label():
    chained = np.flatnonzero(Y[:-1] == Y[1:])
    pairs = np.r_[np.c_[chained, chained + 1], np.c_[chained[::3], 16 * Y[chained[::3]] + 15]]
    cosine, hybrid = (fit(X, similar=pairs, form=form, **FIXED) for form in ("cosine", "hybrid"))
    assert hybrid.rank == cosine.rank + 20
    assert score(hybrid, *KNOWN) > score(cosine, *KNOWN) + 0.1


def test_a_row_of_two_tags_has_evidence_for_both():
    tags = [[label] for label in Y[:-8].tolist()] + [[0, 19]] * 8
    found = fit(X, tags, form="hybrid", **FIXED).transform(X[-8:])[:, -20:]
    assert (np.sort(found.argsort(1)[:, -2:]) == [0, 19]).all()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_it_is_saved_served_and_searched(hybrid, tmp_path):
    points = hybrid.transform(NEW[0])
    hybrid.save(tmp_path / "metric")
    assert_array_equal(load(tmp_path / "metric").transform(NEW[0]), points)
    module = torch.jit.script(hybrid.to_module())
    assert_allclose(module(torch.tensor(NEW[0]).float()), points, atol=1e-3)
    Index.build(X, hybrid).save(tmp_path / "index")
    found = Index.load(tmp_path / "index").search(NEW[0], 3)
    assert_allclose(found.distances, np.sort(cdist(points, hybrid.transform(X)))[:, :3], atol=1e-3)
    with pytest.raises(ValueError, match="a hybrid metric is not one matrix"):
        hybrid.to_linear()


@pytest.mark.slow
@pytest.mark.parametrize("rank", [None, 16])
def test_onnx_gives_its_points(tmp_path, rank):
    metric = fit(X, Y, form="hybrid", rank=rank, **FIXED)
    metric.to_onnx(tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    [points] = session.run(None, {"signatures": NEW[0].astype(np.float32)})
    assert_allclose(points, metric.transform(NEW[0]), atol=1e-3)


def test_an_interrupted_fit_resumes_to_the_bit(hybrid, tmp_path, monkeypatch):
    steps = interrupt_once(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        fit(X, Y, form="hybrid", steps=12, checkpoint=tmp_path / "state")
    resumed = fit(X, Y, form="hybrid", steps=12, checkpoint=tmp_path / "state")
    assert_array_equal(resumed.transform(X), hybrid.transform(X))
    assert len(steps) == (4 + 1) * 12  # no step was taken twice


def test_a_stream_learns_later_classes_across_a_pickle_and_keeps_its_outputs():
    learner = MetricLearner(form="hybrid", holdout="none", overrides={"steps": 12}).fit(X, Y)
    later, fresh = products(range(20, 30)), products(range(20, 30), seed=1)
    before, copy = learner.score(*fresh), pickle.loads(pickle.dumps(learner))
    after = [each.partial_fit(*later).transform(X) for each in (learner, copy)]
    assert_allclose(pdist(after[0]), pdist(after[1]))
    assert after[0].shape == (len(X), 24 + 20)
    assert copy.score(*fresh) > before + 0.15
