"""Cutting any network before its last block, so that the rest can run from stored tokens.

*Tokens* are what enters that block: a transformer's tokens, or a convolutional network's feature
map. No architecture is named here. A *block* is a module with a normalisation and at least two
weight matrices, and the last one through which everything passes is found by trial.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from mxl_torch._inputs.arrays import Array
from mxl_torch.data.images.tuning.pooling import LAYOUTS, Pooling

_TRIED = 6  # blocks, from the last
# Shares of a signature's length: what rounding explains, and what tokens in half precision may cost
_EXACT, _HALVED = 1e-4, 1e-2
_FED: ContextVar[Tensor] = ContextVar("fed")
_HEARD: ContextVar[Tensor] = ContextVar("heard")
_STOPS = ContextVar("stops", default=False)


class _ReachedError(Exception):
    """The network has come to its last block, and need not go on."""


class Tail(nn.Module):
    """A network from its last block on: ``(B, ...)`` tokens to ``(B, d)`` signatures.

    It runs the library's own code on one picture. The modules before the block give what they gave
    for that picture, at no cost, and the block gets the tokens instead. With a ``layout``, the
    block only pools the tokens, and is run as `Pooling` says.
    """

    picture: Tensor

    def __init__(self, network: nn.Module, picture: Tensor) -> None:
        super().__init__()
        self.network = network
        self.layout: tuple[int, int] | None = None
        self.register_buffer("picture", picture)

    def forward(self, tokens: Tensor) -> Tensor:
        if not self.layout:
            return self._fed(tokens)
        with Pooling(tokens.float(), self.layout):
            return self._fed(tokens[:, :1])

    def _fed(self, tokens: Tensor) -> Tensor:
        fed = _FED.set(tokens.float())
        try:
            signatures: Tensor = self.network(self.picture)
        finally:
            _FED.reset(fed)
        return signatures.flatten(1)

    @torch.no_grad()
    def steering(self, tokens: Tensor) -> list[Tensor]:
        """`Pooling.steering`, as these tokens show it; nothing for another kind of block."""
        if not self.layout:
            return []
        with Pooling(tokens.float(), self.layout) as pooling:
            self._fed(tokens[:, :1])
        return [weight.detach() for weight in pooling.steering]

    @torch.no_grad()
    def signatures(self, tokens: list[Array]) -> Array:
        """A row for each image's stored tokens."""
        with torch.autocast(self.picture.device.type, enabled=False):
            rows: Tensor = self(torch.from_numpy(np.stack(tokens)).to(self.picture.device))
        return rows.cpu().numpy()


