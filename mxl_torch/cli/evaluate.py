"""``mxl eval``."""

from pathlib import Path
from typing import Any

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming


@command("eval", shared=True)
@options.data
@options.metric
@click.option(
    "--gallery", type=options.PATH, help="Items to search; without it, DATA searches itself."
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
@options.seed
@options.backend()
@options.reading
def evaluate(
    console: Console,
    data: Path,
    metric_path: Path | None,
    gallery: Path | None,
    gallery_labels: Path | None,
    relevant: Path | None,
    unlabelled: tuple[str, ...] | None,
    ks: tuple[int, ...],
    sample: int | None,
    rates: tuple[float, ...],
    expand: int | None,
    report: Path | None,
    seed: int,
    backend: str | None,
    **reading: Any,
) -> None:
    """Score retrieval under Euclidean, cosine and learned distance, side by side."""
    from mxl_torch import compare, load
    from mxl_torch.cli.inputs import Inputs
    from mxl_torch.comparison.wording import hidden

    if gallery_labels and not gallery:
        raise ValueError("--gallery-labels needs --gallery")
    inputs = Inputs(console, data, reading, gallery, gallery_labels, relevant)
    if report and console.leads:
        check_output(report, metric_path, *inputs.files, kind="html")
    if rates and not metric_path:
        raise ValueError("--rate needs a --metric, whose thresholds it tries")
    metric = load(metric_path) if metric_path else None
    if metric:
        for rate in rates:
            metric.threshold(rate)  # what it refuses is refused before any image is encoded
    queries = inputs.to_score(metric)
    training = inputs.training_split(queries) if report else None
    with naming(data):
        result = compare(
            queries.rows,
            metric=metric,
            gallery=queries.gallery,
            relevant=queries.relevant,
            unlabelled=unlabelled,
            training=training,
            rates=rates or None,
            expand=expand,
            ks=ks,
            sample=sample,
            seed=seed,
            backend=backend,
            distributed=console.distributed,
        )
    if report and console.leads:
        result.save(report)
        console.note(f"Wrote {report}")
    if console.as_json and (remark := hidden(result._scored)):
        console.note(remark)
    more: dict[str, Any] = {"thresholds": result.thresholds} if rates else {}
    if result.accuracy:
        more |= {"accuracy": result.accuracy, "confused": result.confused}
    if result.expanded:
        more["expanded"] = result.expanded.scores
    console.result(result.scores | more, result)
