"""Naming queries among the items that an index has at one moment."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.labels import group_codes
from mxl_torch._inputs.sampling import evenly
from mxl_torch._runtime.arguments import argument
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.contents import Contents
from mxl_torch.retrieval.naming import rates, trials
from mxl_torch.retrieval.naming.calibration import NEW, TRAINED
from mxl_torch.retrieval.naming.odds import LEAST_CLASSES, Odds, shares
from mxl_torch.retrieval.naming.rates import Strangers
from mxl_torch.retrieval.results import Answers, Neighbours, by_piece, neighbours
from mxl_torch.retrieval.search.classes import ClassSearch, class_search
from mxl_torch.retrieval.search.distances import Distance
from mxl_torch.retrieval.search.expanded import Expanded
from mxl_torch.retrieval.search.stores import Exact

_WEIGHED = 3  # a query is unknown if none of so many names is likelier than the first
# The items that are tried against each other, the most of one class, and those that play strangers
_TRIED, _OF_A_CLASS, _STRANGERS = 12_000, 256, 1000


class Namer:
    """It names queries after the labelled items where a mask is true, or after them all.

    An expanded store is searched as it was given, or a class of one item would be drawn into
    another. A namer for part of the items takes its odds from that of the ``whole``.
    """

    def __init__(
        self, contents: Contents, mask: Array | None = None, whole: "Namer | None" = None
    ) -> None:
        labels, store = contents.catalogue.labels, contents.store
        if not (labelled := labels != "").any():
            raise ValueError(
                "no item of the index has a label, so it cannot name a query; build it from a "
                f"sub-folder for each class, or with {argument('labels')}"
            )
        self._scaled: Callable[[Array], Array] = np.asarray
        self._distance = contents.distance
        if isinstance(store, Expanded):
            self._scaled, store = store.scaled, Exact(store.expansion.points)
            self._distance = Distance.EXACT
        labelled &= True if mask is None else mask
        self._names, codes, self._sizes = np.unique(
            labels[labelled], return_inverse=True, return_counts=True
        )
        self._codes = np.full(len(labels), -1)
        self._codes[labelled] = codes
        is_trained = contents.calibration.are_trained(self._names)
        self._kinds = {
            kind: among
            for kind, among in ((TRAINED, is_trained), (NEW, ~is_trained))
            if among.any()
        }
        self._contents, self._store, self._whole = contents, store, whole or self

    @cached_property
    def _search(self) -> ClassSearch:
        return class_search(self._store, self._codes)

    def answers(self, points: Array, top: int, rate: float | None, settings: str) -> Answers:
        count, settings = max(top, trials.CANDIDATES), "" if self._contents.expand else settings
        squares, rows = by_piece(
            lambda piece: self._search(self._scaled(piece), count, max(top, _WEIGHED), settings),
            points,
            count if len(self._names) else 0,
        )
        found = neighbours(self._contents.catalogue, squares, rows, np.inf, count)
        nearest, chances = found._take(np.zeros((len(points), 1), int)), self._chances(found)
        order = np.argsort(-chances, axis=1, kind="stable")
        chances = np.take_along_axis(chances, order, 1)
        is_unknown = 1 - chances[:, :_WEIGHED].sum(1) > chances[:, 0]
        if rate is not None and len(self._names):
            is_unknown = nearest.distances[:, 0] > self.limit_for(rate)
        found, chances = found._take(order[:, :top]), chances[:, :top]
        labels = np.where(is_unknown, "", found.labels[:, 0])
        return Answers(
            labels, chances[:, 0], nearest, self.calibrated, found.labels, chances, found
        )

    def _chances(self, found: Neighbours) -> Array:
        rows = found.rows
        if not (self.calibrated and len(self._names)):
            return np.full(rows.shape, 0 if self.calibrated else np.nan, float)
        distances, codes = np.where(rows < 0, 0, found.distances.astype(float)), self._codes[rows]
        logits = np.full(rows.shape, -np.inf)
        for kind, among in self._kinds.items():
            odds = self._whole._odds[kind]
            each = [one.logits(distances, self._sizes[codes]) for one in odds]
            mean = np.average(each, 0, [one.classes[0] for one in odds])
            logits = np.where((rows >= 0) & among[codes], mean, logits)
        return shares(logits - np.log(len(self._names)))[0]

    @property
    def calibrated(self) -> bool:
        """Whether there are odds for all its classes."""
        return all(self._whole._odds[kind] for kind in self._kinds)

    @cached_property
    def _odds(self) -> dict[str, list[Odds]]:
        """For each kind of class, those of the metric's fit, and those that the items show."""
        found = {kind: [self._contents.calibration.odds(kind)] for kind in self._kinds}
        if self._distance > Distance.ROUNDED:
            found = {kind: [] for kind in self._kinds}
        if NEW in found:
            found[NEW].append(self._own_odds())
        return {kind: list(filter(None, odds)) for kind, odds in found.items()}

    def _own_odds(self) -> Odds | None:
        """From whole classes, in random order. A large one gives its first items."""
        able = np.flatnonzero(self._kinds[NEW] & (self._sizes > 1))
        able = np.random.default_rng(0).permutation(able)
        able = able[self._sizes[able].clip(max=_OF_A_CLASS).cumsum() <= _TRIED]
        rows = np.flatnonzero(np.isin(self._codes, able))
        rows = rows[self._codes[rows].argsort(kind="stable")]
        rows = rows[
            np.arange(len(rows)) - self._codes[rows].searchsorted(self._codes[rows]) < _OF_A_CLASS
        ]
        if len(able) < LEAST_CLASSES or (points := self._points(rows)) is None:
            return None
        groups = self._contents.catalogue.items.groups
        classes = np.unique(self._codes[rows], return_inverse=True)[1]
        return Odds.of(
            trials.among_items(
                points, classes, None if groups is None else group_codes(groups[rows])
            )
        )

    def _points(self, rows: Array) -> Array | None:
        """Compressed items are unlike any query."""
        is_whole = self._distance in (Distance.EXACT, Distance.UNIT, Distance.ROUNDED)
        return self._store.points_of(rows) if is_whole else None

    @cached_property
    def _witnesses(self) -> list[list[tuple[Strangers, float]]]:
        """The strangers of the metric's fit, and the items of new classes as strangers."""
        calibration, held = self._contents.calibration, []
        for kind, among in self._kinds.items():
            amount = rates.amount_of(self._sizes[among])
            strangers = calibration.strangers(kind, amount) or calibration.strangers(
                TRAINED, amount
            )
            held += [(strangers, amount)] if strangers else []
        found = [held] if held and self._distance != Distance.OTHER else []
        if stored := calibration.stand_ins():
            codes = {
                name: code for code, name in enumerate(overlap.label_hashes(self._names).tolist())
            }
            own = np.array([codes.get(name, -2) for name in stored["classes"].tolist()])
            distances = (self._to_others(stored["points"], own) + stored["offsets"]).clip(0) ** 0.5
            strangers = Strangers.of(distances, stored["classes"], stored["met"].mean())
            found += [[(strangers, 1.0)]] if strangers else []
        # A lone item is often a catalogue's picture, which is unlike any query.
        able = self._kinds.get(NEW, self._sizes < 0) & (self._sizes > bool(found))
        rows = np.flatnonzero(np.isin(self._codes, np.flatnonzero(able)))
        rows = rows[evenly(self._codes[rows], _STRANGERS, 0)] if len(rows) else rows
        if len(rows) and (points := self._points(rows)) is not None:
            distances = self._to_others(points, self._codes[rows]).clip(0) ** 0.5
            strangers = Strangers.of(distances, self._codes[rows], 1)
            found += [[(strangers, 1.0)]] if strangers else []
        return found

    def _to_others(self, points: Array, own: Array) -> Array:
        """The squared distance to the nearest item of another class than each point's own."""
        squares, rows = self._search(points, 2, 2, "")
        return np.where(self._codes[rows] == own[:, None], np.inf, squares).min(1)

    def limit_for(self, rate: float) -> float:
        """The distance within which that share of the strangers comes to an item."""
        return rates.limit_for(rate, self._witnesses)

    def lowest_rate(self) -> float | None:
        """The lowest unknown rate that it supports, if any. Below it, one class would decide."""
        count = sum(map(rates.classes_of, self._witnesses))
        return max(1 / (count + 1), 3 / _STRANGERS) if count >= LEAST_CLASSES else None

    def check_supports(self, rate: Any) -> None:
        """Refuse a rate that would not be kept."""
        if rate is None:
            return
        if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) < 1:
            raise ValueError(
                f"the unknown rate must be a share between 0 and 1, such as 0.1; got {rate!r}"
            )
        if not len(self._names):
            return
        count, asked = sum(map(rates.classes_of, self._witnesses)), argument("unknown_rate", rate)
        if (lowest := self.lowest_rate()) is None:
            raise ValueError(
                f"{asked} needs {LEAST_CLASSES} or more classes that the metric did not learn "
                f"from, and this index has {count} to go by; {self._remedy()}"
            )
        if float(rate) < lowest * (1 - 1e-9):
            raise ValueError(
                f"{asked} is too low: the {count:,} classes that play strangers support rates "
                f"from {np.ceil(lowest * 1e3) / 1e3:g}; a lower rate needs more classes and items"
            )

    def _remedy(self) -> str:
        if self._points(np.zeros(1, int)) is None:
            return "compressed items do not count, so end the factory with ,RFlat"
        if TRAINED not in self._kinds:
            return "add items of more classes"
        return (
            "the metric has no record of held-out classes. Fit it again "
            f"on labels with {argument('holdout', 'both')}, and build the index anew"
        )
