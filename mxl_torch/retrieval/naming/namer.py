"""Naming queries among the items that an index has at one moment."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import evenly
from mxl_torch._runtime.arguments import argument
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.naming.calibration import MOST_STAND_INS, Calibration, Strangers
from mxl_torch.retrieval.naming.confidence import LEAST_CLASSES, Confidence, Trial
from mxl_torch.retrieval.search.building import Store
from mxl_torch.retrieval.search.expanded import Expanded
from mxl_torch.retrieval.search.stores import Approximate, Exact
from mxl_torch.retrieval.search.unlike import nearest_unlike

# An approximate search has to get past a stand-in's whole class, so that must not be larger.
_DEEPEST = 2000
_NO_CLASS = -2


class Namer:
    """The nearest labelled item of any query, and how sure that makes its label.

    An expanded store is searched as it was given, or a class of one item would be drawn into
    another. ``whole`` says that the store gives back its points as they were put in.
    """

    def __init__(
        self,
        store: Store,
        labels: Array,
        calibration: Calibration,
        whole: bool,
        backend: str,
        settings: str,
    ) -> None:
        if not (labelled := labels != "").any():
            raise ValueError(
                "no item of the index has a label, so it cannot name a query; build it from a "
                f"sub-folder for each class, or with {argument('labels')}"
            )
        self._scaled: Callable[[Array], Array] = np.asarray
        if isinstance(store, Expanded):
            self._scaled, store = store.scaled, Exact(store.expansion.points)
            whole, settings = True, ""
        self._rows = np.arange(len(labels))
        if isinstance(store, Exact) and not labelled.all():
            self._rows, store = self._rows[labelled], Exact(store.points[labelled])
        hashes = overlap.label_hashes(labels[self._rows])
        self._names, codes, self._sizes = np.unique(hashes, return_inverse=True, return_counts=True)
        self._codes = np.where(labelled[self._rows], codes, -1)
        self._store, self._calibration, self._whole = store, calibration, whole
        self._backend, self._settings = backend, settings

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """``(points, 1)`` squared distances and rows. A row is -1 where nothing was found."""
        points = self._scaled(points)
        if isinstance(self._store, Exact):
            squares, rows = self._store.search(points, 1, self._backend, self._settings)
        else:
            unlike = self._unlike(points, np.full(len(points), _NO_CLASS))
            squares, rows = (found[:, None] for found in unlike)
        return squares, np.where(rows < 0, -1, self._rows[rows])

    @property
    def calibrated(self) -> bool:
        """Whether enough classes that the metric did not learn from bear the confidence out."""
        return self._borne_out.classes >= LEAST_CLASSES

    @cached_property
    def confidence(self) -> Confidence:
        """Unless it is `calibrated`, any item stands in, which still puts queries in order."""
        if self.calibrated:
            return self._borne_out
        return Confidence.of([*self._held_out(), self._own(self._codes >= 0)[0]])

    def lowest_rate(self) -> float | None:
        """The lowest unknown rate that it supports, if any."""
        return self._borne_out.lowest_rate if self.calibrated else None

    def check_supports(self, rate: Any) -> None:
        """Refuse a rate that would not be kept."""
        if rate is None:
            return
        if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) < 1:
            raise ValueError(
                f"the unknown rate must be a share between 0 and 1, such as 0.1; got {rate!r}"
            )
        found, asked = self._borne_out, argument("unknown_rate", rate)
        if not self.calibrated:
            raise ValueError(
                f"{asked} needs {LEAST_CLASSES} or more classes that the metric did not learn "
                f"from, and this index has {found.classes} to go by; {self._remedy()}"
            )
        if float(rate) < found.lowest_rate * (1 - 1e-9):
            raise ValueError(
                f"{asked} is too low: the {found.classes:,} classes that stand in for unknown ones "
                f"support rates from {np.ceil(found.lowest_rate * 1e3) / 1e3:g}; "
                "a lower rate needs more classes and items"
            )

    def _remedy(self) -> str:
        learned = self._calibration.learned
        if isinstance(self._store, Approximate) and self._sizes.max() > _DEEPEST:
            return f"classes of over {_DEEPEST:,} items count only in a Flat index"
        if learned is not None and not self._whole and not self._held_out():
            return "compressed items do not count, so end the factory with ,RFlat"
        if learned is not None and not len(learned):
            return "add items of more classes"
        return (
            "the metric has no record of held-out classes. Fit it again "
            f"on labels with {argument('holdout', 'both')}, and build the index anew"
        )

    @cached_property
    def _borne_out(self) -> Confidence:
        trials, learned = self._held_out(), self._calibration.learned
        if learned is not None and self._whole:
            new = ~np.isin(self._names, learned)
            if trials:  # a lone item is often a catalogue's picture, which is unlike any query
                new &= self._sizes > 1
            own, _ = self._own(new[self._codes] & (self._codes >= 0))
            if len(np.unique(own.classes)) >= LEAST_CLASSES:
                # The held-out classes speak only for the known ones among the index's.
                trials = [
                    trial._replace(weight=trial.weight * (1 - new.mean())) for trial in trials
                ]
            trials.append(own)
        return Confidence.of(trials)

    def _held_out(self) -> list[Trial]:
        """What the classes that the fit held out would do in this index."""
        if strangers := self._calibration.strangers:
            return [self._as_strangers(strangers)]
        if not (given := self._calibration.stand_ins):
            return []
        places = self._names.searchsorted(given.classes).clip(max=len(self._names) - 1)
        codes = np.where(self._names[places] == given.classes, places, _NO_CLASS)
        kept = self._within_reach(codes)
        squares = self._unlike(given.points[kept], codes[kept])[0] + given.offsets[kept]
        return [Trial(np.sqrt(squares.clip(0)), given.classes[kept], float(given.met.mean()))]

    def _as_strangers(self, strangers: Strangers) -> Trial:
        """The items of known classes, brought as near as strangers come; or else the fit's own."""
        learned, able = self._calibration.learned, self._codes >= 0
        if learned is not None:
            able &= np.isin(self._names, learned)[self._codes]
        (own, found), held = self._own(able), int(strangers.classes[0])
        if (count := len(np.unique(own.classes))) >= LEAST_CLASSES:
            # An item of a new class is a stranger already, so the distance to it is not corrected.
            # It hides the nearest known one, for which the fit's own distances stand.
            to_new = np.minimum(own.distances, np.resize(strangers.distances, len(found)))
            distances = np.where(able[found], strangers.in_place_of(own.distances), to_new)
            return Trial(distances, own.classes, weight=held / count)
        count = len(strangers.distances)  # they met half of the training classes or more
        return Trial(strangers.distances, np.arange(count), met=0.5, weight=held / count)

    def _own(self, able: Array) -> tuple[Trial, Array]:
        """Some of the items where a mask is true, and the rows that they found."""
        rows = np.flatnonzero(able & self._within_reach(self._codes))
        if len(rows):
            rows = rows[evenly(self._codes[rows], MOST_STAND_INS, 0)]
        if not len(rows) or (points := self._store.points_of(rows)) is None:
            return Trial(np.zeros(0), np.zeros(0)), rows[:0]
        squares, found = self._unlike(points, self._codes[rows])
        return Trial(np.sqrt(squares.clip(0)), self._codes[rows]), found

    def _within_reach(self, codes: Array) -> Array:
        small = (codes < 0) | (self._sizes[codes.clip(0)] <= _DEEPEST)
        return small | isinstance(self._store, Exact)

    def _unlike(self, points: Array, own: Array) -> tuple[Array, Array]:
        return nearest_unlike(self._store, self._codes, points, own, self._settings)
