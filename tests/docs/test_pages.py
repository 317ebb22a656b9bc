"""Each page's Python blocks run, in order, and its links lead somewhere."""

import re

import huggingface_hub
import pytest
from docs.pages import PAGES, ROOT, blocks, parse, text_of

BLOCKS = blocks("python")
MODELS = {"docs/texts.md": "sentence-transformers/all-MiniLM-L6-v2"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore", "error:::mxl_torch")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.pretrained] * (page in MODELS)) for page in BLOCKS],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    if page in MODELS:
        try:
            huggingface_hub.hf_hub_download(MODELS[page], "model.safetensors")
        except Exception as error:
            pytest.skip(f"{MODELS[page]} cannot be fetched: {error}")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), namespace)


def anchors(text):
    tokens = parse(text)
    titles = [tokens[n + 1].content for n, t in enumerate(tokens) if t.type == "heading_open"]
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    spans = [span for token in parse(text_of(page)) for span in token.children or []]
    for span in spans:
        link = span.attrGet("href") or span.attrGet("src")
        if link and not link.startswith("http"):
            path, _, anchor = link.partition("#")
            target = (ROOT / page).parent / path if path else ROOT / page
            assert target.exists(), link
            # Only the site has the headings of a generated page, and its build checks those.
            if anchor and "\n::: " not in (text := text_of(target)):
                assert anchor in anchors(text), link
