"""Runs that keep up on idle cores give what they would give if trained afterwards."""

import numpy as np
import pytest
from fits import X, Y, fit
from numpy.testing import assert_array_equal

from mxl_torch.metric.fitting.selection.tuning import Tuning
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.stream import Stream
from mxl_torch.metric.fitting.training import runs
from mxl_torch.metric.fitting.training.checkpoint import Checkpoint
from mxl_torch.metric.fitting.training.run import Run

FIXED = {"standardize": False, "shrinkage": 0.1, "max_trace": 16, "lr": 1, "blend": 0}


@pytest.fixture
def steps(monkeypatch):
    """Makes the search go to 50 steps and choose 25. It lists each step's part."""
    values, after, loss, taken = {6: 1, 12: 2, 25: 3, 50: 2}, Tuning._after, Run._loss, []

    def noted(self, length, *rest):
        self.length = length
        return after(self, length, *rest)

    monkeypatch.setattr(Tuning, "_after", noted)
    monkeypatch.setattr(Tuning, "_value", lambda self, _: values[self.length])
    monkeypatch.setattr(Run, "_loss", lambda r, p, *a: taken.append(p.name) or loss(r, p, *a))
    return taken


def test_a_run_that_went_too_far_gives_the_same_metric_and_goes_on_the_same(steps, monkeypatch):
    def matrices(idle):
        monkeypatch.setattr(runs, "idle_beside", lambda _: idle)
        stream = Stream.start(Request(**FIXED), X.shape[1])
        steps.clear()
        first, taken = stream.add(X, Y.astype(str)), steps.count("all")
        return taken, np.stack([first.matrix, stream.add(X[::7] + 1, Y[::7].astype(str)).matrix])

    (needed, plain), (taken, ours) = matrices(0), matrices(3)
    assert (needed, taken) == (25, 50)
    assert_array_equal(ours, plain)


@pytest.mark.parametrize(("before", "after"), [(0, 3), (3, 0), (3, 3)])
def test_it_resumes_on_any_number_of_cores(before, after, steps, monkeypatch, tmp_path):
    plain, offer = fit(X, Y, **FIXED), Checkpoint.offer

    def interrupt(self, run):
        offer(self, run)
        if steps.count("all") == 20:
            self.write()
            raise KeyboardInterrupt

    steps.clear()
    monkeypatch.setattr(runs, "idle_beside", lambda _: before)
    monkeypatch.setattr(Checkpoint, "offer", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(X, Y, checkpoint=tmp_path / "state", **FIXED)
    monkeypatch.setattr(Checkpoint, "offer", offer)
    monkeypatch.setattr(runs, "idle_beside", lambda _: after)
    assert_array_equal(fit(X, Y, checkpoint=tmp_path / "state", **FIXED).matrix, plain.matrix)
    assert steps.count("all") == (50 if after else 25)
