"""Finding the labels that an item's neighbours contradict.

Each item is judged by a kernel ridge regression from its nearest neighbours to their classes, which
never sees the item's own label. Unlike a count of votes, that gives a crowd of like neighbours no
more say than a few nearer ones, so it serves small classes too.
"""

from typing import NamedTuple

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, class_codes, pieces
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.duplicates.graph import Graph

# The regression's neighbours; how many are shown as voters; and how many of those must agree
_NEIGHBOURS, _VOTERS, _LEAST_VOTES = 64, 10, 2
# The kernel is exp(-_SHARPNESS) at the distance of the farthest neighbour.
_SHARPNESS, _RIDGE = 0.5, 0.25
# A label is doubted if another class's value exceeds so many times its own by the margin.
_BENEFIT, _MARGIN = 3, 0.25


class Vote(NamedTuple):
    """A row, the label that ``votes`` of its nearest ``voters`` have, and those voters' rows."""

    row: int
    label: str
    votes: int
    voters: Array


def contradicted(graph: Graph, labels: Array, groups: list[Array]) -> list[Vote]:
    """The rows that sit among the items of another class, surest first."""
    if not graph.distances.size:
        return []
    jury = _Jury(graph, labels, groups)
    every = np.arange(len(labels))
    rows = np.concatenate([jury.suspects(every[piece]) for piece in pieces(len(every), 256)])
    task, found = Task("checking labels", len(rows), "rows"), []
    for piece in pieces(len(rows), _NEIGHBOURS * max(_NEIGHBOURS, graph.points.shape[1])):
        found += jury.verdicts(rows[piece])
        task.advance(piece.stop - piece.start)
    return [vote for _, vote in sorted(found, key=lambda pair: (-pair[0], pair[1].row))]


class _Jury:
    """A group of duplicates is one unit. It has one vote, and none on its own members."""

    def __init__(self, graph: Graph, labels: Array, groups: list[Array]) -> None:
        self._graph, self._labels = graph, labels
        self._codes = np.where(labels == "", -1, class_codes(labels))
        self._units = units = np.arange(len(labels))
        for group in groups:
            units[group] = group[0]
        self._first = first = np.unique(graph.places, return_index=True)[1]
        # How far each point is from the nearest that is no duplicate of it
        others = units[first][graph.neighbours] != units[first][:, None]
        self._spacing = graph.distances[np.arange(len(first)), others.argmax(1)]

    def _able(self, rows: Array, distances: Array, near: Array) -> Array:
        """Which of the rows' neighbours have a say."""
        units = self._units[near]
        repeated = np.tril(units[:, :, None] == units[:, None], -1).any(2)
        labelled = np.isfinite(distances) & (self._codes[near] >= 0)
        return labelled & ~repeated & (units != self._units[rows, None])

    def suspects(self, rows: Array) -> Array:
        """The labelled rows, less those that most of their nearest neighbours agree with."""
        places = self._graph.places[rows]
        near = self._first[self._graph.neighbours[places]]
        able = self._able(rows, self._graph.distances[places], near)
        backing = (able & (self._codes[near] == self._codes[rows, None])).sum(1)
        return rows[(self._codes[rows] >= 0) & (2 * backing <= able.sum(1))]

    def verdicts(self, rows: Array) -> list[tuple[float, Vote]]:
        """The doubted ones among these rows, each with its margin."""
        graph, every = self._graph, np.arange(len(rows))
        places = graph.places[rows]
        distances, neighbours = graph.search(places, min(_NEIGHBOURS, len(graph.points) - 1))
        near = self._first[neighbours]
        able, codes = self._able(rows, distances, near), self._codes[near]
        weights = _weights(graph.points[neighbours] - graph.points[places, None], able)
        values = ((codes[:, :, None] == codes[:, None]) * weights[:, None]).sum(2)
        own = codes == self._codes[rows, None]
        values[own | ~able] = 0
        best = values.argmax(1)
        margins = values[every, best] - _BENEFIT * (weights * own).sum(1).clip(0)

        rival = codes[every, best]
        voting = able & (able.cumsum(1) <= _VOTERS)
        votes = (voting & (codes == rival[:, None])).sum(1)
        # An item that is far from everything may be the only one of its kind.
        theirs = np.where(voting, self._spacing[neighbours], 0).sum(1) / voting.sum(1).clip(1)
        doubted = (
            (margins > _MARGIN) & (votes >= _LEAST_VOTES) & (self._spacing[places] <= 2 * theirs)
        )
        suggested = self._labels[near[every, best]]
        return [
            (margins[n], Vote(int(rows[n]), str(suggested[n]), int(votes[n]), near[n, voting[n]]))
            for n in np.flatnonzero(doubted)
        ]


def _weights(offsets: Array, able: Array) -> Array:
    """``(rows, k)``: each neighbour's share in the regression's value, given its offset."""
    mask = torch.from_numpy(able)
    gaps = torch.from_numpy(offsets) * mask[..., None]
    products = (gaps @ gaps.mT).double()
    squares = products.diagonal(dim1=1, dim2=2)
    sharpness = _SHARPNESS / squares.amax(1, keepdim=True).clamp_min(1e-300)
    between = squares[:, :, None] + squares[:, None] - 2 * products
    kernel = (-sharpness[..., None] * between).exp() * (mask[:, :, None] & mask[:, None])
    kernel.diagonal(dim1=1, dim2=2).fill_(1 + _RIDGE)
    likeness = (-sharpness * squares).exp() * mask
    return torch.cholesky_solve(likeness[..., None], torch.linalg.cholesky(kernel))[..., 0].numpy()
