"""``mxl index``."""

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mxl_torch._runtime.locks import alone
from mxl_torch._runtime.outputs import noting_outputs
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
@options.expand("Draw each item and query towards its K nearest items, such as 10.")
@click.option("--add", is_flag=True, help="Add DATA to the index that is there.")
@click.option("--label", metavar="NAME", help="The class of DATA's items, or of those to relabel.")
@click.option(
    "--relabel",
    multiple=True,
    metavar="IDS",
    help="Give items the class --label: a file of ids, or ids between commas; repeatable.",
)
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
    expand: int | None,
    add: bool,
    label: str | None,
    relabel: tuple[str, ...],
    remove: tuple[str, ...],
    **reading: Any,
) -> None:
    """Build a searchable index of a gallery in the learned space, or change one."""
    from mxl_torch import Index, load

    if relabel and (data or label is None):
        raise ValueError(
            "--relabel takes the new class with --label, and no DATA; name the index with -o"
        )
    if not data and (add or not (remove or relabel)):
        raise click.UsageError("Missing argument 'DATA'.")
    if data and remove and not add:
        raise ValueError("with --remove, give --add to add DATA, and name the index with -o")
    if label is not None and (reading["labels"] or not (data or relabel)):
        raise ValueError("--label names the class of DATA, so give DATA, and no --labels")
    check_output(output, *data, metric_path, *options.files(reading), kind="safetensors")
    metric, counts = load(metric_path) if metric_path else None, {"added": 0, "removed": 0}
    waiting = partial(console.note, f"Waiting for another command to finish with {output}.")
    if add or remove or relabel:
        if not output.exists():
            raise FileNotFoundError(f"{output}: no index to change; name it with -o, or build it")
        with alone(output, waiting):
            with noting_outputs():  # this one read of the output is meant
                made = Index.load(output)
            _check_same(made, metric, factory, expand, output)
            before = len(made)
            if remove:
                with naming(output):
                    made.remove(_ids(made, remove, reading["encoding"]))
            if relabel:
                with naming(output):
                    made.relabel(ids := _ids(made, relabel, reading["encoding"]), label)
                counts["relabelled"] = len(ids)
            counts["removed"] = before - len(made)
            if data:
                dataset = _labelled(_read(console, data, reading, made), label)
                _warn_of_labels(dataset, made)
                with naming(data[0] if len(data) == 1 else output):
                    made.add(dataset)
                counts["added"] = len(dataset)
            made.save(output)
        said = f"Updated {output}: {counts['added']:,} added, {counts['removed']:,} removed, "
        said += f"{counts['relabelled']:,} relabelled, " if relabel else ""
        replaced, said = False, f"{said}{len(made):,} items"
    else:
        dataset = _labelled(_read(console, data, reading, metric), label)
        with naming(data[0] if len(data) == 1 else output):
            made = Index.build(dataset, metric, factory=factory or "Flat", expand=expand)
        with alone(output, waiting), console.keeping(output):
            replaced, counts["added"] = output.exists(), len(made)
            made.save(output)
        said = f"Wrote {output}: {len(made):,} items, {made.factory}, {made.distance}"
        if replaced:
            said += "\nIt replaces the file that was there; --add would have added to that."
    facts = {"output": str(output), "items": len(made), "factory": made.factory}
    console.result(facts | counts | {"replaced": replaced, "distance": made.distance}, said)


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
        parts.append(
            console.read(path, reading, share, len(data) > 1, like=first, default_splits=splits)
        )
    if len(parts) == 1:
        return parts[0]
    # Row numbers in one file would clash with those in another, so the index gives them out.
    parts = [replace(part, ids=None) if part._numbered else part for part in parts]
    dataset = joined(parts, list(map(str, data)))
    if dataset.ids is not None:
        check_distinct(dataset.ids)
    return dataset


def _labelled(dataset: "Dataset", label: str | None) -> "Dataset":
    import numpy as np

    return dataset if label is None else replace(dataset, labels=np.full(len(dataset), label))


def _warn_of_labels(added: "Dataset", index: "Index") -> None:
    lacking = len(added) if added.labels is None else (added.labels == "").sum()
    if lacking and (index.labels != "").any():
        warnings.warn(
            f"{lacking:,} of the added items have no label, unlike others in the index; "
            "name their class with --label",
            stacklevel=2,
        )
    old, new = (
        {*([] if labels is None else labels.tolist())} - {"", "-1"}
        for labels in (index.labels, added.labels)
    )
    if old and new and all(map(str.isdecimal, old)) and not any(map(str.isdecimal, new)):
        warnings.warn(
            f"the index has numbers for labels, and the added items have names such as "
            f"{min(new)!r}; if those stand for the same classes, build the index anew",
            stacklevel=2,
        )


def _check_same(
    index: "Index", metric: "Metric | None", factory: str | None, expand: int | None, path: Path
) -> None:
    if expand not in (None, index.expand):
        raise ValueError(f"{path}: has --expand {index.expand}; to make it {expand}, build it anew")
    if factory not in (None, index.factory):
        raise ValueError(f"{path}: is a {index.factory} index; to make it {factory}, build it anew")
    if metric and not metric._projection.equals(index._projection):
        raise ValueError(f"{path}: was built with another metric; to use this one, build it anew")


def _ids(index: "Index", given: tuple[str, ...], encoding: str | None) -> list[str]:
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
            raise ValueError(f"{text}: no such file, and no item has this id")
    return ids
