"""Easy data to fit and to score on, for the tests of metric learning."""

from references import blobs, rays, rings

import mxl_torch
from mxl_torch.metric.fitting.training.checkpoint import Checkpoint

X, Y = blobs()
TEST = blobs(seed=1)
# For each nonlinear form, data that needs it.
DATA = {"cosine": rays, "kernel": rings}


def fit(*args, **kwargs):
    return mxl_torch.fit(*args, **kwargs, progress=False)


def interrupt_once(monkeypatch):
    """Save and stop at the 30th offer of a checkpoint. The list says which offers were forced."""
    offer, steps = Checkpoint.offer, []

    def interrupt(self, force=False):
        steps.append(force)
        if len(steps) == 30:
            offer(self, True)
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "offer", interrupt)
    return steps


def score(metric, signatures=TEST[0], labels=TEST[1]):
    return mxl_torch.evaluate(metric.transform(signatures), labels, backend="torch")["map@r"]


def searched(transform, queries, items):
    """The scores of queries whose one match is the item in their own row."""
    pairs = [(row, row) for row in range(len(queries))]
    return mxl_torch.evaluate(transform(queries), gallery=transform(items), relevant=pairs)
