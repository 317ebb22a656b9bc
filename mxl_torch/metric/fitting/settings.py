"""The settings of a fit: what the caller may fix, and the recipe's value for all the rest."""

import math
import numbers
from dataclasses import dataclass, fields, replace
from typing import Any

from mxl_torch._inputs.arrays import check_count
from mxl_torch._runtime.arguments import argument
from mxl_torch.metric.contrasts import PENALTIES, Penalty
from mxl_torch.metric.supervision.interface import Supervision, class_count
from mxl_torch.optim.options import plain
from mxl_torch.psd.blocks import check_positive

# So few features are taken for a table, whose columns have units of their own, and in which a row's
# length says as much as its direction.
TABLE_WIDTH = 32
_MAX_PLAIN_WIDTH = 16_384  # without preconditioning, the matrix has the signatures' full width
_MAX_LANDMARKS = 8192  # their time grows with the cube
MANY_CLASSES = 100  # among more, a class's nearest rivals are rare in a small batch
# For each form, the settings that not all forms have.
_OWN = {
    "linear": (),
    "cosine": ("normalize", "temperature"),
    "hybrid": ("normalize", "temperature", "gamma", "landmarks", "evidence"),
    "kernel": ("normalize", "temperature", "gamma", "landmarks", "kernel_input"),
    "best": ("normalize", "temperature", "gamma", "landmarks", "evidence"),
}
_CHOICES = {
    "form": tuple(_OWN),
    "kernel_input": ("whitened", "plain", "discriminant"),
    "target": ("map", "nearest"),
    "holdout": ("auto", "items", "classes", "both", "none"),
    "loss": ("precision", "neighbour", "rank", *PENALTIES),
}


@dataclass(frozen=True)
class Settings:
    """`fit`'s settings, as in docs/reference/settings.md. What is None is open, or does not apply.

    Once they are `completed`, the matrix measures angles if there is a ``temperature``.
    """

    form: str = "best"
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
    decay_power: float | None = None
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
    def checked(cls, **given: Any) -> "Settings":
        """Those for a caller's arguments, or an error that names the wrong one."""
        names = [field.name for field in fields(cls)]
        if unknown := sorted(given.keys() - names):
            raise TypeError(f"unknown setting {unknown[0]!r}; the settings are {', '.join(names)}")
        given = {name: plain(value) for name, value in given.items() if value is not None}
        for name, value in given.items():
            _check(name, value)
        asked = cls(**given)
        if not asked.precondition and (clash := given.keys() & {"shrinkage", "subspace"}):
            raise ValueError(f"{min(clash)} is part of preconditioning, which is turned off")
        for name in filter(given.get, _foreign(asked.form)):
            owner = next(form for form, own in _OWN.items() if name in own)
            raise ValueError(
                f"{name} is not a setting of the {asked.form} form; give {argument('form', owner)}"
            )
        if asked.form == "best" and given.keys() & {"evidence", "gamma", "landmarks"}:
            return replace(asked, form="hybrid")
        return asked

    def check_fits(self, width: int) -> None:
        """Refuse what signatures of this width cannot give."""
        if self.rank and self.rank > width and self.form not in ("hybrid", "kernel"):
            raise ValueError(f"rank {self.rank} is above the signatures' {width} dimensions")
        if not self.precondition and width > _MAX_PLAIN_WIDTH:
            raise ValueError(
                f"{width:,} dimensions need preconditioning; "
                f"without it the limit is {_MAX_PLAIN_WIDTH:,}"
            )

    def filled(self, **values: Any) -> "Settings":
        """With these values for those settings that are open, and that the form has."""
        names = (name for name in values if getattr(self, name) is None)
        return replace(self, **{n: values[n] for n in names if n not in _foreign(self.form)})

    def as_form(self, form: str) -> "Settings":
        """The same for one form, without the settings of the others."""
        foreign: dict[str, Any] = dict.fromkeys(_foreign(form))
        return replace(self, form=form, **foreign)

    def described(self) -> dict[str, Any]:
        """Values that JSON can hold: a loss that is a function goes by its name."""
        if not callable(self.loss):
            return dict(vars(self))
        return vars(self) | {"loss": f"custom penalty {getattr(self.loss, '__name__', '')}".strip()}


def completed(asked: Settings, width: int, supervision: Supervision, is_closed: bool) -> Settings:
    """The recipe wherever ``asked`` is open, for signatures of this width.

    In a set that ``is_closed`` no new classes are expected.
    """
    is_table, form, classes = width <= TABLE_WIDTH, asked.form, class_count(supervision)
    settings = asked.filled(
        standardize=asked.precondition and is_table and not asked.normalize,
        normalize=asked.precondition and not (is_table or asked.standardize),
        loss="precision" if asked.target == "map" else "neighbour",
        batch_size=512 if classes > MANY_CLASSES or asked.target == "nearest" else 256,
        # At a constant rate, the number of steps alone sets how far the matrix moves.
        decay_power=0.5 if asked.lr else 0.0,
        steps=20,
        blend=0.0,
        kernel_input="whitened",
        gamma=2.0 if form == "kernel" else 1.0,
        # Where the evidence decides alone, or among many classes, it is worth twice the waves.
        landmarks=2048 if (is_closed or classes > MANY_CLASSES) and form != "kernel" else 1024,
        evidence=1.0,  # at which sure evidence is as long as the point that it joins
    )
    # A pair shows one way in which matches differ, and a class many, so pairs get a lighter touch.
    is_labelled = supervision.kind == "labels"
    lr, temperature, shrinkage = (0.6, 0.05, 0.25) if is_labelled else (0.3, 0.03, 0.7)
    if form in ("cosine", "kernel") or settings.normalize or not is_table:
        settings = settings.filled(temperature=temperature)
    if asked.precondition:
        shrinkage = 0.1 if form in ("linear", "kernel") else shrinkage
        settings = settings.filled(shrinkage=shrinkage, subspace=max(384, asked.rank or 0))
    return settings.filled(lr=lr, max_trace=1.0 if settings.temperature else 16.0)


def without_evidence(settings: Settings) -> Settings:
    """Completed settings, for the form that their matrix gives alone."""
    if settings.form == "kernel":
        return settings
    return settings.as_form("cosine" if settings.temperature else "linear")


def _foreign(form: str) -> list[str]:
    return [name for own in _OWN.values() for name in own if name not in _OWN[form]]


def _check(name: str, value: Any) -> None:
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
