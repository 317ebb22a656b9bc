import numpy as np
import pytest
from references import rings
from scipy.linalg import eigh
from scipy.spatial.distance import cdist, pdist, squareform

from mxl_torch._runtime.processes import Team
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Lift, View, Whitening
from mxl_torch.metric.supervision import as_supervision

X, Y = rings(per_class=400)


def lifted(gamma):
    part = Part("all", X, as_supervision(len(Y), labels=Y), 0, Team())
    return part, View(False, True, lift=Lift("plain", gamma, 500)), part.sample(500)


def test_the_coordinates_are_gaussians_around_training_rows():
    part, view, landmarks = lifted(3.0)
    mean_square = squareform(pdist(landmarks, "sqeuclidean")).mean()
    expected = np.exp(-3 * cdist(X, landmarks, "sqeuclidean") / mean_square)
    frame = part.frame(view)
    found = part.points(frame, np.arange(len(X))).numpy() + frame.mean
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("gamma", [0.3, 3.0])
def test_the_basis_solves_the_shrunk_eigenproblem(gamma):
    """Wide Gaussians overlap so much that single precision would find directions of pure noise."""
    (part, view, _), shrinkage = lifted(gamma), 0.002
    frame = part.frame(view)
    points = part.points(frame, np.arange(len(X))).double().numpy()
    gaussians = frame.before.stages[-1]
    products = gaussians(gaussians.landmarks).numpy() + 0.01 * np.eye(500)
    total = np.cov(points.T, bias=True)
    within = sum(np.cov(points[label == Y].T) for label in range(3)) / 3
    sizes = [np.trace(np.linalg.solve(products, m)) / 500 for m in (within, total)]
    shrunk = (1 - shrinkage) * within + (shrinkage * sizes[0] + 1e-6 * sizes[1]) * products
    expected = eigh(total, shrunk, eigvals_only=True)[-10:]

    directions = part.scatter(view).basis(Whitening(shrinkage, 10)).directions.double().numpy()
    found = (points @ directions).var(0)
    np.testing.assert_allclose(found, expected / expected.mean(), rtol=0.01)
