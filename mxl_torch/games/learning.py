"""Repeated play, in which every player runs `MXL` on what they observe."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from mxl_torch.games.checks import check_count
from mxl_torch.games.feedback import Asynchronous, Noise, as_noise
from mxl_torch.games.game import Game, Profile
from mxl_torch.games.history import History
from mxl_torch.games.observing import Gradients, Payoffs, checked_payoffs
from mxl_torch.optim import MXL
from mxl_torch.psd.blocks import spread, trace

_RULE_OPTIONS = {"lr", "decay_power", "adaptive", "optimistic", "precondition"}
# The schedule's constant. What payoffs say of a gradient is mostly noise, so it is less for them.
_LR, _LR_FROM_PAYOFFS = 2.0, 0.5


def play(
    game: Game | Callable[[int], Game],
    steps: int,
    *,
    feedback: str = "gradient",
    share: float = 1.0,
    noise: Noise | float | None = None,
    timing: Asynchronous | None = None,
    start: Profile | None = None,
    runs: int | None = None,
    seed: int = 0,
    record_every: int = 1,
    **options: Any,
) -> History:
    """Let the players learn for some steps.

    They follow `MXL`'s optimistic rule, which also reaches the equilibrium of a zero-sum game.
    In a game that says it does not cycle, as `MIMOGame` and `MediumAccess` do, they follow the
    paper's schedule with ``lr=2``, which is faster there. Under payoff feedback they follow that
    schedule with ``lr=0.5`` in any game, so a zero-sum game may cycle.

    Args:
        game: A game, or for one that changes, a function from the step number to that step's game.
        steps: How many steps, or epochs if play is asynchronous.
        feedback: With ``"payoff"``, each player observes one number a step, and no gradient is
            taken. They try feasible actions near the one that they have learned. That takes
            hundreds or thousands of steps, and more for larger actions.
        share: The chance that an entry of a gradient is fed back; by default, all are.
        noise: Added to the gradients or the payoffs; by default they are exact. A number is the
            level of Gaussian `Noise`: at 1, it is as large as what is observed.
        timing: By default, all players update at each step on current feedback.
        start: The first actions; by default the game's own.
        runs: Play this many independent runs at once, along a new first batch dimension.
        seed: Fixes the noise, the timers, and the draws of stochastic payoffs.
        record_every: Keep only every so many steps in the history.
        **options: For `MXL`: ``lr``, ``decay_power``, ``adaptive``, ``momentum``, ``optimistic``,
            ``precondition``, and ``exact_trace`` for all players. Any of ``lr``, ``decay_power``,
            ``adaptive`` and ``optimistic=False`` chooses the paper's schedule, and ``lr=None``
            gives `MXL`'s own default.

    Returns:
        The actions and payoffs of the recorded steps, from the start to the last.

    Raises:
        ValueError: If a count, the noise or the feedback is out of range, ``start`` does not fit
            the players, a payoff or a gradient is NaN or infinite, or ``options`` has
            ``max_trace``, ``block_dims`` or ``maximize``, which follow from the players.
        TypeError: If ``game``, ``noise`` or ``timing`` is of another kind.

    Examples:
        >>> from mxl_torch.games import MediumAccess
        >>> round(play(MediumAccess(3), 50).final[0].item(), 4)
        0.6972
    """
    check_count("steps", steps, 0)
    check_count("record_every", record_every)
    check_count("runs", 1 if runs is None else runs)
    if fixed := options.keys() & {"max_trace", "block_dims", "maximize"}:
        raise ValueError(f"{min(fixed)} follows from the players and cannot be given to play")
    _check_feedback(feedback, share)
    exact = bool(options.pop("exact_trace", False))
    noise, timing = as_noise(noise), Asynchronous(rates=1.0) if timing is None else timing
    if not isinstance(timing, Asynchronous):
        raise TypeError(f"timing must be an Asynchronous(rates, max_delay), got {timing!r}")
    timers, errors = (torch.Generator("cpu").manual_seed(3 * seed + stream) for stream in range(2))

    with ExitStack() as stack, torch.no_grad():
        stack.enter_context(_own_draws(torch.device("cpu"), 3 * seed + 2))
        stage = _stage(game, 0)
        actions = _first_actions(stage, start, runs, exact)
        for device in {action.device for action in actions if not action.is_cpu}:
            stack.enter_context(_own_draws(device, 3 * seed + 2))
        options = _with_rule(options, stage, feedback)
        optimizer = MXL(_groups(stage, actions, exact), maximize=True, **options)
        observer = (
            Payoffs(stage, exact, noise, errors)
            if feedback == "payoff"
            else Gradients(noise, share, errors)
        )
        past: deque[list[Tensor]] = deque(maxlen=timing.max_delay + 1)
        record = []
        for step in range(steps + 1):
            stage = _stage(game, step) if step else stage
            if step % record_every == 0 or step == steps:
                learned = observer.learned(actions)
                with _own_draws(actions[0].device):  # so that recording changes no play
                    earned = observer.payoffs(stage)(learned)
                record.append((step, learned, checked_payoffs(stage, earned, step)))
            if step == steps:
                break
            fires, delays = timing.draw(len(actions), timers)
            past.appendleft(observer.played(actions, fires))
            delayed = [past[min(d, step)][n] for n, d in enumerate(delays)]
            gradients = observer.gradients(stage, past[0], delayed, fires, step)
            for action, gradient in zip(actions, gradients, strict=True):
                action.grad = None if gradient is None else gradient.to(action.dtype)
            optimizer.step()

    numbers, profiles, payoffs = zip(*record, strict=True)
    return History(
        torch.tensor(numbers),
        [torch.stack(trajectory) for trajectory in zip(*profiles, strict=True)],
        torch.stack(payoffs),
        [optimizer.state.get(action, {}).get("step", 0) for action in actions],
    )


def _stage(game: Game | Callable[[int], Game], step: int) -> Game:
    stage = game(step) if callable(game) and not isinstance(game, Game) else game
    if not isinstance(stage, Game):
        raise TypeError(
            "game must be a Game, or a function from the step number to one, "
            f"but found {type(stage).__name__}"
        )
    return stage


def _with_rule(options: dict[str, Any], game: Game, feedback: str) -> dict[str, Any]:
    """`MXL`'s options, with the step rule that suits the game unless they name one."""
    if not options.keys() & _RULE_OPTIONS:
        if feedback == "payoff":
            return options | {"lr": _LR_FROM_PAYOFFS}
        options = options | {"optimistic": game.may_cycle}
    return options if options.get("optimistic") else {"lr": _LR} | options


