"""Making the supervision one whose held-out scores can be believed."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.bits import warn_of_bits
from mxl_torch.metric.fitting.copies import exact_copies, near_copies
from mxl_torch.metric.fitting.part import Part, Sides
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.supervision.interface import Points, Supervision
from mxl_torch.retrieval.duplicates.chains import chains
from mxl_torch.retrieval.scoring.cautions import warn_of_zeros, zero_rows

_SKETCH_WIDTH = 256


def cleaned(whole: Part, request: Request) -> tuple[Part, dict[str, Any]]:
    """`without_copies`, and as a search if its matches turn out to join two kinds of rows."""
    whole, found = without_copies(whole, request)
    points = _centred(whole.signatures, whole.supervision.rows, balanced=False)
    search = whole.team.lead(lambda: whole.supervision.as_search(points, request.seed))
    return replace(whole, supervision=search or whole.supervision), found


def without_copies(whole: Part, request: Request) -> tuple[Part, dict[str, Any]]:
    """The part without rows of zeros and without copies, and how many of each it had."""
    supervision, originals = whole.supervision, np.arange(len(whole.signatures))
    zeros = np.intersect1d(zero_rows(whole.signatures), supervision.scope)
    _warn(whole.signatures, zeros)
    found: dict[str, Any] = {"zero_rows": len(zeros), "copies": None, "near_copies": None}
    if len(zeros):
        originals[zeros] = -1
        if not (supervision := supervision.distinct(originals)).usable:
            raise ValueError("signatures: without the rows that are all zeros, no match is left")
    if request.holdout != "none":
        originals, counts = whole.team.lead(lambda: _originals(whole, supervision, request))
        found |= counts
        # If copies are all there is, they stay: plain distance finds them, and nothing gains.
        if any(counts.values()) and (distinct := supervision.distinct(originals)).usable:
            supervision = distinct
        elif any(counts.values()):
            found["only_copies"] = True
    name = whole.name if supervision is whole.supervision else "distinct"
    return replace(whole, name=name, supervision=supervision), found


def _warn(signatures: Rows, zeros: Array) -> None:
    warn_of_bits(signatures)
    first = len(signatures.parts[0] if isinstance(signatures, Sides) else signatures)
    warn_of_zeros(zeros[zeros < first], "signatures", "Such rows are left out.")
    warn_of_zeros(zeros[zeros >= first] - first, "gallery", "Such rows are left out.")


def _originals(
    whole: Part, supervision: Supervision, request: Request
) -> tuple[Array, dict[str, int | None]]:
    """The row that stands for each row, and the numbers of exact and of near copies."""
    count = len(whole.signatures)
    exact = exact_copies(whole.signatures, whole.hashes, supervision.scope)
    if exact is None:
        return np.arange(count), {"copies": 0, "near_copies": 0}
    sets = chains(exact, count)
    originals, near = _commonest(sets, supervision.marks(sets)), None
    if request.near_copies:
        supervision = supervision.distinct(originals) if len(exact) else supervision
        near = 0
    if request.near_copies and supervision.usable:
        points = _centred(whole.signatures, supervision.rows, balanced=True)
        sets = chains(near_copies(points, supervision.rows, supervision, request.seed), count)
        leaders = _first_alike(sets, supervision.marks(sets))
        # Rows that make nearly all of the classes' matches are tight classes, not copies.
        if not supervision.complete or 10 * supervision.distinct(leaders).sets > supervision.sets:
            originals, near = leaders[originals], int((leaders != np.arange(count)).sum())
    return originals, {"copies": len(exact), "near_copies": near}


def _cells(sets: Array, marks: Array) -> tuple[Array, Array, Array]:
    """The rows that share a set. For each, the first there with its mark, and how many have it."""
    rows = np.flatnonzero(np.bincount(sets)[sets] > 1)
    _, first, cells, counts = np.unique(
        np.c_[sets, marks][rows], axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    return rows, rows[first[cells]], counts[cells]


def _commonest(sets: Array, marks: Array) -> Array:
    """For each row, the first in its set that has the commonest mark there."""
    (rows, first, counts), best = _cells(sets, marks), np.arange(len(sets))
    order = np.lexsort((first, marks[rows] < 0, -counts, sets[rows]))
    order = order[np.diff(sets[rows[order]], prepend=-1) != 0]
    best[sets[rows[order]]] = first[order]
    return best[sets]


def _first_alike(sets: Array, marks: Array) -> Array:
    """For each row, the first in its set that has its mark, if many there have it.

    Near rows that the supervision treats differently are variants, or only share a camera.
    """
    (rows, first, counts), leaders = _cells(sets, marks), np.arange(len(sets))
    many = 4 * counts >= np.bincount(sets)[sets[rows]]
    leaders[rows[many]] = first[many]
    return leaders


def _centred(signatures: Rows, rows: Array, balanced: bool) -> Points:
    """Points of about unit spread, whose distances are the signatures' own.

    If ``balanced``, no feature is much louder than most, and wide rows are folded into sums of
    randomly signed features, which keeps their distances to within a few per cent.
    """
    rng, width = np.random.default_rng(0), signatures.shape[1]
    sample = signatures[rows[:: 1 + len(rows) * width // 2**21]].astype(np.float64)
    mean = sample[0] + (sample - sample[0]).mean(0)
    unit = np.abs(sample - mean).max() or 1
    scale = np.full(width, 1 / unit)
    if balanced and (spread := ((sample - mean) / unit).std(0)).any():
        scale *= rng.choice([-1, 1], width) / spread.clip(3 * np.median(spread[spread > 0]))
    folded = min(width, _SKETCH_WIDTH) if balanced else width

    def points(rows: Array) -> Tensor:
        result = torch.empty(len(rows), folded, dtype=torch.float32, device="cpu")
        for piece in pieces(len(rows), width, 2**19):
            block = torch.from_numpy((signatures[rows[piece]] - mean) * scale).clamp(-1e15, 1e15)
            result[piece] = pad(block, (0, -width % folded)).unflatten(1, (-1, folded)).sum(1)
        return result

    return points
