"""From a part of the supervision to candidate metrics, as linear maps of a frame's points."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from mxl_torch.inputs import Array
from mxl_torch.metric.preconditioning import Basis, Frame, Scatter, sample_limit
from mxl_torch.metric.settings import Settings
from mxl_torch.metric.supervision import Supervision
from mxl_torch.metric.training import Run
from mxl_torch.metric.workshop import Workshop
from mxl_torch.psd import factor
from mxl_torch.psd.spectral import eigh


@dataclass
class Part:
    """A fold's training part, or the whole, with its statistics.

    Parts may share ``frames``. Otherwise a part makes its own from its ``rows``.
    """

    name: str
    workshop: Workshop
    supervision: Supervision
    frames: dict[bool, Frame] = field(default_factory=dict)
    rows: Array | None = None
    _scatters: dict[bool, Scatter] = field(default_factory=dict)
    _bases: dict[tuple[bool | None, float], Basis] = field(default_factory=dict)

    def frame(self, settings: Settings) -> Frame:
        scaled = bool(settings.standardize)
        if scaled not in self.frames:
            self.frames[scaled] = self.workshop.team.lead(lambda: self._new_frame(settings))
        return self.frames[scaled]

    def _new_frame(self, settings: Settings) -> Frame:
        signatures, scaled, seed = self.workshop.signatures, settings.standardize, settings.seed
        frame = Frame.of(signatures, bool(scaled), settings.precondition, seed, self.rows)
        if frame.axes is None or frame.width >= len(signatures if self.rows is None else self.rows):
            return frame  # it spans every row
        # Only each group's sum is held, so twice the usual number of rows will fit.
        similar = self.supervision.similar_rows(2 * sample_limit(len(frame.mean)), seed)
        return frame.separating(signatures, *similar, seed)

    def scatter(self, settings: Settings) -> Scatter:
        scaled, frame = bool(settings.standardize), self.frame(settings)
        if scaled not in self._scatters:
            rows, groups = self.supervision.similar_rows(sample_limit(frame.width), settings.seed)
            self._scatters[scaled] = Scatter(frame.points(self.workshop.signatures, rows), groups)
        return self._scatters[scaled]

    def basis(self, settings: Settings) -> Basis:
        assert settings.shrinkage is not None
        assert settings.subspace is not None
        key = settings.standardize, settings.shrinkage
        if key not in self._bases:
            self._bases[key] = self.scatter(settings).basis(settings.shrinkage, settings.subspace)
        return self._bases[key]

    def run(self, settings: Settings) -> Run:
        """An untrained run on this part."""
        frame = self.frame(settings)
        if settings.precondition:
            return self.workshop.run(self.name, frame, self.basis(settings).directions, settings)
        return self.workshop.run(
            self.name, frame, torch.eye(frame.width, dtype=torch.float32), settings
        )


def parity(total: Tensor, mapping: Tensor) -> float:
    """The multiple of squared Euclidean distance that has the same mean as the mapping's."""
    return float((total @ mapping * mapping).sum() / total.trace().clamp_min(1e-30)) or 1.0


def principal(total: Tensor, rank: int) -> Tensor:
    """The ``rank`` leading principal axes of a covariance, as columns."""
    return eigh(total)[1].flip(1)[:, :rank]


def blended(total: Tensor, mapping: Tensor, blend: float, rank: int | None) -> Tensor:
    """The map of ``(1 - blend) * learned + blend * Euclidean``, by decreasing output variance.

    ``total`` is the points' covariance. Given a rank, only that many outputs are kept.
    """
    total, mapping = total.double(), mapping.double()
    if blend:
        matrix = (1 - blend) * mapping @ mapping.T
        matrix.diagonal().add_(blend * parity(total, mapping))
        root, failed = torch.linalg.cholesky_ex(matrix)
        mapping = factor(matrix).T if failed else root
    return (
        mapping @ principal((mapping.T @ total @ mapping).float(), rank or len(total)).double()
    ).float()
