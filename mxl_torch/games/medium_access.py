"""Contention-based medium access: each user chooses how often to transmit."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from mxl_torch.games.checks import check_count
from mxl_torch.games.game import Game, Player, Profile

# From `(..., users)` access probabilities to one value for each user.
PerUser = Callable[[Tensor], Tensor]


def quadratic_utility(slope: float | Tensor = 3.0, curvature: float | Tensor = 3.0) -> PerUser:
    """The utility ``U(x) = slope * x - curvature * x**2 / 2``, for `MediumAccess`.

    Args:
        slope: One number, or a ``(users,)`` tensor that gives each user their own.
        curvature: Likewise, and at least 0.

    Returns:
        A function from ``(..., users)`` access probabilities to utilities of that shape.

    Raises:
        ValueError: If a curvature is negative.
    """
    if not (torch.as_tensor(curvature) >= 0).all():
        raise ValueError(f"curvature must be at least 0 for a concave utility, got {curvature}")
    return lambda x: slope * x - curvature * x**2 / 2


def log_utility(weight: float | Tensor = 1.0, offset: float = 0.0) -> PerUser:
    """The utility ``U(x) = weight * log(offset + x)``, for `MediumAccess`.

    Args:
        weight: One positive number, or a ``(users,)`` tensor that gives each user their own.
        offset: At least 0. Above 0, it keeps the utility finite for a user who never transmits.

    Returns:
        A function from ``(..., users)`` access probabilities to utilities of that shape.

    Raises:
        ValueError: If a weight is not positive, or the offset is negative.
    """
    if not (torch.as_tensor(weight) > 0).all() or not offset >= 0:
        raise ValueError(
            f"weight must be positive and offset at least 0, got {weight} and {offset}"
        )
    return lambda x: weight * (offset + x).log()


def collision(x: Tensor) -> Tensor:
    """For each user, the chance that another transmits: ``1 - prod_{j != i} (1 - x_j)``.

    Args:
        x: ``(..., users)`` access probabilities.

    Returns:
        ``(..., users)`` chances.

    Examples:
        >>> collision(torch.tensor([0.5, 0.5, 0.0])).tolist()
        [0.5, 0.5, 0.75]
    """
    before = pad(1 - x[..., :-1], (1, 0), value=1).cumprod(-1)
    after = pad(1 - x[..., 1:], (0, 1), value=1).flip(-1).cumprod(-1).flip(-1)
    return 1 - before * after


class MediumAccess(Game):
    """The game with payoffs ``U(x_i) - x_i q_i``. An action is the ``(1, 1)`` probability ``x_i``.

    Args:
        users: How many.
        utility: A concave elementwise ``U``; by default `quadratic_utility`.
        contention: ``q``, whose entry for a user depends on the others' probabilities alone.

    Raises:
        ValueError: If ``users`` is not a positive integer.
    """

    may_cycle = False

    def __init__(
        self, users: int, utility: PerUser | None = None, contention: PerUser = collision
    ) -> None:
        check_count("users", users)
        super().__init__([Player((1, 1))] * users)
        self.utility, self.contention = utility or quadratic_utility(), contention

    def probabilities(self, actions: Profile) -> Tensor:
        """A profile, or a history's actions, as one tensor.

        Args:
            actions: One ``(*batch, 1, 1)`` action for each user.

        Returns:
            ``(*batch, users)`` access probabilities.

        Raises:
            ValueError: If the actions do not fit the users.
        """
        self.batch_of(actions)
        return torch.stack(list(actions), -1)[..., 0, 0, :]

    def _net(self, access: Tensor, others: Tensor) -> Tensor:
        parts = {"utility": self.utility(access), "contention": self.contention(others)}
        for name, part in parts.items():
            if part.shape != access.shape:
                raise ValueError(
                    f"{name} must keep the shape {tuple(access.shape)}, "
                    f"but gave {tuple(part.shape)}"
                )
        return parts["utility"] - access * parts["contention"]

    def payoffs(self, actions: Profile) -> Tensor:
        """Each user's utility, less the cost of contention.

        Args:
            actions: One ``(*batch, 1, 1)`` action for each user.

        Returns:
            ``(*batch, users)`` payoffs.

        Raises:
            ValueError: If the actions do not fit, or the utility or contention changes shape.
        """
        x = self.probabilities(actions)
        return self._net(x, x)

    def gradients(self, actions: Profile) -> list[Tensor]:
        """Each user's ``U'(x_i) - q_i``.

        Args:
            actions: One ``(*batch, 1, 1)`` action for each user.

        Returns:
            One ``(*batch, 1, 1)`` gradient for each user.

        Raises:
            ValueError: If the actions do not fit, or the utility or contention changes shape.
        """
        with torch.enable_grad():
            x = self.probabilities(actions).detach().requires_grad_()
            [gradient] = torch.autograd.grad(self._net(x, x.detach()).sum(), x)
        return list(gradient[..., None, None].unbind(-3))
