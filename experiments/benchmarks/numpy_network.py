"""The paper's recursion on the MIMO game, as plain loops over users and carriers in NumPy."""

import math

import numpy as np
import scipy.linalg

from mxl_torch.games import MIMOGame


class LoopedNetwork:
    def __init__(self, game: MIMOGame) -> None:
        self.game, self.count = game, 0
        self.channels = game.channels.numpy() / math.sqrt(game.noise_power)
        self.actions = np.stack([action.numpy() for action in game.initial_actions()])
        slack = 1 - np.einsum("kii", self.actions[0]).sum().real
        self.scores = np.zeros_like(self.actions) + np.log(
            self.actions[0, 0, 0, 0] / slack
        ) * np.eye(self.actions.shape[-1])

    def step(self, constant: float) -> None:
        most, circuit = self.game.max_power, self.game.circuit_power
        users, _, carriers, receive, transmit = self.channels.shape
        covariances = [
            circuit * most * x / (circuit + (1 - np.einsum("kii->", x).real) * most)
            for x in self.actions
        ]
        self.count += 1
        rate = (
            constant
            / math.sqrt(self.count)
            * most
            / (circuit + most)
            * self.game.bandwidth
            / math.log(2)
        )
        for user in range(users):
            surplus = 0.0
            for k in range(carriers):
                disturbance = np.eye(receive, dtype=complex)
                for other in range(users):
                    if other != user:
                        cross = self.channels[user, other, k]
                        disturbance += cross @ covariances[other][k] @ cross.conj().T
                direct = self.channels[user, user, k]
                total = disturbance + direct @ covariances[user][k] @ direct.conj().T
                gradient = direct.conj().T @ np.linalg.solve(total, direct)
                nats = np.linalg.slogdet(total)[1] - np.linalg.slogdet(disturbance)[1]
                surplus += nats - np.trace(gradient @ covariances[user][k]).real
                self.scores[user, k] += rate * gradient
            self.scores[user] -= rate * surplus / circuit * np.eye(transmit)
            exponentials = np.array([scipy.linalg.expm(score) for score in self.scores[user]])
            self.actions[user] = exponentials / (1 + np.einsum("kii->", exponentials).real)
