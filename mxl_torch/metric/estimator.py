"""The scikit-learn transformer, which users import from `mxl_torch.sklearn`."""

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

from mxl_torch.inputs import Array, as_text, check_classes
from mxl_torch.metric import old_pickles
from mxl_torch.metric.fitting.forms import checked_request
from mxl_torch.metric.fitting.stream import Stream
from mxl_torch.retrieval import evaluate
from mxl_torch.storage import check_pickle

PICKLE_VERSION = 2
_DTYPES = [np.float64, np.float32]


class MetricLearner(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learn a metric by MXL, and map rows to where it is Euclidean distance.

    Args:
        form: ``"linear"``, ``"cosine"``, ``"kernel"`` or ``"best"``; see `mxl_torch.fit`.
        target: ``"map"`` for ranking, or ``"nearest"`` for k-NN.
        rank: The number of output columns; by default, whatever serves best.
        holdout: What the settings are tuned on; see `mxl_torch.fit`.
        overrides: Further settings of `mxl_torch.fit` to fix, by name.
        random_state: The seed, a ``RandomState``, or None for a random one.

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
        form: str = "linear",
        target: str = "map",
        rank: int | None = None,
        holdout: str = "auto",
        overrides: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.form = form
        self.target = target
        self.rank = rank
        self.holdout = holdout
        self.overrides = overrides
        self.random_state = random_state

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
        X, y = validate_data(self, X, y, dtype=_DTYPES, ensure_min_samples=2)
        labels = as_text(y, len(X), "y")
        check_classes(labels, "y")
        self._stream = self._start(X.shape[1])
        self.metric_ = self._stream.add(X, labels)
        return self

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Go on learning from one more chunk. Classes may appear at any time.

        Args:
            X: ``(n, n_features)`` rows.
            y: ``(n,)`` classes.

        Returns:
            The estimator.

        Raises:
            ValueError: The rows are not finite, or differ in length from earlier ones.
        """
        first = not hasattr(self, "_stream")
        X, y = validate_data(self, X, y, dtype=_DTYPES, reset=first)
        if first:
            self._stream = self._start(X.shape[1])
        self.metric_ = self._stream.add(X, as_text(y, len(X), "y"))
        return self

    def _start(self, width: int) -> Stream:
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        own = {name: getattr(self, name) for name in ("form", "target", "rank", "holdout")}
        return Stream.start(checked_request(**own | {"seed": seed} | (self.overrides or {})), width)

    def transform(self, X: Any) -> Array:
        """Map rows to points whose Euclidean distances are the learned ones.

        Args:
            X: ``(n, n_features)`` rows.

        Returns:
            ``(n, rank)`` points.
        """
        check_is_fitted(self, "metric_")
        return self.metric_.transform(validate_data(self, X, dtype=_DTYPES, reset=False))

    def score(self, X: Any, y: Any) -> float:
        """Let each row search the others.

        Args:
            X: ``(n, n_features)`` rows.
            y: ``(n,)`` classes.

        Returns:
            Their MAP@R, or for ``target="nearest"`` their Recall@1, from 0 to 1.
        """
        check_is_fitted(self, "metric_")
        points = self.metric_.transform(validate_data(self, X, dtype=_DTYPES, reset=False))
        return evaluate(points, y, ks=[1], backend="torch")[
            "map@r" if self.target == "map" else "recall@1"
        ]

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
            stream = old_pickles.stream_state(stream) if version == 1 else stream
            state["_stream"] = Stream.restored(stream)
        super().__setstate__({"form": "linear"} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
