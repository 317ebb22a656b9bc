"""The default rule: `accelerated` on whitened gradients, with steps that shrink faster in noise.

The slack is one more direction, so that the eigenvalues ``x`` of ``X`` sum to 1. The gradient ``V``
and its change ``D`` are each centred, as ``C = V - <V, X> I``. Then at step ``n``:

    M <- M + (D^2 - M) / sqrt(n)          W = (M / tr M + ridge)^(-1/2)
    C_ij <- (x_j (W C)_ij + x_i (C W)_ij) / (x_i + x_j),  for both, in the eigenbasis of X

``W`` whitens, as Shampoo does (Gupta, Koren and Singer, 2018), and the last line is how the score
would move if a factor of ``X`` took that step. ``M`` is of the changes, which are noise and
curvature, since the gradient itself stays large where a bound holds it back.

With ``c = 2 sqrt(1 + a / 25)``, steps in pure noise shrink as ``1 / a``. They lengthen again when
the optimum moves, since the age ``a`` then falls.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mxl_torch.optim.rules import accelerated
from mxl_torch.optim.rules.pace import Temper
from mxl_torch.optim.rules.turn import State, Turn
from mxl_torch.psd.blocks import diagonal, inner, trace
from mxl_torch.psd.sketch import largest_entry, sketched_norms
from mxl_torch.psd.spectral import eigh, plus_adjoint

MARK, SIZES = "moment_scale", (*accelerated.SIZES, "moment_scale")
_TEMPER, _RIDGE = Temper(lambda age: 2 * (1 + age / 25) ** 0.5, patience=0.5), 1e-6
# A matrix for each block, and the slack's entry for each bound
_Widened = tuple[Tensor, Tensor]

started = accelerated.started


def initial_state(score: Tensor, block_dims: int, dtype: torch.dtype) -> State:
    """``moment`` and ``slack_moment`` are ``M`` over ``moment_scale`` squared."""
    bounds = score.shape[: -2 - block_dims]
    return accelerated.initial_state(score, block_dims, dtype) | {
        "moment": torch.zeros_like(score, dtype=dtype),
        "slack_moment": score.new_zeros(bounds, dtype=dtype.to_real()),
        "moment_scale": score.real.new_zeros(bounds),
    }


def step(turn: Turn) -> dict[str, Tensor]:
    block_dims, average = turn.group["block_dims"], turn["average"].to(turn.ascent.dtype)
    centred = _centred(turn.ascent - turn["previous"], average, turn)
    moments = _moments(centred, turn)
    whiten = _whitening(moments, average, turn)

    change, slack = whiten(centred)
    spectral, local = sketched_norms(change, average, block_dims)
    unused = (1 - trace(turn["average"], block_dims)).clamp_min(0).to(slack.dtype)
    norms = spectral.maximum(slack.abs()), local.hypot(unused.sqrt() * slack)

    direction, slack = whiten(_centred(turn.direction, average, turn))
    diagonal(direction).sub_(turn.spread(slack)[..., 0])  # a score is measured from the slack's
    largest = largest_entry(direction, block_dims)
    return accelerated.stepped(turn, direction, *norms, largest, _TEMPER) | moments


def _centred(matrix: Tensor, average: Tensor, turn: Turn) -> _Widened:
    mean, centred = inner(matrix, average, turn.group["block_dims"]), matrix.clone()
    diagonal(centred).sub_(turn.spread(mean)[..., 0])
    return centred, 0 * mean if turn.group["exact_trace"] else -mean


def _moments(centred: _Widened, turn: Turn) -> dict[str, Tensor]:
    """``M`` after this change, which is scaled first so that its square stays in range."""
    (matrix, slack), before = centred, turn["moment_scale"]
    size = largest_entry(matrix, turn.group["block_dims"]).maximum(slack.abs())
    size.clamp_min_(torch.finfo(size.dtype).tiny)
    rate = turn.number(before) ** -0.5
    added = size.to(before.dtype) * rate**0.5
    scale = added.hypot(before * (1 - rate) ** 0.5)
    share, unit = (added / scale).square().to(size.dtype), matrix / turn.spread(size)
    return {
        "moment": turn["moment"].lerp(unit @ unit, turn.spread(share).to(unit.dtype)),
        "slack_moment": turn["slack_moment"].lerp((slack / size).square(), share),
        "moment_scale": scale,
    }


def _whitening(
    moments: dict[str, Tensor], average: Tensor, turn: Turn
) -> Callable[[_Widened], _Widened]:
    """The map that whitens a centred matrix."""
    precision = torch.finfo(average.dtype)
    total = trace(moments["moment"], turn.group["block_dims"]) + moments["slack_moment"]
    total = total.clamp_min(precision.tiny)
    (spreads, axes), (x, basis) = eigh(moments["moment"]), eigh(average)
    inverse = (spreads.clamp_min(0) / turn.spread(total)[..., 0] + _RIDGE).rsqrt()
    slack_inverse = (moments["slack_moment"] / total + _RIDGE).rsqrt()
    left = (basis.mH @ axes * inverse[..., None, :]) @ axes.mH
    x = x.clamp_min(0) + 10 * precision.eps  # weights that are lost in rounding count as equal
    shares = x[..., None, :] / (x[..., None, :] + x[..., None])

    def whiten(centred: _Widened) -> _Widened:
        matrix, slack = centred
        half = basis @ (left @ matrix @ basis * shares) @ basis.mH
        return plus_adjoint(half), slack * slack_inverse

    return whiten
