"""The service's page, in a real browser."""

import os
import shutil

import pytest
from pages import HOSTILE
from playwright.sync_api import expect, sync_playwright

pytestmark = pytest.mark.slow
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--no-proxy-server",
]
# A file from the page's own thumbnail, in an event of this kind
GIVE = """async (kind) => {
  const data = new DataTransfer(), blob = await (await fetch("thumbnail?id=d/0.png")).blob();
  data.items.add(new File([blob], "photo.jpg", {type: "image/jpeg"}));
  document.dispatchEvent(kind === "paste"
    ? new ClipboardEvent(kind, {clipboardData: data}) : new DragEvent(kind, {dataTransfer: data}));
}"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def page(browser, service):
    """It must raise no error, and ask no other host for anything."""
    made, url, faults = (
        browser.new_page(viewport={"width": 360, "height": 700}),
        str(service.base_url),
        [],
    )
    made.on("pageerror", lambda error: faults.append(error))
    made.on("request", lambda request: url in request.url or faults.append(request.url))
    expect.set_options(timeout=30_000)
    made.goto(url)
    yield made
    made.close()
    assert not faults


def test_an_upload_a_click_and_a_bad_file_by_keyboard_on_a_phone(page, folder):
    answer, tiles, choose = (
        page.locator("#answer"),
        page.locator(".tile"),
        page.get_by_role("button", name="Choose a photo"),
    )
    with page.expect_file_chooser() as chooser:
        choose.press("Enter")
    chooser.value.set_files(folder / "photos" / HOSTILE / "0.png")
    expect(answer).to_have_text(HOSTILE)
    expect(tiles.first.locator(".label")).to_have_text(HOSTILE)
    expect(tiles.first.locator("img")).to_have_js_property("naturalWidth", 40)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    other = tiles.nth(6).get_attribute("title")
    tiles.nth(6).click()
    expect(tiles.first).to_have_attribute("title", other)
    second = tiles.nth(1).get_attribute("title")
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(tiles.first).to_have_attribute("title", second)

    page.locator("#file").set_input_files(
        {"name": "a.jpg", "mimeType": "image/jpeg", "buffer": b"no"}
    )
    expect(page.get_by_role("alert")).to_contain_text("damaged image")
    expect(answer).to_be_hidden()


@pytest.mark.parametrize("kind", ["drop", "paste"])
def test_a_photo_can_be_dropped_or_pasted(page, kind):
    expect(page.locator("#about")).to_contain_text("48 items")
    page.evaluate(GIVE, kind)
    expect(page.locator("#answer")).to_have_text("d")
