"""What an index has to go by, to tell how near a query of an unknown class comes to its items.

A *stand-in* is a point that plays such a query: it searches the index without its own class. The
index's items of new classes can do that as they are. Those of the classes that the metric learned
from lie too far apart, and `Strangers` says by how much.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes

MOST_STAND_INS = 1000  # of each kind
# If more than this share of the training rows come under new labels, the classes were renamed.
_RELABELLED = 0.1


class Strangers(NamedTuple):
    """How near the classes that a fit held out came to its training rows. It holds no row.

    Attributes:
        distances: Rising quantiles of their distance to the nearest.
        trained: The same quantiles of a training row's distance to the nearest of another class.
        classes: ``(1,)``, how many classes were held out.
    """

    distances: Array
    trained: Array
    classes: Array

    def in_place_of(self, trained: Array) -> Array:
        """How near strangers come in an index whose trained items come so near to each other."""
        ratios = self.distances / self.trained.clip(1e-30)
        between = np.interp(trained, self.trained, self.distances)
        beyond = trained * np.where(trained < self.trained[0], ratios[0], ratios[-1])
        return np.where((trained < self.trained[0]) | (trained > self.trained[-1]), beyond, between)

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of them."""
        return {f"strangers.{name}": array for name, array in self._asdict().items()}

    @classmethod
    def restored(cls, arrays: dict[str, Array]) -> "Strangers | None":
        if "strangers.distances" not in arrays:
            return None
        return cls(*(arrays[f"strangers.{name}"] for name in cls._fields))


class StandIns(NamedTuple):
    """What a stored metric of version 3 or less has in place of `Strangers`.

    These are rows of the held-out classes, placed as if the metric had never seen those.

    Attributes:
        points: ``(m, rank)``.
        offsets: ``(m,)``, to be added to each one's squared distances.
        classes: ``(m,)`` hashes of their labels.
        rows: ``(m,)`` hashes of their signatures.
        met: ``(m,)``, the share of the training classes that were not held out with each. It is
            placed rightly only towards those.
    """

    points: Array
    offsets: Array
    classes: Array
    rows: Array
    met: Array

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of them."""
        return {f"stand_ins.{name}": array for name, array in self._asdict().items()}

    @classmethod
    def restored(cls, arrays: dict[str, Array]) -> "StandIns | None":
        if "stand_ins.points" not in arrays:
            return None
        return cls(*(arrays[f"stand_ins.{name}"] for name in cls._fields))


@dataclass(frozen=True)
class Calibration:
    """What a metric tells an index.

    Attributes:
        stand_ins: Those of a stored metric.
        learned: Hashes of the labels that it learned from. With None, no item is taken for new.
        sketch: That of its training rows.
        strangers: Those, if its fit held out any classes.
    """

    stand_ins: StandIns | None
    learned: Array | None
    sketch: Array
    strangers: Strangers | None = None

    @classmethod
    def without_record(cls, is_learned: bool) -> "Calibration":
        """For a distance of which nothing else is known."""
        nothing = np.zeros(0, np.uint64)
        return cls(None, None if is_learned else nothing, nothing)

    def meeting(self, signatures: Rows, labels: Array) -> "Calibration":
        """For an index that gets these items, whose classes may have had other names in the fit.

        Training rows among them show that, as where the fit had numbers and the index has words.
        """
        if not len(self.sketch) or not (labelled := labels != "").any():
            return self
        hashes, stand_ins, learned = row_hashes(signatures), self.stand_ins, self.learned
        if learned is not None:
            trained = labels[labelled & np.isin(hashes, self.sketch)]
            if (~overlap.are_known(trained, learned)).sum() > _RELABELLED * len(trained):
                learned = None
        if stand_ins:
            found = np.flatnonzero(labelled & np.isin(hashes, stand_ins.rows))
            order = stand_ins.rows.argsort()
            old = stand_ins.classes[order[stand_ins.rows[order].searchsorted(hashes[found])]]
            new, classes = overlap.label_hashes(labels[found]), stand_ins.classes.copy()
            for name in np.setdiff1d(old, old[old == new]):
                classes[stand_ins.classes == name] = new[old == name][0]
            stand_ins = stand_ins._replace(classes=classes)
        return replace(self, stand_ins=stand_ins, learned=learned)

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it."""
        arrays = {"sketch": self.sketch} | (self.stand_ins.arrays() if self.stand_ins else {})
        arrays |= self.strangers.arrays() if self.strangers else {}
        return arrays | ({} if self.learned is None else {"classes": self.learned})

    @classmethod
    def restored(cls, arrays: dict[str, Any], is_learned: bool) -> "Calibration":
        if "sketch" not in arrays:
            return cls.without_record(is_learned)
        return cls(
            StandIns.restored(arrays),
            arrays.get("classes"),
            arrays["sketch"],
            Strangers.restored(arrays),
        )
