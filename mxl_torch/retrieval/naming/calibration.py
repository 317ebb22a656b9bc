"""What a metric tells an index, so that it can give chances.

The items of the classes that a metric was *trained* on lie too well apart to show how later queries
will fare. So its fit measures that on held-out rows, for those classes and for *new* ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes
from mxl_torch.retrieval.naming.odds import Odds
from mxl_torch.retrieval.naming.rates import Strangers

TRAINED, NEW = "", "new_"  # before the names of each kind's tables
_TABLES = ("odds.", "strangers.", "stand_ins.")
# If more than this share of the training rows come under new labels, the classes were renamed.
_RENAMED = 0.1
_NOTHING = np.zeros(0, np.uint64)


def tables_of(kind: str, *records: Odds | Strangers | None) -> dict[str, Array]:
    """The arrays of some `Odds` and `Strangers`, as a file names them."""
    return {
        f"{kind}{type(record).__name__.lower()}.{name}": array
        for record in filter(None, records)
        for name, array in record._asdict().items()
    }


def tables_among(arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name: arrays[name] for name in arrays if name.removeprefix(NEW).startswith(_TABLES)}


@dataclass(frozen=True)
class Calibration:
    """The default is for a distance that was not learned.

    Attributes:
        tables: What the metric's fit measured.
        trained: Hashes of the labels that it learned from. With None, no class is taken for new.
        sketch: That of its training rows.
    """

    tables: dict[str, Array] = field(default_factory=dict)
    trained: Array | None = field(default_factory=_NOTHING.copy)
    sketch: Array = field(default_factory=_NOTHING.copy)

    def odds(self, kind: str) -> Odds | None:
        found = self._table(f"{kind}odds", Odds._fields)
        return Odds(**found) if found else None

    def strangers(self, kind: str, amount: float) -> Strangers | None:
        """Those that a file gives no amount for met half of this one, or more."""
        found = self._table(f"{kind}strangers", Strangers._fields)
        return Strangers(**{"amount": np.array([amount / 2])} | found) if found else None

    def stand_ins(self) -> dict[str, Array]:
        """Held-out points, which a metric of version 3 has in place of `Strangers`."""
        return self._table("stand_ins", ("points", "offsets", "classes", "met"))

    def _table(self, name: str, fields: tuple[str, ...]) -> dict[str, Any]:
        return {
            one: self.tables[f"{name}.{one}"] for one in fields if f"{name}.{one}" in self.tables
        }

    def are_trained(self, labels: Array) -> Array:
        if self.trained is None:
            return np.ones(len(labels), bool)
        return overlap.are_known(labels, self.trained)

    def with_trained(self, labels: Array) -> "Calibration":
        """With more names for the classes that the metric was trained on."""
        if self.trained is None:
            return self
        return replace(self, trained=np.union1d(self.trained, overlap.label_hashes(labels)))

    def meeting(self, signatures: Rows, labels: Array) -> tuple["Calibration", Array]:
        """For an index that gets these items; and which of them the metric may have learned from.

        Training rows among them can show that the classes had other names in the fit.
        """
        if (
            not len(self.sketch)
            or not (found := np.isin(row_hashes(signatures), self.sketch)).any()
        ):
            return self, np.zeros(len(labels), bool)
        named = labels[found & (labels != "")]
        is_renamed = (~self.are_trained(named)).sum() > _RENAMED * len(named)
        met = self.with_trained(np.unique(labels)) if is_renamed else self
        return met, met.are_trained(labels)

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it."""
        classes = {} if self.trained is None else {"classes": self.trained}
        return self.tables | classes | {"sketch": self.sketch}

    @classmethod
    def restored(cls, arrays: dict[str, Array], is_learned: bool) -> "Calibration":
        if "sketch" not in arrays:
            return cls(trained=None) if is_learned else cls()
        return cls(tables_among(arrays), arrays.get("classes"), arrays["sketch"])
