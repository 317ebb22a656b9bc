"""Groups of near duplicates for users: the rows that steps within one distance connect.

Unless it is given, that distance is the least of a share of the usual distance to a far neighbour,
the same share of that between class mates, and one that few items come within by chance.
"""

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.duplicates.chains import chains
from mxl_torch.retrieval.duplicates.graph import Graph
from mxl_torch.retrieval.search import exact

_MOST_NEIGHBOURS = 1024
# A duplicate is at most this share of the usual distance to a far neighbour, or to a class mate.
_SHARE = 0.3
# The share of the items that may have a duplicate by chance
_CHANCE = 0.001
FEW = 8  # different items, from which no distance can be told


def groups(graph: Graph, limit: float | None, labels: Array | None) -> tuple[list[Array], float]:
    """The rows of each group, largest first, and the longest step that was allowed in one."""
    reach = copy_distance(graph, labels) if limit is None else limit
    near = graph.distances <= reach
    roots = _joined(graph, near, reach)
    if limit is None and near.any():
        # A group that merges into its surroundings is just a crowded place. There, only what
        # is near by the local standard counts.
        outside = (roots[graph.neighbours] != roots[:, None]) & (graph.distances < 1.5 * reach)
        crowded = np.isin(roots, roots[outside.any(1)])
        far = graph.distances[:, -1:]
        local = graph.distances <= 1.5 * reach / _usual(graph) * np.minimum(
            far, far[graph.neighbours, 0]
        )
        roots = np.where(crowded, chains(_pairs(graph, near & local), len(roots)), roots)
    return _sets(roots[graph.places]), reach


def merged(sets: list[Array], count: int) -> list[Array]:
    """The groups that some sets of rows make, where those that share a row are one."""
    pairs = [np.c_[rows[1:], rows[:-1]] for rows in sets]
    return _sets(chains(np.concatenate(pairs), count)) if pairs else []


def _sets(roots: Array) -> list[Array]:
    rows = np.flatnonzero(np.bincount(roots)[roots] > 1)
    rows = rows[roots[rows].argsort(kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(roots[rows])) + 1) if len(rows) else []
    return sorted(groups, key=lambda group: (-len(group), group[0]))


def _pairs(graph: Graph, chosen: Array) -> Array:
    return np.c_[np.nonzero(chosen)[0], graph.neighbours[chosen]]


def _joined(graph: Graph, near: Array, reach: float) -> Array:
    """Each point's chain of short steps. Where all its steps are short, it looks further."""
    roots, k = chains(_pairs(graph, near), len(near)), near.shape[1]
    full = np.flatnonzero(near[:, -1:].any(1))
    while len(full) and k < min(_MOST_NEIGHBOURS, len(near) - 1):
        k, still = min(8 * k, len(near) - 1), np.zeros(len(full), bool)
        pairs = [np.zeros((0, 2), np.int64)]
        for piece in pieces(len(full), k, 2**20):
            distances, found = graph.search(full[piece], k)
            asking, columns = np.nonzero(distances <= reach)
            ends = np.c_[roots[full[piece]][asking], roots[found[asking, columns]]]
            pairs.append(np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0))
            still[piece] = distances[:, -1] <= reach
        roots, full = chains(np.concatenate(pairs), len(near))[roots], full[still]
    return roots


def _usual(graph: Graph) -> float:
    """The usual distance to the farthest of a point's neighbours."""
    far = graph.distances[:, -1:]
    return float(np.median(far[np.isfinite(far)])) if np.isfinite(far).any() else 1.0


def copy_distance(graph: Graph, labels: Array | None) -> float:
    """A distance that hardly any two items come within unless one is a copy of the other."""
    k = graph.distances.shape[1]
    found = graph.distances[np.isfinite(graph.distances).all(1)]
    if k < 2 or not len(found):
        return 0.0
    # Where distances grow as the m-th root of the rank, a share k s^m of the points have a
    # neighbour within s times the distance to their k-th.
    growth = np.median(np.log(found[:, -1] / found[:, k // 2 - 1]))
    dimension = np.log(k / (k // 2)) / max(growth, 1e-3)
    if len(found) < FEW:
        dimension = min(graph.points.shape[1], 3)  # too few to measure it, so a cautious guess
    reach = min(_SHARE, (_CHANCE / k) ** (1 / dimension)) * _usual(graph)
    if labels is not None:
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(labels != ""))
        rows = shuffled[labels[shuffled].argsort(kind="stable")]
        left, right = (
            graph.places[ends[labels[rows[1:]] == labels[rows[:-1]]]]
            for ends in (rows[1:], rows[:-1])
        )
        squares = exact.squared_gaps(graph.points, left, graph.points, right)
        if squares.any():
            reach = min(reach, _SHARE * float(np.mean(squares[squares > 0])) ** 0.5)
    return float(reach)
