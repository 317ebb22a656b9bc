import json

import numpy as np
import pytest
from fits import fit
from references import blobs, products

from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.threads import in_turn
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.holdout import Holdout
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.selection.judge import Judge
from mxl_torch.metric.fitting.selection.racing import race
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.supervision.splits.scores import Scores


def judge_of(signatures, labels):
    given = Given.of(signatures, labels=labels)
    whole = Part("all", given.signatures, given.supervision, 0, Team())
    return Judge(Holdout.of(whole, Request()), "map")


def raced(means, noise=0.0, starts=None):
    """Who stays in over four folds of 100 queries, and how many folds each candidate ran."""
    rng = np.random.default_rng(0)

    def on_fold(name, _):
        errors = rng.normal(size=100)
        ranking = means[name] + noise * (errors - errors.mean()) / errors.std()
        return Scores(ranking, np.zeros((100, 2, 2)), np.zeros(100), None, None)

    with in_turn(True):
        running, scores = race(judge_of(*blobs()), [*means], on_fold, starts or {})
    return running, [len(found) // 100 for found in scores.values()]


def test_only_a_candidate_that_is_far_behind_drops_out():
    assert raced({"a": 0.49, "b": 0.5, "c": 0.4}) == (["a", "b"], [4, 4, 1])


def test_noise_keeps_it_in_until_the_gap_is_clear():
    """The gap is 0.04 more than allowed, and its error 0.042 over the root of the folds."""
    assert raced({"a": 0.5, "b": 0.44}, noise=0.3) == (["a"], [4, 3])


def test_a_head_start_and_a_handicap():
    assert raced({"a": 0.45, "b": 0.5}, starts={"a": 0.04})[0] == ["a", "b"]
    assert raced({"a": 0.5, "b": 0.51}, starts={"b": -0.04})[0] == ["a"]


@pytest.mark.parametrize(("per_class", "folds"), [(40, 4), (90, 3), (130, 2)])
def test_candidates_run_on_the_folds_that_give_1200_queries(per_class, folds):
    judge = judge_of(*products(per_class=per_class))
    assert (len(judge.folds), judge.quick_folds) == (4, folds)


@pytest.mark.slow
def test_the_gain_is_still_checked_on_every_fold():
    info = fit(*products(per_class=130), steps=12).info
    assert {one["queries"] for one in info["candidates"] if one["stage"] == "steps"} == {1200}
    assert info["held_out"]["queries"] == 20 * 130


@pytest.mark.parametrize("form", ["linear", "best"])
def test_info_records_every_candidate_and_what_was_kept(form):
    metric = fit(*products(), form=form)
    candidates, settings = metric.info["candidates"], metric.info["settings"]
    assert json.loads(json.dumps(candidates)) == candidates
    assert {"kept", "beaten", "dropped"} == {one["fate"] for one in candidates}
    [winner] = (one for one in candidates if (one["stage"], one["fate"]) == ("form", "kept"))
    assert winner["score"] == pytest.approx(metric.info["held_out"]["learned"]["map@r"])
    trained, kept = {"hybrid": "cosine"}.get(metric.form), {}
    for one in candidates:
        if one["fate"] == "kept" and one["form"] in (metric.form, trained):
            kept |= one["settings"]
    assert kept.keys() >= {"shrinkage", "lr", "steps", "blend"}
    assert kept == {name: settings[name] for name in kept}
