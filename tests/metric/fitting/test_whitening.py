import numpy as np
import pytest
import torch
from fits import TEST, X, Y, fit, score
from references import blobs
from scipy.linalg import eigh
from torch.testing import assert_close

from mxl_torch._maps.geometry import gram
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.whitening import Scatter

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
    assert score(fit(change(X), Y, steps=25), change(TEST[0])) > 0.95


@pytest.mark.slow
def test_reducing_keeps_faint_directions_that_separate_the_classes():
    """The loud features alone would fill all the principal components that are kept."""
    rng, labels = np.random.default_rng(0), np.arange(3600) % 3
    x = rng.normal(size=(3600, 2100)) * np.repeat([0.05, 1], [1000, 1100])
    x[:, :3] += 1.5 * np.eye(3)[labels]
    metric = fit(x[:3000], labels[:3000], form="linear", holdout="none", shrinkage=0.01)
    assert score(metric, x[3000:], labels[3000:]) > 0.9


def test_a_space_has_the_discriminants_of_the_shrunk_covariance():
    x, y = blobs(per_class=100)
    scatter = Scatter.of(x, Given.of(x, labels=y).supervision, Settings(form="linear"))
    points = scatter.frame.points(x, np.arange(400)).double().numpy()
    within = sum(np.cov(points[y == label].T) for label in range(4)) / 4
    shrunk = 0.7 * within + 0.3 * np.trace(within) / 8 * np.eye(8)
    values, vectors = eigh(np.cov(points.T, bias=True), shrunk)
    expected, found = vectors[:, -3:] / values[-3:].mean() ** 0.5, scatter.space(0.3, 3).directions
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-3)


def test_products_in_strips_are_the_whole_ones():
    rows = torch.randn(50, 600, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert_close(gram(rows), rows.T @ rows)
