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
@options.unknown_rate
@options.results
@options.parameters
@options.backend()
@options.reading
def identify(
    console: Console,
    index_path: Path,
    queries: tuple[Path, ...],
    unknown_rate: float | None,
    output: Path | None,
    parameters: str,
    backend: str,
    **reading: Any,
) -> None:
    """Name each query after the nearest labelled item of an index, with a confidence."""
    from mxl_torch import Index
    from mxl_torch._reports.answers import UNCALIBRATED, Named
    from mxl_torch._reports.tables import check_results_name, is_page

    if output:
        check_output(output, index_path, *queries, *options.files(reading))
        check_results_name(output)
        if is_page(output):
            raise ValueError(f"{output}: answers are written as .csv, .tsv, .parquet or .json")
    index, named = Index.load(index_path, backend=backend), Named()
    with naming(index_path):
        index._check_naming(unknown_rate, backend, parameters)
    for path, dataset, prefix in asked(console, index, queries, reading):
        with naming(path):
            answers = index.identify(dataset, unknown_rate, backend=backend, parameters=parameters)
        named.add([prefix + name for name in dataset.names().tolist()], answers)
    if not named.calibrated:
        console.note(UNCALIBRATED)
    if output:
        named.save_table(output)
    console.result(named.as_json, f"Wrote {output}" if output else named.text())
