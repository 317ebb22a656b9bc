"""Finding the labels that an item's neighbours contradict.

Its nearest neighbours vote: ten, or fewer if the nearest one's class is smaller. A label is doubted
if no voter has it, and at least three, and 70% of them, have that of the nearest.
"""

from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array, class_codes, pieces
from mxl_torch.retrieval.duplicates.graph import Graph

_VOTERS = 10


class Vote(NamedTuple):
    """A row, the label that ``votes`` of its nearest ``voters`` have, and those voters' rows."""

    row: int
    label: str
    votes: int
    voters: Array


def contradicted(graph: Graph, labels: Array, groups: list[Array]) -> list[Vote]:
    """The rows that sit among the items of another class, surest first.

    A group of duplicates has one vote, and none on its own members.
    """
    codes = np.where(labels == "", -1, class_codes(labels))
    units = np.arange(len(labels))
    for group in groups:
        units[group] = group[0]
    first = np.unique(graph.places, return_index=True)[1]
    sizes = np.bincount(codes[np.unique(units)] + 1, minlength=codes.max() + 2)[1:]
    if not graph.distances.size:
        return []
    # How far each point is from the nearest that is no duplicate of it
    others = units[first][graph.neighbours] != units[first][:, None]
    spacing, found = graph.distances[np.arange(len(first)), others.argmax(1)], []
    for piece in pieces(len(labels), graph.neighbours.shape[1] ** 2):
        rows = np.arange(piece.start, piece.stop)
        places = graph.places[rows]
        near = first[graph.neighbours[places]]
        repeated = np.tril(units[near][:, :, None] == units[near][:, None], -1).any(2)
        able = np.isfinite(graph.distances[places]) & (codes[near] >= 0) & ~repeated
        able &= units[near] != units[rows, None]
        # The class of the nearest voter is the rival, and it has only so many members.
        rival = codes[near[np.arange(len(rows)), able.argmax(1)]]
        voting = able & (able.cumsum(1) <= sizes[rival].clip(3, _VOTERS)[:, None])
        votes = (voting & (codes[near] == rival[:, None])).sum(1)
        backed = (voting & (codes[near] == codes[rows, None])).any(1)
        # An item that is far from everything may be the only one of its kind.
        theirs = np.where(voting, spacing[graph.neighbours[places]], 0).sum(1)
        among = spacing[places] <= 2 * theirs / voting.sum(1).clip(1)
        doubted = (codes[rows] >= 0) & ~backed & among & (votes >= 3)
        for place in np.flatnonzero(doubted & (votes >= 0.7 * voting.sum(1))):
            voters = near[place, voting[place]]
            found.append(Vote(int(rows[place]), str(labels[voters[0]]), int(votes[place]), voters))
    return sorted(found, key=lambda vote: (-vote.votes / len(vote.voters), -vote.votes, vote.row))
