"""Making the supervision one whose held-out scores can be believed.

Rows of zeros and copies would make a harmful metric look like a gain, so they are left out. Of a
set of equal rows one stays, with the set's commonest label. Of near copies one stays for each label
or set of matches that many of them have.
"""

from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.bits import check_not_bits
from mxl_torch._maps.geometry import Points, centred
from mxl_torch._runtime.processes import Team
from mxl_torch.metric.fitting.frame import sampled
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.precision import below_precision, is_single
from mxl_torch.metric.supervision.interface import Supervision, class_count, scope
from mxl_torch.retrieval.duplicates.chains import chains
from mxl_torch.retrieval.duplicates.equal_rows import exact_copies, row_hashes
from mxl_torch.retrieval.duplicates.near_copies import near_copies
from mxl_torch.retrieval.scoring.cautions import warn_of_zeros, zero_rows

_FEW_FEATURES = 256  # with more, no two rows are equal by chance
# A near copy is within this share of the usual distance between matches, or every tight class
# would be a set of copies.
_REACH = 0.35


def cleaned(
    given: Given, hashes: Array, asked: Settings, team: Team
) -> tuple[Supervision, dict[str, Any]]:
    """The supervision to learn from, with any two kinds of rows, and counts of what was left out.

    ``hashes`` has a fingerprint of each signature.
    """
    signatures, (supervision, zeros) = given.signatures, _without_zeros(given)
    found: dict[str, Any] = {"zero_rows": zeros, "copies": None, "near_copies": None}
    if asked.holdout != "none":
        originals, counts = team.lead(lambda: _originals(signatures, hashes, supervision, asked))
        found |= counts
        # If copies are all there is, they stay: plain distance finds them, and nothing gains.
        if any(counts.values()) and (distinct := supervision.distinct(originals)).usable:
            supervision = distinct
        elif any(counts.values()):
            found["only_copies"] = True
    found["dead_features"] = _dead_features(signatures[sampled(supervision.rows, 1000, asked.seed)])
    points = centred(signatures, supervision.rows, balanced=False)
    return team.lead(lambda: supervision.with_kinds(points, asked.seed)), found


def _dead_features(sample: Array) -> int:
    """How many features vary, but by so little that a frame does not scale them up."""
    with np.errstate(over="ignore", invalid="ignore"):
        spreads = (sample.astype(np.float64) - sample[0]).std(0)
    return int((below_precision(spreads, is_single(sample)) & (spreads > 0)).sum())


def _without_zeros(given: Given) -> tuple[Supervision, int]:
    signatures, supervision, first = given.signatures, given.supervision, len(given.rows)
    zeros = np.intersect1d(zero_rows(signatures), scope(supervision), assume_unique=True)
    check_not_bits(signatures)
    warn_of_zeros(zeros[zeros < first], "signatures", "Such rows are left out.")
    warn_of_zeros(zeros[zeros >= first] - first, "gallery", "Such rows are left out.")
    if len(zeros):
        originals = np.arange(len(signatures))
        originals[zeros] = -1
        if not (supervision := supervision.distinct(originals)).usable:
            raise ValueError("signatures: without the rows that are all zeros, no match is left")
    return supervision, len(zeros)


def _originals(
    signatures: Rows, hashes: Array, supervision: Supervision, asked: Settings
) -> tuple[Array, dict[str, int | None]]:
    """The row that stands for each row, and the numbers of exact and of near copies."""
    count, rows = len(signatures), scope(supervision)
    exact = exact_copies(signatures, hashes, rows)
    if len(exact) and _must_coincide(signatures, rows):
        return np.arange(count), {"copies": 0, "near_copies": 0}
    sets = chains(exact, count)
    originals, near = _commonest(sets, supervision.treatments(sets)), None
    if asked.near_copies:
        supervision = supervision.distinct(originals) if len(exact) else supervision
        near = 0
    if asked.near_copies and supervision.usable:
        points = centred(signatures, supervision.rows, balanced=True)
        reach = _REACH * _between_matches(points, supervision, asked.seed)
        sets = chains(near_copies(points, supervision.rows, reach, asked.seed), count)
        leaders = _first_alike(sets, supervision.treatments(sets))
        # Rows that make nearly all of the classes' matches are tight classes, not copies.
        left = class_count(supervision.distinct(leaders))
        if supervision.kind != "labels" or 10 * left > class_count(supervision):
            originals, near = leaders[originals], int((leaders != np.arange(count)).sum())
    return originals, {"copies": len(exact), "near_copies": near}


def _must_coincide(signatures: Rows, rows: Array) -> bool:
    """Whether the features have so few values that most equal rows are equal by chance."""
    if signatures.shape[1] > _FEW_FEATURES:
        return False
    sample = signatures[rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:20_000])]]
    mixed = np.random.default_rng(0).permuted(sample, axis=0)  # each feature on its own
    real, chance = (len(table) - len(np.unique(row_hashes(table))) for table in (sample, mixed))
    return chance > 0.7 * real


def _between_matches(points: Points, supervision: Supervision, seed: int) -> float:
    """The root mean square of the distance between rows that match."""
    rows, sets = supervision.similar_rows(2048, seed)
    order = np.lexsort((np.random.default_rng(seed).random(len(rows)), sets))
    placed = points(rows[order])
    gaps = (placed[1:] - placed[:-1])[np.diff(sets[order]) == 0]
    return float(gaps.square().sum() / max(1, len(gaps))) ** 0.5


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
