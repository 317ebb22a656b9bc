"""The file from which an interrupted fit resumes.

A fit is deterministic and spends its time on training steps. So a checkpoint holds just the state
of every run so far, and resuming repeats the search with those steps already taken.
"""

import json
import threading
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.storage import check_writable, read_container, write_container
from mxl_torch.metric.fitting.settings import described
from mxl_torch.metric.fitting.training.run import Run

FORMAT_VERSION = 3
# Version 1 names a run by a JSON list of these, since nothing else differs within such a fit.
_VERSION_1_NAME = ("part", "standardize", "shrinkage", "max_trace", "lr")
# A run's part and settings, and its state.
_Saved = tuple[dict[str, Any], dict[str, Tensor]]


class Checkpoint:
    """A file of run states, which belongs to the fit with this ``identity`` and no other."""

    def __init__(self, path: Path, every: float, identity: dict[str, Any], team: Team) -> None:
        self.path, self.every, self.identity, self.team = path, every, identity, team
        # A fit from before version 3 goes on reducing wide signatures without discriminants.
        self._waiting, self.discriminants = team.lead(self._read)
        # Each run as it was after its last whole step, since other threads may be within one.
        self._followed: dict[Run, _Saved] = {}
        self._written, self._lock = time.monotonic(), threading.Lock()

    def _read(self) -> tuple[list[_Saved], bool]:
        if not check_writable(self.path).exists():
            return [], True
        arrays, header = read_container(self.path, "checkpoint", FORMAT_VERSION)
        identity = {"form": "linear"} | header["identity"]  # version 1 has no other form
        for name, value in self.identity.items():
            if identity.get(name, value) != value:
                raise ValueError(
                    f"{self.path}: this checkpoint is of a fit that differs in its {name}; "
                    "repeat that fit, or delete the file to start again"
                )
        saved: list[_Saved] = []
        for run in header["runs"]:
            if isinstance(run, str):
                run = dict(zip(_VERSION_1_NAME, json.loads(run), strict=True))
            saved.append((run, {}))
        for key, array in arrays.items():
            number, _, name = key.partition("/")
            saved[int(number)][1][name] = torch.tensor(array, device="cpu")
        return saved, header.get("discriminants", False)

    def follow(self, part: str, run: Run) -> None:
        """Save a new run on the named part from now on, and restore it if the file has it."""
        name = {"part": part} | described(run.settings.values())
        with self._lock:
            for place, (saved, _) in enumerate(self._waiting):
                if all(name.get(key) == value for key, value in saved.items()):
                    if run.suits(state := self._waiting.pop(place)[1]):
                        run.restore(state)
                    break
            self._followed[run] = name, run.state()

    def offer(self, run: Run) -> None:
        """Note how far a run has come, and write all runs if it is time to."""
        with self._lock:
            if run in self._followed:
                self._followed[run] = self._followed[run][0], run.state()
            if time.monotonic() - self._written >= self.every:
                self.write()

    def write(self) -> None:
        if not self.team.leads:
            return
        runs = [*self._followed.values(), *self._waiting]
        arrays = {
            f"{number}/{key}": tensor.cpu().numpy()
            for number, (_, state) in enumerate(runs)
            for key, tensor in state.items()
        }
        header: dict[str, Any] = {"identity": self.identity, "runs": [name for name, _ in runs]}
        header["discriminants"] = self.discriminants
        write_container(self.path, "checkpoint", FORMAT_VERSION, arrays, header)
        self._written = time.monotonic()
