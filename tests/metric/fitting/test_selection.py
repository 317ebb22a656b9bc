import numpy as np
import pytest
from fits import X, Y, fit
from torch.testing import assert_close

from mxl_torch.metric.fitting import part
from mxl_torch.metric.fitting.selection import tuning as selection
from mxl_torch.metric.fitting.selection.judge import Judge
from mxl_torch.metric.fitting.training.run import Run


@pytest.mark.parametrize("form", ["linear", "cosine"])
def test_dropping_candidates_on_one_fold_saves_steps_and_chooses_the_same(monkeypatch, form):
    rng, labels = np.random.default_rng(0), np.arange(3000) % 20
    rows = rng.normal(size=(3000, 24))
    rows[:, :6] += 1.5 * rng.normal(size=(20, 6))[labels]
    rows *= np.geomspace(1, 30, 24)
    steps, loss = [], Run._loss
    monkeypatch.setattr(Run, "_loss", lambda *args: steps.append(1) or loss(*args))
    quick, taken = fit(rows, labels, form=form, steps=12), len(steps)
    monkeypatch.setattr(selection, "_MUCH_DATA", np.inf)
    assert quick.info == fit(rows, labels, form=form, steps=12).info
    assert taken < len(steps) - taken


def test_triplets_get_the_whole_search_however_many_they_are(monkeypatch):
    a, p, n = np.random.default_rng(0).integers(len(Y), size=(3, 6000))
    triplets = np.c_[a, p, n][(a != p) & (Y[a] == Y[p]) & (Y[a] != Y[n])]
    monkeypatch.setattr(selection, "_MUCH_DATA", 1)
    monkeypatch.delattr(Judge, "of_first_fold")
    assert fit(X, triplets=triplets[:300], steps=12).info["gain"]


def test_rows_placed_once_train_as_those_placed_for_each_batch(monkeypatch):
    once = fit(X, Y, holdout="none", steps=10).matrix
    monkeypatch.setattr(part, "_FEW_ROWS", 0)
    assert_close(fit(X, Y, holdout="none", steps=10).matrix, once, rtol=1e-3, atol=1e-4)
