"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])
PATH = click.Path(path_type=Path)

data = click.argument("data", type=PATH)
backend = click.option(
    "--backend",
    type=click.Choice(["faiss", "torch"]),
    default="faiss",
    help="torch searches without importing faiss.",
)
metric = click.option("-m", "--metric", "metric_path", type=PATH, help="A file from `mxl fit`.")
seed = click.option("--seed", type=click.IntRange(0), default=0, help="Fixes every random choice.")
relevant = click.option(
    "--relevant",
    type=PATH,
    help="Instead of labels: TREC or BEIR qrels, or a CSV of query and item ids, with any grades.",
)
unlabelled = click.option(
    "--unlabelled", metavar="LABEL", help="The label that means no label, such as -1."
)

_READING = [
    click.option("--labels", type=PATH, help="Labels for DATA: .npy, a table, or one to a line."),
    click.option("--split", help="The split to use, or `all`, where DATA has splits."),
    click.option(
        "--encoder",
        help="For images: pixels (default), a torchvision model such as resnet50, or module:name.",
    ),
    click.option("--weights", type=PATH, help="A local weights file for the torchvision model."),
    click.option("--image-size", type=int, help="Image side for pixels (32) or module:name (224)."),
    click.option("--skip-damaged", is_flag=True, help="Leave out images that cannot be read."),
    click.option("--label-column", metavar="NAME", help="A table's classes (default: label)."),
    click.option("--id-column", metavar="NAME", help="A table's ids (default: id)."),
    click.option(
        "--group-column", metavar="NAME", help="A column or array of shoots, patients or cameras."
    ),
    click.option(
        "--features", multiple=True, metavar="PATTERN", help="Columns to use; repeatable."
    ),
    click.option("--ignore", multiple=True, metavar="PATTERN", help="Columns to skip; repeatable."),
    click.option("--encoding", help="A text file's encoding, such as cp1251."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in a table."),
    click.option("--device", default="cpu", help="Where encoders and training run, such as cuda."),
]


def reading(command: _Command) -> _Command:
    """Add the options that go to `mxl_torch.data.read` under their own names."""
    for option in reversed(_READING):
        command = option(command)
    return command


def output(default: str, description: str) -> Callable[[_Command], _Command]:
    """``--output``, for a command that has a default place to write to."""
    return click.option(
        "-o", "--output", type=PATH, default=default, show_default=True, help=description
    )
