"""Results as a file, in the format that its name calls for."""

import csv
import json
from pathlib import Path
from typing import Any

from mxl_torch._runtime.extras import optional
from mxl_torch._runtime.storage import replacing
from mxl_torch.data.vectors import inert

_NEVER_WRITTEN = ".xlsx .xls .ods .npy .npz .pt .h5 .pdf .png .jpg .xml .gz .zip .safetensors"


def is_page(path: Path) -> bool:
    """Whether a name is that of an HTML page."""
    return path.suffix.lower() in (".html", ".htm")


def is_never_written(path: Path) -> bool:
    """Whether a name is that of a well-known format that no result takes."""
    return path.suffix.lower() in _NEVER_WRITTEN.split()


def check_results_name(path: Path) -> None:
    """Refuse the name of a format that results cannot take. Any unknown name gets CSV."""
    if is_never_written(path):
        raise ValueError(f"{path}: results are written as .csv, .tsv, .parquet, .json or .html")
    if path.suffix.lower() == ".parquet":
        optional("pyarrow.parquet", "parquet", f"{path}: writing Parquet")


def write_results(
    path: Path, whole: dict[str, Any], names: list[str], rows: list[list[Any]]
) -> None:
    """Write the ``whole`` object as JSON, or else the rows under these column names."""
    check_results_name(path)
    suffix = path.suffix.lower()
    with replacing(path) as temporary:
        if suffix in (".json", ".jsonl"):
            values = (
                [whole]
                if suffix == ".json"
                else [dict(zip(names, row, strict=True)) for row in rows]
            )
            temporary.write_text("".join(json.dumps(value) + "\n" for value in values))
        elif suffix == ".parquet":
            import pyarrow.parquet

            columns = {name: [row[place] for row in rows] for place, name in enumerate(names)}
            pyarrow.parquet.write_table(pyarrow.table(columns), temporary)
        else:
            # Excel needs the byte-order mark to recognise UTF-8.
            with temporary.open("w", encoding="utf-8-sig", newline="") as file:
                dialect = "excel-tab" if suffix == ".tsv" else "excel"
                writer = csv.writer(file, dialect, quoting=csv.QUOTE_NONNUMERIC)
                writer.writerow(names)
                for row in rows:
                    writer.writerow(inert(c) if isinstance(c, str | None) else c for c in row)
