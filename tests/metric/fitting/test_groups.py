"""Rows that belong together: shoots, patients and cameras."""

import numpy as np
import pytest
import torch
from fits import X, Y, fit, folds, noise
from references import blobs

from mxl_torch import evaluate
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.summary import summary

ROWS = np.arange(1200)
RANDOM = np.random.default_rng(0).integers(40, size=600).repeat(2)


@pytest.mark.parametrize(
    ("labels", "groups", "kind"),
    [
        (ROWS % 2, ROWS % 8, "known"),  # eight patients, of two diagnoses
        (ROWS % 3, ROWS % 90, "known"),
        (ROWS % 3, ROWS // 300, "known"),  # four hospitals
        (ROWS // 12, ROWS // 4, "new"),  # three shoots of each product
        (ROWS // 12, ROWS % 3 + ROWS // 60 * 3, "new"),  # of five products at a time
        (ROWS // 12, RANDOM, "new"),  # forty cameras
        (np.arange(40_000) % 10, np.arange(40_000) % 100, "known"),
    ],
)
def test_a_group_stays_on_one_side(labels, groups, kind):
    found = folds(noise(len(labels)), labels=labels, groups=groups)
    assert len(found) > 1
    for trained, sides in found:
        assert kind in sides
        for side, (queries, _) in sides.items():
            assert len(queries) > 20
            assert not {*groups[trained]} & {*groups[queries]}
            if side != "known" and "new" in sides:
                assert not {*labels[trained]} & {*labels[queries]}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "hybrid", "kernel"])
def test_recognising_a_patient_is_no_gain(form):
    """The diagnoses are arbitrary, and only a patient's own scans give them away."""
    rng, groups = np.random.default_rng(0), np.arange(240) // 6
    x = rng.normal(size=(40, 60))[groups] + rng.normal(size=(240, 60)) * np.repeat([0.7, 3], 30)
    assert fit(x, groups % 3, form=form, steps=12).info["gain"]
    assert fit(x, groups % 3, groups=groups, form=form, steps=12).info["gain"] is False


def test_a_real_gain_shows_among_sixteen_patients():
    x, y = blobs(classes=2, per_class=80)
    assert fit(x, y, groups=np.arange(160) // 10, steps=12).info["gain"]


def people(seed):
    rng, labels, cameras = np.random.default_rng(seed), np.arange(360) // 6, np.arange(360) % 3
    offsets = 3 * np.random.default_rng(9).normal(size=(3, 16))
    return (
        rng.normal(size=(60, 16))[labels] + offsets[cameras] + rng.normal(0, 0.5, (360, 16)),
        labels,
        cameras,
    )


@pytest.mark.slow
@pytest.mark.parametrize("target", ["map", "nearest"])
def test_new_people_are_found_across_the_same_few_cameras(target):
    (x, y, cameras), fresh = people(0), people(1)[0]
    metric = fit(x, y, groups=cameras, target=target, steps=25)
    assert "too few to hold any out" in summary(metric)
    assert (
        metric.info["held_out"]["euclidean"]["recall@1"] < 0.05 < 0.9 < evaluate(x, y)["recall@1"]
    )
    assert evaluate(metric.transform(fresh), y, groups=cameras)["recall@1"] > 0.8


def test_a_batch_neither_pulls_nor_pushes_within_a_group():
    _, y, cameras = people(0)
    batch = Given.of(noise(360), cameras, labels=y).supervision.batches(24, 0, None)(0)
    compared = batch.contrasts(torch.arange(24).repeat(24, 1), None)
    same, near = (own[batch.rows, None] == own[batch.rows] for own in (y, cameras))
    assert (compared.is_negative.numpy() == ~same).all()
    for row in range(24):
        positives = compared.positive[row][compared.is_positive[row]]
        assert sorted(positives.tolist()) == np.flatnonzero(same[row] & ~near[row]).tolist()


def test_groups_that_leave_no_match_are_refused():
    with pytest.raises(ValueError, match="every match is in its query's own group"):
        fit(X, Y, groups=Y)
