"""Easy data to fit and to score on, for the tests of metric learning."""

import numpy as np
from references import blobs, rays, rings

import mxl_torch
from mxl_torch.metric.fitting.checkpoint import Checkpoint
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.splitting import split

X, Y = blobs()
TEST = blobs(seed=1)
# For each nonlinear form, data that needs it.
DATA = {"cosine": rays, "kernel": rings}


def fit(*args, **kwargs):
    return mxl_torch.fit(*args, **kwargs, progress=False)


def interrupt_once(monkeypatch):
    """Save and stop after the 30th step. The list gets an entry for each step."""
    offer, steps = Checkpoint.offer, []

    def interrupt(self, *run):
        steps.append(run)
        self.every = 0 if len(steps) == 30 else 1000
        offer(self, *run)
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


def deployed(transform, queries, items):
    """The scores of labelled queries that search labelled items."""
    return mxl_torch.evaluate(
        transform(queries[0]), queries[1], gallery=transform(items[0]), gallery_labels=items[1]
    )


def folds(signatures, holdout="auto", **supervision):
    """For each fold of a fit, the rows that it learns from, and each side's queries and items."""
    given = Given.of(signatures, **supervision)
    found = split(given.signatures, given.supervision, holdout, 0).folds
    return [
        (
            fold.train.rows,
            {k: (fold.rows[v.queries], fold.rows[v.items]) for k, v in fold.rankings.items()},
        )
        for fold in found
    ]


def noise(count):
    return np.random.default_rng(0).normal(size=(count, 8))
