"""``mxl eval``."""

from collections.abc import Sequence
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from typing import Any

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming

# A file gives none of these as its name, since the JSON object has them too.
_KEYS = {"baseline", "gain", "accuracy", "confused", "expanded"}


@command("eval", shared=True)
@click.argument("data", type=options.PATH, nargs=-1, required=True)
@click.option(
    "-m",
    "--metric",
    "metrics",
    type=options.PATH,
    multiple=True,
    help="A file from `mxl fit`. Repeat it to compare several with the first.",
)
@click.option(
    "--distance",
    type=click.Choice(["euclidean", "cosine"]),
    help="For several files of embeddings without a metric (default: euclidean).",
)
@click.option(
    "--gallery",
    "galleries",
    type=options.PATH,
    multiple=True,
    help="Items to search, once for each DATA; without it, DATA searches itself.",
)
@options.gallery_labels
@options.relevant
@options.unlabelled
@click.option(
    "-k",
    "ks",
    type=click.IntRange(1),
    multiple=True,
    default=[1, 5, 10],
    help="A depth for Recall@k; repeatable (default: 1, 5, 10).",
)
@click.option("--full", is_flag=True, help="Also score mAP, over the whole ranking.")
@click.option(
    "--sample", type=click.IntRange(2), help="Score this many random queries, with 95% intervals."
)
@click.option(
    "--rate",
    "rates",
    type=float,
    multiple=True,
    help="Try the metric's threshold for this share of the non-matching pairs; repeatable "
    "(default: 1e-2, 1e-3, 1e-4).",
)
@options.expand("Also score the search as an index with this --expand would answer it.")
@click.option("--report", type=options.PATH, help="Write an HTML page on the metric's effect.")
@click.option(
    "-o",
    "--output",
    "tables",
    type=options.PATH,
    multiple=True,
    help="Write the table: .md, .tex, .csv, .json or .parquet; repeatable.",
)
@options.seed
@options.backend()
@options.reading
def evaluate(
    console: Console,
    data: tuple[Path, ...],
    metrics: tuple[Path, ...],
    distance: str | None,
    galleries: tuple[Path, ...],
    gallery_labels: Path | None,
    relevant: Path | None,
    unlabelled: tuple[str, ...] | None,
    ks: tuple[int, ...],
    full: bool,
    sample: int | None,
    rates: tuple[float, ...],
    expand: int | None,
    report: Path | None,
    tables: tuple[Path, ...],
    seed: int,
    backend: str | None,
    **reading: Any,
) -> None:
    """Score retrieval under Euclidean, cosine and learned distance, side by side.

    Several metrics, or several files of embeddings for the same items, are compared with the first.
    If there are several of both, each metric scores the DATA in its place.
    """
    from mxl_torch import compare, load
    from mxl_torch.cli.inputs import Inputs, each_to_score
    from mxl_torch.comparison.wording import hidden

    count = max(len(data), len(metrics))
    if len(data) > 1 and len(metrics) not in (0, 1, len(data)):
        raise ValueError(f"give one --metric, or one for each of the {len(data)} files")
    if len(galleries) not in (0, len(data)):
        raise ValueError("each DATA searches its own items, so give --gallery once for each")
    if gallery_labels and not galleries:
        raise ValueError("--gallery-labels needs --gallery")
    if rates and not (metrics and count == 1):
        raise ValueError("--rate needs a --metric, whose thresholds it tries, and only one")
    if distance and (metrics or count == 1):
        raise ValueError("--distance is for several files of embeddings without a --metric")
    names = _names(data, metrics) if count > 1 else []
    inputs = [
        Inputs(console, path, reading, gallery, gallery_labels, relevant)
        for path, gallery in zip(data, galleries or [None] * len(data), strict=True)
    ] * (count // len(data))
    if console.leads:
        _check_outputs(report, tables, [*metrics, *(path for one in inputs for path in one.files)])
    loaded = [load(path) for path in metrics]
    for rate in rates:
        loaded[0].threshold(rate)  # what it refuses is refused before any image is encoded
    own = loaded * (count // len(loaded)) if loaded else [None] * count
    searches = each_to_score(inputs, own)

    def by_name(values: Sequence[Any]) -> Any:
        return (
            dict(zip(names, values, strict=True)) if names and values[0] is not None else values[0]
        )

    with nullcontext() if names else naming(data[0]):
        result = compare(
            by_name([search.rows for search in searches]),
            metric=by_name(own),
            distance=distance,
            gallery=by_name([search.gallery for search in searches]),
            relevant=searches[0].relevant,
            unlabelled=unlabelled,
            training=inputs[0].training_split(searches[0]) if report and not names else None,
            rates=rates or None,
            expand=expand,
            ks=ks,
            full=full,
            sample=sample,
            seed=seed,
            backend=backend,
            distributed=console.distributed,
        )
    for path in filter(None, [*tables, report] if console.leads else []):
        result.save(path)
        console.note(f"Wrote {path}")
    if console.as_json and (remark := hidden(result._scored)):
        console.note(remark)
    console.result(result._as_json(), result)


def _check_outputs(report: Path | None, tables: Sequence[Path], read: list[Path | None]) -> None:
    from mxl_torch._reports.tables import check_results_name
    from mxl_torch.comparison.table import SUFFIXES

    for path in filter(None, [*tables, report]):
        check_output(path, *read)
    options.check_report(report, None)
    for path in tables:
        options.check_report(None, path)
        if path.suffix.lower() not in SUFFIXES:
            raise ValueError(f"{path}: a table's name must end in one of {', '.join(SUFFIXES)}")
        check_results_name(path)


def _names(data: Sequence[Path], metrics: Sequence[Path]) -> list[str]:
    """The shortest ends of their paths that tell the files apart, or else the metrics."""
    for given in (paths for paths in (data, metrics) if len(paths) > 1):
        whole = [path.absolute() for path in given]
        bare = [path if path.is_dir() else path.with_suffix("") for path in whole]
        for depth, paths in product(range(max(len(path.parts) for path in whole)), (bare, whole)):
            names = ["/".join(path.parts[-1 - depth :]) for path in paths]
            if len({*names} - _KEYS) == len(names):
                return names
    raise ValueError(f"{max(whole, key=whole.count)}: is given twice, so it would name two rows")
