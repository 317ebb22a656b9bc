"""The modules that stored pickles name, and that are now elsewhere.

A pickle imports the package first, which puts a module at each of those paths. A class that is gone
becomes a ``SimpleNamespace``, which only collects the pickled attributes.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

_MOVED = {
    "stack": "_inputs.stack",
    "bits": "_inputs.bits",
    "retrieval.stages": "_maps.stages",
    **dict.fromkeys(
        f"metric.{one}" for one in ("stream", "settings", "training", "preconditioning")
    ),
}


def _member(home: str | None, name: str) -> Any:
    if name.startswith("__"):  # tools ask every module for its file
        raise AttributeError(name)
    return getattr(import_module(f"mxl_torch.{home}"), name) if home else SimpleNamespace


def install() -> None:
    for path, home in _MOVED.items():
        module = sys.modules[f"mxl_torch.{path}"] = ModuleType(f"mxl_torch.{path}")
        vars(module)["__getattr__"] = partial(_member, home)
