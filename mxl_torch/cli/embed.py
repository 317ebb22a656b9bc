"""``mxl embed``."""

from pathlib import Path
from typing import Any

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command


@command("embed", shared=True)
@options.data
@click.option("-o", "--output", type=options.PATH, required=True, help="The .npz file to write.")
@click.option(
    "-m",
    "--metric",
    "metric_path",
    type=options.PATH,
    help="Use this metric's encoder, but not its map.",
)
@options.reading
def embed(
    console: Console, data: Path, output: Path, metric_path: Path | None, **reading: Any
) -> None:
    """Turn images into signatures once, for the other commands to reuse.

    These are the encoder's own vectors; `mxl transform` gives the learned ones. After an
    interruption, the cache lets the same command go on where it stopped.
    """
    from mxl_torch import load
    from mxl_torch.data import save

    if output.suffix.lower() != ".npz":
        raise ValueError(f"{output}: the output's name must end in .npz")
    if console.leads:
        check_output(output, data, *options.files(reading))
    like = metric_path and load(metric_path)
    dataset = console.read(data, reading, 1.0, like=like)
    if console.leads:
        save(dataset, output)
    if metric_path:
        console.note("These are the encoder's signatures. For the learned ones, use mxl transform.")
    rows, width = dataset.signatures.shape
    skipped = f"; skipped {len(dataset.skipped):,} damaged" if dataset.skipped else ""
    console.result(
        {"output": str(output), "rows": rows, "dimensions": width, "skipped": dataset.skipped},
        f"Wrote {output}: {rows:,} signatures of {width:,} dimensions{skipped}",
    )
