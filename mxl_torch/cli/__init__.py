"""The ``mxl`` command. Each command imports torch only once it runs, so that help is instant."""

import sys
from typing import Any

import click

from mxl_torch import __version__
from mxl_torch.cli.demo import demo
from mxl_torch.cli.duplicates import duplicates
from mxl_torch.cli.embed import embed
from mxl_torch.cli.evaluate import evaluate
from mxl_torch.cli.fit import fit
from mxl_torch.cli.identify import identify
from mxl_torch.cli.index import index
from mxl_torch.cli.refit import refit
from mxl_torch.cli.search import search
from mxl_torch.cli.serve import serve
from mxl_torch.cli.transform import export, transform


class _Commands(click.Group):
    def main(self, args: Any = None, *rest: Any, **options: Any) -> Any:
        """On Windows, click expands each word that matches file names, even a column pattern.

        Joined to its flag, a pattern matches none.
        """
        for place in reversed(range(1, len(sys.argv) - 1)) if args is None else ():
            if sys.argv[place] in ("--features", "--ignore"):
                sys.argv[place : place + 2] = ["=".join(sys.argv[place : place + 2])]
        return super().main(args, *rest, **options)


@click.group(
    cls=_Commands,
    commands=[
        demo,
        embed,
        fit,
        evaluate,
        index,
        refit,
        search,
        identify,
        serve,
        transform,
        export,
        duplicates,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__)
def main() -> None:
    """Learn a metric for image search by matrix exponential learning. Start with `mxl demo`.

    DATA is a folder with a sub-folder of images for each class, a table (.csv, .parquet,
    .jsonl), a file of embeddings (.npz, .npy, .pt, .safetensors, .h5, .fvecs), or a folder of such
    parts. Where it has no labels, give --labels.
    """
