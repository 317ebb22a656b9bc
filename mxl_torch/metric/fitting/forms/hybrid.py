"""The hybrid form: the cosine form's point, joined with evidence for the training classes.

The evidence is kernel ridge regression from the point to a code for each class. It is long for a
clear member of a training class, and so decides among those. It fades for anything else, which
leaves new classes to the cosine form.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Evidence, Gaussians, Unit
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Joining, Request

# The first is the default. More weight helps known classes, and costs new ones.
WEIGHTS = (2.0, 1.25, 3.0, 5.0)
_GAMMA = 1.0
# The regression's time is cubic in its rows, and each of them is stored.
_LANDMARKS = 6000
RIDGE = 0.02
# More classes than this share so many outputs, by random codes that are nearly at right angles.
_MOST_OUTPUTS = 256


def default_joining(request: Request, whole: Part) -> Joining:
    """The defaults for all that the caller left open. The evidence takes up to half of a rank."""
    landmarks = request.landmarks or _LANDMARKS
    classes = len(np.unique(whole.supervision.memberships(landmarks, whole.seed)[1]))
    outputs = min(classes, _MOST_OUTPUTS, max(1, request.rank // 2) if request.rank else classes)
    return Joining(request.evidence or WEIGHTS[0], request.gamma or _GAMMA, landmarks, outputs)


class Joined:
    """A cosine projection with the evidence for a part's classes, whose weight is left open."""

    def __init__(self, cosine: Projection, part: Part, joining: Joining) -> None:
        self._cosine = cosine
        members, classes = part.supervision.memberships(joining.landmarks, part.seed)
        rows, places = np.unique(members, return_inverse=True)
        centres = torch.from_numpy(cosine.apply(part.signatures[rows], torch.float64))
        # The points have length 1, so a spread below this is rounding.
        mean_square = max(2 * float(centres.var(0, correction=0).sum()), 1e-3)
        sharpness = centres.new_tensor(joining.gamma / mean_square)
        targets = _targets(places, classes, joining.outputs, part.seed)
        solution = _regression(Gaussians(centres.float(), sharpness.float()), targets)
        self._evidence = Evidence(centres, sharpness, solution.double().contiguous())

    def projection(self, weight: float, rank: int | None) -> Projection:
        found = self._evidence
        weighed = Evidence(found.landmarks, found.sharpness, found.weights * weight**0.5)
        return Projection((*self._cosine.stages, weighed, *self._ending(rank)))

    def unweighed(self, signatures: Array) -> Tensor:
        """The cosine form's points and their evidence, for `points`."""
        joined = Projection((*self._cosine.stages, self._evidence))
        return torch.from_numpy(joined.roughly(signatures)).float()

    def points(self, unweighed: Tensor, weight: float, rank: int | None) -> Tensor:
        """What `projection` would give, without going through the Gaussians for every weight."""
        points = unweighed.clone()
        points[:, self._cosine.rank :] *= weight
        ended: Tensor = nn.Sequential(*self._ending(rank)).float()(points)
        return ended

    def _ending(self, rank: int | None) -> tuple[nn.Module, ...]:
        """To fit a rank, the cosine form's outputs give way from the last, which varies least."""
        if not rank:
            return (Unit(),)
        width, outputs = self._cosine.rank, self._evidence.weights.shape[1]
        blocks = np.eye(rank - outputs, width), np.eye(outputs)
        kept = torch.block_diag(*map(torch.from_numpy, blocks))
        return Affine(kept.new_zeros(width + outputs), kept), Unit()


def _targets(places: Array, classes: Array, outputs: int, seed: int) -> Tensor:
    """For each row, the code of its class, or the sum of its tags' codes; centred."""
    names, classes = np.unique(classes, return_inverse=True)
    if len(names) <= outputs:
        codes = np.eye(len(names), outputs, dtype=np.float32)
    else:
        codes = np.random.default_rng(seed).standard_normal((len(names), outputs), np.float32)
    sums = np.zeros((places.max() + 1, outputs), np.float32)
    np.add.at(sums, places, codes[classes])
    targets = normalize(torch.from_numpy(sums))
    return targets - targets.mean(0)


def _regression(gaussians: Gaussians, targets: Tensor) -> Tensor:
    """The Gaussians' weights under which their landmarks come near the targets."""
    count = len(targets)
    products = targets.new_empty(count, count)
    ridge, failed = RIDGE, torch.empty((), dtype=torch.int32, device="cpu")
    while True:
        # LAPACK needs only a triangle, and works in place on a matrix that is stored by columns.
        for piece in pieces(count, count, 2**20):
            rest = Gaussians(gaussians.landmarks[piece.start :], gaussians.sharpness)
            products[piece, piece.start :] = rest(gaussians.landmarks[piece])
        products.diagonal().fill_(1 + ridge)
        torch.linalg.cholesky_ex(root := products.T, out=(root, failed))
        if not failed:
            half = torch.linalg.solve_triangular(root, targets, upper=False)
            return torch.linalg.solve_triangular(root.T, half, upper=True)
        ridge *= 4  # many equal points can leave the matrix singular in single precision
