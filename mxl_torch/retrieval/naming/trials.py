"""Queries whose answer is known, set against some classes, for the odds to be learned from.

A trial's query is either of one of the classes, or is a *stranger*, whose class is not among them.
"""

from typing import NamedTuple

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, class_codes
from mxl_torch._inputs.sampling import shuffled
from mxl_torch._maps.geometry import usual_place
from mxl_torch.retrieval.duplicates.bursts import bursts
from mxl_torch.retrieval.duplicates.chains import chains, ties
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes

STRANGERS = 0.2  # the share of the queries that are taken to be strangers
CANDIDATES = 8  # the nearest classes, among which the chances are shared
# How much the trials count in which the classes have lost some of their items, down to one
_THINNED = 0.1
# Items are held out so many times, each time one burst in so many, for up to so many queries.
_ROUNDS, _PARTS, _QUERIES = 4, 6, 500


class Trials(NamedTuple):
    """Three arrays are ``(n, CANDIDATES)``, from the nearest class, and the rest ``(n,)``.

    Attributes:
        distances: To each class's nearest item; infinite where there are no more classes.
        sizes: Each class's number of items.
        hits: Whether it is the query's own.
        among: How many classes there were to choose from.
        weights: How much each trial counts.
        strangers: The class of a query that is a stranger, and otherwise -1.
    """

    distances: Array
    sizes: Array
    hits: Array
    among: Array
    weights: Array
    strangers: Array


def gaps(left: torch.Tensor, right: torch.Tensor) -> Array:
    """The distance of each of some points to each of others, at any scale."""
    centre, size = usual_place(left)
    left, right = (((side - centre) / (size or 1)).float() for side in (left, right))
    with torch.autocast("cpu", enabled=False):
        return (size or 1) * torch.cdist(left, right).numpy().astype(np.float64)


def trials_of(distances: Array, asking: Array, items: Array, is_new: Array) -> list[Trials]:
    """For ``(q, k)`` distances, and the classes of the queries and of the items.

    A query whose class ``is_new`` to the metric also plays a stranger, without that class's items.
    """
    if not distances.size:
        return []
    rng, order = np.random.default_rng(0), shuffled(class_codes(items), 0)
    order = order[items[order].argsort(kind="stable")]
    names, starts, whole = np.unique(items[order], return_index=True, return_counts=True)
    is_own, found = np.equal.outer(asking, names), []
    thinned = np.exp(rng.random(len(whole)) * np.log1p(whole)).astype(int).clip(1, whole)
    for sizes, weight in ((whole, 1.0), (thinned, _THINNED)):
        kept = order[np.arange(len(order)) - starts.repeat(whole) < sizes.repeat(whole)]
        nearest = np.minimum.reduceat(distances[:, kept], sizes.cumsum() - sizes, 1)
        # A class that no query is of would teach that such classes are never right.
        own = is_own & np.isfinite(nearest)
        if (able := own.any(0)).sum() < 2:
            continue
        nearest, own, sizes, known = nearest[:, able], own[:, able], sizes[able], own.any(1)
        without = np.where(own, np.inf, nearest)[is_new], np.zeros_like(own[is_new])
        total = weight * len(asking)
        found += [
            _trials(nearest[known], own[known], sizes, asking[known], total * (1 - STRANGERS)),
            _trials(*without, sizes, asking[is_new], total * STRANGERS),
        ]
    return found


def _trials(nearest: Array, own: Array, sizes: Array, classes: Array, total: float) -> Trials:
    """Each class of queries counts alike, since its queries fare alike."""
    top, room = nearest.argsort(1)[:, :CANDIDATES], ((0, 0), (0, max(0, CANDIDATES - len(sizes))))
    _, codes, counts = np.unique(classes, return_inverse=True, return_counts=True)
    return Trials(
        np.pad(np.take_along_axis(nearest, top, 1), room, constant_values=np.inf),
        np.pad(sizes[top], room, constant_values=1),
        np.pad(np.take_along_axis(own, top, 1), room),
        np.full(len(top), len(sizes)),
        total / (len(counts) * counts[codes]),
        np.where(own.any(1), -1, classes),
    )


def among_items(points: Array, classes: Array, groups: Array | None) -> list[Trials]:
    """Some items of each class search the rest. No query finds its own burst, group or copy."""
    rows = np.arange(len(points))
    shared = bursts(points, rows, classes, 0) if groups is None else groups * len(rows) + classes
    joins = [ties(codes) for codes in (row_hashes(points), shared) if codes is not None]
    units = chains(np.concatenate(joins), len(rows))
    firsts = np.unique(units)
    firsts = firsts[shuffled(classes[firsts], 0)]
    starts = np.diff(classes[firsts], prepend=-1) != 0
    turns = np.arange(len(firsts)) - np.flatnonzero(starts)[starts.cumsum() - 1]
    can_spare = np.bincount(classes[firsts])[classes[firsts]] > 1
    rng, placed, found = np.random.default_rng(0), torch.from_numpy(points), []
    for number in range(_ROUNDS):
        out = np.isin(units, firsts[can_spare & (turns % _PARTS == number)])
        if (asking := rng.permutation(rows[out])[:_QUERIES]).size:
            distances = gaps(placed[asking], placed[rows[~out]])
            found += trials_of(distances, classes[asking], classes[~out], out[asking])
    return found
