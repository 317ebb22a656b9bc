"""What the caller says about a file's columns or arrays."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that have these names."""

    label_column: str | None = None
    id_column: str | None = None
    features: Sequence[str] = ()
    ignore: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    group_column: str | None = None

    @property
    def label(self) -> str:
        return self.label_column or "label"
