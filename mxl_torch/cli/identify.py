"""``mxl identify``."""

from pathlib import Path
from typing import Any

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming
from mxl_torch.cli.search import asked


@command("identify")
@click.argument("index_path", metavar="INDEX", type=options.PATH)
@click.argument("queries", type=options.PATH, nargs=-1, required=True)
@click.option(
    "--top", type=click.IntRange(1), default=3, show_default=True, help="Names for each query."
)
@options.where
@options.unknown_rate
@options.results
@options.parameters
@options.backend()
@options.reading
def identify(
    console: Console,
    index_path: Path,
    queries: tuple[Path, ...],
    top: int,
    where: tuple[str, ...],
    unknown_rate: float | None,
    output: Path | None,
    parameters: str,
    backend: str | None,
    **reading: Any,
) -> None:
    """Name each query after the classes of an index, with their chances, or say it is unknown."""
    import numpy as np

    from mxl_torch import Index
    from mxl_torch._inputs.metadata import parsed
    from mxl_torch._reports.answers import UNCALIBRATED, Named
    from mxl_torch._reports.tables import check_results_name, is_page

    if output:
        check_output(output, index_path, *queries, *options.files(reading))
        check_results_name(output)
        if is_page(output):
            raise ValueError(f"{output}: answers are written as .csv, .tsv, .parquet or .json")
    index, named = Index.load(index_path, backend=backend), Named()
    how: Any = {"top": top, "where": parsed(where), "backend": backend, "parameters": parameters}
    with naming(index_path):  # what it refuses is refused before any image is encoded
        index.identify(np.ones(index.dim), unknown_rate, **how)
    for path, dataset, prefix in asked(console, index, queries, reading):
        with naming(path):
            answers = index.identify(dataset, unknown_rate, **how)
        named.add([prefix + name for name in dataset.names().tolist()], answers)
    if not named.calibrated:
        console.note(UNCALIBRATED)
    if output:
        named.save_table(output)
    console.result(named.as_json, f"Wrote {output}" if output else named.text())
