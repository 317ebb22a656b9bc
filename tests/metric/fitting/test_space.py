import numpy as np
import pytest
import torch
from fits import TEST, X, Y, fit, score
from references import blobs
from torch.testing import assert_close

from mxl_torch.metric.fitting.settings import View
from mxl_torch.metric.fitting.space import frame as space
from mxl_torch.metric.fitting.space.scatter import Scatter, gram

AWKWARD = {
    "constant and duplicated columns": lambda x: np.c_[x, x[:, :3], np.full(len(x), 0.1)],
    "mixed units": lambda x: x * np.logspace(-6, 6, 8),
    "far from the origin": lambda x: x + 1e9,
    "tiny": lambda x: x * 1e-60,
    "unit length": lambda x: (
        (z := np.c_[x, np.full(len(x), 30)]) / np.linalg.norm(z, axis=1)[:, None]
    ),
    "fewer rows than dimensions": lambda x: x @ np.random.default_rng(0).normal(size=(8, 3000)),
    "bytes": lambda x: (8 * x + 128).clip(0, 255).astype(np.uint8),
}


@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_awkward_signatures_are_learned_as_well(change):
    assert score(fit(change(X), Y, steps=25, max_trace=16, lr=2), change(TEST[0])) > 0.95


@pytest.mark.parametrize("kind", ["labels", "similar"])
def test_reducing_keeps_faint_directions_that_separate_the_classes(kind, monkeypatch):
    monkeypatch.setattr(space, "MAX_WIDTH", 20)
    monkeypatch.setattr(space, "_REDUCED", 10)
    monkeypatch.setattr(space, "_BETWEEN", 15)
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    x = rng.normal(size=(900, 50)) * np.repeat([0.1, 3], [38, 12])
    x[:, :3] += np.eye(3)[labels]
    given = {"labels": labels[:600], "similar": np.arange(597)[:, None] + [0, 3]}
    metric = fit(x[:600], **{kind: given[kind]}, holdout="none", standardize=False, blend=0)
    assert score(metric, x[600:], labels[600:]) > 0.9


def test_wide_signatures_are_reduced_to_their_principal_components(monkeypatch):
    """Of 50 features, ten vary a hundred times more than the rest, and the classes differ in two.

    So the components lie within the ten and the few directions added for the classes.
    """
    for name, value in {"MAX_WIDTH": 20, "_REDUCED": 10, "_BETWEEN": 2}.items():
        monkeypatch.setattr(space, name, value)
    (x, y), (test, labels) = blobs(dim=10), blobs(dim=10, seed=1)
    x, test = (
        np.c_[rows, np.random.default_rng(0).normal(0, 0.04, (120, 40))] for rows in (x, test)
    )
    metric = fit(x, y, holdout="none", standardize=False, blend=0.5)
    assert metric.rank == 14  # unreduced, a blend has all 50
    axes = torch.linalg.qr(metric.components.T).Q
    assert_close(axes[:10].square().sum(1), torch.ones(10, dtype=torch.float64), atol=1e-3, rtol=0)
    assert score(fit(x, y, holdout="none", standardize=False), test, labels) > 0.95


@pytest.mark.parametrize("loud", [1, 100])
def test_a_reduced_frame_has_the_discriminants_of_the_full_width(monkeypatch, loud):
    monkeypatch.setattr(space, "_REDUCED", 12)
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    x = rng.normal(size=(900, 200)) * np.repeat([0.7, 1.5, 1.5 * loud], [3, 187, 10])
    x[:, :3] += np.eye(3)[labels]
    means = np.array([x[labels == label].mean(0) for label in range(3)])
    wanted = np.linalg.solve(np.cov((x - means[labels]).T), means[0] - means[1])
    frame, kept = space.Frame.of(x, View(False, True), 0, np.arange(900), wide=True), []
    for discriminants in (False, True):
        axes = frame.separating(x, np.arange(900), labels, 0, discriminants).axes.numpy()
        kept.append(np.linalg.norm(wanted @ axes) / np.linalg.norm(wanted))
    assert kept[0] < 0.9 < 0.99 < kept[1]


def test_products_in_strips_are_the_whole_ones():
    rows = torch.randn(50, 600, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert_close(gram(rows), rows.T @ rows)
    scatter, groups = Scatter(rows, np.arange(50) % 5), rows.view(10, 5, 600)
    assert_close(scatter.total, rows.T.cov(correction=0))
    assert_close(scatter.within, (groups - groups.mean(0)).view(50, 600).T.cov(correction=5))
