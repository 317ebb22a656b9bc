"""Choosing the recipe's few open settings on the folds, one after another.

1. The scaling, by the distance that it gives by itself.
2. The whitening, by a closed-form likeness of the metric that it would lead to.
3. The number of steps, by doubling it while that pays.
4. The weight of the evidence.

The first three serve the new classes, if any are held out. Known classes gain from ever more
training, long after new ones have begun to lose, and it is the evidence that serves them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Unit, WaveEvidence
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import together
from mxl_torch.metric.fitting.evidence import ending, evidence_outputs, joined, regressed
from mxl_torch.metric.fitting.frame import Frame
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.model import for_evidence, projected
from mxl_torch.metric.fitting.scoring import BySide, mean_worth, scored
from mxl_torch.metric.fitting.settings import TABLE_WIDTH, Settings, without_evidence
from mxl_torch.metric.fitting.splitting import Split
from mxl_torch.metric.fitting.training import Run, Training
from mxl_torch.metric.fitting.verdict import harms
from mxl_torch.metric.fitting.whitening import Space, whitened

_Result = TypeVar("_Result")
_Option = dict[str, Any]
# As embeddings whose length means nothing, as they come, and as a table with mixed units
_SCALINGS: list[_Option] = [
    {"normalize": True, "standardize": False},
    {"normalize": False, "standardize": False},
    {"normalize": False, "standardize": True},
]
_SHRINKAGES, _KERNEL_GAMMAS = (0.1, 0.01), (0.7, 5.0)  # tried in turn after the recipe's own
_STEPS = (5, 10, 20, 40, 80, 160, 320)
# The evidence's weights for a closed set. Beside new classes, more than the first costs them.
_WEIGHTS = (1.0, 3.0, 10.0)
_TABLE_GAMMA = 3.0  # tried too on a table, whose few dimensions leave room for narrower waves
# The lead in worth that an option needs over the recipe's own. Before training it is larger, since
# more whitening then looks better than it is.
_LEAD, _UNTRAINED_LEAD = 0.003, 0.03
# The worth that a step has to earn. With evidence to follow, the matrix need not do all the work.
_STEP_PRICE, _STEP_PRICE_ALONE = 5e-4, 2e-5


@dataclass(frozen=True)
class Candidate:
    """Settings, with each fold's projection and its rows' points, and their scores."""

    settings: Settings
    projections: list[Projection]
    points: list[Tensor]
    scores: BySide


@dataclass(frozen=True)
class Chooser:
    """The steps of the choice. ``complete`` fills in the recipe, and ``tried`` lists each option."""

    job: Job
    split: Split
    complete: Callable[[Settings], Settings]
    tried: list[dict[str, Any]]

    def choose(self, asked: Settings, joins: bool, plain: BySide) -> tuple[Candidate, Candidate]:
        """The chosen candidate, and the same without evidence.

        ``joins`` says whether to try evidence, and ``plain`` has the scores to beat.
        """
        settings, spaces = self._whitening(self._scaling(asked))
        alone = without_evidence(settings)
        runs = self._each(lambda n: self._start(n, spaces[n], alone))
        steps = asked.steps
        if joins and "new" not in self.split.sides:
            steps = settings.steps  # more would only take from what the evidence has to go by
        steps, mappings = self._length(runs, steps, asked.form in ("best", "hybrid"))
        settings, alone = replace(settings, steps=steps), replace(alone, steps=steps)
        Task("checking", 1, share=0.2).advance()
        projections = self._each(lambda n: projected(runs[n].run, mappings[n], alone))
        points = self._each(lambda n: self.job.points(projections[n], self.split.folds[n].rows))
        base = Candidate(alone, projections, points, self._scores(points.__getitem__, alone))
        if not joins:
            return base, base
        bases = self._each(lambda n: for_evidence(runs[n].run, mappings[n], settings))
        return self._evidence(asked, settings, bases, base, plain), base

    def _each(self, work: Callable[[int], _Result]) -> list[_Result]:
        return together(work, range(len(self.split.folds)))

    def _scores(self, points: Callable[[int], Tensor], settings: Settings) -> BySide:
        return scored(self.split, points, settings.target, self.job.team)

    def _worth(self, points: Callable[[int], Tensor], settings: Settings) -> BySide:
        """The scores of the sides that the matrix serves."""
        sides = [side for side in self.split.sides if side != "known"] or None
        return scored(self.split, points, settings.target, self.job.team, sides)

    def _note(self, stage: str, found: dict[Settings, BySide], kept: Settings) -> None:
        named = [settings.described() for settings in found]
        varied = [key for key in named[0] if any(one[key] != named[0][key] for one in named)]
        for (settings, scores), values in zip(found.items(), named, strict=True):
            self.tried.append(
                {
                    "form": settings.form,
                    "stage": stage,
                    "settings": {key: values[key] for key in varied},
                    "queries": sum(len(side.worth) for side in scores.values()),
                    "score": mean_worth(scores),
                    "fate": "kept" if settings == kept else "beaten",
                }
            )

    def _scaling(self, asked: Settings) -> Settings:
        """``asked``, with the scaling filled in."""
        usual = self.complete(asked)
        first = asked.filled(normalize=usual.normalize, standardize=usual.standardize)
        options = dict.fromkeys([first, *(asked.filled(**scaling) for scaling in _SCALINGS)])
        if len(options) == 1 or not asked.precondition:
            return first
        Task("scaling", 1, share=0.05, slow=True).advance()
        found = {option: self._scaled(self.complete(option)) for option in options}
        kept = max(found, key=lambda one: mean_worth(found[one]) + _UNTRAINED_LEAD * (one == first))
        self._note("scaling", found, kept)
        return kept

    def _scaled(self, settings: Settings) -> BySide:
        def points(number: int) -> Tensor:
            fold = self.split.folds[number]
            frame = Frame.of(self.job.signatures, fold.train.rows, settings)
            return frame.points(self.job.signatures, fold.rows)

        return self._worth(points, settings)

    def _whitening(self, asked: Settings) -> tuple[Settings, list[Space]]:
        """Completed settings, and each fold's space."""
        Task("whitening", 1, share=0.1, slow=True).advance()
        kept = self.complete(asked)
        spaces, found = self._spaces(kept), {}
        rounds = [[{"shrinkage": value} for value in _SHRINKAGES]] if asked.precondition else []
        rounds[:0] = [[{"gamma": value}] for value in _KERNEL_GAMMAS if asked.form == "kernel"]
        for options in rounds:
            for option in options:
                [(name, value)] = option.items()
                if getattr(asked, name) is not None or getattr(kept, name) == value:
                    continue
                found[kept] = found.get(kept) or self._untrained(spaces, kept)
                other = replace(kept, **{name: value})  # type: ignore[arg-type]
                found[other] = self._untrained(theirs := self._spaces(other), other)
                if mean_worth(found[other]) < mean_worth(found[kept]) + _UNTRAINED_LEAD:
                    break
                kept, spaces = other, theirs
        if found:
            self._note("whitening", found, kept)
        return kept, spaces

    def _spaces(self, settings: Settings) -> list[Space]:
        signatures, folds = self.job.signatures, self.split.folds
        return self.job.team.lead(
            lambda: self._each(lambda n: whitened(signatures, folds[n].train, settings))
        )

    def _mapped(self, spaces: list[Space], mappings: list[Tensor], settings: Settings) -> BySide:
        def points(number: int) -> Tensor:
            placed = spaces[number].frame.points(self.job.signatures, self.split.folds[number].rows)
            mapped: Tensor = placed @ mappings[number]
            return Unit()(mapped) if settings.temperature else mapped

        return self._worth(points, settings)

    def _untrained(self, spaces: list[Space], settings: Settings) -> BySide:
        return self._mapped(spaces, [space.favouring() for space in spaces], settings)

    def _start(self, number: int, space: Space, settings: Settings) -> Training:
        run = Run(space, settings, self.job.device)
        return Training(self.job, self.split.folds[number].train, run, f"fold {number}")

    def _length(
        self, runs: list[Training], fixed: int | None, thrifty: bool
    ) -> tuple[int, list[Tensor]]:
        """The number of steps, and each fold's map after those."""

        def until(steps: int, done: int) -> list[Tensor]:
            count = len(runs) * (steps - done)
            task = Task("learning", count, "steps", 0.6 * count / (count + 200), slow=True)
            return self._each(lambda n: runs[n].until(steps, task))

        if fixed:
            return fixed, until(fixed, 0)
        settings, spaces = runs[0].run.settings, [training.run.space for training in runs]
        price = _STEP_PRICE if thrifty else _STEP_PRICE_ALONE
        found: dict[int, BySide] = {}
        mappings, worths = {}, [-1.0]
        for done, steps in zip((0, *_STEPS), _STEPS, strict=False):
            mappings[steps] = until(steps, done)
            found[steps] = self._mapped(spaces, mappings[steps], settings)
            worths.append(mean_worth(found[steps]))
            # The next doubling takes this many steps again, and will gain less than the last did.
            if worths[-1] - worths[-2] < price * steps:
                break
        # Of equals, the longer suits the run on all rows.
        kept = max(steps for steps in found if mean_worth(found[steps]) > max(worths) - _LEAD)
        options = {replace(settings, steps=steps): scores for steps, scores in found.items()}
        self._note("steps", options, replace(settings, steps=kept))
        return kept, mappings[kept]

    def _evidence(
        self,
        asked: Settings,
        settings: Settings,
        bases: list[Projection],
        alone: Candidate,
        plain: BySide,
    ) -> Candidate:
        """The best that harms no side. Unless the hybrid form was asked for, it may have none."""
        job, folds, is_closed = self.job, self.split.folds, "new" not in self.split.sides
        outputs = [evidence_outputs(fold.train, settings) for fold in folds]
        points = self._each(lambda n: job.points(bases[n], folds[n].rows).float())
        weights = [asked.evidence] if asked.evidence else _WEIGHTS[: None if is_closed else 1]
        gammas = [settings.gamma, *[_TABLE_GAMMA] * (job.width <= TABLE_WIDTH and not asked.gamma)]
        found = [alone] if asked.form == "best" else []
        for gamma in gammas:
            option = replace(settings, form="hybrid", gamma=gamma)

            def regress(n: int, option: Settings = option) -> tuple[WaveEvidence, Tensor]:
                stage = regressed(job, folds[n].train, bases[n], outputs[n], option)
                return stage, Projection((stage,)).module(torch.float32)(points[n])

            stages, unweighed = zip(*self._each(regress), strict=True)
            for weight in weights:
                option = replace(option, evidence=weight)
                placed = [
                    _weighed(rows, count, option)
                    for rows, count in zip(unweighed, outputs, strict=True)
                ]
                projections = [joined(*pair, option) for pair in zip(bases, stages, strict=True)]
                scores = self._scores(placed.__getitem__, option)
                found.append(Candidate(option, projections, placed, scores))

        def merit(one: Candidate) -> tuple[bool, float]:
            lead = _LEAD * (one is found[0])
            return not harms(self.split, one.scores, plain), mean_worth(one.scores) + lead

        kept = max(found, key=merit)
        self._note("evidence", {one.settings: one.scores for one in found}, kept.settings)
        return kept


def _weighed(unweighed: Tensor, outputs: int, settings: Settings) -> Tensor:
    """What the hybrid projection gives for rows that have these points at a weight of 1."""
    assert settings.evidence
    points, width = unweighed.clone(), unweighed.shape[1] - outputs
    points[:, width:] *= settings.evidence
    ended: Tensor = nn.Sequential(*ending(width, outputs, settings.rank)).float()(points)
    return ended
