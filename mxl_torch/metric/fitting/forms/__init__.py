"""The forms that a metric can take. Each is one file."""

from dataclasses import replace
from typing import Any

from mxl_torch.metric.fitting.forms.cosine import CosineForm
from mxl_torch.metric.fitting.forms.interface import Form
from mxl_torch.metric.fitting.forms.kernel import KernelForm
from mxl_torch.metric.fitting.forms.linear import LinearForm
from mxl_torch.metric.fitting.settings import Request

# From the simplest to the most flexible.
FORMS: dict[str, Form] = {"linear": LinearForm(), "cosine": CosineForm(), "kernel": KernelForm()}


def checked_request(**given: Any) -> Request:
    """The request for a caller's arguments, or an error that names the wrong one."""
    request = Request.checked(**given)
    if request.form not in (*FORMS, "best"):
        raise ValueError(f"form must be one of {', '.join(FORMS)}, best; got {request.form!r}")
    for name in [] if request.form == "best" else _foreign(request.form):
        if getattr(request, name):
            raise ValueError(f"{name} is not a setting of the {request.form} form")
    return request


def requests_by_form(request: Request) -> dict[str, Request]:
    """The request for each form that it allows, without the settings of other forms."""
    names = FORMS if request.form == "best" else [request.form]
    return {name: replace(request, form=name, **_foreign(name)) for name in names}


def _foreign(name: str) -> dict[str, Any]:
    """None for each setting that only other forms have."""
    every = (setting for form in FORMS.values() for setting in form.settings)
    return {setting: None for setting in every if setting not in FORMS[name].settings}
