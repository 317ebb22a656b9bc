import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from fits import X, Y, fit

from mxl_torch._runtime.processes import Team
from mxl_torch.metric.fitting import holdout
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.selection.tuning import untuned
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.space import frame as space
from mxl_torch.metric.fitting.training.checkpoint import Checkpoint
from mxl_torch.metric.fitting.training.trainer import Trainer
from mxl_torch.metric.supervision import as_supervision


@pytest.mark.parametrize("cores", [1, 2])
def test_a_fit_resumes_from_any_point_to_the_same_metric(cores, threads, tmp_path, monkeypatch):
    threads(cores)
    metric, offer, steps = fit(X, Y), Checkpoint.offer, itertools.count(1)

    def interrupt(self, run):
        step = next(steps)
        self.every = 0 if step % 40 == 0 else 1000
        offer(self, run)
        if step % 43 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "offer", interrupt)
    for attempt in range(40):  # noqa: B007
        try:
            resumed = fit(X, Y, checkpoint=tmp_path / "state")
            break
        except KeyboardInterrupt:
            pass
    assert attempt > 3
    assert torch.equal(resumed.matrix, metric.matrix)
    for changed, name in [({"seed": 1}, "seed"), ({"signatures": X + 1}, "signatures")]:
        with pytest.raises(ValueError, match=f"state: .* differs in its {name}"):
            fit(**{"signatures": X, "labels": Y} | changed, checkpoint=tmp_path / "state")


def test_runs_that_differ_in_any_setting_are_kept_apart(tmp_path):
    def checkpoint():
        return Checkpoint(tmp_path / "state", 0, {}, Team())

    def follow(saved, **values):
        request = Request(**values)
        part = Part("all", X, as_supervision(len(Y), labels=Y), 0, Team())
        trainer = Trainer(torch.device("cpu"), saved)
        return trainer, part, trainer.start(part, untuned(request, part).settings)

    trainer, part, run = follow(checkpoint())
    trainer.train(run, part, 3)
    for other in ({"margin": 2.0}, {"subspace": 3}, {"standardize": True}, {"average": False}):
        assert follow(checkpoint(), **other)[2].steps == 0
    assert follow(checkpoint())[2].steps == 3


def test_runs_saved_before_copies_were_left_out_are_not_scored_on_their_own_rows(
    tmp_path, monkeypatch
):
    given = {"signatures": np.r_[X, X], "labels": np.r_[Y, Y], "steps": 6}
    with monkeypatch.context() as patch:
        patch.setattr(holdout, "cleaned", lambda whole, request: (whole, {}))
        fit(**given, checkpoint=tmp_path / "state")
    assert fit(**given, checkpoint=tmp_path / "state").info == fit(**given).info


def test_a_run_saved_along_other_axes_is_trained_again(tmp_path, monkeypatch):
    """As on a machine that rounds differently. The saved directions would there be nonsense."""
    for name, value in {"MAX_WIDTH": 4, "_REDUCED": 3, "_BETWEEN": 1}.items():
        monkeypatch.setattr(space, name, value)
    options, separating = {"holdout": "none", "steps": 8}, space.Frame.separating
    unbroken = fit(X, Y, checkpoint=tmp_path / "state", **options)

    def reordered(*arguments):
        frame = separating(*arguments)
        return replace(frame, axes=frame.axes.flip(1))

    monkeypatch.setattr(space.Frame, "separating", reordered)
    resumed = fit(X, Y, checkpoint=tmp_path / "state", **options)
    np.testing.assert_allclose(resumed.matrix, unbroken.matrix, atol=1e-3)
