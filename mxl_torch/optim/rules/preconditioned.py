"""The rule for a noisy loss whose optimum stays put, with a step of its own for each direction.

It works in the score's eigenbasis, where ``X`` is ``diag(x)``. The slack is one more direction, so
that the weights ``x`` sum to 1. With the ascent ``V``, and ``a = 1 / sqrt(n)`` at step ``n``:

    C = V - <V, X> I          M <- M + a (C^2 - M)          W = (M + ridge)^(-1/2)
    D_ij = (x_j (W C)_ij + x_i (C W)_ij) / (x_i + x_j)
    Y <- Y + s sqrt(g_i g_j) D_ij          s = 8 / width, kept within [0.08, 0.5]

``W`` whitens the gradient, as Shampoo does (Gupta, Koren and Singer, 2018), and ``D`` is how the
score would move if a factor of ``X`` took that step. No eigenvalue of ``Y`` sinks more than 20
below the top. Each direction's gain ``g`` follows the change ``S`` that the step made in ``Y``:

    N <- N + a (S - N)        q_i <- (1 - a)^2 q_i + a^2 |row i of S|^2
    log g_i <- log g_i + 0.4 a (|row i of N|^2 / q_i - 1), kept within [-12, 0]

The last ratio is 1 for a random walk. So a gain falls once its direction only hovers. It can
fall so far that the parameter stops short of the optimum, and momentum keeps it from falling.
"""

import torch
from torch import Tensor

from mxl_torch.optim.boundary import DEPTH, inside
from mxl_torch.optim.rules.turn import USUAL_LR, State, Turn
from mxl_torch.psd.blocks import diagonal, entries, pool
from mxl_torch.psd.spectral import as_real, compose, eigh

MARK, SIZES = "gains", ("scale",)
# A wider matrix takes shorter steps, or their noise would spread its eigenvalues far apart.
_STEP, _SHORTEST, _LONGEST = 8, 0.08, 0.5
_ADAPTATION, _LEAST_GAIN, _RIDGE = 0.4, -12.0, 1e-6
# With momentum, a step can outlast the gradients. It counts as at most so many times their size.
_MOST = 10.0
# After so many steps, the bases are made orthonormal again, and M's axes are found again. Between
# those steps, M's diagonal on its old axes stands in for its eigenvalues.
_TIDYING, _REFRESHING = 16, 4


def initial_state(score: Tensor, block_dims: int, dtype: torch.dtype) -> State:
    """``moment`` is ``M`` over ``scale`` squared, on its own ``axes``, and ``drift`` is
    ``N``. The slack's entries of those two are apart, and the vectors have the slack last.
    """
    bounds, count = score.shape[: -2 - block_dims], pool(diagonal(score), block_dims).shape[-1]
    matrices = {key: torch.zeros_like(score, dtype=dtype) for key in ("basis", "moment", "drift")}
    vectors = {key: score.real.new_zeros(*bounds, count + 1) for key in ("levels", "gains", "walk")}
    numbers = {
        key: score.real.new_zeros(bounds) for key in ("scale", "slack_moment", "slack_drift")
    }
    diagonal(axes := torch.zeros_like(score, dtype=dtype)).fill_(1)
    return matrices | vectors | numbers | {"axes": axes}


def started(turn: Turn, score: Tensor) -> dict[str, Tensor]:
    """``levels`` are the logarithms of the weights. The gains start afresh."""
    values, basis = eigh(score)
    levels, basis = _normalised(values, values.new_zeros(()), turn), basis.to(turn.ascent.dtype)
    fresh = {key: torch.zeros_like(turn[key]) for key in ("gains", "walk", "drift")}
    return fresh | {"basis": basis, "levels": levels}


def step(turn: Turn) -> dict[str, Tensor]:
    levels, gains, basis = turn["levels"], turn["gains"], turn["basis"]
    rate = torch.as_tensor(turn.number(levels), dtype=levels.dtype, device=levels.device) ** -0.5
    rate = rate.expand(*levels.shape[:-1], 1)[..., 0]
    whitened, slack, moments = _whitened(turn, rate)

    x, root = (_by_block(vector, turn) for vector in (levels.exp(), (gains / 2).exp()))
    length = min(max(_STEP / basis.shape[-1], _SHORTEST), _LONGEST)
    length *= float(turn.group["lr"]) / USUAL_LR
    weights = (length * x * root)[..., None, :] * root[..., None] / (x[..., None, :] + x[..., None])
    moved = whitened * weights
    moved = moved + moved.mH
    # The step is small beside the levels, and keeps its digits only if those are measured from 0.
    own = _by_block(levels, turn)
    diagonal(moved).add_(own)
    values, rotation = eigh(moved)
    slack = levels[..., -1] + length * gains[..., -1].exp() * slack
    new_levels = _normalised(values.to(levels.dtype), slack, turn)

    basis = _tidied(basis @ rotation, turn)
    matrix = compose(_by_block(new_levels.softmax(-1), turn), basis)
    group, adapted = turn.group, _adapted(turn, rotation, new_levels, rate)
    output = inside(matrix, group["max_trace"], group["block_dims"], group["exact_trace"])
    new = {"output": output.to(turn.dtype), "basis": basis, "levels": new_levels}
    return new | moments | adapted


def _due(turn: Turn, every: int, first: int = 0) -> Tensor | None:
    """A mask of the parameters in their ``first`` steps or at a multiple, if there are any."""
    due = [state["step"] < first or state["step"] % every == 0 for state in turn.states]
    shape = -1, *[1] * (turn.ascent.ndim - 1)
    return torch.tensor(due, device=turn.ascent.device).view(shape) if any(due) else None


