"""Users' text on a terminal."""


def visible(text: str) -> str:
    """Text on one line, with control characters shown rather than obeyed."""
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else ascii(c)[1:-1] for c in text)
