"""What it takes to load a `MetricLearner` that an earlier release pickled.

One without a version names internal classes by paths that no longer exist. It names `MetricLearner`
first, so importing this with the estimator puts placeholders at those paths in time. A placeholder
only collects the pickled attributes, which `stream_state` then rearranges.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from mxl_torch.metric import fitting
from mxl_torch.metric.fitting.training import Run

_MOVED = {"stream": "Stream", "settings": "Settings", "training": "Run", "preconditioning": "Frame"}

for _module, _name in _MOVED.items():
    _path = f"mxl_torch.metric.{_module}"
    setattr(sys.modules.setdefault(_path, ModuleType(_path)), _name, SimpleNamespace)
vars(fitting)["Learned"] = SimpleNamespace


def stream_state(old: Any) -> dict[str, Any]:
    """`Stream.state` for the placeholder of a pickled stream."""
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


def with_model_settings(state: dict[str, Any]) -> dict[str, Any]:
    """`Stream.state` for one before version 4, whose model kept some of its settings apart."""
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
