"""The scikit-learn transformer, which users import from `mxl_torch.sklearn`."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "MetricLearner needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

from mxl_torch._inputs.arrays import Array, as_signatures, check_classes, class_codes, loaded
from mxl_torch._inputs.labels import as_classes, blank_marks, warn_of_lookalikes
from mxl_torch._migrations import learners
from mxl_torch._runtime.storage import check_pickle
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.stream import Stream
from mxl_torch.metric.learned import Metric
from mxl_torch.retrieval import evaluate
from mxl_torch.retrieval.scoring.cautions import zero_rows

PICKLE_VERSION = 4
_DTYPES = [np.float64, np.float32]


def _dense(X: Any) -> Any:
    """A sparse matrix or a column of vectors as an array. The rest is left to scikit-learn."""
    if hasattr(X, "tocsr"):
        return X.toarray()
    shape, X = getattr(X, "shape", ()), loaded(X)
    if shape[1:] in ((), (1,)) and shape and shape[0] and np.ndim(np.asarray(X).flat[0]):
        return as_signatures(X, "X")
    return X


class MetricLearner(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learn a metric by MXL, and map rows to where it is Euclidean distance.

    Args:
        form: ``"best"``, ``"linear"``, ``"cosine"``, ``"hybrid"`` or ``"kernel"``; see
            `mxl_torch.fit`.
        target: ``"map"`` for ranking, or ``"nearest"`` for k-NN.
        rank: The number of output columns; by default, whatever serves best.
        holdout: What the settings are tuned on; see `mxl_torch.fit`.
        overrides: Further settings of `mxl_torch.fit` to fix, by name.
        random_state: The seed, a ``RandomState``, or None for a random one.
        unlabelled: The class that means no label; by default -1. Such rows are not learned from.

    Attributes:
        metric_: The learned `Metric`.
        components_: Its ``(rank, n_features)`` linear map, which only the linear form has.

    Examples:
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> MetricLearner(rank=2).fit_transform(X, y).shape
        (178, 2)
    """

    def __init__(
        self,
        *,
        form: str = "best",
        target: str = "map",
        rank: int | None = None,
        holdout: str = "auto",
        overrides: dict[str, Any] | None = None,
        random_state: Any = 0,
        unlabelled: Any = None,
    ) -> None:
        self.form = form
        self.target = target
        self.rank = rank
        self.holdout = holdout
        self.overrides = overrides
        self.random_state = random_state
        self.unlabelled = unlabelled

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the metric of these rows and classes alone.

        Args:
            X: ``(n, n_features)`` rows.
            y: ``(n,)`` classes.

        Returns:
            The estimator.

        Raises:
            ValueError: The rows are not finite, there is only one class or none with two rows, or
                a setting is out of range.
        """
        with self._or_as_before():
            X, y = validate_data(self, _dense(X), y, dtype=_DTYPES, ensure_min_samples=2)
            X, labels = self._labelled(X, y)
            check_classes(np.delete(labels, zero_rows(X)), "y")
            self._stream = self._start(X.shape[1])
            return self._add(X, labels)

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Go on learning from one more chunk. Classes may appear at any time.

        It also learns from a sample of up to 20,000 earlier rows. Whenever the number of rows has
        doubled, the settings are chosen again. The form can change then, if it is ``"best"``, and
        so can the number of outputs, unless ``rank`` is given.

        Args:
            X: ``(n, n_features)`` rows.
            y: ``(n,)`` classes.

        Returns:
            The estimator.

        Raises:
            ValueError: The rows are not finite, or differ in length from earlier ones.
        """
        first = not hasattr(self, "_stream")
        with self._or_as_before():
            X, y = validate_data(self, _dense(X), y, dtype=_DTYPES, reset=first)
            if first:
                self._stream = self._start(X.shape[1])
            return self._add(*self._labelled(X, y))

    @contextmanager
    def _or_as_before(self) -> Iterator[None]:
        """After an error or an interruption, the estimator is as it was."""
        before = dict(vars(self))
        state = self._stream.state() if "_stream" in before else {}
        # Only these two are changed in place.
        state |= {name: copy.deepcopy(state[name]) for name in state.keys() & {"model", "rng"}}
        try:
            yield
        except BaseException:
            self.__dict__ = before | ({"_stream": Stream.restored(state)} if state else {})
            raise

    def _labelled(self, X: Array, y: Any) -> tuple[Array, Array]:
        labels = as_classes(y, len(X), "y", blanks=self.unlabelled is not None)
        if not (kept := ~np.isin(labels, list(blank_marks(self.unlabelled, labels, "y")))).all():
            X, labels = X[kept], labels[kept]
        warn_of_lookalikes(labels, "y")
        return X, labels

    def _add(self, X: Array, labels: Array) -> Self:
        metric = self._stream.add(X, labels) if len(X) else self._stream.metric
        names = getattr(self, "feature_names_in_", None)
        source = {} if names is None else {"columns": names.tolist()}
        self.metric_: Metric = copy.copy(metric)
        self.metric_.source = source
        return self

    def _start(self, width: int) -> Stream:
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        main = {name: getattr(self, name) for name in ("form", "target", "rank", "holdout")}
        return Stream.start(
            Settings.checked(**main | {"seed": seed} | (self.overrides or {})), width
        )

    def transform(self, X: Any) -> Array:
        """Map rows to points whose Euclidean distances are the learned ones.

        Args:
            X: ``(n, n_features)`` rows.

        Returns:
            ``(n, rank)`` points.
        """
        check_is_fitted(self, "metric_")
        return self.metric_.transform(validate_data(self, _dense(X), dtype=_DTYPES, reset=False))

    def score(self, X: Any, y: Any) -> float:
        """Let each row search the others.

        Rows of a single class, as in a fold of data that is sorted by class, would always find
        each other. They search the training rows of the other classes too.

        Args:
            X: ``(n, n_features)`` rows.
            y: ``(n,)`` classes.

        Returns:
            Their MAP@R, or for ``target="nearest"`` their Recall@1, from 0 to 1.

        Raises:
            ValueError: No class has two of the rows.
        """
        check_is_fitted(self, "metric_")
        X, labels = self._labelled(validate_data(self, _dense(X), dtype=_DTYPES, reset=False), y)
        points, names = self.metric_.transform(X), class_codes(labels)
        if len(labels) > 1 and not names.any():
            rivals = self._stream.signatures[self._stream.labels != labels[0]]
            if len(rivals):
                points = np.r_[points, self.metric_.transform(rivals)]
                names = np.r_[names, 1 + np.arange(len(rivals))]
        scores = evaluate(points, names, ks=[1], backend="torch")
        return scores["map@r" if self.target == "map" else "recall@1"]

    @property
    def components_(self) -> Array:
        components = self.metric_.components
        return np.eye(self.metric_.dim) if components is None else components.numpy()

    @property
    def _n_features_out(self) -> int:
        return self.metric_.rank

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_version": PICKLE_VERSION}
        if "_stream" in state:
            state["_stream"] = self._stream.state()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = check_pickle(state.pop("_version", 1), "MetricLearner", PICKLE_VERSION)
        if stream := state.get("_stream"):
            stream = learners.stream_state(stream, version)
            state["_stream"] = Stream.restored(stream)
        super().__setstate__({"form": "linear", "unlabelled": None} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
