"""What can be seen of an encoder that is the user's own code."""

import inspect
from contextlib import suppress
from functools import partial
from typing import Any

from torch import nn


def modules_of(network: Any, depth: int = 3) -> list[nn.Module]:
    """The modules that a callable can be seen to use: itself, its owner, or what it refers to."""
    if isinstance(network, nn.Module):
        return [network]
    if not depth or inspect.ismodule(network) or inspect.isclass(network):
        return []
    if inspect.ismethod(network):
        inner = [network.__self__, network.__func__]
    elif isinstance(network, partial):
        inner = [network.func, *network.args, *network.keywords.values()]
    elif inspect.isfunction(network):
        inner = [*(network.__defaults__ or ())]
        with suppress(ValueError):  # a variable that is not yet set
            names = inspect.getclosurevars(network)
            inner += [*names.nonlocals.values(), *names.globals.values()]
    elif isinstance(network, list | tuple | dict):
        inner = list(network.values() if isinstance(network, dict) else network)[:100]
    else:
        inner = list(getattr(network, "__dict__", {}).values())
    return [module for value in inner for module in modules_of(value, depth - 1)]


def settings_of(network: Any) -> dict[str, Any]:
    """The numbers and texts that it and its modules hold."""
    owners = [network, *(part for module in modules_of(network) for part in module.modules())]
    return {
        f"{number}.{name}": value
        for number, owner in enumerate(owners)
        for name, value in getattr(owner, "__dict__", {}).items()
        if isinstance(value, int | float | str)
    }


def source_of(network: Any) -> str:
    """The file that defines it, if there is one."""
    with suppress(OSError, TypeError):
        return inspect.getsource(inspect.getmodule(network) or network)
    return ""
