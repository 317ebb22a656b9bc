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
@click.option(
    "--dtype",
    type=click.Choice(["float32", "float16", "int8", "bits"]),
    default="float32",
    show_default=True,
    help="Smaller vectors. Give the queries the same. Bits are packed, for Hamming distance.",
)
@options.reading
def transform(
    console: Console, data: Path, metric_path: Path, output: Path, dtype: str, **reading: Any
) -> None:
    """Write the learned vectors with their ids, for a vector database.

    Their Euclidean distance is the learned one. Beside a .npy file, the ids go to NAME.ids.npy.
    """
    import numpy as np

    from mxl_torch import load
    from mxl_torch._runtime.processes import Team
    from mxl_torch.data.vectors import ids_file, writer_of
    from mxl_torch.metric.compact import compacted
    from mxl_torch.retrieval.points import points_by_piece

    write, ids = writer_of(output), ids_file(output)
    for path in filter(None, (output, ids) if console.leads else ()):
        check_output(path, data, metric_path, *options.files(reading))
    metric = load(metric_path)
    extent = metric._known_extent()
    with naming(metric_path):
        like = compacted(np.zeros((1, metric.rank), np.float32), dtype, extent)
    dataset = console.read(data, reading, 0.95, like=metric)
    with naming(data):
        blocks = points_by_piece(
            dataset.signatures, metric._projection, Team.of(console.distributed)
        )
        if console.leads:
            small = ((run, compacted(block, dtype, extent)) for run, block in blocks)
            with console.keeping(*filter(None, (output, ids))):
                write(output, dataset, like, small)
    said = f"Wrote {output}: {len(dataset):,} vectors of {metric.rank:,} dimensions"
    facts: dict[str, Any] = {"output": str(output), "ids": ids and str(ids), "rows": len(dataset)}
    if dtype != "float32":
        said += f" as {dtype}, {like.nbytes:,} bytes each"
        facts |= {"dtype": dtype, "bytes": like.nbytes}
    if dtype == "int8":
        said += f", in steps of {extent.step():.6g}"
        facts["step"] = extent.step()
    console.result(
        facts | {"rank": metric.rank},
        f"{said}, and their ids to {ids}" if ids else said,
    )


@command("export")
@click.argument("metric_path", metavar="METRIC", type=options.PATH)
@options.output("metric.onnx", "The ONNX file.")
def export(console: Console, metric_path: Path, output: Path) -> None:
    """Write a metric as an ONNX model from `signatures` to `points`, for any batch size.

    If the metric tuned its encoder, the model includes that, and takes preprocessed `pixels`.
    The model is run in onnxruntime, and is written only if it agrees with `mxl transform`.
    """
    from mxl_torch import load

    if output.suffix.lower() != ".onnx":
        raise ValueError(f"{output}: the output's name must end in .onnx")
    check_output(output, metric_path)
    metric = load(metric_path)
    with naming(metric_path), console.keeping(output):
        error = metric.to_onnx(output)
    start = "the encoder's preprocessed pixels" if metric._frozen else f"{metric.dim:,}"
    console.result(
        {"output": str(output), "dimensions": metric.dim, "rank": metric.rank, "error": error},
        f"Wrote {output}: from {start} to {metric.rank:,} dimensions. "
        f"In onnxruntime, its points are within {error:.0e} of their spread.",
    )
