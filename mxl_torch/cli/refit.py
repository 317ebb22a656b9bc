"""``mxl refit``."""

import contextlib
import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

from mxl_torch._runtime.locks import alone
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, command, naming

_OF_THE_FIT = ("cache", "no_cache", "device", "encoding")


@command("refit")
@click.argument("index_path", metavar="INDEX", type=options.PATH)
@click.argument("data", type=options.PATH, required=False)
@options.similar
@options.dissimilar
@options.tune
@options.seed
@options.reading
def refit(
    console: Console,
    index_path: Path,
    data: Path | None,
    similar: Path | None,
    dissimilar: Path | None,
    tune: bool | None,
    seed: int,
    **reading: Any,
) -> None:
    """Learn a metric from an index's own items, and take it if it beats the present one.

    DATA is needed only for an index that has kept neither its signatures nor its photos.
    """
    from mxl_torch import Index
    from mxl_torch._runtime.storage import check_readable, check_writable
    from mxl_torch.data.sidecars.pairs import read_id_rows

    for name in (name for name in reading if reading[name] and not (data or name in _OF_THE_FIT)):
        raise ValueError(f"--{name.replace('_', '-')} says how to read DATA, and none is given")
    check_writable(check_readable(index_path))
    waiting = partial(console.note, f"Waiting for another command to finish with {index_path}.")
    with alone(index_path, waiting):
        index = Index.load(index_path)
        marks = {
            name: index.ids[read_id_rows(path, 2, index.ids, reading["encoding"])]
            for name, path in (("similar", similar), ("dissimilar", dissimilar))
            if path
        }
        rows = data and console.read(data, reading, like=index, default_splits=["gallery", "all"])
        how = {"cache": options.cache(reading), "device": reading["device"], "progress": False}
        with naming(index_path), contextlib.redirect_stdout(sys.stderr):
            result = index.refit(rows, **marks, tune=tune, seed=seed, **how)
        if result.swapped or marks:
            index.save(index_path)
    facts = {name: value for name, value in vars(result).items() if name != "metric"}
    console.result({"output": str(index_path), **facts}, result)
