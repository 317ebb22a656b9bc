"""Holding rows out, so that they make the search that people deploy.

People index their training rows, add items of new classes, and search with fresh rows. So a *fold*
holds out some classes whole, and some *bursts* of each of the others. A burst is a group that the
caller named, a set of rows that `bursts` found, or else one row. The held-out rows then search the
training rows together with the new classes' items.
"""

from dataclasses import dataclass

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.sampling import shuffled
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.retrieval.duplicates.bursts import bursts

_PARTS = 4  # a fold holds out one in so many bursts, and as a rule one in so many classes
_LEAST_CLASSES = 2 * _PARTS  # fewer are taken for a closed set, as too few to speak for new ones
_WANTED_CLASSES = 40  # so many should have a turn at being new, to calibrate `identify`
_FIXTURES = 3 * _PARTS  # fewer groups than this are like cameras, which later rows will share
_LITTLE_DATA = 2000  # with fewer queries, all the parts take a turn, and otherwise one or two
_MOST_TRAINED = 100_000  # queries that the folds learn from
# The queries that make the search, and those of one side that the folds of much data score, which
# show a gain of about a point and a half.
_SEARCHED, _ASKED = 3000, 1200


@dataclass(frozen=True)
class Ranking:
    """``(q,)`` queries that each have a hit among ``(k,)`` items, both as places in a fold's rows.

    ``grades`` and ``left_out`` are ``(q, k)``. ``draws`` numbers what each query was held out
    with, which is its class or its burst.
    """

    queries: Array
    items: Array
    grades: Array
    left_out: Array
    classes: Array
    draws: Array


@dataclass(frozen=True)
class Fold:
    """What a fold learns from, and its searches among some ``rows``.

    The rankings are of the ``"known"`` classes' queries, of the ``"new"`` ones', and of those among
    the new items ``"alone"``. Without new classes, the known queries search each other for that.
    Any may be missing.
    """

    train: Supervision
    rows: Array
    rankings: dict[str, Ranking]


@dataclass(frozen=True)
class Split:
    """The folds, the ``search`` that they are cut from, every signature's burst, and ``facts``."""

    folds: list[Fold]
    search: Supervision
    bursts: Array
    facts: dict[str, bool]

    @property
    def sides(self) -> list[str]:
        """The rankings that some fold has."""
        found = {name for fold in self.folds for name in fold.rankings}
        return [name for name in ("known", "new", "alone") if name in found]

    def joined(self, side: str, field: str) -> Array:
        """The classes or the draws of one side's queries, over all folds."""
        rankings = (fold.rankings[side] for fold in self.folds if side in fold.rankings)
        return np.concatenate([getattr(ranking, field) for ranking in rankings])


