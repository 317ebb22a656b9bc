"""The rows that a run learns from. Within a fit, only a `Part` holds the signatures."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.stack import Stack
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.threads import Once
from mxl_torch.metric.compact import Extent
from mxl_torch.metric.fitting.settings import Lift, Settings, View
from mxl_torch.metric.fitting.space import lift
from mxl_torch.metric.fitting.space.frame import Frame, is_wide, sample_limit
from mxl_torch.metric.fitting.space.scatter import Basis, Scatter
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.interface import Batch, Supervision
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes

_FEW_ROWS = 2**14


class Sides(Stack):
    """The queries' signatures, and then the gallery's."""


@dataclass(eq=False)
class Part:
    """All the supervision, or a fold's training side of it, with its statistics under each view."""

    name: str
    signatures: Rows
    supervision: Supervision
    seed: int
    team: Team
    whole: "Part | None" = None
    discriminants: bool = True  # whether a reduced frame has them
    _once: Once = field(default_factory=Once, init=False)

    def fold(self, name: str, supervision: Supervision) -> "Part":
        """The part that has only some of this one's supervision."""
        return Part(
            name, self.signatures, supervision, self.seed, self.team, self, self.discriminants
        )

    def points(self, frame: Frame, rows: Array) -> Tensor:
        """Any rows of the signatures, in a frame."""
        return frame.points(self.signatures, rows)

    def placed(self, frame: Frame, directions: Tensor) -> Points:
        """The points of any rows along some directions of a frame.

        Training meets few rows many times, so those are all placed once.
        """
        if len(self.signatures) > _FEW_ROWS or len(self.signatures) * directions.shape[1] > 2**23:
            return lambda rows: self.points(frame, rows) @ directions

        def place() -> Tensor:
            every = np.arange(len(self.signatures))
            blocks = (self.points(frame, every[run]) for run in pieces(len(every), frame.width))
            return torch.cat([block @ directions for block in blocks])

        points = self._once(directions, place)
        return lambda rows: points.index_select(0, torch.as_tensor(rows, device="cpu"))

    @cached_property
    def hashes(self) -> Array:
        """A fingerprint of each row. It takes a pass over all the signatures."""
        return row_hashes(self.signatures)

    @property
    def is_wide(self) -> bool:
        """Whether the signatures are reduced to principal components first."""
        return is_wide(len((self.whole or self).supervision.scope), self.signatures.shape[1])

    def batches(self, settings: Settings, points: Points) -> Callable[[int], Batch]:
        """The minibatch for each number, for a run that starts from these points."""
        key = settings.form, settings.view, settings.whitening, settings.batch_size, settings.seed
        return self._once(key, lambda: self.supervision.batches(*key[-2:], points))

    def sample(self, count: int) -> Array:
        """The signatures of up to ``count`` random rows that this part may learn from."""
        rows = np.random.default_rng(self.seed).permutation(self.supervision.rows)[:count]
        return self.signatures[np.sort(rows)]

    def extent(self, projection: Projection) -> Extent:
        """That of its rows' points."""
        count = int(np.clip(2**22 // self.signatures.shape[1], 100, 2000))
        return Extent.of(projection.apply(self.sample(count), torch.float32))

    def frame(self, view: View) -> Frame:
        if lifting := view.lift:
            return self._once(view, lambda: self.team.agree(self._lifted_frame(view, lifting)))
        # Means and scales can be shared. Principal components that had seen the held-out rows
        # would hide what new rows lose.
        if self.whole and not self.is_wide:
            return self.whole.frame(view)
        return self._once(view, lambda: self.team.lead(lambda: self._new_frame(view)))

    def _new_frame(self, view: View) -> Frame:
        rows = self.supervision.rows if self.whole else self.supervision.scope
        frame = Frame.of(self.signatures, view, self.seed, rows, self.is_wide)
        if frame.axes is None or frame.width >= len(rows):
            return frame  # it spans every row
        # Only each group's sum is held, so twice the usual number of rows will fit.
        similar = self.supervision.similar_rows(2 * sample_limit(len(frame.mean)), self.seed)
        return frame.separating(self.signatures, *similar, self.seed, self.discriminants)

    def _lifted_frame(self, view: View, settings: Lift) -> Frame:
        inner = replace(view, lift=None)
        mapping = lift.kernel_input(self.scatter(inner), settings.kernel_input)
        landmarks = self.sample(settings.landmarks)
        return lift.lifted(self.frame(inner), mapping, landmarks, settings, view.normalize)

    def scatter(self, view: View) -> Scatter:
        return self._once((Scatter, view), lambda: self._new_scatter(view))

    def _new_scatter(self, view: View) -> Scatter:
        frame = self.frame(view)
        rows, groups = self.supervision.similar_rows(sample_limit(frame.width), self.seed)
        points = self.points(frame, rows)
        return lift.LiftedScatter(points, groups, frame) if view.lift else Scatter(points, groups)

    def basis(self, settings: Settings) -> Basis:
        """The directions that a run learns in. Without whitening, they are the frame's own."""
        view, whitening = settings.view, settings.whitening
        if whitening is None:
            axes = torch.eye(self.frame(view).width, dtype=torch.float32, device="cpu")
            return Basis(axes, axes.diagonal())
        return self.scatter(view).basis(whitening)
