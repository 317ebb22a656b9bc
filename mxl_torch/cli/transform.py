"""``mxl transform`` and ``mxl export``: a metric for use elsewhere."""

from pathlib import Path
from typing import Any

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming


@command("transform", shared=True)
@options.data
@click.option(
    "-m", "--metric", "metric_path", type=options.PATH, required=True, help="A file from `mxl fit`."
)
@options.output("vectors.npy", "A .npy, .npz, .parquet or .csv file.")
@options.reading
def transform(
    console: Console, data: Path, metric_path: Path, output: Path, **reading: Any
) -> None:
    """Write the learned vectors with their ids, for a vector database.

    Their Euclidean distance is the learned one. Beside a .npy file, the ids go to NAME.ids.npy.
    """
    from mxl_torch import load
    from mxl_torch._runtime.processes import Team
    from mxl_torch.data.vectors import ids_file, writer_of
    from mxl_torch.retrieval.points import points_in_turn

    write, ids = writer_of(output), ids_file(output)
    for path in filter(None, (output, ids) if console.leads else ()):
        check_output(path, data, metric_path, *options.files(reading))
    metric = load(metric_path)
    dataset = console.read(data, reading, 0.95, like=metric)
    with naming(data):
        blocks = points_in_turn(
            dataset.signatures, metric._projection, Team.of(console.distributed)
        )
        if console.leads:
            write(output, dataset, metric.rank, blocks)
    said = f"Wrote {output}: {len(dataset):,} vectors of {metric.rank:,} dimensions"
    console.result(
        {"output": str(output), "ids": ids and str(ids), "rows": len(dataset), "rank": metric.rank},
        f"{said}, and their ids to {ids}" if ids else said,
    )


@command("export")
@click.argument("metric_path", metavar="METRIC", type=options.PATH)
@options.output("metric.onnx", "The ONNX file.")
def export(console: Console, metric_path: Path, output: Path) -> None:
    """Write a metric as an ONNX model from `signatures` to `points`, for any batch size.

    The model is run in onnxruntime, and is written only if it agrees with `mxl transform`.
    """
    from mxl_torch import load

    if output.suffix.lower() != ".onnx":
        raise ValueError(f"{output}: the output's name must end in .onnx")
    check_output(output, metric_path)
    metric = load(metric_path)
    with naming(metric_path):
        error = metric.to_onnx(output)
    console.result(
        {"output": str(output), "dimensions": metric.dim, "rank": metric.rank, "error": error},
        f"Wrote {output}: from {metric.dim:,} to {metric.rank:,} dimensions. "
        f"In onnxruntime, its points are within {error:.0e} of their spread.",
    )