@contextmanager
def _own_draws(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """Put the random states of the CPU and a device back afterwards. ``seed`` is the device's."""
    others = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(others, device_type=device.type):
        if seed is not None and others:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        elif seed is not None:
            torch.default_generator.manual_seed(seed)
        yield


def _first_actions(
    game: Game, start: Profile | None, runs: int | None, exact: bool
) -> list[Tensor]:
    if start is None:
        start = game.initial_actions()
        for number, player in enumerate(game.players) if exact else ():
            total = spread(trace(start[number], player.block_dims), player.block_dims)
            start[number] = start[number] * player.max_trace / total
    start = [torch.as_tensor(action) for action in start]
    batch = torch.broadcast_shapes(game.batch_of(start), game.batch_shape)
    batch = (*([runs] if runs else []), *batch)
    return [
        action.detach().to(player.dtype).expand(*batch, *player.shape).contiguous().clone()
        for action, player in zip(start, game.players, strict=True)
    ]


def _groups(game: Game, actions: list[Tensor], exact: bool) -> list[dict[str, Any]]:
    """A parameter for each player, so that each has their own step count and gradient scale."""
    groups: dict[tuple[float, int, bool], list[tuple[str, Tensor]]] = {}
    for number, (player, action) in enumerate(zip(game.players, actions, strict=True)):
        options = player.max_trace, player.block_dims, exact or player.exact_trace
        groups.setdefault(options, []).append((game.describe(number), action))
    return [
        {"params": named, "max_trace": bound, "block_dims": dims, "exact_trace": whole}
        for (bound, dims, whole), named in groups.items()
    ]


def _check_feedback(feedback: str, share: float) -> None:
    if feedback not in ("gradient", "payoff"):
        raise ValueError(f"feedback must be 'gradient' or 'payoff', got {feedback!r}")
    if not (isinstance(share, Real) and 0 < float(share) <= 1):
        raise ValueError(f"share must be above 0 and at most 1, got {share!r}")
    if feedback == "payoff" and share < 1:
        raise ValueError("share is of a gradient's entries, so it needs feedback='gradient'")
