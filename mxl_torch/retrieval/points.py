"""Many signatures' points, a piece at a time, with the work shared among processes."""

from collections.abc import Iterator

import torch

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.projection import checked_rows


def points_by_piece(
    signatures: Rows, projection: Projection, team: Team
) -> Iterator[tuple[slice, Array]]:
    """Each run of rows with its points, for the leader to go through. The others just send."""
    checked_rows(signatures[:1], projection.dim, "metric")
    runs = list(pieces(len(signatures), max(projection.dim, projection.rank)))
    found = team.collected(
        [(run.stop - run.start, projection.rank) for run in runs],
        lambda n: torch.from_numpy(projection.apply(signatures[runs[n]], torch.float32)),
    )

    def blocks() -> Iterator[tuple[slice, Array]]:
        task = Task("transforming", len(signatures), "rows")
        for run, points in zip(runs, found, strict=True):
            if not points.isfinite().all():
                raise ValueError("the vectors are too large for single precision")
            yield run, points.numpy()
            task.advance(len(points))

    return blocks()
