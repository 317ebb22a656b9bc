"""``mxl index``."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mxl_torch._runtime.locks import alone
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming

if TYPE_CHECKING:
    from mxl_torch import Index, Metric
    from mxl_torch.data import Dataset


@command("index")
@click.argument("data", type=options.PATH, nargs=-1)
@options.metric
@options.output("index.safetensors", "The index's file.")
@click.option("--factory", help="A faiss factory string such as HNSW32 (default: Flat, exact).")
@click.option("--add", is_flag=True, help="Add DATA to the index that is there.")
@click.option(
    "--remove",
    multiple=True,
    metavar="IDS",
    help="Remove items from it first: a file of ids, or ids between commas; repeatable.",
)
@options.reading
def index(
    console: Console,
    data: tuple[Path, ...],
    metric_path: Path | None,
    output: Path,
    factory: str | None,
    add: bool,
    remove: tuple[str, ...],
    **reading: Any,
) -> None:
    """Build a searchable index of a gallery in the learned space, or change one."""
    from mxl_torch import Index, load

    if not data and (add or not remove):
        raise click.UsageError("Missing argument 'DATA'.")
    if data and remove and not add:
        raise ValueError("with --remove, give --add to add DATA, and name the index with -o")
    check_output(output, *data, metric_path, *options.files(reading), kind="safetensors")
    metric, counts = load(metric_path) if metric_path else None, {"added": 0, "removed": 0}
    waiting = partial(console.note, f"Waiting for another command to finish with {output}.")
    if add or remove:
        if not output.exists():
            raise FileNotFoundError(f"{output}: no index to change; name it with -o, or build it")
        with alone(output, waiting):
            made = Index.load(output)
            _check_same(made, metric, factory, output)
            before = len(made)
            if remove:
                _remove(made, remove, reading["encoding"], output)
            counts["removed"] = before - len(made)
            if data:
                dataset = _read(console, data, reading, made)
                with naming(data[0] if len(data) == 1 else output):
                    made.add(dataset)
                counts["added"] = len(dataset)
            made.save(output)
        said = f"Updated {output}: {counts['added']:,} added, {counts['removed']:,} removed, "
        replaced, said = False, f"{said}{len(made):,} items"
    else:
        dataset = _read(console, data, reading, metric)
        with naming(data[0] if len(data) == 1 else output):
            made = Index.build(dataset, metric, factory=factory or "Flat")
        with alone(output, waiting):
            replaced, counts["added"] = output.exists(), len(made)
            made.save(output)
        distance = "learned" if metric else "cosine" if "L2norm" in made.factory else "Euclidean"
        said = f"Wrote {output}: {len(made):,} items, {made.factory}, {distance} distance"
        if replaced:
            said += "\nIt replaces the file that was there; --add would have added to that."
    facts = {"output": str(output), "items": len(made), "factory": made.factory}
    console.result(facts | counts | {"replaced": replaced}, said)


def _read(
    console: Console, data: tuple[Path, ...], reading: dict[str, Any], like: Any
) -> "Dataset":
    """The gallery rows of each path in turn."""
    from mxl_torch.data.dataset import joined
    from mxl_torch.retrieval.catalogue import check_distinct

    if len(data) > 1 and (reading["labels"] or reading["ids"]):
        raise ValueError("--labels and --ids go with one DATA; add the others with --add")
    parts: list[Dataset] = []
    for path in data:
        first = like if getattr(like, "source", None) or not parts else parts[0]
        share, splits = 0.9 / (len(data) - len(parts)), ["gallery", "all"]
        parts.append(console.read(path, reading, share, like=first, default_splits=splits))
    if len(parts) == 1:
        return parts[0]
    # Row numbers in one file would clash with those in another, so the index gives them out.
    parts = [replace(part, ids=None) if part._numbered else part for part in parts]
    dataset = joined(parts, list(map(str, data)))
    if dataset.ids is not None:
        check_distinct(dataset.ids)
    return dataset


def _check_same(index: "Index", metric: "Metric | None", factory: str | None, path: Path) -> None:
    if factory not in (None, index.factory):
        raise ValueError(f"{path}: is a {index.factory} index; to make it {factory}, build it anew")
    if metric and not metric._projection.equals(index._projection):
        raise ValueError(f"{path}: was built with another metric; to use this one, build it anew")


def _remove(index: "Index", given: tuple[str, ...], encoding: str | None, path: Path) -> None:
    from mxl_torch._inputs.arrays import cell_text
    from mxl_torch.data.options import Options
    from mxl_torch.data.sidecars.lists import read_ids

    ids, known = [], set(index.ids.tolist())
    for text in given:
        if cell_text(text) in known:
            ids.append(text)
        elif os.path.isfile(text):  # noqa: PTH113 (Path raises for a long list of ids)
            ids += read_ids(Path(text), Options(encoding=encoding)).tolist()
        elif "," in text:
            ids += [name.strip() for name in text.split(",")]
        else:
            raise ValueError(f"{text}: no such file, and no item of {path} has this id")
    with naming(path):
        index.remove(ids)
