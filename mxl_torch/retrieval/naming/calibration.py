"""What an index has to go by, to tell how near a query of an unknown class comes to its items.

A *stand-in* is a point that plays such a query: it searches the index without its own class. It
must be of a class that the metric did not learn from, since a metric sets those that it knows too
far apart. So there are two kinds: the classes that `fit` held out, and the index's own new classes.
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


class StandIns(NamedTuple):
    """Rows of the classes that a fit held out, placed as if the metric had never seen those.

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
    """A metric's stand-ins, and what tells which of an index's items can be more of them.

    Attributes:
        stand_ins: Those, if the fit held out any classes.
        learned: Hashes of the labels that the metric learned from. With None, no item can stand in.
        sketch: That of the metric's training rows.
    """

    stand_ins: StandIns | None
    learned: Array | None
    sketch: Array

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
        return arrays | ({} if self.learned is None else {"classes": self.learned})

    @classmethod
    def restored(cls, arrays: dict[str, Any], is_learned: bool) -> "Calibration":
        if "sketch" not in arrays:
            return cls.without_record(is_learned)
        return cls(StandIns.restored(arrays), arrays.get("classes"), arrays["sketch"])
