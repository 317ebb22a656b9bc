"""What the caller says about a file's columns or arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

# What files call each thing, where the caller does not say.
USUAL_NAMES = {
    "signatures": re.compile(r"(.*[\W_])?(emb(ed(ding)?)?|feat(ure)?|vec(tor)?|descriptor)s?|x"),
    "labels": re.compile(r"labels?|targets?|y|class(es)?"),
    "ids": re.compile(r"(.*[\W_])?(ids?|paths?|file_?names?)|names?|keys?"),
    "splits": re.compile(r"split"),
}


class UnusedError(ValueError):
    """An ``option`` of `read` does not apply to this input, though it may to another."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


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
    label_depth: int | None = None
    keep: Sequence[str] = ()

    @property
    def label(self) -> str:
        return self.label_column or "label"