@dataclass(frozen=True)
class LastBlock:
    """Its ``name`` and ``module`` in the network, the frozen ``tail``, and its tokens' bytes."""

    name: str
    module: nn.Module
    tail: Tail
    size: int

    @classmethod
    def of(cls, network: nn.Module, image: Tensor) -> "LastBlock | None":
        """That of a network on the CPU, if it has one. ``image`` is any prepared picture."""
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            network.eval()
            if not (blocks := list(filter(_is_block, network.modules()))):
                return None
            picture, others = image[None].clone(), torch.stack([image.flip(1), -image.flip(2)])
            calls = _traced(network, picture)[1]
            blocks = [b for b in blocks if len(calls[b]) == 1 and calls[b][0].tokens is not None]
            blocks = sorted(blocks, key=lambda block: -calls[block][0].start)[:_TRIED]
            expected, heard = _traced(network, others, blocks)
            for block in blocks:
                tokens = heard[block][0].tokens
                assert tokens is not None
                tail = Tail(_hollowed(network, block, calls), picture)
                for tail.layout in (*LAYOUTS, None):
                    if _gives(tail, tokens, expected.flatten(1)):
                        name = next(name for name, one in network.named_modules() if one is block)
                        return cls(name, block, tail.eval(), _halved(tokens[0]).nbytes)
        return None

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Within this, `heard` has the tokens of the batch that the calling thread ran last."""

        def hear(_: nn.Module, arguments: tuple[Any, ...]) -> None:
            _HEARD.set(_halved(arguments[0]))
            if _STOPS.get():
                raise _ReachedError

        with self.module.register_forward_pre_hook(hear):
            yield

    def through(self, network: Callable[[Tensor], Any], images: Tensor) -> Tensor:
        """While `listening`: the network up to this block, and then the cheaper tail."""
        stops = _STOPS.set(True)
        try:
            with suppress(_ReachedError):
                network(images)
        finally:
            _STOPS.reset(stops)
        signatures: Tensor = self.tail(self.heard())
        return signatures

    def heard(self) -> Tensor:
        """``(B, ...)`` tokens, in half precision."""
        return _HEARD.get()


def _halved(tokens: Tensor) -> Tensor:
    most = torch.finfo(torch.float16).max
    return tokens.float().clamp(-most, most).half()


def _is_block(module: nn.Module) -> bool:
    has_norm = any("Norm" in type(part).__name__ for part in module.modules())
    return has_norm and sum(weight.ndim > 1 for weight in module.parameters()) > 1


class _Call(NamedTuple):
    """When a module began and ended, counted in calls; any tokens that it took, and its output."""

    start: int
    end: int
    tokens: Tensor | None
    output: Any


_Calls = dict[nn.Module, list[_Call]]


def _traced(
    network: nn.Module, images: Tensor, blocks: list[nn.Module] | None = None
) -> tuple[Tensor, _Calls]:
    """The network's output, and the calls of all its modules, or of some with unspoilt tokens."""
    clock, begun, calls = count(), [], defaultdict[nn.Module, list[_Call]](list)

    def enter(_: nn.Module, arguments: tuple[Any, ...]) -> None:
        tokens = arguments[0] if arguments and isinstance(arguments[0], Tensor) else None
        begun.append((next(clock), tokens.clone() if blocks and tokens is not None else tokens))

    def leave(module: nn.Module, _: Any, output: Any) -> None:
        start, tokens = begun.pop()
        calls[module].append(_Call(start, next(clock), tokens, output))

    with ExitStack() as hooks:
        for module in network.modules() if blocks is None else blocks:
            hooks.enter_context(module.register_forward_pre_hook(enter))
            hooks.enter_context(module.register_forward_hook(leave))
        return network(images), calls


@dataclass(frozen=True)
class _Recalled:
    """In place of a module's ``forward``, what that gave once."""

    output: Any

    def __call__(self, *_: Any, **__: Any) -> Any:
        return tree_map_only(Tensor, lambda held: held.to(_FED.get().device), self.output)


def _feed(_: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return _FED.get(), *arguments[1:]


def _hollowed(network: nn.Module, block: nn.Module, calls: _Calls) -> nn.Module:
    """A copy whose block is fed, and that has no weights for what comes before it or never runs."""
    start = calls[block][0].start

    def spare(module: nn.Module) -> Iterator[nn.Module]:
        own = calls[module]
        if (len(own) == 1 and own[0].end < start) or not any(map(calls.get, module.modules())):
            yield module
        elif not (own and own[0].start >= start):
            yield from chain.from_iterable(map(spare, module.children()))

    spared, copies = list(spare(network)), dict[int, Any]()
    for weight in chain.from_iterable(module.parameters() for module in spared):
        copies[id(weight)] = nn.Parameter(weight.new_empty(0), requires_grad=False)
    hollow = copy.deepcopy(network, copies)
    for module in filter(calls.get, spared):
        copies[id(module)].forward = _Recalled(calls[module][0].output)
    copies[id(block)].register_forward_pre_hook(_feed)
    return hollow


def _gives(tail: Tail, tokens: Tensor, expected: Tensor) -> bool:
    """Whether the tail makes these signatures of the tokens, also once they are stored."""
    with suppress(Exception):  # a library's code can raise anything for a cut that does not suit it
        gaps = (tail(given.clone()) - expected for given in (tokens, _halved(tokens)))
        limits = zip(gaps, (_EXACT, _HALVED), strict=True)
        return all(gap.norm() <= limit * expected.norm() for gap, limit in limits)
    return False
