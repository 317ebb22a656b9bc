"""``mxl eval``."""

import warnings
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
@click.option("--gallery-labels", type=options.PATH, help="Labels for a .npy gallery.")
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
    unlabelled: str | None,
    ks: tuple[int, ...],
    sample: int | None,
    rates: tuple[float, ...],
    report: Path | None,
    seed: int,
    backend: str,
    **reading: Any,
) -> None:
    """Score retrieval under Euclidean, cosine and learned distance, side by side."""
    from mxl_torch import load
    from mxl_torch._runtime.processes import Team
    from mxl_torch.cli.comparison import Comparison
    from mxl_torch.cli.gallery import read_scored

    if gallery_labels and not gallery:
        raise ValueError("--gallery-labels needs --gallery")
    if report and console.leads:
        lists = gallery, gallery_labels, relevant, *options.files(reading)
        check_output(report, data, metric_path, *lists, kind="html")
    if rates and not metric_path:
        raise ValueError("--rate needs a --metric, whose thresholds it tries")
    metric = load(metric_path) if metric_path else None
    if metric:
        for rate in rates:
            metric.threshold(rate)  # what it refuses is refused before the work
    queries, items, pairs = read_scored(
        console, data, reading, metric, gallery, gallery_labels, relevant
    )
    with naming(data):
        comparison = Comparison.of(
            queries,
            items,
            metric,
            ks,
            relevant=pairs,
            unlabelled=unlabelled,
            curve=bool(report),
            rates=rates or (None if report or not console.as_json else ()),
            sample=sample,
            seed=seed,
            backend=backend,
            team=Team.of(console.distributed),
        )
    if comparison.on_training_data:
        warnings.warn(
            f"the metric was trained on rows of {data}, so its scores are too good; "
            "evaluate on other data",
            stacklevel=1,
        )
    if report and console.leads:
        from mxl_torch.cli.report import write_report

        write_report(report, comparison, str(data))
        console.note(f"Wrote {report}")
    asked = {"thresholds": comparison.rates} if rates else {}
    console.result(comparison.as_json() | asked, comparison.as_text())
