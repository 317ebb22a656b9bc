"""``mxl duplicates``."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming, visible

if TYPE_CHECKING:
    from mxl_torch._inputs.arrays import Array
    from mxl_torch.data import Dataset
    from mxl_torch.retrieval.duplicates.mislabels import Suspect

# How many groups, and how many labels, a terminal and a page show; and how many of one group
_PRINTED, _SHOWN, _MEMBERS = 20, 100, 12


@command("duplicates")
@options.data
@options.metric
@options.max_distance("Join items within this distance (default: found from the data).")
@click.option("-o", "--output", type=options.PATH, help="Write the whole list: .csv or .json.")
@click.option("--report", type=options.PATH, help="Write an HTML page with their pictures.")
@options.unlabelled
@options.backend()
@options.reading
def duplicates(
    console: Console,
    data: Path,
    metric_path: Path | None,
    max_distance: float | None,
    output: Path | None,
    report: Path | None,
    unlabelled: str | None,
    backend: str,
    **reading: Any,
) -> None:
    """List groups of near duplicates, and items that are probably mislabelled.

    Nothing is changed or deleted.
    """
    from mxl_torch import load
    from mxl_torch.cli.outputs import check_results_name, write_results
    from mxl_torch.retrieval.duplicates.graph import Graph
    from mxl_torch.retrieval.duplicates.mislabels import suspects
    from mxl_torch.retrieval.duplicates.near_rows import groups
    from mxl_torch.retrieval.index import plain_projection, searchable
    from mxl_torch.retrieval.projection import checked_rows

    output, pages = options.pages(output, report)
    for path in filter(None, (output, *pages)):
        check_output(path, data, metric_path, *options.files(reading))
    if output:
        check_results_name(output)
    metric = load(metric_path) if metric_path else None
    dataset = console.read(data, reading, like=metric)
    with naming(data):
        rows, labels = dataset.signatures, _classes(dataset, unlabelled)
        if metric:
            checked_rows(rows[:1], metric.dim, "metric")
        points = searchable(rows, metric._projection if metric else plain_projection(rows))
    graph = Graph.of(points, backend)
    found, reach = groups(graph, max_distance, labels)
    doubted = [] if labels is None else suspects(graph, labels, found)
    if (
        metric
        and metric.form == "kernel"
        and labels is not None
        and metric.training_overlap(rows) > 0.3
    ):
        warnings.warn(
            "this kernel metric was trained on these labels, and may have learned wrong ones too",
            stacklevel=1,
        )

    result = {"rows": len(dataset), "max_distance": reach} | _listed(
        dataset, points, found, doubted
    )
    if output:
        write_results(output, result, *_table(result))
    for page in pages:
        _write_page(page, str(data), dataset, result, found, doubted, labels is not None)
    written = "".join(f"\nWrote {path}" for path in (output, *pages) if path)
    console.result(result, _as_text(result, labels is not None) + written)


def _classes(dataset: "Dataset", unlabelled: str | None) -> "Array | None":
    """One class for each row, empty for none; or None without classes."""
    import numpy as np

    from mxl_torch._inputs.labels import as_labels, blank_marks

    if dataset.labels is None:
        return None
    labels = np.where(np.isin(dataset.labels, [*blank_marks(unlabelled)]), "", dataset.labels)
    if (labels == "").all() or as_labels(labels, len(labels), unlabelled="").tagged:
        return None
    return labels


def _listed(
    dataset: "Dataset", points: "Array", groups: "list[Array]", suspects: "list[Suspect]"
) -> dict[str, Any]:
    import numpy as np

    names = dataset.names()

    def item(row: int) -> dict[str, Any]:
        label, split = (
            own is not None and str(own[row]) for own in (dataset.labels, dataset.splits)
        )
        return {"id": str(names[row]), "label": label or None, "split": split or None}

    def members(rows: "Array") -> list[dict[str, Any]]:
        distances = np.linalg.norm(points[rows] - points[rows[0]], axis=1).tolist()
        return [item(row) | {"distance": own} for row, own in zip(rows, distances, strict=True)]

    return {
        "groups": list(map(members, groups)),
        "mislabelled": [
            item(own.row) | {"suggested": own.label, "votes": own.votes, "voters": len(own.voters)}
            for own in suspects
        ],
    }


def _table(result: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    names = ["finding", "group", "id", "label", "split", "distance", "suggested", "votes", "voters"]
    rows = [
        item | {"finding": "duplicate", "group": number}
        for number, group in enumerate(result["groups"], 1)
        for item in group
    ]
    rows += [item | {"finding": "mislabelled"} for item in result["mislabelled"]]
    return names, [[row.get(name) for name in names] for row in rows]


def _remark(group: list[dict[str, Any]]) -> str:
    """What is amiss in a group, besides its being one."""
    mixed = [
        f"{key}s" for key in ("label", "split") if len({item[key] for item in group} - {None}) > 1
    ]
    return f"their {' and '.join(mixed)} differ" if mixed else ""


def _headlines(result: dict[str, Any]) -> tuple[str, str]:
    groups, doubted = result["groups"], len(result["mislabelled"])
    return (
        f"{len(groups):,} {'group' if len(groups) == 1 else 'groups'} of near duplicates, with "
        f"{sum(map(len, groups)):,} of the {result['rows']:,} items, "
        f"at distances up to {result['max_distance']:.4g}.",
        f"{doubted:,} {'item is' if doubted == 1 else 'items are'} probably mislabelled.",
    )


def _as_text(result: dict[str, Any], labelled: bool) -> str:
    groups, doubted, headlines = result["groups"], result["mislabelled"], _headlines(result)
    lines = [headlines[0]]
    for number, group in enumerate(groups[:_PRINTED], 1):
        names = [item["id"] for item in group[:_MEMBERS]]
        names += [f"and {len(group) - _MEMBERS:,} more"] * (len(group) > _MEMBERS)
        lines.append(
            f"{number:>4}  {', '.join(names)}" + f" ({_remark(group)})" * bool(_remark(group))
        )
    lines += [headlines[1]] * labelled
    lines += [
        "      {id}: labelled {label}, but {votes} of its nearest {voters} are {suggested}".format(
            **item
        )
        for item in doubted[:_PRINTED]
    ]
    if max(len(groups), len(doubted)) > _PRINTED:
        lines.append(f"The first {_PRINTED} are shown; -o or --json gives them all.")
    return "\n".join(map(visible, lines))


def _write_page(
    path: Path,
    title: str,
    dataset: "Dataset",
    result: dict[str, Any],
    groups: "list[Array]",
    suspects: "list[Suspect]",
    labelled: bool,
) -> None:
    from mxl_torch.cli.pages import tile, write_page

    shown = [
        {
            "size": len(rows),
            "remark": _remark(items),
            "tiles": [
                tile(dataset, row, distance=item["distance"] if place else None)
                for place, (row, item) in enumerate(zip(rows[:_MEMBERS], items, strict=False))
            ],
        }
        for rows, items in zip(groups[:_SHOWN], result["groups"], strict=False)
    ]
    doubted = [
        {
            "suspect": own,
            "item": tile(dataset, own.row, mark="miss"),
            "tiles": [tile(dataset, row) for row in own.voters[:4]],
        }
        for own in suspects[:_SHOWN]
    ]
    cut = max(len(groups), len(suspects)) > _SHOWN
    write_page(
        path,
        "duplicates",
        title,
        headlines=_headlines(result),
        groups=shown,
        doubted=doubted,
        labelled=labelled,
        most=_SHOWN * cut,
    )
