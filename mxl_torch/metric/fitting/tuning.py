"""Training an encoder's last block on minibatches of stored tokens."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.optim.lr_scheduler import LambdaLR

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import check_wanted, together
from mxl_torch.data.images.tuning.last_block import LastBlock, Tail
from mxl_torch.data.images.tuning.tuned import Tuning
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.supervision.interface import Supervision

# Chosen on splits of the grocery and clothing training photos; see docs/measurements/photos.md.
_BATCH, _TEMPERATURE = 64, 0.07
_RATE = 0.003  # Adam's, as a share of each tensor's root mean square, which differs by network
# Where a block looks carries over to new classes better than what it makes of that, so the weights
# of its queries and keys move so many times as fast.
_STEERING = 5.0
# A block that only pools gets a fresh few of an image's tokens in each step, which stands in for
# crops. Any other takes them all, and its steps cost thirty times as much.
_TOKENS, _STEPS, _COSTLY_STEPS = 96, 100, 30


@dataclass(frozen=True)
class Tuner:
    """A block, and the ``tokens`` of each row of the ``supervision`` that it may learn from."""

    block: LastBlock
    tokens: dict[int, Array]
    supervision: Supervision
    settings: Settings
    device: torch.device

    @property
    def rows(self) -> Array:
        return np.array(list(self.tokens))

    @property
    def _steps(self) -> int:
        return _STEPS if self.block.tail.layout else _COSTLY_STEPS

    def tuned(self, job: Job, parts: dict[str, Supervision]) -> list[Job]:
        """For each named part of the supervision, the job on a block that learned from it."""
        task = Task("tuning the last block", self._steps * len(parts), "steps", 0.9, slow=True)

        def of_part(name: str) -> Job:
            tuning = job.team.lead(lambda: self._tuning(job, name, parts[name], task))
            return replace(job, signatures=self._signatures(job, tuning), tuning=tuning)

        # A block that runs on all its tokens fills the cores, and much memory, on its own.
        is_light = self.block.tail.layout and self.device.type == "cpu"
        return together(of_part, parts) if is_light else list(map(of_part, parts))

    def _tuning(self, job: Job, name: str, part: Supervision, task: Task) -> Tuning:
        """A checkpoint keeps each block once it is trained."""
        if job.checkpoint and (saved := job.checkpoint.saved(f"block of {name}", self.settings)):
            task.advance(self._steps)
            return Tuning.of({key: weight.numpy() for key, weight in saved.items()})
        tuning = Tuning.between(self.block.tail, self._trained(job, part, task))
        if job.checkpoint:
            state = {key: torch.from_numpy(weight) for key, weight in tuning.weights.items()}
            job.checkpoint.offer(f"block of {name}", self.settings, state)
        return tuning

    def _trained(self, job: Job, part: Supervision, task: Task) -> Tail:
        def frozen(rows: Array) -> Tensor:
            return normalize(torch.from_numpy(job.signatures[rows].astype(np.float32)))

        tail, seed = copy.deepcopy(self.block.tail).to(self.device), self.settings.seed
        weights = [weight.requires_grad_() for weight in tail.parameters() if weight.numel()]
        rates = (_RATE * float(weight.detach().square().mean().sqrt()) for weight in weights)
        groups = [{"params": one, "lr": lr} for one, lr in zip(weights, rates, strict=True)]
        optimizer = torch.optim.Adam(groups, fused=self.device.type in ("cpu", "cuda"))
        schedule = LambdaLR(optimizer, lambda step: _pace(step, self._steps))
        batches, rng = part.batches(_BATCH, seed, frozen), np.random.default_rng(seed)
        steering = tail.steering(self._drawn(part.rows[:1], rng))
        for batch in map(batches, range(self._steps)):
            with torch.autocast(self.device.type, enabled=False):
                points = normalize(tail(self._drawn(batch.rows, rng)))
                loss = _contrastive(batch.contrasts((1 - points @ points.T) / _TEMPERATURE, None))
            optimizer.zero_grad()
            loss.backward()
            # Some libraries keep the queries, keys and values in one tensor, which has one rate.
            before = [weight.clone() for weight in steering]
            optimizer.step()
            for weight, old in zip(steering, before, strict=True):
                weight.lerp_(old, 1 - _STEERING)
            schedule.step()
            task.advance()
            check_wanted()
        return tail

    def _drawn(self, rows: Array, rng: np.random.Generator) -> Tensor:
        """These rows' tokens. A block that only pools them gets the first, and a random few."""
        tokens = [self.tokens[row] for row in rows.tolist()]
        if self.block.tail.layout and len(tokens[0]) > _TOKENS:
            keys = rng.random((len(tokens), len(tokens[0])))
            keys[:, 0] = -1
            tokens = list(map(np.ndarray.__getitem__, tokens, keys.argsort(1)[:, :_TOKENS]))
        return torch.from_numpy(np.stack(tokens)).to(self.device)

    def _signatures(self, job: Job, tuning: Tuning) -> Array:
        """The tuned block's, and zeros for the rows that are not in the supervision."""
        tail, rows = tuning.applied(self.block.tail).to(self.device), self.rows
        signatures = np.zeros(job.signatures.shape, np.float32)
        for piece in pieces(len(rows), self.block.size, 2**22):
            signatures[rows[piece]] = tail.signatures([self.tokens[row] for row in rows[piece]])
            check_wanted()
        return signatures


def _pace(step: int, steps: int) -> float:
    """A tenth of warm-up, within a cosine decay."""
    return min(1, 10 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2


def _contrastive(batch: Contrasts) -> Tensor:
    """Supervised contrastive loss (Khosla et al., 2020): each positive against all the others."""
    others = torch.cat([batch.positive, batch.negative], 1)
    counted = torch.cat([batch.is_positive, batch.is_negative], 1)
    mass = others.neg().masked_fill(~counted, -1e4).logsumexp(1, keepdim=True)
    return batch.mean_over_positives(batch.positive + mass)


def with_share(frozen: Job, tuned: Job, share: float) -> Job:
    """The job on signatures that go this share of the way from the frozen ones to the tuned."""
    if share == 1:
        return tuned
    signatures = (1 - share) * frozen.signatures[:] + share * tuned.signatures[:]
    return replace(tuned, signatures=signatures, share=share)


def of_both(projection: Projection, share: float) -> Projection:
    """A projection of such signatures, as one of the frozen and the tuned side by side."""
    first, *rest = stages = projection.stages
    mean, components = np.zeros(projection.dim), np.eye(projection.dim)
    if isinstance(first, Affine) and first.components is not None:
        mean, components, stages = first.mean.numpy(), first.components.numpy(), tuple(rest)
    both = np.tile(mean, 2), np.hstack([(1 - share) * components, share * components])
    return Projection((Affine(*map(torch.from_numpy, both)), *stages))
