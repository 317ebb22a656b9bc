"""The kernel form's frame, whose coordinates are Gaussians around some of the training rows."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.linalg import solve_triangular

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Gaussians, Unit
from mxl_torch.metric.fitting.settings import Lift, Whitening
from mxl_torch.metric.fitting.space.frame import Frame
from mxl_torch.metric.fitting.space.scatter import Scatter, gram, leading

# The most directions in which rows are compared with the landmarks.
_INPUT_WIDTH = 256
_SHRINKAGES = {"plain": 1.0, "whitened": 0.5, "discriminant": 0.1}
# Added to the diagonal of the Gaussians' inner products, which close landmarks make singular.
_JITTER = 1e-2


def kernel_input(scatter: Scatter, name: str) -> Tensor:
    """The named map of a frame's points to where their distances from landmarks are measured."""
    basis = scatter.basis(Whitening(_SHRINKAGES[name], _INPUT_WIDTH))
    return basis.stand_in() if name == "discriminant" else basis.directions


def lifted(frame: Frame, mapping: Tensor, landmarks: Array, lift: Lift, normalize: bool) -> Frame:
    """The frame of Gaussians around these signatures, which follow ``frame`` and ``mapping``."""
    stages: tuple[nn.Module, ...] = frame.stages(mapping, None)
    if normalize:
        stages += (Unit(),)
    centres = torch.from_numpy(Projection(stages).apply(landmarks, torch.float64))
    mean_square = 2 * float(centres.var(0, correction=0).sum())
    gaussians = Gaussians(centres, centres.new_tensor(lift.gamma / (mean_square or 1)))
    mean = gaussians(centres).mean(0).numpy()
    return Frame(mean, np.ones(len(mean)), None, Projection((*stages, gaussians)))


class LiftedScatter(Scatter):
    """The scatter in a lifted frame, where shrinkage favours smooth functions of the signature.

    It shrinks towards the Gaussians' inner products in the kernel's own space, as Nystroem's
    approximation would. Gaussians overlap so much that this takes double precision.
    """

    def __init__(self, points: Tensor, groups: Array, frame: Frame) -> None:
        super().__init__(points, groups)
        assert frame.before is not None
        gaussians = frame.before.stages[-1]
        self._products: Tensor = gaussians(gaussians.landmarks)
        self._products.diagonal().add_(_JITTER)

    def _covariances(self, points: Tensor, codes: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        count, width = points.shape
        centre = points.mean(0).double()
        total, sums = centre.new_zeros(width, width), centre.new_zeros(len(sizes), width)
        for piece in pieces(count, width, 2**22):
            block = points[piece] - centre
            total += gram(block)
            sums.index_add_(0, codes[piece], block)
        within = total - sums.T @ (sums / sizes[:, None])
        return total / count, within / max(1, count - len(sizes))

    def _widest(self, shrinkage: float, count: int) -> tuple[Tensor, Tensor, Tensor]:
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(self._products))
        within, total = (float((inverse * m).sum()) / len(m) for m in (self.within, self.total))
        weight = shrinkage * within + 1e-6 * total + 1e-12
        root = torch.linalg.cholesky((1 - shrinkage) * self.within + weight * self._products)
        half = solve_triangular(root, self.total, upper=False)
        spread, axes = leading(solve_triangular(root, half.T, upper=False).float(), count)
        axes = solve_triangular(root.T, axes.double(), upper=True)
        return axes.float(), spread, (self.within @ axes * axes).sum(0).float()
