"""The documentation's pages, parsed as GitHub parses them."""

from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    "datasets/README.md",
    *sorted(page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")),
]


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def parse(text):
    return MarkdownIt().enable("table").parse(text)


def blocks(language):
    """The fenced blocks in a language, for each page that has any."""
    fences = {page: [t for t in parse(text_of(page)) if t.type == "fence"] for page in PAGES}
    return {
        page: found
        for page in PAGES
        if (found := [fence.content for fence in fences[page] if fence.info.strip() == language])
    }
