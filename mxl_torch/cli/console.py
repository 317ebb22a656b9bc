"""Running a command: its processes, its output, and its errors as single lines."""

import contextlib
import filecmp
import functools
import json
import os
import re
import shutil
import signal
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from mxl_torch._reports.terminal import visible
from mxl_torch._runtime.arguments import as_flags
from mxl_torch._runtime.interrupts import handling
from mxl_torch._runtime.outputs import note_output, noting_outputs
from mxl_torch._runtime.progress import aside, portion, showing
from mxl_torch.cli import options

if TYPE_CHECKING:
    from mxl_torch.data import Dataset

_KINDS = "csv faiss h5 html json md npy npz onnx parquet pdf pkl png pt pth safetensors"


@dataclass(frozen=True)
class Console:
    """Where a command's words go. Under torchrun, only the leader has any."""

    as_json: bool
    quiet: bool
    leads: bool
    distributed: bool

    @property
    def progress(self) -> bool:
        """Whether to draw progress bars."""
        return self.leads and not self.quiet

    def note(self, text: str) -> None:
        """A remark on standard error."""
        if self.progress:
            with aside():
                click.echo(text, err=True)

    def result(self, value: dict[str, Any], shown: object) -> None:
        """The command's one result on standard output: the value as JSON, or else as text."""
        if self.leads:
            text = json.dumps(value, allow_nan=False) if self.as_json else str(shown)
            # A pipe on Windows has a legacy code page, which lacks most scripts.
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            text = text.encode(encoding, "backslashreplace").decode(encoding)
            with aside():
                click.echo(text)

    def read(
        self,
        path: Path,
        reading: dict[str, Any],
        share: float = 0.6,
        among: bool = False,
        **fixed: Any,
    ) -> "Dataset":
        """Read data with the user's options. ``fixed`` has the command's defaults.

        Encoding any images fills a ``share`` of what is left of the progress bar. Data that is
        ``among`` other inputs passes over the options that only those can take.
        """
        from mxl_torch.data import read
        from mxl_torch.data.options import UnusedError

        given = {name: value for name, value in reading.items() if value is not None}
        given |= {"cache": options.cache(reading)}
        del given["no_cache"]
        # torch's downloader and users' encoders print.
        try:
            with contextlib.redirect_stdout(sys.stderr), portion(share):
                dataset = read(
                    path, **fixed | given, progress=self.progress, distributed=self.distributed
                )
        except UnusedError as error:
            if not (among and error.option in given):
                raise
            return self.read(path, reading | {error.option: None}, share, among, **fixed)
        if dataset.splits is not None and len(used := set(dataset.splits.tolist())) == 1:
            self.note(
                f"Using the {len(dataset):,} rows of the {visible(used.pop())} split of {path}."
            )
        return dataset

    @contextlib.contextmanager
    def keeping(self, *outputs: Path) -> Iterator[None]:
        """Files that are replaced although the user did not name them stay, under a number."""
        there = [] if is_given("output") else [path for path in outputs if path.exists()]
        numbered = (
            [path.with_name(path.name.replace(".", f".{n}.", 1)) for path in there]
            for n in count(1)
        )
        copies = next(paths for paths in numbered if not any(map(Path.exists, paths)))
        for path, copy in zip(there, copies, strict=True):
            shutil.copy2(path, copy)
        try:
            yield
        finally:
            if all(map(functools.partial(filecmp.cmp, shallow=False), there, copies)):
                for copy in copies:
                    copy.unlink()
            else:
                self.note(f"The earlier {there[0]} is now {copies[0]}.")


def is_given(option: str) -> bool:
    """Whether the user typed this option of the running command."""
    return click.get_current_context().get_parameter_source(option) != ParameterSource.DEFAULT


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Of an option that is given twice, click would drop the first value."""
        for option, times in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            is_idle = getattr(option, "is_flag", False) and not option.secondary_opts
            if times > 1 and not (option.multiple or is_idle):
                raise click.UsageError(
                    f"{option.opts[-1]} is given twice, and takes one value.", ctx
                )
        return super().parse_args(ctx, args)


def check_output(output: Path, *inputs: Path | None, kind: str = "") -> None:
    """Refuse at the start an output that cannot be written or would replace an input.

    A file that is always of one ``kind`` draws a warning if it is named as another.
    """
    from mxl_torch._runtime.storage import check_writable

    check_writable(output)
    if any(path and path.resolve() == output.resolve() for path in inputs):
        raise ValueError(f"{output}: is also an input, and would be overwritten")
    note_output(output)
    if kind and (suffix := output.suffix.lower()[1:]) in _KINDS.split() and suffix != kind:
        warnings.warn(f"{output} will be a .{kind} file, whatever its name says", stacklevel=2)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name in front of the errors that its contents cause."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


@contextlib.contextmanager
def _process_group(device: str | None) -> Iterator[None]:
    import torch
    import torch.distributed as dist

    # torch imports this with an optimizer, and its default arguments keep whichever group exists
    # then. That group's threads would outlive its end, and now and then abort the process.
    import torch.distributed.nn

    if device in (None, "cuda") and torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
    dist.init_process_group("gloo")
    try:
        yield
    except RuntimeError as error:
        if "gloo" not in str(error).lower() and not isinstance(error, dist.DistError):
            raise
        raise ConnectionError("another process of this run has failed or stopped") from error
    dist.destroy_process_group()


def command(name: str, shared: bool = False) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command of a function that takes a `Console` first.

    Under torchrun, the processes do a ``shared`` command together, and leave others to the leader.
    """

    def decorate(function: Callable[..., None]) -> click.Command:
        @click.command(name, cls=_Command)
        @click.option(
            "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
        )
        @click.option("-q", "--quiet", is_flag=True, help="No progress bars or remarks.")
        @functools.wraps(function)
        def run(as_json: bool, quiet: bool, **arguments: Any) -> None:
            several = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ
            console = Console(
                as_json, quiet, not several or os.environ["RANK"] == "0", several and shared
            )
            if console.leads or shared:
                _guarded(console, function, arguments)

        run.params = run.params[2:] + run.params[:2]
        return run

    return decorate


def _stop(number: int, _: Any) -> None:
    """End as the signal would, but by way of the code that removes unfinished files."""
    raise SystemExit(128 + number)


def _guarded(console: Console, function: Callable[..., None], arguments: dict[str, Any]) -> None:
    said: set[str] = set()  # rows are checked as they are read, and again as they are used

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if console.leads and str(message) not in said:
            said.add(str(message))
            with aside():
                click.echo(f"Warning: {visible(str(message))}", err=True)

    try:
        with as_flags(), warnings.catch_warnings(), contextlib.ExitStack() as stack:
            stack.enter_context(noting_outputs())
            if not console.distributed:  # a process that waits for the others would not notice
                stack.enter_context(handling(signal.SIGTERM, _stop))
            warnings.showwarning = show
            warnings.filterwarnings("default", module="mxl_torch")
            if console.distributed:
                stack.enter_context(_process_group(arguments.get("device")))
            stack.enter_context(showing(console.progress))
            function(console, **arguments)
    except KeyboardInterrupt:
        console.note("Interrupted. No file was left half written.")
        raise SystemExit(130) from None
    except BrokenPipeError:
        raise
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search(
            "allocate memory|out of memory", str(error)
        ):
            raise
        if not console.leads:
            # The leader has usually met the same error, and torchrun then ends this process.
            time.sleep(3)
        raise click.ClickException(
            visible(" ".join(str(error).split("\n"))) or "out of memory"
        ) from error
