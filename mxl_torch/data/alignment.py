"""Making sure that signatures are of the same kind as those that they will meet."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from mxl_torch._inputs.arrays import as_signatures
from mxl_torch._inputs.data_frames import are_numbered, feature_names, in_order, key
from mxl_torch._runtime.processes import Team
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.datasets import with_encoder_of
from mxl_torch.data.options import Options
from mxl_torch.data.tables.columns import interpret
from mxl_torch.data.tables.frames import as_table

APPLIED_TWICE = (
    "these are learned vectors from mxl transform, and the metric would be applied to them again; "
    "give the original data, or use them without a metric"
)


def as_dataset(
    values: Any, like: dict[str, Any] | None = None, name: str = "signatures", single: bool = False
) -> Dataset:
    """A dataset, or signatures in any form, checked to meet those whose source is ``like``.

    Named columns are put in its order, and another encoder is refused. For a tuned encoder, a
    dataset's images are encoded again. With ``single``, one ``(d,)`` signature is taken as one row.
    """
    columns = (like or {}).get("columns")
    if (table := as_table(values, name)) and not (columns and are_numbered(columns)):
        values = interpret(table, Options(), False, {"columns": columns} if columns else {}, False)
    elif not isinstance(values, Dataset):
        values = in_order(values, columns, name)
        signatures = as_signatures(values, name, single)
        names = feature_names(values, signatures.shape[1])
        return Dataset(signatures, source={"columns": names} if names else {})
    checked = replace(values, signatures=as_signatures(values.signatures, name))
    checked = with_encoder_of(checked, like or {}, Team())
    return in_column_order(checked, columns, values._path or name)


def in_column_order(dataset: Dataset, expected: list[str] | None, path: Path | str) -> Dataset:
    """Match named features to those that they will meet."""
    found = {key(name): place for place, name in enumerate(dataset.source.get("columns", ()))}
    if not found or not expected or list(found) == list(map(key, expected)):
        return dataset
    if missing := [name for name in expected if key(name) not in found]:
        if len(missing) == len(found) == len(expected) and are_numbered(expected):
            return dataset
        raise ValueError(
            f"{path}: lacks the column {missing[0]!r}, "
            f"one of the {len(expected)} features that it must match"
        )
    order = [found[key(name)] for name in expected]
    source = dataset.source | {"columns": expected}
    return replace(dataset, signatures=dataset.signatures[:, order], source=source)
