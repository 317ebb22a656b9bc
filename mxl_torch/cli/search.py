"""``mxl search``."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mxl_torch._runtime.progress import portion
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, check_output, command, naming

if TYPE_CHECKING:
    from mxl_torch import Index
    from mxl_torch.data import Dataset


@command("search")
@click.argument("index_path", metavar="INDEX", type=options.PATH)
@click.argument("queries", type=options.PATH, nargs=-1)
@click.option(
    "--text",
    "texts",
    multiple=True,
    metavar="WORDS",
    help="Search by a label or id, or by any words if the encoder reads text; repeatable.",
)
@click.option(
    "-k", type=click.IntRange(1), default=10, show_default=True, help="Neighbours of each query."
)
@options.where
@options.results
@click.option("--report", type=options.PATH, help="Write an HTML page with their pictures.")
@options.max_distance("Leave out what is farther, such as beyond a threshold from `mxl eval`.")
@options.parameters
@options.backend()
@options.reading
def search(
    console: Console,
    index_path: Path,
    queries: tuple[Path, ...],
    texts: tuple[str, ...],
    k: int,
    where: tuple[str, ...],
    output: Path | None,
    report: Path | None,
    max_distance: float | None,
    parameters: str,
    backend: str | None,
    **reading: Any,
) -> None:
    """Find the nearest items of an index to query images, signatures or words."""
    if not (queries or texts):
        raise click.UsageError("Missing argument 'QUERIES...', or --text.")
    import numpy as np

    from mxl_torch import Index
    from mxl_torch._inputs.metadata import parsed
    from mxl_torch._reports.neighbours import Found
    from mxl_torch._reports.tables import check_results_name
    from mxl_torch.data import Dataset
    from mxl_torch.retrieval.search.distances import Distance

    options.check_report(report, output)
    for path in filter(None, (output, report)):
        check_output(path, index_path, *queries, *options.files(reading))
    if output:
        check_results_name(output)
    how: Any = {"where": parsed(where), "backend": backend, "parameters": parameters}
    index = Index.load(index_path, backend=backend)
    by_angle = texts and not queries
    found = Found(
        index._contents.catalogue.items, Distance.UNIT.described("") if by_angle else index.distance
    )
    if index._contents.distance:
        console.note(f"A {index.factory} index gives {index.distance}.")
    for path, dataset, prefix in asked(console, index, queries, reading):
        with naming(path):
            near = index.search(dataset, k, max_distance, **how)
        found.add(dataset, near, prefix)
    if texts:
        with naming(index_path):
            near = index.search(None, k, max_distance, text=texts, **how)
        found.add(Dataset(np.empty((len(texts), 0)), ids=np.array(texts)), near, "")
    if output:
        found.save_table(output)
    if report:
        found.page(str(index_path)).save(report)
    written = "\n".join(f"Wrote {path}" for path in (output, report) if path)
    console.result({"results": found.results}, written or found.text())


def asked(
    console: Console, index: "Index", paths: tuple[Path, ...], reading: dict[str, Any]
) -> Iterator[tuple[Path, "Dataset", str]]:
    """Each path with its queries, and what to put before their names to tell them from others."""
    from mxl_torch.retrieval.encoding import reading_options

    for number, path in enumerate(paths):
        with portion(1 / (len(paths) - number)):
            fixed = reading_options(path, "query", with_classes=bool(reading["labels"]))
            dataset = console.read(path, reading, among=len(paths) > 1, like=index, **fixed)
            numbered = dataset.ids is None or dataset._numbered
            yield path, dataset, f"{path}:" if numbered and len(paths) > 1 else ""
