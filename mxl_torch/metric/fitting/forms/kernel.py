"""The kernel form: the cosine form, on each row's likeness to some of the training rows."""

from collections.abc import Sequence

from mxl_torch.metric.fitting.forms.cosine import SCALINGS, CosineForm
from mxl_torch.metric.fitting.forms.interface import Option, Round
from mxl_torch.metric.fitting.settings import KERNEL_INPUTS, Request
from mxl_torch.metric.supervision.interface import Supervision

# Preconditioning takes time cubic in the landmarks, so its options are compared on a few. The step
# rules then bring in the full number.
_DRAFT_LANDMARKS = 384


class KernelForm(CosineForm):
    def defaults(self, request: Request, supervision: Supervision, width: int) -> Option:
        subspace = max(256 if supervision.sets > 100 else 128, request.rank or 0)
        draft = {"landmarks": _DRAFT_LANDMARKS, "subspace": subspace}
        return super().defaults(request, supervision, width) | draft

    def preconditionings(self, request: Request, supervision: Supervision) -> Sequence[Round]:
        rounds: list[Sequence[Option]] = [
            SCALINGS,
            [{"kernel_input": name} for name in KERNEL_INPUTS],
            [{"gamma": gamma} for gamma in (2.0, 1.0, 4.0, 12.0)],
            [{"shrinkage": shrinkage} for shrinkage in (0.02, 0.002, 0.2)],
        ]
        if not request.precondition:
            return [Round(options[:1]) for options in rounds[:-1]]
        # A few landmarks flatter the options that need few, such as an input of low dimension.
        return [Round(options, margin=0.01) for options in rounds]

    def step_rules(self, request: Request, size: int, rows: int) -> Sequence[Option]:
        landmarks = 2048 if size >= 7000 else 1024
        # If a fold has every row for a landmark, so must the final run, or it can be much worse.
        if landmarks < rows <= 1.5 * landmarks:
            landmarks = rows
        return [rule | {"landmarks": landmarks} for rule in super().step_rules(request, size, rows)]

    def blends(self, request: Request) -> Sequence[float]:
        return (0.0,)  # any more would give an output for every landmark
