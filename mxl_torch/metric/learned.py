"""The learned metric: applying, saving and exporting it."""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch._inputs.arrays import Array, is_one_row
from mxl_torch._maps.projection import Projecting, Projection
from mxl_torch._maps.stages import Affine
from mxl_torch._runtime.storage import (
    PathLike,
    check_pickle,
    read_container,
    replacing,
    write_container,
)
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.tuning import tuned
from mxl_torch.data.locations import restoring, storing, with_model_moved
from mxl_torch.metric import compact, exporting, sentence_models
from mxl_torch.metric.thresholds import Thresholds, threshold
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.naming.calibration import Calibration, tables_among
from mxl_torch.retrieval.projection import checked_rows
from mxl_torch.retrieval.search.backends import import_faiss

FORMAT_VERSION, PICKLE_VERSION = 5, 5
_FROZEN = "frozen"


class _NotLinearError(ValueError, AttributeError):
    """One matrix was asked of a metric that is not one. ``hasattr`` takes it for a no."""

    @classmethod
    def of(cls, form: str, name: str) -> "_NotLinearError":
        return cls(
            f"a {form} metric is not one matrix, so it has no {name}; fit with "
            'form="linear", or use transform() for points and to_module() for an nn.Module'
        )


class Metric(Projecting):
    """A learned distance, as `fit` or `from_module` returns it and `load` reads it.

    Whatever its `form`, the distance between two signatures is the Euclidean distance between what
    `transform` makes of them. For the linear form that is ``|components @ (x - y)|``. The other
    forms have no ``mean`` or ``components``.

    If `fit` tuned the encoder's last block, the metric carries those weights, and its signatures
    are the twice as long ones of ``read(path, like=metric)``. It encodes the images of any other
    `Dataset` again, and refuses an array of the frozen encoder's signatures.

    Attributes:
        info: What `fit` chose and measured. The keys are in docs/reference/output.md.
        source: How the training signatures were made: their ``encoder`` or a table's ``columns``.

    Examples:
        >>> metric = Metric(torch.zeros(2).double(), torch.tensor([[2.0, 0.0]]).double())
        >>> metric.form, metric.transform([[1, 5], [3, 7]]).tolist()
        ('linear', [[2.0], [6.0]])
    """

    # What `fit` adds: fingerprints of its rows and labels, and what it calibrated
    _sketch: Array = np.zeros(0, np.uint64)
    _classes: Array | None = None
    _thresholds: Thresholds | None = None
    _tables: Mapping[str, Array] = MappingProxyType({})
    _extent: compact.Extent | None = None
    _frozen: Projection | None = None  # for a tuned metric, what the fit gave without tuning

    def __init__(
        self,
        mean: Tensor,
        components: Tensor | None,
        info: dict[str, Any] | None = None,
        source: dict[str, Any] | None = None,
    ) -> None:
        self._projection = Projection((Affine(mean, components),))
        self.info, self.source = info or {}, source or {}

    @classmethod
    def from_module(cls, distance: nn.Module, data: Any = None) -> "Metric":
        """The metric of a `Mahalanobis` or a `Cosine` that you have trained, as it is now.

        The squared distance between its points is that of a `Mahalanobis`. For a `Cosine`, it is
        the module's distance times twice the temperature, since the points have a length of 1.

        Args:
            distance: The module.
            data: A `Dataset`, or ``(signatures, labels)``, that the module was not trained on.
                Its labels calibrate `threshold` and the chances of `Index.identify`. A dataset
                from ``read(path, encoder=network)`` also lets an index encode photos.

        Returns:
            A metric of the linear or the cosine form.

        Raises:
            TypeError: The module is of another class.
            ValueError: The data does not fit the module, or has too few labelled rows.

        Examples:
            >>> from mxl_torch import Mahalanobis
            >>> points = Metric.from_module(Mahalanobis(2, max_trace=3)).transform([[0, 0], [3, 4]])
            >>> round(float(((points[0] - points[1]) ** 2).sum()), 3)
            25.0
        """
        from mxl_torch.metric.adopting import adopted  # which lies above this file

        return adopted(distance, data)

    @classmethod
    def _of(
        cls,
        projection: Projection,
        info: dict[str, Any] | None = None,
        source: dict[str, Any] | None = None,
    ) -> "Metric":
        """The metric of a projection of any form."""
        metric = cls.__new__(cls)
        metric._projection, metric.info, metric.source = projection, info or {}, source or {}
        return metric

    @property
    def mean(self) -> Tensor:
        """``(dim,)``, subtracted first. It changes no distance but saves digits."""
        return self._affine("mean").mean

    @property
    def components(self) -> Tensor | None:
        """``(rank, dim)``, by decreasing variance of the output; None for Euclidean distance."""
        return self._affine("components").components

    def _affine(self, wanted: str) -> Affine:
        # A program that applied one stage of several would get wrong points without a word.
        if self.form != "linear":
            raise _NotLinearError.of(self.form, wanted)
        return self._projection.affine[0]

    def __repr__(self) -> str:
        form = "" if self.form == "linear" else f", form={self.form!r}"
        return f"Metric(dim={self.dim}, rank={self.rank}{form})"

    @property
    def form(self) -> str:
        """``"linear"``, ``"cosine"``, ``"hybrid"`` or ``"kernel"``.

        Where `fit` found no gain, plain Euclidean distance counts as linear, and plain cosine
        distance as cosine. All forms but the linear one give points of length 1.
        """
        return self._projection.form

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
        """The ``(dim, dim)`` PSD matrix ``M`` of the squared distance ``(x - y)^T M (x - y)``.

        Raises:
            ValueError: The form is not linear.
        """
        weight = self._weight("matrix")
        return weight.T @ weight

    def _weight(self, wanted: str) -> Tensor:
        if (components := self._affine(wanted).components) is None:
            return torch.eye(self.dim, dtype=torch.float64, device=self.mean.device)
        return components

    def transform(self, signatures: Any, *, dtype: str | None = None) -> Any:
        """Map signatures to points whose Euclidean distance is the learned one.

        Args:
            signatures: ``(n, dim)`` or ``(dim,)``, or a `Dataset`. A frame's columns are matched
                by name.
            dtype: For smaller vectors, ``"float16"``, ``"int8"`` or ``"bits"``; or ``"float32"``.
                For the integers, the points are centred and turned in a way that the metric fixes.
                int8 keeps the Euclidean distance, up to a factor. Bits are packed into
                ``(rank + 7) // 8`` bytes, and are compared by Hamming distance.

        Returns:
            ``(n, rank)`` or ``(rank,)`` points. A tensor gives a tensor on its device, through
            which gradients flow; anything else gives an array. They are in double precision if the
            input is, and otherwise in single. With a ``dtype``, no gradients flow.

        Raises:
            ValueError: The signatures are not finite, or have another length; or the metric
                cannot give that ``dtype``.
        """
        if dtype is not None:
            compact.check_dtype(dtype)
        array = checked_rows(signatures, self.dim, "metric", self.source).signatures
        if dtype is not None:
            points = self._projection.apply(array, torch.float32)
            small = _shaped_like(signatures, compact.compacted(points, dtype, self._known_extent()))
            if isinstance(signatures, Tensor):
                return torch.from_numpy(small).to(signatures.device)
            return small
        precision = (
            torch.float64
            if array.dtype.kind == "f" and array.dtype.itemsize >= 8
            else torch.float32
        )
        if isinstance(signatures, Tensor):
            return self._projection.module(precision, signatures.device)(
                signatures.to_dense().to(precision)
            )
        return _shaped_like(signatures, self._projection.apply(array, precision))

    def _known_extent(self) -> compact.Extent:
        """Where none was recorded, the points lie around 0, and the usual distance has to tell."""
        if self._extent:
            return self._extent
        spread = None if self.form == "linear" else 1.0
        if spread is None and self._thresholds and 0.5 in self._thresholds.rates:
            spread = self.threshold(0.5) / 2**0.5
        return compact.Extent(np.zeros(self.rank), spread)

    def threshold(self, rate: float) -> float:
        """The distance within which a share of the non-matching pairs falls.

        Take two items for the same thing if they are no farther apart than this. `fit` finds it on
        held-out data, so it holds for fresh data of the same kind.

        Args:
            rate: That share, such as 1e-3.

        Returns:
            A distance between points from `transform`, not squared.

        Raises:
            ValueError: The held-out data was too little to tell such a rate, or there was none.
        """
        return threshold(self._thresholds, rate)

    def _calibration(self) -> Calibration:
        """What an index needs of it to give chances."""
        if self.info.get("gain") is False or not self._projection.is_learned:
            return Calibration()
        # Where queries search another kind of row, no item is like a query.
        trained = None if self._recipe().get("two_sided") else self._classes
        return Calibration(dict(self._tables), trained, self._sketch)

    def _recipe(self) -> dict[str, Any]:
        """What an index needs of it to fit again."""
        settings, held = self.info.get("settings", {}), self.info.get("held_out") or {}
        recipe = {name: settings[name] for name in ("rank", "target") if settings.get(name)}
        is_two_sided = "queries" in self.info or ("gallery" in held and "classes" in self.info)
        return recipe | ({"two_sided": True} if is_two_sided else {})

    def training_overlap(self, signatures: Any) -> float:
        """Estimate the share of some rows that the metric was trained on.

        Args:
            signatures: ``(n, dim)``.

        Returns:
            A number from 0 to 1. Only exact copies count.
        """
        frozen = tuned.with_tuning(self.source, None) if self._frozen else self.source
        rows = as_dataset(signatures, frozen).signatures
        is_tuned = rows.shape[1] == self.dim
        return overlap.shared(
            tuned.frozen_part(rows, self.source) if is_tuned else rows, self._sketch
        )

    def to_module(self) -> nn.Module:
        """`transform` as a frozen single-precision module, for any form.

        Returns:
            A module from ``(..., dim)`` to ``(..., rank)``. Its weights are buffers, so they move
            with it and are in its ``state_dict``, but no optimizer changes them.
        """
        return copy.deepcopy(self._projection.module(torch.float32)).eval()

    def to_linear(self) -> nn.Linear:
        """`transform` as a frozen single-precision layer.

        Returns:
            A layer from ``dim`` to ``rank`` features.

        Raises:
            ValueError: The form is not linear; use `to_module`.
        """
        weight = self._weight("to_linear()")
        layer = nn.Linear(self.dim, self.rank, device="meta")
        layer.weight = nn.Parameter(weight.float().contiguous(), requires_grad=False)
        layer.bias = nn.Parameter((-weight @ self.mean).float(), requires_grad=False)
        return layer

    def to_faiss(self) -> Any:
        """`transform` for ``faiss.IndexPreTransform``.

        Returns:
            A trained ``faiss.LinearTransform``.

        Raises:
            ValueError: The form is not linear; give faiss the points from `transform`.
        """
        self._weight("to_faiss()")
        faiss, layer = import_faiss(), self.to_linear()
        transform = faiss.LinearTransform(self.dim, self.rank, True)
        faiss.copy_array_to_vector(layer.weight.numpy().ravel(), transform.A)
        faiss.copy_array_to_vector(layer.bias.numpy(), transform.b)
        transform.is_trained = True
        return transform

    def to_onnx(self, path: PathLike) -> float:
        """Write `transform` as an ONNX model from ``signatures`` to ``points``, for any form.

        The model takes any batch size, in single precision. It is run in onnxruntime, and is
        written only if its points are within 0.1% of their spread from those of `transform`.

        A tuned metric's model includes the encoder. Its input is ``pixels``, a batch of images as
        the encoder's own preprocessing gives them.

        Args:
            path: The file.

        Returns:
            How far those points were off, as a share of their spread.

        Raises:
            ImportError: The ``onnx`` extra is not installed.
            ValueError: Single precision is too coarse for this metric.
            OSError: The file cannot be written. One that is there stays whole.
        """
        with replacing(path) as temporary:
            model, error = exporting.to_onnx(self._projection, self.source)
            temporary.write_bytes(model)
        return error

    def to_sentence_transformer(self, model: Any) -> Any:
        """A new ``SentenceTransformer`` that gives `transform`'s points for texts.

        It has only standard modules, so it can be saved, and loaded without this package.

        Args:
            model: The ``SentenceTransformer`` that made the signatures, or its name. It is left as
                it is.

        Returns:
            A copy of it with further modules, whose ``similarity`` follows the learned distance.

        Raises:
            ImportError: The ``sentence-transformers`` extra is not installed.
            ValueError: The form is hybrid or kernel, or the model gives vectors of another length.
            TypeError: The model is no ``SentenceTransformer``.
        """
        return sentence_models.appended(self._projection, model)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, which `load` reads.

        Raises:
            OSError: The file cannot be written. One that is there stays whole.
        """
        arrays, header = self._contents()
        header["source"] = with_model_moved(header["source"], storing(path))
        write_container(path, "metric", FORMAT_VERSION, arrays, header)

    def _contents(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays, header = self._projection.contents()
        weights, source = tuned.packed(self.source)
        if self._frozen:
            stages, header[_FROZEN] = self._frozen.contents()
            arrays |= {f"{_FROZEN}.{name}": array for name, array in stages.items()}
        header |= {
            "info": self.info,
            "source": source,
            "thresholds": self._thresholds and [*self._thresholds],
        }
        if self._classes is not None:
            arrays["classes"] = self._classes
        if self._extent:
            arrays["centre"], header["spread"] = self._extent
        return arrays | weights | {**self._tables, "sketch": self._sketch}, header

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, "contents": self._contents()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if check_pickle(state.get("version", 1), "Metric", PICKLE_VERSION) > 1:
            metric = _restored(*state["contents"])
        else:
            metric = Metric(state["mean"], state["components"], state["info"], state["source"])
            metric._sketch = state["_sketch"]
        vars(self).update(vars(metric))


def _shaped_like(signatures: Any, points: Array) -> Array:
    """One point for one ``(dim,)`` signature, and otherwise rows."""
    single = len(points) == 1 and not isinstance(signatures, Dataset) and is_one_row(signatures)
    return points[0] if single else points


def _restored(arrays: dict[str, Array], header: dict[str, Any]) -> Metric:
    source = tuned.unpacked(arrays, header["source"])
    metric = Metric._of(Projection.restored(arrays, header), header["info"], source)
    if _FROZEN in header:
        names = (name for name in arrays if name.startswith(f"{_FROZEN}."))
        stages = {name.partition(".")[2]: arrays[name] for name in names}
        metric._frozen = Projection.restored(stages, header[_FROZEN])
    metric._sketch, metric._classes = arrays["sketch"], arrays.get("classes")
    metric._tables = tables_among(arrays)
    if saved := header.get("thresholds"):
        metric._thresholds = Thresholds(*saved)
    if "centre" in arrays:
        metric._extent = compact.Extent(arrays["centre"], header["spread"])
    return metric


def load(path: PathLike) -> Metric:
    """Read a metric that `Metric.save` or ``mxl fit`` wrote. No code in the file is run.

    Args:
        path: The file.

    Returns:
        The metric.

    Raises:
        OSError: The file cannot be read.
        ValueError: It is damaged, is no metric, or is from a newer release.
    """
    arrays, header = read_container(path, "metric", FORMAT_VERSION)
    return _restored(
        arrays, header | {"source": with_model_moved(header["source"], restoring(path))}
    )
