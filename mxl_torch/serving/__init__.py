"""The HTTP service behind ``mxl serve``, and its page."""