def _tidied(basis: Tensor, turn: Turn) -> Tensor:
    """A Newton-Schulz step removes the rounding that many rotations have gathered."""
    if (due := _due(turn, _TIDYING)) is None:
        return basis
    return (1.5 * basis - 0.5 * basis @ (basis.mH @ basis)).where(due, basis)


def _by_block(vector: Tensor, turn: Turn) -> Tensor:
    """A vector without its slack, as ``(..., *blocks, n)`` in the working precision."""
    return vector[..., :-1].reshape(turn.ascent.shape[:-1]).to(turn.ascent.dtype.to_real())


def _pooled(vectors: Tensor, slack: Tensor, turn: Turn) -> Tensor:
    pooled = pool(vectors, turn.group["block_dims"]).to(slack.dtype)
    return torch.cat([pooled, slack.expand(pooled.shape[:-1])[..., None]], -1)


def _normalised(values: Tensor, slack: Tensor, turn: Turn) -> Tensor:
    """Logarithms of weights that sum to 1. Under an exact trace, the slack stays at the floor."""
    slack = slack - torch.inf if turn.group["exact_trace"] else slack
    return _pooled(values, slack, turn).log_softmax(-1).clamp_min(-DEPTH)


def _centred(ascent: Tensor, turn: Turn) -> tuple[Tensor, Tensor, Tensor]:
    """``C`` and the slack's entry of it, each over their common norm, and that norm."""
    block_dims, wide = turn.group["block_dims"], turn["scale"].dtype
    largest = entries(as_real(ascent), block_dims).abs().amax(-1)
    largest.clamp_min_(torch.finfo(largest.dtype).tiny)  # complex division would overflow below it
    unit = ascent / turn.spread(largest)
    basis, x = turn["basis"], _by_block(turn["levels"].exp(), turn)
    turned = unit @ basis
    mean = pool((basis.conj() * turned).real.sum(-2) * x, block_dims).sum(-1)
    turned = turned - basis * turn.spread(mean)
    slack = 0 * mean if turn.group["exact_trace"] else -mean
    norm = torch.hypot(
        torch.linalg.vector_norm(entries(as_real(turned), block_dims), dim=-1), slack
    )
    divisor = norm.where(norm > 0, 1)
    return turned / turn.spread(divisor), (slack / divisor).to(wide), norm.to(wide) * largest


def _whitened(turn: Turn, rate: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """``W C`` in the eigenbasis, the slack's entry of it, and the new moments."""
    turned, slack, norm = _centred(turn.ascent, turn)
    rate = rate.masked_fill(turn["scale"] == 0, 1)
    scale = torch.hypot((1 - rate).sqrt() * turn["scale"], rate.sqrt() * norm)
    divisor = scale.where(scale > 0, 1)
    share = rate * (norm / divisor) ** 2
    real = turned.dtype.to_real()
    axes = turn["axes"]
    seen = axes.mH @ turned
    moment = turn["moment"].lerp(seen @ seen.mH, turn.spread(share).to(seen.dtype))
    if (due := _due(turn, _REFRESHING, _TIDYING)) is not None:
        values, rotation = eigh(moment)
        moment = torch.diag_embed(values).to(moment.dtype).where(due, moment)
        axes = _tidied((axes @ rotation).where(due, axes), turn)
    slack_moment = turn["slack_moment"].lerp(slack**2, share)

    if turn.direction is not turn.ascent:
        turned, slack, norm = _centred(turn.direction, turn)
    length = norm.minimum(_MOST * scale) / divisor
    if due is not None or turn.direction is not turn.ascent:
        seen = axes.mH @ turned
    inverse = (diagonal(moment).clamp_min(0) + _RIDGE).rsqrt() * turn.spread(length)[..., 0].to(
        real
    )
    whitened = (turn["basis"].mH @ axes * inverse[..., None, :]) @ seen
    moments = {"axes": axes, "moment": moment, "scale": scale, "slack_moment": slack_moment}
    return whitened, slack * length * (slack_moment + _RIDGE).rsqrt(), moments


def _adapted(turn: Turn, rotation: Tensor, levels: Tensor, rate: Tensor) -> dict[str, Tensor]:
    """The gains and what they follow, in the basis that a rotation leads to."""
    before, kept = turn["levels"], 1 - rate[..., None]
    old, new, share = (
        _by_block(before, turn),
        _by_block(levels, turn),
        turn.spread(rate).to(rotation.real),
    )
    # S is the new levels less the old ones as the new basis sees them.
    drift = turn["drift"] * (1 - share)
    diagonal(drift).sub_(share[..., 0] * old)
    drift = rotation.mH @ drift @ rotation
    diagonal(drift).add_(share[..., 0] * new)
    slack_change = levels[..., -1] - before[..., -1]
    slack_drift = turn["slack_drift"].lerp(slack_change, rate)
    shares = (rotation.conj() * rotation).real

    def turned(vector: Tensor) -> Tensor:
        return _pooled(
            (_by_block(vector, turn)[..., None, :] @ shares)[..., 0, :], vector[..., -1], turn
        )

    change = (shares * (new[..., None, :] - old[..., None]).square_()).sum(-2)
    walk = kept**2 * turned(turn["walk"]) + (1 - kept) ** 2 * _pooled(change, slack_change**2, turn)
    drifted = _pooled(torch.linalg.vector_norm(as_real(drift), dim=-1), slack_drift, turn) ** 2
    ratio = (drifted / walk).where(walk > 0, 1)
    gains = (turned(turn["gains"]) + _ADAPTATION * (1 - kept) * (ratio - 1)).clamp(_LEAST_GAIN, 0)
    return {"gains": gains, "walk": walk, "drift": drift, "slack_drift": slack_drift}
