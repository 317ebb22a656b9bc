"""``mxl duplicates``."""

from pathlib import Path
from typing import Any

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming


@command("duplicates")
@options.data
@options.metric
@options.max_distance("Join items within this distance (default: found from the data).")
@click.option("-o", "--output", type=options.PATH, help="Write the whole list: .csv or .json.")
@click.option("--report", type=options.PATH, help="Write an HTML page with their pictures.")
@options.unlabelled
@options.backend()
@options.reading
def duplicates(
    console: Console,
    data: Path,
    metric_path: Path | None,
    max_distance: float | None,
    output: Path | None,
    report: Path | None,
    unlabelled: tuple[str, ...] | None,
    backend: str | None,
    **reading: Any,
) -> None:
    """List groups of near duplicates, and items that are probably mislabelled.

    Nothing is changed or deleted.
    """
    from mxl_torch import find_duplicates, load
    from mxl_torch._reports.tables import check_results_name

    options.check_report(report, output)
    for path in filter(None, (output, report)):
        check_output(path, data, metric_path, *options.files(reading))
    if output:
        check_results_name(output)
    metric = load(metric_path) if metric_path else None
    dataset = console.read(data, reading, like=metric)
    with naming(data):
        found = find_duplicates(
            dataset, None, metric, max_distance=max_distance, unlabelled=unlabelled, backend=backend
        )
    if output:
        found.save(output)
    if report:
        found._listing.page().save(report)
    written = "".join(f"\nWrote {path}" for path in (output, report) if path)
    console.result(found._listing.as_json, f"{found}{written}")
