"""Choosing the recipe's few open settings on the folds, one after another.

1. The scaling and the whitening, each by the distance that it gives untrained.
2. The number of steps, by doubling it while that pays.
3. The weight of the evidence, and any plain distance that it takes to spare every side.

The first two serve the new classes, if any are held out. Known classes gain from ever more
training, long after new ones have begun to lose, and it is the evidence that serves them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from mxl_torch._maps.stages import Unit
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import together
from mxl_torch.metric.fitting.evidence import evidence_outputs, regressed, weighed
from mxl_torch.metric.fitting.frame import Frame
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.model import for_evidence, projected
from mxl_torch.metric.fitting.scoring import BySide, mean_worth, scored
from mxl_torch.metric.fitting.settings import TABLE_WIDTH, Settings, without_evidence
from mxl_torch.metric.fitting.splitting import Split
from mxl_torch.metric.fitting.training import Run, Training
from mxl_torch.metric.fitting.verdict import harms
from mxl_torch.metric.fitting.whitening import Scatter
from mxl_torch.metric.supervision.interface import Supervision

_Result = TypeVar("_Result")
_FULL_WHITENING = 0.01  # the other shrinkage to try, for noise far louder than the classes
_STEPS = (5, 10, 20, 40, 80, 160, 320)
_WEIGHTS = (1.0, 2.0, 20.0)  # of the evidence, which at the last all but decides alone
_BLENDS = (0.0, 0.3, 0.7)  # shares of plain distance, each tried if the last harmed some side
_TABLE_GAMMA = 5.0  # tried too on a table, whose few dimensions leave room for narrower waves
# The lead in worth that an option needs over the one before it. It is larger before training, which
# can make up that much.
_LEAD, _UNTRAINED_LEAD = 0.003, 0.05
# The worth that a step has to earn. The forms without evidence have only the matrix to work with.
_STEP_PRICES = {"best": 5e-4, "hybrid": 5e-4, "linear": 2e-5, "cosine": 2e-5, "kernel": 2e-5}
_FREE_STEPS = 12  # which cost less than scoring them does


@dataclass(frozen=True)
class Candidate:
    """Settings, the points that they give each fold's rows, and the scores of those."""

    settings: Settings
    points: list[Tensor]
    scores: BySide


@dataclass(frozen=True)
class Trials:
    """Scores options on the folds, and lists each in ``tried``, as ``info["candidates"]`` does.

    Each fold has a job, since a tuned block gives each other signatures.
    """

    jobs: list[Job]
    split: Split
    target: str
    tried: list[dict[str, Any]] = field(default_factory=list)

    @property
    def job(self) -> Job:
        """For what all the jobs share."""
        return self.jobs[0]

    def each(self, work: Callable[[int], _Result]) -> list[_Result]:
        """The work's result for each fold's number."""
        return together(work, range(len(self.split.folds)))

    @property
    def matrix_sides(self) -> list[str]:
        """The sides that the matrix is chosen for."""
        sides = self.split.sides
        return [side for side in sides if side != "known"] if "new" in sides else sides

    def for_matrix(self, points: Callable[[int], Tensor]) -> BySide:
        return scored(self.split, points, self.target, self.job.team, self.matrix_sides)

    def candidate(self, settings: Settings, points: Callable[[int], Tensor]) -> Candidate:
        placed = self.each(points)
        scores = scored(self.split, placed.__getitem__, self.target, self.job.team)
        return Candidate(settings, placed, scores)

    def note(self, stage: str, found: dict[Settings, BySide], kept: Settings) -> None:
        named = [settings.described() for settings in found]
        varied = [key for key in named[0] if any(one[key] != named[0][key] for one in named)]
        for (settings, scores), values in zip(found.items(), named, strict=True):
            entry = {"form": settings.form, "stage": stage}
            self.tried.append(
                entry
                | {
                    "settings": {key: values[key] for key in varied},
                    "queries": sum(len(side.worth) for side in scores.values()),
                    "score": mean_worth(scores),
                    "fate": "kept" if settings == kept else "beaten",
                }
            )

    def best_untrained(self, stage: str, found: dict[Settings, BySide]) -> Settings:
        """The first option, unless another is far ahead of it."""
        first = next(iter(found))
        kept = max(found, key=lambda one: mean_worth(found[one]) + _UNTRAINED_LEAD * (one == first))
        self.note(stage, found, kept)
        return kept


