"""What can be seen of an encoder that is the user's own code: its modules and its instructions."""

import dis
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from torch import nn

_STANDARD_LIBRARY, _PACKAGE = Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2]
_MOST_ITEMS = 100  # of a list or a dict, which may hold data


def modules_of(network: Any, depth: int = 3) -> list[nn.Module]:
    """The modules that a callable can be seen to use: itself, its owner, or what it refers to."""
    if isinstance(network, nn.Module):
        return [network]
    if not depth or inspect.ismodule(network) or inspect.isclass(network):
        return []
    return [module for value in _referred_to(network) for module in modules_of(value, depth - 1)]


def code_of(*callables: Any) -> list[str]:
    """The instructions and constants of the user's code that these use, and the names of the rest.

    Variables do not count, as running the code may change them. Nor do comments or line numbers.
    """
    seen: dict[int, Any] = {}
    marks, waiting = set(), list(callables)
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, FunctionType) and _is_own(value.__code__.co_filename):
            marks.add(_spelled((value.__code__, _constants(value))))
            waiting += [*_referred_to(value), *(held for _, held in _globals(value))]
        elif isinstance(value, FunctionType):  # it may wrap the user's own
            marks.add(value.__qualname__)
            with suppress(ValueError):
                waiting += [cell.cell_contents for cell in value.__closure__ or ()]
        elif isinstance(value, type):
            own = [vars(kind) for kind in value.__mro__ if _is_own_class(kind)]
            marks.add(value.__qualname__)
            waiting += [member for members in own for member in members.values()]
        elif isinstance(value, staticmethod | classmethod | property):
            waiting.append(value.fget if isinstance(value, property) else value.__func__)
        elif isinstance(value, list | tuple | dict):
            waiting += _referred_to(value)
        elif callable(value) or _is_own_class(type(value)):
            if isinstance(value, partial):
                marks.add(_spelled((value.args, tuple(value.keywords.items()))))
            parts = value.children() if isinstance(value, nn.Module) else ()
            waiting += [type(value), *parts, *_referred_to(value)]
    return sorted(marks)


def _referred_to(value: Any) -> list[Any]:
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.isfunction(value):
        inner = [*(value.__defaults__ or ())]
        with suppress(ValueError):  # a variable that is not yet set
            names = inspect.getclosurevars(value)
            inner += [*names.nonlocals.values(), *names.globals.values()]
        return inner
    if isinstance(value, list | tuple | dict):
        return list(islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS))
    return list(getattr(value, "__dict__", {}).values())


def _constants(function: FunctionType) -> tuple[Any, ...]:
    """Its defaults, and the globals in capitals that it only reads."""
    steps = dis.get_instructions(function)
    changed = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
    read = [pair for pair in _globals(function) if pair[0].isupper() and pair[0] not in changed]
    return function.__defaults__, *(function.__kwdefaults__ or {}).items(), *read


def _globals(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """What it names in its own file, and in the user's other files that this one imports."""
    names, spaces = sorted(_names(function.__code__)), [function.__globals__]
    for space in spaces:
        for name in filter(space.__contains__, names):
            if not inspect.ismodule(value := space[name]):
                yield name, value
            elif _is_own_module(value) and all(vars(value) is not met for met in spaces):
                spaces.append(vars(value))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _spelled(value: Any) -> str:
    """The same text in every process. What can change while the program runs is left blank."""
    if isinstance(value, CodeType):
        return _spelled((value.co_code, value.co_consts, value.co_names))
    if isinstance(value, tuple | frozenset):
        parts = list(map(_spelled, value))
        return f"({','.join(parts if isinstance(value, tuple) else sorted(parts))})"
    return repr(value) if isinstance(value, str | bytes | int | float | None) else ""


def _is_own_class(kind: type) -> bool:
    return _is_own_module(sys.modules.get(kind.__module__))


def _is_own_module(module: Any) -> bool:
    """A notebook's module has no file, and neither has one that is built into Python."""
    if file := getattr(module, "__file__", None):
        return _is_own(file)
    return getattr(module, "__name__", "") not in sys.stdlib_module_names


def _is_own(file: str) -> bool:
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & {*path.parts}
    return not (installed or {_STANDARD_LIBRARY, _PACKAGE} & {*path.parents})
