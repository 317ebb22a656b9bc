"""The state of a pickled `MetricLearner` before version 4, rearranged as it is loaded."""

from types import SimpleNamespace
from typing import Any

from mxl_torch.metric import fitting
from mxl_torch.metric.fitting.training import Run

vars(fitting)["Learned"] = SimpleNamespace  # which one without a version names


def stream_state(old: Any, version: int) -> dict[str, Any]:
    """`Stream.state` for a pickled stream of any version."""
    state = _as_dict(old) if version == 1 else old
    return _with_model_settings(state) if version < 4 else state


def _as_dict(old: Any) -> dict[str, Any]:
    learned, model = old._learned, None
    if run := learned.run:
        model = {
            "settings": vars(run.settings) | {"form": "linear"},
            "frame": vars(run.frame),
            "run": Run.state(run),
            "total": learned.total,
            "blend": learned.metric.info["settings"]["blend"],
            "rank": old.settings.rank,
        }
    names = ("rng", "signatures", "labels", "keys", "seen", "tuned_at")
    state = {name: getattr(old, f"_{name}") for name in names}
    return state | {
        "request": vars(old.settings) | {"form": "linear"},
        "metric": learned.metric,
        "model": model,
    }


def _with_model_settings(state: dict[str, Any]) -> dict[str, Any]:
    """Its model kept some of its settings apart."""
    request = state["request"]
    if request.get("lr") is None and request.get("decay_power") == 0.5:  # which was the default
        request = request | {"decay_power": None}
    if request["form"] == "best":  # which no longer tries the kernel form
        request = request | {"form": "kernel"} if request.get("kernel_input") else request
    if model := state["model"]:
        joining = model.get("joining") or {}
        settings = model["settings"] | {"blend": model["blend"], "rank": model["rank"]}
        if joining:
            settings |= {"form": "hybrid", "gamma": joining["gamma"], "landmarks": 2048}
            settings["evidence"] = joining["evidence"]
        model = model | {"settings": settings, "outputs": joining.get("outputs", 0)}
    return state | {"request": request, "model": model}