def with_scaling(
    trials: Trials, asked: Settings, usual: Settings, plain: dict[str, BySide]
) -> Settings:
    """``asked``, with the signatures of length 1, as they come, or standardised as a table needs.

    ``usual`` has the recipe's own scaling, and ``plain`` the scores of the first two.
    """
    signatures, folds = [job.signatures for job in trials.jobs], trials.split.folds
    scalings = [(usual.normalize, usual.standardize), (True, False), (False, False), (False, True)]
    options = dict.fromkeys(asked.filled(normalize=n, standardize=s) for n, s in scalings)
    if len(options) == 1 or not asked.precondition:
        return next(iter(options))

    def scores(option: Settings) -> BySide:
        if not option.standardize:
            known = plain["cosine" if option.normalize else "euclidean"]
            return {side: known[side] for side in trials.matrix_sides}
        frames = trials.each(lambda n: Frame.of(signatures[n], folds[n].train.rows, option))
        return trials.for_matrix(lambda n: frames[n].points(signatures[n], folds[n].rows))

    return trials.best_untrained("scaling", {option: scores(option) for option in options})


def learned(
    trials: Trials, asked: Settings, settings: Settings, plain: BySide, whole: Supervision
) -> tuple[Candidate, Candidate, Training | None]:
    """The chosen candidate, the same without evidence, and any run on the ``whole`` supervision.

    ``settings`` are ``asked`` with the recipe filled in, and ``plain`` has the scores to beat.
    """
    job, jobs, folds = trials.job, trials.jobs, trials.split.folds
    parts = {f"fold {n}": (jobs[n], fold.train) for n, fold in enumerate(folds)}
    if len(folds) == 1 and not job.tuning:  # which would leave a core idle
        parts["all"] = job, whole
    Task("whitening", 1, share=0.15, slow=True).advance()
    scatters = job.team.lead(
        lambda: together(
            lambda one: Scatter.of(one[0].signatures, one[1], settings), parts.values()
        )
    )
    held = trials.each(lambda n: scatters[n].frame.points(jobs[n].signatures, folds[n].rows))
    if asked.shrinkage is None and asked.precondition and asked.form != "kernel":
        settings = _with_shrinkage(trials, settings, scatters, held)
    spaces = job.team.lead(
        lambda: together(lambda one: one.space(settings.shrinkage, settings.subspace), scatters)
    )
    bare = without_evidence(settings)
    begun = {name: Run(space, bare, job.device) for name, space in zip(parts, spaces, strict=True)}
    runs = together(lambda name: Training(*parts[name], begun[name], name), parts)
    # In a closed set the evidence decides, and more steps would take from what it has to go by.
    is_closed = "new" not in trials.split.sides
    fixed = asked.steps or (_STEPS[0] if settings.evidence and is_closed else None)
    settings, mappings = _with_steps(trials, settings, fixed, runs, held)

    Task("checking", 1, share=0.3, slow=True).advance()
    found: list[Candidate] = []
    for blend in _BLENDS if asked.blend is None and asked.precondition else [settings.blend]:
        found += _finished(trials, asked, replace(settings, blend=blend), runs, mappings)
        allowed = [one for one in found if one.settings.evidence or asked.form != "hybrid"]
        if harmless := [one for one in allowed if not harms(one.scores, plain)]:
            break
    kept, *others = harmless or allowed[-1:]
    for other in others:
        # The evidence is for the known classes, so a lead on one side is enough to add it.
        lead = _LEAD if kept.settings.evidence else _LEAD / len(plain)
        if mean_worth(other.scores) > mean_worth(kept.scores) + lead:
            kept = other
    trials.note("evidence and blend", {one.settings: one.scores for one in found}, kept.settings)
    alone = next(one for one in found if one.settings == without_evidence(kept.settings))
    return kept, alone, runs[-1] if "all" in parts else None


