"""What can be seen of an encoder that is the user's own code: its modules and its instructions."""

import dis
import gc
import inspect
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from torch import nn

_STANDARD_LIBRARY, _PACKAGE = Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2]
# Code can refer to much data: the most parts of one object to look at, and the most objects.
_MOST_PARTS, _MOST_OBJECTS = 1000, 50_000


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


def code_of(*callables: Any) -> list[str]:
    """The instructions and constants of the user's own functions and classes that these use.

    Variables do not count, since running the code may change them. Nor do comments or line numbers.
    """
    marks = set()
    for value in _reached(callables):
        if type(value) is FunctionType and _is_own(value.__code__.co_filename):
            marks.add(_spelled((value.__qualname__, value.__code__, _constants(value))))
        elif issubclass(type(value), type):
            named = (pair for pair in vars(value).items() if pair[0].isupper())
            marks.update(_spelled((value.__qualname__, pair)) for pair in named)
    return sorted(marks)


def _reached(roots: Iterable[Any]) -> Iterator[Any]:
    """What these refer to, nearest first. Only types are asked, so no object's own code runs.

    A library's object that cannot be called is looked into, but no such object within it: a logger
    would lead to the whole program.
    """
    seen: dict[int, Any] = {}
    waiting = deque((root, False) for root in roots)
    while waiting and len(seen) < _MOST_OBJECTS:
        value, within = waiting.popleft()
        kind = type(value)
        is_library_class = issubclass(kind, type) and not _is_own_class(value)
        if id(value) in seen or issubclass(kind, ModuleType) or is_library_class:
            continue
        if callable(value) or _is_own_class(kind):
            within = False
        elif not issubclass(kind, list | tuple | dict | CellType):
            if within:
                continue
            within = True
        seen[id(value)] = value
        yield value
        if kind is FunctionType:
            parts = [value.__closure__, value.__defaults__, value.__kwdefaults__]
            if _is_own(value.__code__.co_filename):
                parts += [held for _, held in _globals(value)]
        else:
            parts = gc.get_referents(value)[:_MOST_PARTS]
        waiting += ((part, within) for part in filter(gc.is_tracked, parts))


def _constants(function: FunctionType) -> tuple[Any, ...]:
    """Its defaults, and the globals in capitals that it only reads."""
    steps = dis.get_instructions(function)
    changed = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
    read = [pair for pair in _globals(function) if pair[0].isupper() and pair[0] not in changed]
    return function.__defaults__, *(function.__kwdefaults__ or {}).items(), *read


def _globals(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """What it names in its own file, and in the user's other files that it or this one imports."""
    names = sorted(_names(function.__code__))
    imported = filter(None, map(sys.modules.get, names))
    spaces = [function.__globals__, *(vars(one) for one in imported if _is_own_module(one))]
    for space in spaces:
        for name in filter(space.__contains__, names):
            if not issubclass(type(value := space[name]), ModuleType):
                yield name, value
            elif _is_own_module(value) and all(vars(value) is not met for met in spaces):
                spaces.append(vars(value))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _spelled(value: Any) -> str:
    """The same text in every process. What can change while the program runs is left blank."""
    if (kind := type(value)) is CodeType:
        return _spelled((value.co_code, value.co_consts, value.co_names))
    if kind in (tuple, frozenset):
        parts = list(map(_spelled, value))
        return f"({','.join(parts if kind is tuple else sorted(parts))})"
    return repr(value) if issubclass(kind, str | bytes | int | float | None) else ""


def _is_own_class(kind: type) -> bool:
    return _is_own_module(sys.modules.get(kind.__module__))


def _is_own_module(module: Any) -> bool:
    """A notebook's module has no file, and neither has one that is built into Python."""
    if file := getattr(module, "__file__", None):
        return _is_own(file)
    return getattr(module, "__name__", "") not in sys.stdlib_module_names


@cache
def _is_own(file: str) -> bool:
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & {*path.parts}
    return not (installed or {_STANDARD_LIBRARY, _PACKAGE} & {*path.parents})
