"""Games whose actions are PSD matrices, played by `MXL`: your own, medium access, and MIMO.

A profile is a list with one action for each player, each of shape ``(*batch, *player.shape)``.
Entries along the batch dimensions are independent runs.
"""

from mxl_torch.games.channels import Fading, dbm_to_watts, hata_path_loss
from mxl_torch.games.cooperation import wmmse
from mxl_torch.games.equilibrium import (
    SampledCheck,
    check_diagonal_concavity,
    check_variational_stability,
    game_hessian,
    hessian_is_negative_definite,
    nash_gap,
)
from mxl_torch.games.feedback import Asynchronous, Noise
from mxl_torch.games.game import Game, Player
from mxl_torch.games.history import History
from mxl_torch.games.learning import play
from mxl_torch.games.medium_access import MediumAccess, collision, log_utility, quadratic_utility
from mxl_torch.games.mimo import MIMOGame
from mxl_torch.games.network import CellularNetwork
from mxl_torch.games.water_filling import best_response_equilibrium, play_best_response

__all__ = [
    "Asynchronous",
    "CellularNetwork",
    "Fading",
    "Game",
    "History",
    "MIMOGame",
    "MediumAccess",
    "Noise",
    "Player",
    "SampledCheck",
    "best_response_equilibrium",
    "check_diagonal_concavity",
    "check_variational_stability",
    "collision",
    "dbm_to_watts",
    "game_hessian",
    "hata_path_loss",
    "hessian_is_negative_definite",
    "log_utility",
    "nash_gap",
    "play",
    "play_best_response",
    "quadratic_utility",
    "wmmse",
]
