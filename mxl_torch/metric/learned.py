"""The learned metric: applying, saving and exporting it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch.inputs import Array, as_signatures
from mxl_torch.metric import overlap
from mxl_torch.retrieval.neighbours import import_faiss
from mxl_torch.retrieval.projection import Affine, Projection, checked_rows
from mxl_torch.storage import PathLike, check_pickle, read_container, write_container

FORMAT_VERSION, PICKLE_VERSION = 1, 2


@dataclass(frozen=True, eq=False, repr=False)
class Metric:
    """The distance ``|components @ (x - y)|``, as `fit` returns it and `load` reads it.

    Attributes:
        mean: ``(dim,)``, subtracted first. It changes no distance but saves digits.
        components: ``(rank, dim)``, by decreasing variance of the output; None for plain
            Euclidean distance.
        info: What `fit` chose and measured.
        source: How the training signatures were made: their ``encoder`` or a table's ``columns``.
    """

    mean: Tensor
    components: Tensor | None
    info: dict[str, Any] = field(default_factory=dict)
    source: dict[str, Any] = field(default_factory=dict)
    _sketch: Array = field(default_factory=lambda: np.zeros(0, np.uint64))

    @classmethod
    def _of(cls, projection: Projection, *rest: Any) -> "Metric":
        """The metric of a projection. ``rest`` has the fields from ``info`` on."""
        [affine] = projection._affine
        return cls(affine.mean, affine.components, *rest)

    @cached_property
    def _projection(self) -> Projection:
        return Projection((Affine(self.mean, self.components),))

    def __repr__(self) -> str:
        return f"Metric(dim={self.dim}, rank={self.rank})"

    @property
    def dim(self) -> int:
        """The length of a signature."""
        return self._projection.dim

    @property
    def rank(self) -> int:
        """The length of a transformed signature."""
        return self._projection.rank

    @property
    def matrix(self) -> Tensor:
        """The ``(dim, dim)`` PSD matrix ``M`` of the squared distance ``(x - y)^T M (x - y)``."""
        weight = self._weight()
        return weight.T @ weight

    def _weight(self) -> Tensor:
        return (
            torch.eye(self.dim, dtype=torch.float64) if self.components is None else self.components
        )

    def transform(self, signatures: Any) -> Any:
        """Map ``(n, dim)`` or ``(dim,)`` signatures to where Euclidean distance is the learned one.

        A tensor gives a tensor on its device, through which gradients flow; anything else gives an
        array. The result is in double precision if the input is, and otherwise in single.
        """
        array = checked_rows(signatures, self.dim, "metric")
        dtype = torch.float64 if array.dtype.kind == "f" and array.itemsize >= 8 else torch.float32
        if isinstance(signatures, Tensor):
            return self._projection.module(dtype, signatures.device)(signatures.to(dtype))
        result = self._projection.apply(array, dtype)
        return result[0] if np.ndim(signatures) == 1 else result

    def training_overlap(self, signatures: Any) -> float:
        """An estimate of the share of these rows that the metric was trained on."""
        return overlap.shared(as_signatures(signatures), self._sketch)

    def to_linear(self) -> nn.Linear:
        """`transform` as a frozen single-precision layer."""
        weight = self._weight()
        layer = nn.Linear(self.dim, self.rank, device="meta")
        layer.weight = nn.Parameter(weight.float().contiguous(), requires_grad=False)
        layer.bias = nn.Parameter((-weight @ self.mean).float(), requires_grad=False)
        return layer

    def to_faiss(self) -> Any:
        """`transform` as a trained ``faiss.LinearTransform``, for ``faiss.IndexPreTransform``."""
        faiss, layer = import_faiss(), self.to_linear()
        transform = faiss.LinearTransform(self.dim, self.rank, True)
        faiss.copy_array_to_vector(layer.weight.numpy().ravel(), transform.A)
        faiss.copy_array_to_vector(layer.bias.numpy(), transform.b)
        transform.is_trained = True
        return transform

    def save(self, path: PathLike) -> None:
        """Write one safetensors file. A file that is there stays whole if this fails."""
        write_container(path, "metric", FORMAT_VERSION, *self._contents())

    def _contents(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays = self._projection.arrays() | {"sketch": self._sketch}
        return arrays, {"info": self.info, "source": self.source}

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, "contents": self._contents()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if check_pickle(state.get("version", 1), "Metric", PICKLE_VERSION) > 1:
            state = vars(_restored(*state["contents"]))
        vars(self).update(state)


def _restored(arrays: dict[str, Array], header: dict[str, Any]) -> Metric:
    return Metric._of(
        Projection.restored(arrays), header["info"], header["source"], arrays["sketch"]
    )


def load(path: PathLike) -> Metric:
    """Read a metric that `Metric.save` or ``mxl fit`` wrote. No code in the file is run."""
    return _restored(*read_container(path, "metric", FORMAT_VERSION))
