"""Running one shell command of the docs, or checking it where a test cannot run it."""

import os
import re
import shlex
import socket
import subprocess
import sys
import tomllib
from itertools import pairwise
from pathlib import Path

from click.testing import CliRunner
from docs.pages import ROOT

from mxl_torch.cli import main

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
MOST_STEPS = 50


def run(line):
    """Raise an AssertionError unless the line works in the current folder."""
    words = shlex.split(line, comments=True)
    if not words:
        return
    operators = [word for word in words if re.fullmatch(r"[|&;]+|\d?[<>].*|.*\$.*", word)]
    assert not operators, f"write one plain command to a line, without {operators}"
    while words[0] == "sudo" or re.match(r"[A-Z_]+=", words[0]):
        del words[0]
    dispatch(words[0].removeprefix(".venv/bin/"), words[1:])


def dispatch(program, arguments):
    assert program in PROGRAMS, f"tests/docs/shell.py has no check for {program!r}"
    PROGRAMS[program](arguments)


def succeed(*command, cwd=ROOT):
    # No folder can be made under this TORCH_HOME, so torchvision stops before any download.
    variables = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "TORCH_HOME": os.devnull}
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def shortened(arguments):
    """The arguments, with a long ``--set steps=N`` cut down."""
    return [
        re.sub(r"^steps=(\d+)$", lambda steps: f"steps={min(int(steps[1]), MOST_STEPS)}", word)
        for word in arguments
    ]


def outputs(arguments):
    """When each file that the command should write was last written; None if it is missing."""
    words = [part for word in arguments for part in word.split("=", 1)]
    paths = [Path(path) for flag, path in pairwise(words) if flag in ("-o", "--output", "--report")]
    return {path: path.stat().st_mtime_ns if path.exists() else None for path in paths}


def assert_written(before, arguments):
    for path, time in outputs(arguments).items():
        assert time is not None, f"{path} is missing"
        assert path.is_dir() or time != before[path], f"{path} was not written"


def mxl(arguments):
    if arguments[0] == "serve":  # which would never end
        main.commands["serve"].make_context("serve", arguments[1:])
        assert Path(arguments[1]).is_file()
        return
    before = outputs(arguments)
    result = CliRunner().invoke(main, shortened(arguments), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert_written(before, arguments)


def torchrun(arguments):
    form = r"--nproc[-_]per[-_]node[ =]\d+ -m mxl_torch "
    assert re.match(form, " ".join(arguments)), "write torchrun --nproc-per-node N -m mxl_torch"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    before = outputs(arguments)
    # Another process would want the real network.
    arguments = [*arguments, *["--encoder=pixels"] * ("embed" in arguments)]
    succeed(sys.executable, "-m", "torch.distributed.run", *address, *shortened(arguments), cwd=".")
    assert_written(before, arguments)


def python(arguments):
    match arguments:
        case ["-m", "mxl_torch", *rest]:
            mxl(rest)
        case ["-m", "venv", ".venv"]:
            pass
        case ["-m", module, *rest] if module.startswith("experiments."):
            path = ROOT / module.replace(".", "/")
            script(path / "__main__.py" if path.is_dir() else path.with_suffix(".py"), rest)
        case ["-m", program, *rest]:
            dispatch(program, rest)
        case _:
            script(ROOT / arguments[0], arguments[1:])


def script(path, arguments):
    assert path.is_file(), f"there is no script {path}"
    if re.search(r"(parse_args|given_source|run_parts)\(", path.read_text("utf-8")):
        succeed(sys.executable, Path(__file__).with_name("parse_only.py"), path, *arguments)
    else:
        assert not arguments, f"{path} takes no arguments"


def make(arguments):
    variables = [word for word in arguments if "=" in word]
    for target in [word for word in arguments if word not in variables] or ["demo"]:
        plan = succeed("make", "--dry-run", "--always-make", "--silent", *variables, target)
        assert plan, f"{target} is a file or folder, not a target"


def pip(arguments):
    assert arguments[0] == "install"
    for word in arguments[1:]:
        if word not in ("-e", "--editable"):
            project = re.fullmatch(r"\.(?:\[(.+)\])?", word)
            assert project, f"install the clone or one of its extras, not {word}"
            for extra in re.findall(r"[\w-]+", project[1] or ""):
                assert extra in PROJECT["optional-dependencies"], f"there is no extra {extra}"


def apt(arguments):
    if arguments == ["update", "-o", "Acquire::Languages=en"]:
        return
    assert arguments[0] == "install"
    scripts = " ".join(path.read_text("utf-8") for path in ROOT.glob("datasets/*.py"))
    for package in set(arguments[1:]) - {"-y"}:
        assert package in re.findall(r"[\w-]+", scripts), f"no data script names {package}"


def pytest(arguments):
    succeed(sys.executable, "-m", "pytest", "--collect-only", "-pno:cacheprovider", *arguments)


def tool(name):
    """A program that refuses unknown commands and flags before it prints its help."""
    return lambda arguments: succeed(sys.executable, "-m", name, *arguments, "--help")


def ci(arguments):
    assert not arguments
    assert os.access(ROOT / ".ci/run", os.X_OK)


PROGRAMS = {
    ".ci/run": ci,
    "apt": apt,
    "apt-get": apt,
    "make": make,
    "mkdocs": tool("mkdocs"),
    "mxl": mxl,
    "pip": pip,
    "pytest": pytest,
    "python": python,
    "python3": python,
    "ruff": tool("ruff"),
    "torchrun": torchrun,
}
