"""The command line of a benchmark whose parts can be run one by one."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path


def run_parts(description: str | None, *parts: Callable[[Path], None]) -> None:
    """Run the parts that the arguments name, or all of them, in one temporary folder."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(named), help=", ".join(named))
    with tempfile.TemporaryDirectory() as temporary:
        for name in parser.parse_args().parts:
            named[name](Path(temporary))