def split(signatures: Rows, whole: Supervision, holdout: str, seed: int) -> Split | None:
    """The folds for this kind of ``holdout``; None if nothing can or should be held out."""
    if holdout == "none":
        return None
    if len(whole.queries) > _MOST_TRAINED:
        whole = whole.sample(_MOST_TRAINED, seed)
    queries, classes, rng = whole.queries, whole.classes, np.random.default_rng(seed)
    names = rng.permutation(np.unique(classes[queries]))
    if holdout in ("classes", "both") and len(names) < _LEAST_CLASSES:
        raise ValueError(
            f"holding out classes needs {_LEAST_CLASSES} classes of two or more items, or as many "
            f"sets of rows that no match joins, but there are {len(names)}"
        )
    expects_new = holdout != "items" and len(names) >= _LEAST_CLASSES
    units, facts = _bursts(signatures, whole, expects_new, seed)
    turns = np.full(len(classes), -1)
    if holdout != "classes" or facts.get("whole_groups"):
        turns = _turns(whole, units, _PARTS if expects_new else 1, seed)

    is_plenty = len(queries) >= 2 * _LITTLE_DATA and len(names) >= _PARTS * _WANTED_CLASSES
    count = 1 if expects_new and is_plenty else 2
    count = _PARTS if len(queries) < _LITTLE_DATA else count
    parts = int(np.clip(count * len(names) // _WANTED_CLASSES, count, _PARTS))
    search, folds = whole.sample(_SEARCHED, seed), []
    for number in range(count):
        new = np.isin(classes, names[number::parts] if expects_new else [])
        out = new | (turns == number)
        if (train := whole.without(out)).usable:
            fresh = out & ~np.isin(units, units[np.intersect1d(train.rows, queries)])
            known = ~new & np.isin(classes, classes[train.rows])
            sides = {"known": fresh & known & (holdout != "classes"), "new": fresh & ~known}
            folds.append(_fold(train, search, sides, units, classes, _ASKED // min(count, 2), rng))
    folds = [fold for fold in folds if fold.rankings]
    found = Split(folds, search, units, facts)
    asked = sum(len(found.joined(side, "draws")) for side in found.sides if side != "alone")
    return found if asked >= 2 * _PARTS else None


def _bursts(
    signatures: Rows, whole: Supervision, expects_new: bool, seed: int
) -> tuple[Array, dict[str, bool]]:
    """Every signature's burst, and what ``info["held_out"]`` says of them."""
    units, queries = np.arange(len(signatures)), whole.queries
    if whole.groups is not None:
        if len(np.unique(whole.groups[queries])) >= (_FIXTURES if expects_new else _PARTS):
            return whole.groups, {"whole_groups": True}
        if whole.kind == "labels":
            cells = whole.classes * (whole.groups.max() + 1) + whole.groups
            units = np.unique(cells, return_inverse=True)[1]
        return units, {"whole_groups": False}
    if whole.kind not in ("labels", "queries"):
        return units, {}
    if (found := bursts(signatures, queries, whole.classes[queries], seed)) is not None:
        units[queries] = found
    return units, {"bursts": found is not None}


def _turns(whole: Supervision, units: Array, least: int, seed: int) -> Array:
    """For every signature, the fold in which its burst is held out, or -1.

    Each class deals its bursts out in turn, if it has the ``least`` number that it takes to spare
    one. A burst that reaches into several classes always has a turn.
    """
    queries, classes = whole.queries, whole.classes
    names, first, places = np.unique(units[queries], return_index=True, return_inverse=True)
    owners = np.unique(classes[queries[first]], return_inverse=True)[1]
    mixed = np.bincount(places, classes[queries] != classes[queries[first]][places]) > 0
    order = shuffled(owners, seed)
    order = order[((np.bincount(owners)[owners] >= least) | mixed)[order]]
    by_burst, turns = np.full(units.max() + 1, -1), np.full(len(units), -1)
    by_burst[names[order]] = np.arange(len(order)) % _PARTS
    rows = whole.rows if whole.kind == "labels" else queries
    turns[rows] = by_burst[units[rows]]
    return turns


def _fold(
    train: Supervision,
    search: Supervision,
    sides: dict[str, Array],
    units: Array,
    classes: Array,
    most: int,
    rng: np.random.Generator,
) -> Fold:
    """``sides`` marks the rows that can be each side's queries, of which it takes ``most``."""
    # In random order, so that the first of several items at one distance is a fair pick.
    items = rng.permutation(search.items[~sides["known"][search.items]])
    asking = {
        side: rng.permutation(search.queries[mask[search.queries]])[:most]
        for side, mask in sides.items()
    }
    rows, rankings = np.unique(np.concatenate([items, *asking.values()])), {}
    searches = {side: (queries, items) for side, queries in asking.items()}
    # A metric that only sets its training rows apart gains nothing where none of them is searched.
    twin = "new" if len(asking["new"]) else "known"
    fresh = items[~np.isin(items, train.rows)] if twin == "new" else asking["known"]
    searches["alone"] = asking[twin], fresh[np.isin(fresh, search.items)]
    for side, (queries, found) in searches.items():
        if not (len(queries) and len(found)):
            continue
        grades, misses = search.marked(queries, found)
        if search.kind == "labels":  # a hit in the query's own burst is none
            grades &= np.not_equal.outer(units[queries], units[found])
        if (able := grades.any(1) & misses.any(1)).any():
            queries, grades, misses = queries[able], grades[able], misses[able]
            is_known = "known" in (side, twin)
            draws = len(units) + units[queries] if is_known else classes[queries]
            places = rows.searchsorted(queries), rows.searchsorted(found)
            left_out = ~(misses | (grades > 0))
            rankings[side] = Ranking(*places, grades, left_out, classes[queries], draws)
    return Fold(train, rows, rankings)
