"""``mxl fit``."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from mxl_torch._runtime.progress import portion
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, is_given, naming

_MOST_QUERIES = 10_000  # for the report


def _overrides(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"expected NAME=VALUE, got {pair!r}")
        value: Any = {"true": True, "false": False}.get(text.lower(), text)
        for number in (float, int):
            with suppress(ValueError):
                value = number(text)
        if overrides.setdefault(name.replace("-", "_"), value) != value:
            raise click.BadParameter(f"{name} is set twice")
    return overrides


@command("fit", shared=True)
@options.data
@options.output("metric.safetensors", "The metric's file.")
@click.option(
    "--form",
    default="best",
    metavar="[best|linear|cosine|hybrid|kernel]",
    help="The kind of metric. The default is best; linear is one matrix.",
)
@click.option(
    "--target",
    type=click.Choice(["map", "nearest"]),
    default="map",
    help="Serve the first hit and the ranking alike (default), or mainly the first hit.",
)
@click.option("--rank", type=click.IntRange(1), help="The length of a transformed signature.")
@options.tune
@click.option(
    "--holdout",
    type=click.Choice(["auto", "items", "classes", "both", "none"]),
    default="auto",
    help="Give items if no new classes will come, or classes if all queries will be of new ones.",
)
@options.similar
@options.dissimilar
@click.option(
    "--triplets", type=options.PATH, help="Instead of pairs: anchor,positive,negative ids."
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
    help="Write an HTML page that scores the metric on DATA's test split, or on held-out rows.",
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
    tune: bool | None,
    holdout: str,
    similar: Path | None,
    dissimilar: Path | None,
    triplets: Path | None,
    gallery: Path | None,
    gallery_labels: Path | None,
    relevant: Path | None,
    unlabelled: tuple[str, ...] | None,
    overrides: dict[str, Any],
    checkpoint: Path | None,
    checkpoint_every: float,
    report: Path | None,
    seed: int,
    backend: str | None,
    **reading: Any,
) -> None:
    """Learn a metric from images or signatures, with labels or known matches."""
    from mxl_torch import compare
    from mxl_torch._inputs.arrays import as_device
    from mxl_torch.cli.inputs import Inputs
    from mxl_torch.comparison.kept_back import kept_back
    from mxl_torch.data.sidecars.pairs import read_id_rows
    from mxl_torch.metric.fitting.api import fitted
    from mxl_torch.metric.fitting.given import Given
    from mxl_torch.metric.fitting.settings import Settings
    from mxl_torch.metric.summary import summary

    settings: dict[str, Any] = {
        "form": form,
        "target": target,
        "rank": rank,
        "holdout": holdout,
        "seed": seed,
    }
    for name in (name for name in settings.keys() & overrides.keys() if is_given(name)):
        raise ValueError(f"give --{name} or --set {name}, and not both")
    settings |= overrides
    try:
        asked = Settings.checked(**settings)
    except TypeError as error:
        raise ValueError(error) from error
    files = {"similar": (similar, 2), "dissimilar": (dissimilar, 2), "triplets": (triplets, 3)}
    is_marked = bool(similar or dissimilar or triplets)
    if triplets and (similar or dissimilar):
        raise ValueError("give --similar and --dissimilar, or else --triplets")
    if (relevant or gallery_labels) and not gallery:
        raise ValueError(f"{'--relevant' if relevant else '--gallery-labels'} needs --gallery")
    if gallery and is_marked:
        raise ValueError("--gallery does not go with pairs or triplets")
    if relevant and unlabelled is not None:
        raise ValueError("--unlabelled is for labels, which --relevant takes the place of")
    inputs = Inputs(console, data, reading, gallery, gallery_labels, relevant)
    if console.leads:
        read = *inputs.files, similar, dissimilar, triplets, checkpoint
        check_output(output, *read, kind="safetensors")
        options.check_report(report, None)
        if report:
            check_output(report, *read, output)
    device = reading["device"] and as_device(reading["device"])

    train = inputs.to_learn_from(labelled=not (is_marked or relevant))
    marks = {
        name: read_id_rows(path, width, train.rows.names(), reading["encoding"])
        for name, (path, width) in files.items()
        if path
    }
    with naming(data):
        given = Given.of(
            train.rows,
            gallery=train.gallery,
            relevant=train.relevant,
            unlabelled=unlabelled,
            **marks,
        )
    if report and given.supervision.kind in ("pairs", "triplets"):
        raise ValueError("--report needs labels, or --gallery and --relevant, to score searches by")
    test = inputs.test_split(train) if report else None
    with naming(data), portion(0.8 if report else 1):
        progress, distributed = console.progress, console.distributed
        learned = fitted(
            given, asked, progress, checkpoint, checkpoint_every, device, distributed, tune
        )
        metric = shown = learned.metric
        if test:
            assert test.rows.splits is not None
            remark = (
                f"Scored on the {test.rows.splits[0]} split, which the metric was not trained on."
            )
        elif report:
            if asked.holdout == "none":
                again = replace(learned.settings, holdout="auto")
                learned = fitted(given, again, False, None, 0, device, distributed, bool(tune))
            shown, test, remark = kept_back(train, given, learned)
    if console.leads:
        with console.keeping(output):
            metric.save(output)
    # With progress on, fit has already printed its summary.
    said = "" if console.progress else f"{summary(metric)}\n"
    facts = {"output": str(output), **metric.info}
    if not (report and test):
        return console.result(facts, f"{said}Wrote {output}")

    with naming(data):
        result = compare(
            test.rows,
            metric=shown,
            gallery=test.gallery,
            relevant=test.relevant,
            unlabelled=unlabelled,
            training=train.rows if shown is metric else None,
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
