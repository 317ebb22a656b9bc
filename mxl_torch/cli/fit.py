"""``mxl fit``."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from mxl_torch._runtime.progress import portion
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming

_MOST_QUERIES = 10_000  # for the report


def _overrides(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    overrides = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"expected NAME=VALUE, got {pair!r}")
        value: Any = {"true": True, "false": False}.get(text.lower(), text)
        for number in (float, int):
            with suppress(ValueError):
                value = number(text)
        overrides[name.replace("-", "_")] = value
    return overrides


@command("fit", shared=True)
@options.data
@options.output("metric.safetensors", "The metric's file.")
@click.option(
    "--form",
    default="linear",
    metavar="[linear|cosine|hybrid|kernel|best]",
    help="The kind of metric. Use best unless you need one matrix, which is the default.",
)
@click.option(
    "--target",
    type=click.Choice(["map", "nearest"]),
    default="map",
    help="Serve the whole ranking (default), or the first hit.",
)
@click.option("--rank", type=click.IntRange(1), help="The length of a transformed signature.")
@click.option(
    "--holdout",
    type=click.Choice(["auto", "items", "classes", "both", "none"]),
    default="auto",
    help="What to hold out: items for queries of known classes, classes for new ones, or both.",
)
@click.option("--similar", type=options.PATH, help="Instead of labels: a CSV of similar id pairs.")
@click.option("--dissimilar", type=options.PATH, help="With --similar: a CSV of dissimilar pairs.")
@click.option(
    "--triplets", type=options.PATH, help="Instead of labels: anchor,positive,negative ids."
)
@click.option(
    "--gallery",
    type=options.PATH,
    help="The items that DATA searches. They match by their labels, or by --relevant.",
)
@options.gallery_labels
@options.relevant
@options.unlabelled
@click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_overrides,
    help="Fix a setting, such as steps=2000 or max_trace=8; repeatable.",
)
@click.option(
    "--checkpoint", type=options.PATH, help="Save progress here, and resume if it exists."
)
@click.option(
    "--checkpoint-every",
    type=click.FloatRange(0),
    default=10,
    show_default=True,
    help="Seconds between checkpoints.",
)
@click.option(
    "--report",
    type=options.PATH,
    help="Write an HTML page that scores the metric on DATA's test split, or on rows kept back.",
)
@options.seed
@options.backend()
@options.reading
def fit(
    console: Console,
    data: Path,
    output: Path,
    form: str,
    target: str,
    rank: int | None,
    holdout: str,
    similar: Path | None,
    dissimilar: Path | None,
    triplets: Path | None,
    gallery: Path | None,
    gallery_labels: Path | None,
    relevant: Path | None,
    unlabelled: str | None,
    overrides: dict[str, Any],
    checkpoint: Path | None,
    checkpoint_every: float,
    report: Path | None,
    seed: int,
    backend: str,
    **reading: Any,
) -> None:
    """Learn a metric from images or signatures, with labels or known matches."""
    from mxl_torch import compare
    from mxl_torch import metric as learning
    from mxl_torch._inputs.arrays import as_device
    from mxl_torch._runtime.processes import Team
    from mxl_torch.cli.inputs import Inputs
    from mxl_torch.comparison.kept_back import kept_back
    from mxl_torch.data.sidecars.pairs import read_id_rows
    from mxl_torch.metric.fitting.forms import checked_request
    from mxl_torch.metric.summary import summary

    settings: dict[str, Any] = {
        "form": form,
        "target": target,
        "rank": rank,
        "holdout": holdout,
        "seed": seed,
    } | overrides
    try:
        request = checked_request(**settings)
    except TypeError as error:
        raise ValueError(error) from error
    if (similar and triplets) or (dissimilar and not similar):
        raise ValueError("give --similar, with or without --dissimilar, or else --triplets")
    if (relevant or gallery_labels) and not gallery:
        raise ValueError(f"{'--relevant' if relevant else '--gallery-labels'} needs --gallery")
    if gallery and (similar or triplets):
        raise ValueError("--gallery does not go with pairs or triplets")
    labelled = not (similar or triplets or relevant)
    if unlabelled is not None and not labelled:
        raise ValueError("--unlabelled is for labels, which pairs and triplets take the place of")
    if report and (similar or triplets):
        raise ValueError("--report needs labels, or --gallery and --relevant, to score searches by")
    inputs = Inputs(console, data, reading, gallery, gallery_labels, relevant)
    if console.leads:
        read = *inputs.files, similar, dissimilar, triplets, checkpoint
        check_output(output, *read, kind="safetensors")
        for page in options.pages(None, report)[1]:
            check_output(page, *read, output)
    device = as_device(reading["device"])

    train, test = inputs.to_learn_from(labelled), None
    files = {"similar": (similar, 2), "dissimilar": (dissimilar, 2), "triplets": (triplets, 3)}
    for name, (path, width) in files.items():
        if path:
            settings[name] = read_id_rows(path, width, train.rows.names(), reading["encoding"])
    if report and (test := inputs.test_split(train)):
        assert test.rows.splits is not None
        remark = f"Scored on the {test.rows.splits[0]} split, which the metric was not trained on."
    elif report:
        with naming(data):
            train, test, remark = kept_back(
                train, request, unlabelled, Team.of(console.distributed)
            )
    with naming(data), portion(0.8 if report else 1):
        metric = learning.fit(
            train.rows,
            gallery=train.gallery,
            relevant=train.relevant,
            unlabelled=unlabelled,
            progress=console.progress,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            device=device,
            distributed=console.distributed,
            **settings,
        )
    if console.leads:
        metric.save(output)
    # With progress on, fit has already printed its summary.
    said = "" if console.progress else f"{summary(metric)}\n"
    facts = {"output": str(output), **metric.info}
    if not (report and test):
        return console.result(facts, f"{said}Wrote {output}")

    with naming(data):
        result = compare(
            test.rows,
            metric=metric,
            gallery=test.gallery,
            relevant=test.relevant,
            unlabelled=unlabelled,
            training=train.rows,
            sample=_MOST_QUERIES,
            seed=seed,
            backend=backend,
            distributed=console.distributed,
        )
    if console.leads:
        result._page(remark=remark).save(report)
    facts |= {"report": str(report), "scores": result.scores}
    if deployed := result.against_training:
        facts["scores_against_training"] = deployed.scores
    return console.result(facts, f"{said}{remark}\n{result}\nWrote {output} and {report}")
