"""What `fit` needs from a form: the shape of the distance that it learns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import nn

from mxl_torch.metric.fitting.settings import Request, Settings
from mxl_torch.metric.mahalanobis import Mahalanobis
from mxl_torch.metric.supervision.interface import Supervision

# Values for some of the settings, under `Request`'s names.
Option = dict[str, Any]
DEFAULT_LOSSES = {"map": "precision", "nearest": "neighbour"}


class Round(NamedTuple):
    """Options to compare. The first stands unless another scores more than ``margin`` above it."""

    options: Sequence[Option]
    margin: float = 0.0


class Form(Protocol):
    """A distance to train, and the options to search. The first of each list is the default."""

    # The stages that follow the learned linear map.
    ending: tuple[nn.Module, ...]

    def defaults(self, request: Request, supervision: Supervision, width: int) -> Option:
        """The settings that are not searched."""

    def preconditionings(self, request: Request, supervision: Supervision) -> Sequence[Round]:
        """Rounds of coordinates to compare without training. Each starts from the last winner."""

    def step_rules(self, request: Request, size: int, rows: int) -> Sequence[Option]:
        """The options that short runs compare.

        They train on ``size`` rows, pairs or triplets, and the final run on so many ``rows``.
        """

    def blends(self, request: Request) -> Sequence[float]:
        """The shares of plain distance to choose from."""

    def distance(self, size: int, settings: Settings, device: torch.device) -> Mahalanobis:
        """The module whose ``matrix`` is trained, for points of that size."""
