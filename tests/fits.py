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
    """Save and stop after the 30th step. The list gets an entry for each step."""
    offer, steps = Checkpoint.offer, []

    def interrupt(self, run):
        steps.append(run)
        self.every = 0 if len(steps) == 30 else 1000
        offer(self, run)
        if len(steps) == 30:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "offer", interrupt)
    return steps


def score(metric, signatures=TEST[0], labels=TEST[1]):
    return mxl_torch.evaluate(metric.transform(signatures), labels, backend="torch")["map@r"]


def searched(transform, queries, items):
    """The scores of queries whose one match is the item in their own row."""
    pairs = [(row, row) for row in range(len(queries))]
    return mxl_torch.evaluate(transform(queries), gallery=transform(items), relevant=pairs)
