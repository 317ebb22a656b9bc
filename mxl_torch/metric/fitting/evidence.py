"""The hybrid form: the matrix's point, joined with evidence for the training classes.

The evidence is a ridge regression from random waves over the point to the classes. It is long for a
clear member of a training class, and so decides among those. It fades for anything else, which
leaves new classes to the matrix.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._maps.geometry import gram
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Unit, WaveEvidence, Waves
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.settings import MANY_CLASSES, Settings
from mxl_torch.metric.fitting.waves import random_waves
from mxl_torch.metric.supervision.interface import Supervision

_ROWS_PER_WAVE = 8  # the most to regress on, since more add little
_INPUTS = 128  # the point's numbers that vary most; over more, the waves are spread too thin
_RIDGE = 0.1  # beside a kernel of 1, so that a training row is not much surer than a later one
_MOST_OUTPUTS = 256  # more classes than this share outputs, and the point tells them apart


def evidence_outputs(supervision: Supervision) -> int:
    """One for each class, as far as they go."""
    classes = len(np.unique(supervision.memberships(_MOST_OUTPUTS, 0)[1]))
    return min(classes, _MOST_OUTPUTS)


def regressed(
    job: Job, supervision: Supervision, base: Projection, outputs: int, settings: Settings
) -> WaveEvidence:
    """The evidence for the supervision's classes at a weight of 1, for the points of ``base``."""
    assert settings.landmarks
    members, classes = supervision.memberships(_ROWS_PER_WAVE * settings.landmarks, settings.seed)
    rows, places = np.unique(members, return_inverse=True)
    points = job.points(base, rows)[:, :_INPUTS].float()
    waves, targets = random_waves(points, settings), _targets(places, classes, outputs)
    weights = _ridge(Waves(waves.frequencies.float(), waves.phases.float()), points, targets)
    # Among few classes a stranger resembles one of them, so faint evidence has to fade. Among many
    # it is spread thin already, and says where between them the stranger lies.
    power = waves.phases.new_tensor(1 if outputs > MANY_CLASSES else 2)
    return WaveEvidence(waves.frequencies, waves.phases, weights.double().contiguous(), power)


def joined(base: Projection, evidence: WaveEvidence, settings: Settings) -> Projection:
    """The hybrid projection, with the evidence at the settings' weight."""
    assert settings.evidence
    weights = evidence.weights * settings.evidence ** (1 / evidence.power)
    weighed = WaveEvidence(evidence.frequencies, evidence.phases, weights, evidence.power)
    return Projection((*base.stages, weighed, *_ending(base.rank, weights.shape[1], settings.rank)))


def weighed(rows: Tensor, outputs: int, settings: Settings) -> Tensor:
    """What that projection makes of rows that have left the evidence at a weight of 1."""
    assert settings.evidence
    points, width = rows.clone(), rows.shape[1] - outputs
    points[:, width:] *= settings.evidence
    ended: Tensor = nn.Sequential(*_ending(width, outputs, settings.rank)).float()(points)
    return ended


def _ending(width: int, outputs: int, rank: int | None) -> tuple[nn.Module, ...]:
    """To fit a rank, the point's numbers give way from the last, which varies least.

    The evidence takes up to half, in which its classes get codes that are nearly at right angles.
    """
    if not rank:
        return (Unit(),)
    codes = torch.from_numpy(np.eye(outputs))
    if outputs > (room := max(1, rank // 2)):
        codes = normalize(torch.from_numpy(np.random.default_rng(0).normal(size=(outputs, room)))).T
    kept = torch.block_diag(torch.from_numpy(np.eye(rank - len(codes), width)), codes)
    return Affine(kept.new_zeros(width + outputs), kept), Unit()


def _targets(places: Array, classes: Array, outputs: int) -> Tensor:
    """For each row, a unit vector of its class or its tags; centred."""
    codes = np.zeros((places.max() + 1, outputs), np.float32)
    codes[places, np.unique(classes, return_inverse=True)[1] % outputs] = 1
    targets = normalize(torch.from_numpy(codes))
    return targets - targets.mean(0)


def _ridge(waves: Waves, points: Tensor, targets: Tensor) -> Tensor:
    """The waves' weights, from the rows' products or the waves' own, whichever are fewer."""
    count = len(waves.phases)

    def solved(products: Tensor, right: Tensor) -> Tensor:
        products.diagonal().add_(_RIDGE * count / 2)  # a wave's mean square is a half
        return torch.cholesky_solve(right, torch.linalg.cholesky(products))

    if len(points) < count:
        heights: Tensor = waves(points)
        return heights.T @ solved(gram(heights.T), targets)
    products, right = points.new_zeros(count, count), points.new_zeros(count, targets.shape[1])
    for piece in pieces(len(points), count, 2**23):
        heights = waves(points[piece])
        products += gram(heights)
        right += heights.T @ targets[piece]
    return solved(products, right)
