"""What a browser would find in a page."""

from html.parser import HTMLParser
from pathlib import Path

HOSTILE = '"><img src=x onerror=a()>{{ 7*7 }}$\\frac$'


class Page(HTMLParser):
    """The ``text``, ``tags`` and ``sources`` of a file, or of some ``html``."""

    def __init__(self, path=None, html=None):
        super().__init__()
        self.text, self.tags, self.sources = [], set(), []
        self.feed(html or Path(path).read_text("utf-8"))

    def handle_data(self, data):
        self.text.append(data)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]
