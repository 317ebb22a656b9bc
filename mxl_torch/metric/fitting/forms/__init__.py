"""The forms that a metric can take. Each is one file."""

from dataclasses import replace
from typing import Any

from mxl_torch.metric.fitting.forms.cosine import CosineForm
from mxl_torch.metric.fitting.forms.interface import Form
from mxl_torch.metric.fitting.forms.kernel import KernelForm
from mxl_torch.metric.fitting.forms.linear import LinearForm
from mxl_torch.metric.fitting.settings import Request

# The forms that are trained. The hybrid form joins evidence to what the cosine form learned.
FORMS: dict[str, Form] = {"linear": LinearForm(), "cosine": CosineForm(), "kernel": KernelForm()}
# Those that keep training rows, and can learn them by heart.
STORING = ("hybrid", "kernel")
# Every form, from the simplest to the most flexible, with the settings that not all of them have.
_SETTINGS = {
    "linear": (),
    "cosine": ("normalize", "temperature"),
    "hybrid": ("normalize", "temperature", "gamma", "landmarks", "evidence"),
    "kernel": ("normalize", "temperature", "gamma", "landmarks", "kernel_input"),
}


def checked_request(**given: Any) -> Request:
    """The request for a caller's arguments, or an error that names the wrong one."""
    request = Request.checked(**given)
    if request.form not in (*_SETTINGS, "best"):
        raise ValueError(f"form must be one of {', '.join(_SETTINGS)}, best; got {request.form!r}")
    for name in [] if request.form == "best" else _foreign(request.form):
        if getattr(request, name):
            raise ValueError(f"{name} is not a setting of the {request.form} form")
    return request


def requests_by_form(request: Request) -> dict[str, Request]:
    """The request for each form that it allows."""
    names = _SETTINGS if request.form == "best" else [request.form]
    return {name: as_form(request, name) for name in names}


def as_form(request: Request, name: str) -> Request:
    """The request for one form, without the settings of the others."""
    return replace(request, form=name, **_foreign(name))


def _foreign(name: str) -> dict[str, Any]:
    """None for each setting that only other forms have."""
    every = (setting for settings in _SETTINGS.values() for setting in settings)
    return {setting: None for setting in every if setting not in _SETTINGS[name]}
