"""The file from which an interrupted fit resumes.

A fit is deterministic and spends its time on training steps. So a checkpoint holds just the state
of every run so far, and resuming repeats the fit with those steps already taken.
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
from mxl_torch.metric.fitting.settings import Settings

FORMAT_VERSION = 4
_State = dict[str, Tensor]


class Checkpoint:
    """A file of run states, which belongs to the fit with this ``identity`` and no other."""

    def __init__(self, path: Path, every: float, identity: dict[str, Any], team: Team) -> None:
        self.path, self.every, self.identity, self.team = path, every, identity, team
        self._runs = team.lead(self._read)
        self._written, self._lock = time.monotonic(), threading.Lock()

    def _read(self) -> dict[str, _State]:
        if not check_writable(self.path).exists():
            return {}
        arrays, header = read_container(self.path, "checkpoint", FORMAT_VERSION)
        # The runs of versions 1 to 3 are of other folds and settings, and are trained again.
        is_current = "names" in header
        for name in self.identity if is_current else ["signatures"]:
            if header["identity"].get(name) != self.identity[name]:
                raise ValueError(
                    f"{self.path}: this checkpoint is of a fit that differs in its {name}; "
                    "repeat that fit, or delete the file to start again"
                )
        runs: dict[str, _State] = {}
        for key, array in arrays.items() if is_current else ():
            number, _, name = key.partition("/")
            state = runs.setdefault(header["names"][int(number)], {})
            state[name] = torch.tensor(array, device="cpu")
        return runs

    def saved(self, name: str, settings: Settings) -> _State | None:
        """The state of the run of that name and those settings, if the file has it."""
        return self._runs.get(_key(name, settings))

    def offer(self, name: str, settings: Settings, state: _State) -> None:
        """Note how far a run has come, and write all runs if it is time to."""
        with self._lock:
            self._runs[_key(name, settings)] = state
            if time.monotonic() - self._written >= self.every:
                self.write()

    def write(self) -> None:
        if not self.team.leads:
            return
        arrays = {
            f"{number}/{key}": tensor.cpu().numpy()
            for number, state in enumerate(self._runs.values())
            for key, tensor in state.items()
        }
        header = {"identity": self.identity, "names": list(self._runs)}
        write_container(self.path, "checkpoint", FORMAT_VERSION, arrays, header)
        self._written = time.monotonic()


def _key(name: str, settings: Settings) -> str:
    return json.dumps([name, settings.described()])
