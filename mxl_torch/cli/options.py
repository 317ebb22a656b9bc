"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])
_PAGES = (".html", ".htm")
PATH = click.Path(path_type=Path)

data = click.argument("data", type=PATH)
metric = click.option("-m", "--metric", "metric_path", type=PATH, help="A file from `mxl fit`.")
seed = click.option("--seed", type=click.IntRange(0), default=0, help="Fixes every random choice.")
relevant = click.option(
    "--relevant",
    type=PATH,
    help="Instead of labels: TREC or BEIR qrels, or a CSV of query and item ids, with any grades.",
)
gallery_labels = click.option("--gallery-labels", type=PATH, help="Labels for a .npy gallery.")
unlabelled = click.option(
    "--unlabelled",
    metavar="LABEL",
    multiple=True,
    callback=lambda _, __, labels: labels or None,
    help="A label that means no label (default: -1); repeatable.",
)
similar = click.option(
    "--similar", type=PATH, help="A CSV of similar id pairs, added to any labels."
)
dissimilar = click.option("--dissimilar", type=PATH, help="A CSV of dissimilar id pairs, likewise.")
tune = click.option(
    "--tune/--no-tune",
    default=None,
    help="From photos, the encoder's last block is tuned too, and kept if that gains.",
)
results = click.option(
    "-o", "--output", type=PATH, help="Write the results: .csv, .json or .parquet."
)
parameters = click.option(
    "--parameters", default="", help="faiss search parameters, such as nprobe=32."
)
where = click.option(
    "--where",
    multiple=True,
    metavar="NAME=VALUE",
    help="Only items with this metadata or label. Repeat it for more names, or for more values.",
)
unknown_rate = click.option(
    "--unknown-rate",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="RATE",
    help="Instead of going by the chances, name about this share of the strangers, such as 0.1.",
)

_READING = [
    click.option("--labels", type=PATH, help="Labels for DATA: .npy, a table, or one to a line."),
    click.option("--ids", type=PATH, help="Ids for DATA's rows, in order, in any such form."),
    click.option("--split", help="The split to use, or `all`, where DATA has splits."),
    click.option(
        "--encoder",
        help="For images: a Hugging Face model's owner/name or folder, a torchvision model's name, "
        "timm/NAME, an ONNX file, pixels, or module:name (default: facebook/dinov2-small).",
    ),
    click.option("--weights", type=PATH, help="A checkpoint for the torchvision or timm model."),
    click.option("--image-size", type=int, help="Image side for pixels, timm or module:name."),
    click.option(
        "--precision",
        type=click.Choice(["float32", "bfloat16", "int8"]),
        help="By default, the fastest that suits the encoder. Queries follow their metric.",
    ),
    click.option(
        "--cache",
        type=PATH,
        metavar="DIR",
        help="Where to keep the encoder's results (default: your user's cache folder).",
    ),
    click.option("--no-cache", is_flag=True, help="Neither use nor fill a cache."),
    click.option("--skip-damaged", is_flag=True, help="Leave out images that cannot be read."),
    click.option(
        "--label-depth",
        type=int,
        metavar="N",
        help="The level of sub-folders that names the classes (default: an image's own).",
    ),
    click.option("--label-column", metavar="NAME", help="The classes' column (default: label)."),
    click.option("--id-column", metavar="NAME", help="The ids' column (default: id)."),
    click.option(
        "--group-column", metavar="NAME", help="A column or array of shoots, patients or cameras."
    ),
    click.option(
        "--keep",
        multiple=True,
        metavar="NAMES",
        callback=lambda _, __, lists: [n.strip() for one in lists for n in one.split(",")] or None,
        help="Columns for an index to filter by, such as kids,size.",
    ),
    click.option(
        "--features", multiple=True, metavar="PATTERN", help="Columns to use; repeatable."
    ),
    click.option("--ignore", multiple=True, metavar="PATTERN", help="Columns to skip; repeatable."),
    click.option("--encoding", help="A text file's encoding, such as cp1251."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in a table."),
    click.option("--packed-bits", is_flag=True, help="Each number is a byte of eight bits."),
    click.option("--device", help="Where encoders and training run (default: a GPU, if any)."),
]


def reading(command: _Command) -> _Command:
    """Add the options that go to `mxl_torch.data.read` under their own names."""
    for option in reversed(_READING):
        command = option(command)
    return command


def backend(default: str | None = None) -> Callable[[_Command], _Command]:
    """``--backend``, for a command that searches."""
    return click.option(
        "--backend",
        type=click.Choice(["faiss", "torch"]),
        default=default,
        show_default=default or "faiss, or on macOS torch",
        help="torch searches without importing faiss.",
    )


def output(default: str, description: str) -> Callable[[_Command], _Command]:
    """``--output``, for a command that has a default place to write to."""
    return click.option(
        "-o", "--output", type=PATH, default=default, show_default=True, help=description
    )


def expand(description: str) -> Callable[[_Command], _Command]:
    """``--expand``."""
    return click.option("--expand", type=click.IntRange(0, 100), metavar="K", help=description)


def max_distance(description: str) -> Callable[[_Command], _Command]:
    """``--max-distance``, which is not squared."""

    def checked(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
        if value is not None and not 0 <= value < float("inf"):
            raise click.BadParameter("expected a finite distance of at least 0")
        return value

    return click.option(
        "--max-distance", type=float, metavar="D", callback=checked, help=description
    )


def cache(reading: dict[str, Any]) -> Path | bool:
    """The ``cache`` that the reading options ask for."""
    if reading["no_cache"] and reading["cache"]:
        raise ValueError("give --cache or --no-cache, and not both")
    return reading["cache"] or not reading["no_cache"]


def files(reading: dict[str, Any]) -> list[Path | None]:
    """The files that the reading options name."""
    return [reading[name] for name in ("labels", "ids", "weights")]


def check_report(report: Path | None, output: Path | None) -> None:
    """Refuse a page that is not named as one, and results that are."""
    if report and report.suffix.lower() not in (*_PAGES, ""):
        raise ValueError(f"{report}: a report's name must end in .html")
    if output and (output == report or output.suffix.lower() in _PAGES):
        raise ValueError(f"{output}: the page goes to --report, and -o takes another file")
