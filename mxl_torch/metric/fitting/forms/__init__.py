"""The forms that a metric can take. Each is one file."""

from mxl_torch.metric.fitting.forms.interface import Form
from mxl_torch.metric.fitting.forms.linear import Linear

FORMS: dict[str, Form] = {"linear": Linear()}
