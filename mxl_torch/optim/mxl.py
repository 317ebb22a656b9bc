"""The optimizer class: torch's interface around the recursion in `update`."""

import cmath
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, overload

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from mxl_torch.optim import ordinary, update
from mxl_torch.optim.options import ADAMW_DEFAULTS, check_matrix, check_options, describe, plain
from mxl_torch.optim.restore import FORMAT_VERSION, restored_states, upgraded, upgraded_state
from mxl_torch.optim.rules.turn import USUAL_LR, State, stack
from mxl_torch.psd.spectral import without_autocast

_SCHEDULE: dict[str, Any] = {"lr": USUAL_LR, "decay_power": 0.5, "adaptive": True}
_Loss = TypeVar("_Loss")
_Planned = tuple[list[Tensor], list[State], dict[str, Tensor]]


class MXL(Optimizer):
    """Matrix exponential learning: keeps each parameter PSD, with a trace of at most a bound.

    Gradients add up in a hidden score ``Y``, and the parameter ``X`` is rewritten from it:

        Y <- Y - step * (G + G^H) / 2
        X <- max_trace * exp(Y) / (1 + tr exp(Y))

    By default it whitens ``G`` and finds the step itself, and ``X`` is an average of the recent
    results. Giving ``lr``, ``decay_power`` or ``adaptive`` chooses the paper's schedule instead,
    with the step ``lr / (n**decay_power * s_n)``. Badly conditioned problems want a high ``lr``.

    The state takes 36 bytes for each entry of a single-precision parameter by default, and 16 under
    the schedule. The update branches on values, so a CUDA graph cannot capture it, and of
    ``torch.compile``'s backends only ``aot_eager`` is tested.

    Args:
        params: Tensors of shape ``(..., n, n)``, real or complex, or groups of them. A group with
            ``"psd": False`` holds ordinary parameters and is updated by AdamW; see `param_groups`.
        lr: The schedule's constant, 2 unless given. If no schedule is chosen, a group's ``lr`` is
            2 all the same, and a scheduler that changes it scales the step by ``lr / 2``. The
            average goes on catching up while ``lr`` is tiny; only 0 stops it.
        max_trace: The bound on the trace. Without it, that is 1, and a parameter that starts above
            it is refused.
        decay_power: Steps shrink with this power of the parameter's step count ``n``, 0.5 unless
            given. Use 0 to leave the decay to a scheduler.
        adaptive: Unless False, ``s_n`` is the root mean square of the gradients' spectral norms so
            far, which makes the loss's scale irrelevant. Otherwise it is 1, as in the paper.
        exact_trace: Keep the trace equal to ``max_trace``, as for a density matrix.
        optimistic: Play as if the last gradient will come again, without an average. Use it when
            parameters compete, as in a zero-sum game. With a schedule, it adds just the look ahead.
        precondition: By default, the gradients are whitened. False saves that, and two of a
            step's three eigendecompositions. True gives each direction a step of its own, which
            suits a noisy loss whose optimum stays put; ``lr`` then chooses no schedule, and scales
            the step by ``lr / 2``. In a very long run, those steps can shrink so far that it stops
            short. Momentum keeps them from shrinking, so give ``OneCycleLR`` its
            ``cycle_momentum=False``.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        momentum: Replaces ``G`` by its exponential moving average with this decay.
        weight_decay: Adds ``weight_decay * X`` to ``G``, as Adam and SGD do.
        maximize: Maximize the objective instead.

    Raises:
        ValueError: If an option is out of range, or a PSD parameter is not a whole, square tensor
            of real or complex floating point.

    Examples:
        >>> matrix = torch.nn.Parameter(torch.eye(2) / 3)
        >>> wanted = torch.tensor([[2.0, 0.0], [0.0, -1.0]])
        >>> optimizer = MXL([matrix])
        >>> for _ in range(50):
        ...     optimizer.zero_grad()
        ...     (matrix - wanted).square().sum().backward()
        ...     optimizer.step()
        >>> matrix.detach().round(decimals=3).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        max_trace: float | None = None,
        decay_power: float | None = None,
        adaptive: bool | None = None,
        exact_trace: bool = False,
        optimistic: bool = False,
        precondition: bool | None = None,
        block_dims: int = 0,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        given = {"lr": lr, "decay_power": decay_power, "adaptive": adaptive}
        given = {name: value for name, value in given.items() if value is not None}
        defaults = (
            _SCHEDULE
            | given
            | {
                "scheduled": bool(given),
                "max_trace": 1.0 if max_trace is None else max_trace,
                "assumed_bound": max_trace is None,
                "exact_trace": exact_trace,
                "optimistic": optimistic,
                "precondition": precondition,
                "block_dims": block_dims,
                "momentum": momentum,
                "weight_decay": weight_decay,
                "maximize": maximize,
                "psd": True,
                "mxl_format": FORMAT_VERSION,
            }
        )
        super().__init__(params, {name: plain(value) for name, value in defaults.items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.update(upgraded(options))
        for group in self.param_groups:
            for parameter in self.state.keys() & group["params"]:
                self.state[parameter] = upgraded_state(self.state[parameter], group["block_dims"])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group after checking it. A refused group leaves the optimizer as it was.

        Args:
            param_group: ``"params"``, and any options that differ from the optimizer's. With
                ``"psd": False`` it takes AdamW's options, and ``lr`` defaults to 1e-3. If a
                scheduler cycles its ``momentum``, that sets the first beta. A PSD group that names
                ``lr``, ``decay_power`` or ``adaptive`` follows the schedule.

        Raises:
            ValueError: If an option is out of range, or a PSD parameter is not ``(..., n, n)``.
        """
        if isinstance(param_group, dict) and not param_group.get("psd", True):
            param_group = ADAMW_DEFAULTS | param_group
        elif isinstance(param_group, dict) and _SCHEDULE.keys() & param_group.keys():
            param_group.setdefault("scheduled", True)
        if isinstance(param_group, dict) and "max_trace" in param_group:
            param_group.setdefault("assumed_bound", False)
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        group.update({name: plain(value) for name, value in group.items()})
        check_options(group)
        for position in range(len(group["params"]) if group["psd"] else 0):
            check_matrix(group, position)
        self.param_groups.append(group)

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], _Loss]) -> _Loss: ...

    def step(self, closure: Callable[[], _Loss] | None = None) -> _Loss | None:
        """Update every parameter that has a gradient.

        A PSD parameter that is infeasible or singular, at the start or after an edit, is first
        moved inside the feasible set, with a warning. Unless ``adaptive`` is False, it stays as it
        is if its gradient is over ten times as large as the recent ones, until that proves to last.

        Args:
            closure: Computes the loss and its gradients. It is called once, before the update.

        Returns:
            The closure's value, or None without a closure.

        Raises:
            ValueError: If a gradient or a PSD parameter has NaN or infinite entries, or an
                ordinary parameter's gradient is sparse. No parameter or state is changed.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._update()
        return loss

    # The update branches on tensor values throughout, so tracing it would gain nothing.
    @torch.compiler.disable
    @torch.no_grad()
    def _update(self) -> None:
        planned: list[_Planned] = []
        for group in self.param_groups:
            if group["psd"]:
                planned.extend(self._plan(group))
            else:
                _check_gradients(group)

        for parameters, states, new in planned:
            for key, stacked in new.items():
                pieces = stacked.unbind()
                if key == "output":
                    torch._foreach_copy_(parameters, pieces)
                for state, piece in zip(states, pieces, strict=True):
                    state[key] = piece
            for parameter, state in zip(parameters, states, strict=True):
                state["step"] += 1
                self.state[parameter] = state
        for group in self.param_groups:
            if not group["psd"]:
                ordinary.step(group, self.state)

    def _plan(self, group: dict[str, Any]) -> Iterator[_Planned]:
        """Compute a PSD group's next state. Like parameters go through one batched update."""
        alike: dict[tuple[Any, ...], list[int]] = {}
        for position, p in enumerate(group["params"]):
            if p.grad is not None:
                alike.setdefault((type(p), p.shape, p.dtype, p.device), []).append(position)
        for positions in alike.values():
            check_matrix(group, positions[0])
            yield self._plan_alike(group, positions)

    def _plan_alike(self, group: dict[str, Any], positions: list[int]) -> _Planned:
        parameters = [group["params"][position] for position in positions]
        gradients = stack([p.grad.to_dense() for p in parameters])
        if not cmath.isfinite(gradients.sum().item()):
            _check_gradients(group)
        states = [update.current_state(self.state.get(p), p, group) for p in parameters]
        with without_autocast(gradients):
            new = update.advance(
                stack(parameters),
                gradients,
                states,
                group,
                lambda index: describe(group, positions[index]),
            )
        return parameters, states, new

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and plain values, whatever a scheduler has put in the groups.

        Returns:
            torch's usual ``state`` and ``param_groups``, which load with ``weights_only=True``.
        """
        saved = super().state_dict()
        for group in saved["param_groups"]:
            group.update({name: plain(value) for name, value in group.items()})
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a state bit for bit. One that does not fit is refused and changes nothing.

        Args:
            state_dict: What `state_dict` returned.

        Raises:
            ValueError: If another optimizer or a newer format wrote the state, or its groups or
                shapes differ from this optimizer's.
        """
        states: dict[Tensor, Any] = {}

        def check(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            states.update(restored_states(self.param_groups, saved))
            return saved | {"state": {}}

        # As the last pre-hook and the first post-hook, these leave the user's own hooks working.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(states), True),
        ):
            super().load_state_dict(state_dict)


def _check_gradients(group: dict[str, Any]) -> None:
    """Refuse a non-finite gradient, waiting on the device only once when all is well."""
    gradients = {i: p.grad for i, p in enumerate(group["params"]) if p.grad is not None}
    for position, gradient in gradients.items():
        if gradient.is_sparse and not group["psd"]:
            raise ValueError(f"AdamW cannot use the sparse gradient of {describe(group, position)}")
    dense = [
        gradient.to_dense() if gradient.is_sparse else gradient for gradient in gradients.values()
    ]
    if _finite(torch.nn.utils.get_total_norm(dense)):
        return
    for position, gradient in zip(gradients, dense, strict=True):
        if not _finite(gradient):
            raise ValueError(
                f"the gradient of {describe(group, position)} has NaN or infinite entries; "
                "no parameter or state was changed"
            )


def _finite(tensor: Tensor) -> bool:
    """Whether all entries are finite; the shards of a distributed tensor reach one answer."""
    whole = tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor
    return bool(whole.isfinite().all())