def _finished(
    trials: Trials, asked: Settings, settings: Settings, runs: list[Training], maps: list[Tensor]
) -> list[Candidate]:
    """The candidate without evidence, and then any with it."""
    jobs, folds, bare = trials.jobs, trials.split.folds, without_evidence(settings)
    alone = trials.candidate(
        bare, lambda n: jobs[n].points(projected(runs[n].run, maps[n], bare), folds[n].rows)
    )
    if not settings.evidence:
        return [alone]
    return [alone, *_with_evidence(trials, asked, settings, [one.run for one in runs], maps)]


def _ended(points: Tensor, settings: Settings) -> Tensor:
    ended: Tensor = Unit()(points) if settings.temperature else points
    return ended


def _with_shrinkage(
    trials: Trials, settings: Settings, scatters: list[Scatter], held: list[Tensor]
) -> Settings:
    def scores(shrinkage: Any) -> BySide:
        return trials.for_matrix(
            lambda n: _ended(scatters[n].whitened(held[n], shrinkage), settings)
        )

    options = settings, replace(settings, shrinkage=_FULL_WHITENING)
    return trials.best_untrained("whitening", {one: scores(one.shrinkage) for one in options})


def _with_steps(
    trials: Trials, settings: Settings, fixed: int | None, runs: list[Training], held: list[Tensor]
) -> tuple[Settings, list[Tensor]]:
    """The settings with their number of steps, and each run's map after those."""

    def until(steps: int, done: int) -> list[Tensor]:
        count = len(runs) * (steps - done)
        task = Task("learning", count, "steps", 0.5 * count / (count + 200), slow=True)
        return together(lambda run: run.until(steps, task), runs)

    def scores(maps: list[Tensor]) -> BySide:
        return trials.for_matrix(lambda n: _ended(held[n] @ maps[n], settings))

    if fixed:
        return replace(settings, steps=fixed), until(fixed, 0)
    found, mappings, worths = {}, {}, [-1.0]
    for done, steps in zip((0, *_STEPS), _STEPS, strict=False):
        option = replace(settings, steps=steps)
        mappings[option] = until(steps, done)
        found[option] = scores(mappings[option])
        worths.append(mean_worth(found[option]))
        # The next doubling takes this many steps again, and will gain less than the last did.
        if worths[-1] - worths[-2] < _STEP_PRICES[settings.form] * (steps - _FREE_STEPS):
            break
    # Of equals, the longer suits the run on all rows.
    *_, kept = (option for option in found if mean_worth(found[option]) > max(worths) - _LEAD)
    trials.note("steps", found, kept)
    return kept, mappings[kept]


def _with_evidence(
    trials: Trials, asked: Settings, settings: Settings, runs: list[Run], mappings: list[Tensor]
) -> list[Candidate]:
    """The hybrid candidates, from the lightest."""
    jobs, folds = trials.jobs, trials.split.folds
    bases = trials.each(lambda n: for_evidence(runs[n], mappings[n], settings))
    outputs = [evidence_outputs(fold.train) for fold in folds]

    def for_matrix(one: Candidate) -> float:
        return float(np.mean([one.scores[side].ranking.mean() for side in trials.matrix_sides]))

    def of_gamma(option: Settings) -> list[Candidate]:
        def joined(n: int) -> Tensor:
            stage = regressed(jobs[n], folds[n].train, bases[n], outputs[n], option)
            rows: Tensor = stage.float()(jobs[n].points(bases[n], folds[n].rows).float())
            return rows

        def of_weight(one: Settings) -> Candidate:
            return trials.candidate(one, lambda n: weighed(rows[n], outputs[n], one))

        rows, found = trials.each(joined), list[Candidate]()
        for weight in [asked.evidence] if asked.evidence else _WEIGHTS:
            heavier = of_weight(replace(option, evidence=weight))
            # Known classes gain from any weight, but new ones must not pay for more than the least.
            if found and for_matrix(heavier) < for_matrix(found[-1]):
                break
            found.append(heavier)
        return found

    found = of_gamma(settings.as_form("hybrid"))
    if trials.job.width <= TABLE_WIDTH and not asked.gamma:
        found += of_gamma(replace(settings.as_form("hybrid"), gamma=_TABLE_GAMMA))
    return found
