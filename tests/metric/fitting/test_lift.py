import numpy as np
from references import rings
from scipy.spatial.distance import cdist, pdist, squareform

from mxl_torch._runtime.processes import Team
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Lift, View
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
