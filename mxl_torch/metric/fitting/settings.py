"""What the caller asks of `fit`, and what it settles on.

A `Request` leaves things open. `Settings` has everything that one training run depends on, so it
also serves as that run's name. Its `View` and `Whitening` are all that the run's coordinates depend
on, and are the keys under which those are cached.
"""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from mxl_torch._inputs.arrays import check_count
from mxl_torch.metric.contrasts import PENALTIES, Penalty
from mxl_torch.optim.options import plain
from mxl_torch.psd.blocks import check_positive

_Part = TypeVar("_Part")

# Without preconditioning, the learned matrix has the signatures' full width.
_MAX_PLAIN_WIDTH = 16_384
_MAX_LANDMARKS = 8192
KERNEL_INPUTS = ("whitened", "plain", "discriminant")
_CHOICES = {
    "kernel_input": KERNEL_INPUTS,
    "target": ("map", "nearest"),
    "holdout": ("auto", "items", "classes", "both", "none"),
    "loss": ("precision", "neighbour", "rank", *PENALTIES),
}


@dataclass(frozen=True)
class Request:
    """The caller's arguments. What is None is chosen, from held-out data where that can tell."""

    form: str = "linear"
    target: str = "map"
    rank: int | None = None
    seed: int = 0
    holdout: str = "auto"
    near_copies: bool = True
    precondition: bool = True
    standardize: bool | None = None
    shrinkage: float | None = None
    subspace: int | None = None
    loss: str | Penalty | None = None
    margin: float = 1.0
    identity_weight: float = 0.0
    batch_size: int | None = None
    max_trace: float | None = None
    lr: float | None = None
    decay_power: float = 0.5
    adaptive: bool = True
    steps: int | None = None
    average: bool = True
    blend: float | None = None
    normalize: bool | None = None
    temperature: float | None = None
    kernel_input: str | None = None
    gamma: float | None = None
    landmarks: int | None = None
    evidence: float | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Request":
        """The request for a caller's arguments, or an error that names the wrong one."""
        names = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted(given.keys() - names):
            raise TypeError(f"unknown setting {unknown[0]!r}; the settings are {', '.join(names)}")
        given = {name: plain(value) for name, value in given.items() if value is not None}
        for name, value in given.items():
            _check(name, value)
        request = cls(**given)
        if not request.precondition and (clash := given.keys() & {"shrinkage", "subspace"}):
            raise ValueError(f"{min(clash)} is part of preconditioning, which is turned off")
        return request

    def check_fits(self, width: int) -> None:
        """Refuse what signatures of this width cannot give."""
        if self.rank and self.rank > width and self.form not in ("hybrid", "kernel"):
            raise ValueError(f"rank {self.rank} is above the signatures' {width} dimensions")
        if not self.precondition and width > _MAX_PLAIN_WIDTH:
            raise ValueError(
                f"{width:,} dimensions need preconditioning; "
                f"without it the limit is {_MAX_PLAIN_WIDTH:,}"
            )

    @property
    def plain_view(self) -> "View":
        """The view in which distances are Euclidean."""
        return View(False, self.precondition)

    def fixed(self) -> dict[str, Any]:
        """What is not left open."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def candidates(
        self, base: dict[str, Any], options: Iterable[dict[str, Any]]
    ) -> list["Settings"]:
        """The distinct settings that the options make of ``base``. What the caller fixed stays."""
        return list(dict.fromkeys(Settings.of(base | option | self.fixed()) for option in options))


@dataclass(frozen=True)
class Lift:
    """What decides the kernel form's Gaussians."""

    kernel_input: str
    gamma: float
    landmarks: int


@dataclass(frozen=True)
class View:
    """What decides a run's `Frame`."""

    standardize: bool
    precondition: bool
    normalize: bool = False
    lift: Lift | None = None


@dataclass(frozen=True)
class Whitening:
    """What decides the directions of that frame in which the run learns."""

    shrinkage: float
    subspace: int


@dataclass(frozen=True)
class Settings:
    """One training run, with nothing left open. Without preconditioning it has no whitening."""

    form: str
    view: View
    whitening: Whitening | None
    seed: int
    loss: str | Penalty
    margin: float
    identity_weight: float
    batch_size: int
    max_trace: float
    lr: float
    decay_power: float
    adaptive: bool
    average: bool
    temperature: float | None = None

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Settings":
        """The settings among values that go by `Request`'s names."""
        whitening = _picked(Whitening, values) if values["precondition"] else None
        lift = _picked(Lift, values) if values.get("landmarks") else None
        view = _picked(View, values | {"lift": lift})
        return _picked(cls, values | {"view": view, "whitening": whitening})

    def values(self) -> dict[str, Any]:
        """The inverse of `of`."""
        values = dict(vars(self))
        for name in ("view", "lift", "whitening"):
            if part := values.pop(name):
                values |= vars(part)
        return values


@dataclass(frozen=True)
class Joining:
    """What decides the hybrid form's evidence: its weight, its Gaussians and its length."""

    evidence: float
    gamma: float
    landmarks: int
    outputs: int

    def values(self) -> dict[str, Any]:
        return {"evidence": self.evidence, "gamma": self.gamma, "landmarks": self.landmarks}


@dataclass(frozen=True)
class Choice:
    """What a fit settles on.

    That is a run, its length, the share of plain distance to blend in, and any evidence to join.
    """

    settings: Settings
    steps: int
    blend: float
    joining: Joining | None = None

    def values(self) -> dict[str, Any]:
        values = self.settings.values() | {"steps": self.steps, "blend": self.blend}
        return values | ({"form": "hybrid", **self.joining.values()} if self.joining else {})


def described(values: dict[str, Any]) -> dict[str, Any]:
    """Values that JSON can hold: a loss that is a function goes by its name."""
    if not callable(loss := values["loss"]):
        return dict(values)
    return values | {"loss": f"custom penalty {getattr(loss, '__name__', '')}".strip()}


def _picked(kind: type[_Part], values: dict[str, Any]) -> _Part:
    return kind(**{name: values[name] for name in kind.__annotations__ if name in values})


def _check(name: str, value: Any) -> None:
    if name == "form":
        return  # the list of forms checks it
    if name in _CHOICES:
        if value not in _CHOICES[name] and not (name == "loss" and callable(value)):
            raise ValueError(f"{name} must be one of {', '.join(_CHOICES[name])}; got {value!r}")
    elif name in ("rank", "subspace", "steps", "seed", "batch_size"):
        check_count(name, value, {"seed": 0, "batch_size": 4}.get(name, 1))
    elif name == "landmarks":
        if check_count(name, value, 2) > _MAX_LANDMARKS:
            raise ValueError(f"landmarks is {value:,}; the limit is {_MAX_LANDMARKS:,}")
    elif name in ("precondition", "standardize", "normalize", "adaptive", "average", "near_copies"):
        if not isinstance(value, bool):
            raise ValueError(f"{name} must be True or False, got {value!r}")
    elif not (isinstance(value, numbers.Real) and math.isfinite(value) and float(value) >= 0):
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    elif name in ("shrinkage", "blend") and float(value) > 1:
        raise ValueError(f"{name} must be between 0 and 1, got {value!r}")
    elif name in ("max_trace", "lr", "temperature", "gamma", "evidence"):
        check_positive(name, float(value))
