"""Run a script until it has parsed its arguments: ``parse_only.py SCRIPT ARGUMENT...``."""

import argparse
import re
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import MagicMock

parse_args = argparse.ArgumentParser.parse_args


def parse_and_stop(parser, *arguments):
    # A script's list of parts has no `choices`, but its default or its help names them.
    for name, values in vars(parse_args(parser, *arguments)).items():
        if isinstance(values, list):
            known = [*(parser.get_default(name) or []), *re.findall(r"\w+", parser.format_help())]
            if unknown := set(values) - set(known):
                parser.error(f"unknown {name}: {sorted(unknown)}")
    sys.exit(0)


if __name__ == "__main__":
    del sys.argv[0]
    script = Path(sys.argv[0])
    sys.path[0] = str(script.parent)
    # The tests do not install the benchmark extra.
    for file in script.parent.glob("*.py"):
        for module in re.findall(r"^(?:from|import) ([\w.]+)", file.read_text("utf-8"), re.M):
            package = module.partition(".")[0]
            if isinstance(sys.modules.get(package), MagicMock) or not find_spec(package):
                sys.modules[package] = sys.modules[module] = MagicMock()
    argparse.ArgumentParser.parse_args = parse_and_stop
    runpy.run_path(str(script), run_name="__main__")
    sys.exit(f"{script} never parsed its arguments")
