import pytest
from fits import X, Y, fit
from references import blobs
from torch.testing import assert_close

from mxl_torch.metric.fitting import part
from mxl_torch.metric.fitting.selection import tuning as selection
from mxl_torch.metric.fitting.training.trainer import Trainer


@pytest.mark.parametrize(
    ("target", "rows", "gains", "trained", "kept"),
    [
        ("map", 120, [1, 2, 3, 4, 5, 6, 7], 400, 400),  # it never stops rising
        ("map", 120, [1, 5, 4, 9, 9, 9, 9], 25, 12),  # a fall
        ("map", 120, [1, 5, 5.02, 4.98, 9, 9, 9], 50, 50),  # a stall, and of equals the longer
        ("map", 120, [1, 2, 3, 4, 4.2, 9, 9], 400, 400),  # on little data, a small gain is cheap
        ("map", 3000, [1, 2, 3, 4, 4.2, 9, 9], 100, 100),  # but not on much
        ("nearest", 120, [1, 5, 5, 5, 9, 9, 9], 50, 50),
        ("nearest", 1600, [1, 5, 5, 5, 9, 9, 9], 400, 400),  # first hits get patience
        ("nearest", 1600, [1, 5, 3, 9, 9, 9, 9], 25, 12),  # though not through a fall
    ],
)
def test_training_stops_when_the_score_falls_or_stalls(
    monkeypatch, target, rows, gains, trained, kept
):
    """Each length of run is given a held-out gain, in points."""
    lengths, by_length = [], dict(zip(selection.STEPS, gains, strict=True))
    after = selection.Tuning._after
    monkeypatch.setattr(
        selection.Tuning, "_after", lambda self, n, runs: lengths.append(n) or after(self, 1, runs)
    )
    monkeypatch.setattr(selection.Tuning, "_value", lambda *_: by_length[lengths[-1]] / 100)
    monkeypatch.setattr(Trainer, "train", lambda _, run, part, until: run.directions)
    fixed = {"standardize": False, "shrinkage": 0.1, "max_trace": 16, "lr": 1, "blend": 0}
    metric = fit(*blobs(per_class=rows // 4), target=target, **fixed)
    assert (max(lengths), metric.info["settings"]["steps"]) == (trained, kept)


def test_rows_placed_once_train_as_those_placed_for_each_batch(monkeypatch):
    once = fit(X, Y, holdout="none", steps=10).matrix
    monkeypatch.setattr(part, "_FEW_ROWS", 0)
    assert_close(fit(X, Y, holdout="none", steps=10).matrix, once, rtol=1e-3, atol=1e-4)
