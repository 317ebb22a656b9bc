"""``mxl search``."""

from pathlib import Path
from typing import Any

import click

from mxl_torch._runtime.progress import portion
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming, visible

_SHOWN = 100  # queries on a page


@command("search")
@click.argument("index_path", metavar="INDEX", type=options.PATH)
@click.argument("queries", type=options.PATH, nargs=-1, required=True)
@click.option(
    "-k", type=click.IntRange(1), default=10, show_default=True, help="Neighbours of each query."
)
@click.option(
    "-o", "--output", type=options.PATH, help="Write the results: .csv, .json or .parquet."
)
@click.option("--report", type=options.PATH, help="Write an HTML page with their pictures.")
@options.max_distance("Leave out what is farther, such as beyond a threshold from `mxl eval`.")
@click.option("--parameters", default="", help="faiss search parameters, such as nprobe=32.")
@options.backend()
@options.reading
def search(
    console: Console,
    index_path: Path,
    queries: tuple[Path, ...],
    k: int,
    output: Path | None,
    report: Path | None,
    max_distance: float | None,
    parameters: str,
    backend: str,
    **reading: Any,
) -> None:
    """Find the nearest items of an index to query images or signatures."""
    from mxl_torch import Index
    from mxl_torch.cli.outputs import check_results_name, write_results

    output, pages = options.pages(output, report)
    for path in filter(None, (output, *pages)):
        check_output(path, index_path, *queries, *options.files(reading))
    if output:
        check_results_name(output)
    gallery, results, shown = Index.load(index_path, backend=backend), [], list[Any]()
    for number, path in enumerate(queries):
        with portion(1 / (len(queries) - number)):
            dataset = console.read(path, reading, like=gallery, default_splits=["query", "all"])
            with naming(path):
                found = gallery.search(
                    dataset.signatures, k, backend=backend, parameters=parameters
                )
        kept = found.rows >= 0
        kept &= max_distance is None or found.distances <= max_distance
        prefix = f"{path}:" * ((dataset.ids is None or dataset._numbered) and len(queries) > 1)
        for row, name in enumerate(dataset.names().tolist()):
            *columns, rows = (column[row, kept[row]].tolist() for column in found)
            neighbours = [
                {"id": item, "label": label or None, "distance": distance}
                for item, label, distance in zip(*columns, strict=True)
            ]
            results.append({"query": prefix + name, "neighbours": neighbours})
            if pages and len(shown) < _SHOWN:
                shown.append(_tiles(dataset, row, gallery._catalogue, rows, results[-1]))

    if output:
        table = [
            [result["query"], rank, *item.values()]
            for result in results
            for rank, item in enumerate(result["neighbours"], 1)
        ]
        names = ["query", "rank", "id", "label", "distance"]
        write_results(output, {"results": results}, names, table)
    for page in pages:
        from mxl_torch.cli.pages import write_page

        write_page(page, "search", str(index_path), results=shown, total=len(results))
    written = "\n".join(f"Wrote {path}" for path in (output, *pages) if path)
    console.result({"results": results}, written or _as_text(results))


def _tiles(
    queries: Any, row: int, items: Any, rows: list[int], result: dict[str, Any]
) -> dict[str, Any]:
    """One query and its neighbours, as a page shows them."""
    from mxl_torch.cli.pages import tile

    distances = (item["distance"] for item in result["neighbours"])
    return {
        "query": tile(queries, row, id=result["query"], mark="query"),
        "tiles": [tile(items, n, distance=own) for n, own in zip(rows, distances, strict=True)],
    }


def _as_text(results: list[dict[str, Any]]) -> str:
    lines = []
    for result in results:
        lines.append(visible(result["query"]))
        width = max((len(item["id"]) for item in result["neighbours"]), default=0)
        for rank, item in enumerate(result["neighbours"], 1):
            line = (
                f"{rank:>4}  {item['distance']:>9.4g}  {item['id']:<{width}}  {item['label'] or ''}"
            )
            lines.append(visible(line.rstrip()))
        lines += ["      nothing found"] * (not result["neighbours"])
    return "\n".join(lines)
