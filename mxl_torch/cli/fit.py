"""``mxl fit``."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from mxl_torch._runtime.progress import portion
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming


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
    metavar="[linear|cosine|kernel|best]",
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
    type=click.Choice(["auto", "items", "classes", "none"]),
    default="auto",
    help="What to tune on. Use classes if queries will be of new classes or people.",
)
@click.option("--similar", type=options.PATH, help="Instead of labels: a CSV of similar id pairs.")
@click.option("--dissimilar", type=options.PATH, help="With --similar: a CSV of dissimilar pairs.")
@click.option(
    "--triplets", type=options.PATH, help="Instead of labels: anchor,positive,negative ids."
)
@click.option("--gallery", type=options.PATH, help="With --relevant: the items that DATA searches.")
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
    from mxl_torch import metric as learning
    from mxl_torch._inputs.arrays import as_device
    from mxl_torch.cli.gallery import read_gallery, read_relevant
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
    if bool(gallery) != bool(relevant) or (relevant and (similar or triplets)):
        raise ValueError("give --gallery and --relevant together, and no other pairs or triplets")
    labelled = not (similar or triplets or relevant)
    if unlabelled is not None and not labelled:
        raise ValueError("--unlabelled is for labels, which pairs and triplets take the place of")
    if report and (similar or triplets):
        raise ValueError("--report needs labels, or --gallery and --relevant, to score searches by")
    if console.leads:
        inputs = data, gallery, similar, dissimilar, triplets, relevant, *options.files(reading)
        check_output(output, *inputs, checkpoint, kind="safetensors")
        for page in options.pages(None, report)[1]:
            check_output(page, *inputs, checkpoint, output)
    device = as_device(reading["device"])

    dataset = console.read(data, reading, need_labels=labelled, default_splits=["train"])
    files = {"similar": (similar, 2), "dissimilar": (dissimilar, 2), "triplets": (triplets, 3)}
    for name, (path, width) in files.items():
        if path:
            settings[name] = read_id_rows(path, width, dataset.names(), reading["encoding"])
    items = pairs = proof = None
    if gallery and relevant:
        own = reading | {"labels": None, "group_column": None}
        items = read_gallery(console, gallery, data, dataset, own, like=dataset)
        pairs = read_relevant(relevant, dataset, items, reading)
    if report:
        from mxl_torch.cli.proof import Proof

        proof = Proof.on_test_split(console, data, reading, dataset, items, relevant)
        if proof is None:
            with naming(data):
                proof, dataset, pairs = Proof.kept_back(
                    console, dataset, items, pairs, request, unlabelled
                )
    if items is not None:
        settings |= {"gallery": items.signatures, "relevant": pairs}
    with naming(data), portion(0.8 if report else 1):
        metric = learning.fit(
            dataset.signatures,
            dataset.labels if labelled else None,
            groups=dataset.groups,
            unlabelled=unlabelled,
            source=dataset.source,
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
    result, wrote = {"output": str(output), **metric.info}, f"Wrote {output}"
    if proof and report:
        comparison = proof.write(report, console, data, metric, unlabelled, backend)
        result |= {"report": str(report), "scores": comparison.as_json()}
        said, wrote = f"{said}{proof.remark}\n{comparison.as_text()}\n", f"{wrote} and {report}"
    console.result(result, said + wrote)
