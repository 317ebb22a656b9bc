"""The service's page, in a real browser."""

import io
import os
import shutil

import numpy as np
import pytest
from pages import HOSTILE
from PIL import Image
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
    expect(answer).to_be_focused()
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(tiles.first).to_have_attribute("title", second)

    page.locator("#file").set_input_files(
        {"name": "a.jpg", "mimeType": "image/jpeg", "buffer": b"no"}
    )
    expect(page.get_by_role("alert")).to_contain_text("not a photo")
    expect(tiles.first).to_have_attribute("title", second)


@pytest.mark.parametrize("kind", ["drop", "paste"])
def test_a_photo_can_be_dropped_or_pasted(page, kind):
    expect(page.locator("#about")).to_contain_text("48 items")
    page.evaluate(GIVE, kind)
    expect(page.locator("#answer")).to_have_text("d")


def give(page, photo):
    photo.save(buffer := io.BytesIO(), "PNG")
    file = {"name": "a.png", "mimeType": "image/png", "buffer": buffer.getvalue()}
    page.locator("#file").set_input_files(file)


def photo_of(folder, name):
    with Image.open(folder / "photos" / name / "0.png") as photo:
        return photo.copy()


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=4)
    page.mouse.up()


def test_back_forward_reload_and_a_shared_link(page, folder, browser):
    answer = page.locator("#answer")
    give(page, photo_of(folder, "c"))
    expect(answer).to_have_text("c")
    of_photo = page.url
    page.get_by_role("searchbox").fill("D")
    page.keyboard.press("Enter")
    expect(page.locator(".tile .label")).to_have_text(["d"] * 4)
    of_words = page.url
    for move, shown in ((page.go_back, "c"), (page.reload, "c"), (page.go_forward, "“D”")):
        move()
        expect(answer).to_have_text(shown)
    with browser.new_context() as elsewhere:
        (other := elsewhere.new_page()).goto(of_words)
        expect(other.locator("#answer")).to_have_text("“D”")
        other.goto(of_photo)
        expect(other.get_by_role("alert")).to_contain_text("not in this browser")


def test_the_three_kinds_of_answer(page, folder):
    give(page, photo_of(folder, "c"))
    expect(page.locator("#sureness")).to_contain_text("this is right is about 9")
    give(page, Image.fromarray(np.array([[[255, 0, 255], [0, 255, 0]]] * 2, np.uint8)))
    expect(page.locator("#answer")).to_have_text("Probably not in the catalogue")
    chances = {"c": 0.55, "d": 0.3}
    candidates = [{"id": f"{n}/0.png", "label": n, "chance": p} for n, p in chances.items()]
    unsure = {"label": "c", "confidence": 0.55, "unknown": 0.15, "candidates": candidates}
    page.route("**/identify?*", lambda route: route.fulfill(json={"results": [unsure]}))
    page.route("**/identify", lambda route: route.fulfill(json={"results": [unsure]}))
    give(page, photo_of(folder, "c"))
    expect(page.locator("#candidates .remark")).to_have_text(["Chance: 55%", "Chance: 30%"])
    expect(page.locator("#sureness")).to_contain_text("none of these is 15%")


def test_a_filter_narrows_the_search_and_survives_a_reload(page, folder):
    give(page, photo_of(folder, "c"))
    expect(page.locator("#answer")).to_have_text("c")
    page.get_by_label("half").select_option("late")
    for _ in range(2):
        expect(page.locator("#answer")).to_have_text("Probably not among the chosen items")
        assert set(page.locator("#neighbours .label").all_inner_texts()) <= set("ghijkl")
        expect(page.get_by_label("half")).to_have_value("half=late")
        page.reload()


def test_a_marked_part_is_searched_by(page, folder):
    both = np.hstack([photo_of(folder, "c"), photo_of(folder, "h")])
    give(page, Image.fromarray(both))
    expect(page.locator("#picture")).to_have_js_property("naturalWidth", 80)
    x, y, width, height = map(
        page.locator("#frame").bounding_box().get, ("x", "y", "width", "height")
    )
    drag(page, (x + width / 2, y + 1), (x + width + 9, y + height + 9))
    expect(page.locator("#answer")).to_have_text("h")
    page.get_by_role("button", name="Use the whole photo").click()
    expect(page.locator("#answer")).not_to_have_text("h")


def test_a_click_that_slips_is_a_click(page, service):
    page.goto(f"{service.base_url}/?text=c")
    (picture := page.locator(".tile img").first).scroll_into_view_if_needed()
    place = picture.bounding_box()
    drag(page, (place["x"] + 20, place["y"] + 20), (place["x"] + 28, place["y"] + 26))
    expect(page.locator("#answer")).to_have_text("Items like this one")
    expect(page.locator("#error")).to_be_empty()


def test_an_answer_leaves_the_keyboard_where_it_is(page, folder):
    held, words = [], page.get_by_role("searchbox")
    page.route("**/search?*", lambda route: held.append(route))
    with page.expect_request("**/search?*"):
        give(page, photo_of(folder, "c"))
    words.press_sequentially("ki", delay=50)
    held[0].continue_()
    expect(page.locator("#answer")).to_have_text("c")
    page.keyboard.type("wi")
    expect(words).to_have_value("kiwi")


def test_what_is_amiss_is_said_in_a_users_words(page, service):
    amiss = service.get("health").json() | {"status": "stale", "pictures_missing": True}
    page.route("**/health", lambda route: route.fulfill(json=amiss))
    page.goto(f"{service.base_url}/?text=c")
    expect(page.locator("#notice")).to_contain_text(
        "earlier version. Some of the catalogue's pictures"
    )
    expect(page.locator(".tile")).to_have_count(4)
    page.route("**/search?*", lambda route: route.abort())
    page.locator(".tile").first.click()
    expect(page.get_by_role("alert")).to_contain_text("not answering")
    expect(page.locator(".tile")).to_have_count(4)
