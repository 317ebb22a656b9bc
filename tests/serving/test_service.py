import io
import json
import shutil
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import uvicorn
from pages import Page
from PIL import Image

from mxl_torch import Index

pytestmark = pytest.mark.slow
ROW = [0.5] * 12


def test_it_listens_on_loopback_and_says_what_it_can_do(service):
    assert service.base_url.host == "127.0.0.1"
    health = service.get("/health").json()
    assert [health[key] for key in ("status", "images", "text", "labels")] == [
        "ok",
        True,
        False,
        True,
    ]
    assert {"/search", "/identify", "/health"} <= service.get("/openapi.json").json()[
        "paths"
    ].keys()
    for path in ("/", "/docs"):
        assert not [s for s in Page(html=service.get(path).text).sources if "//" in s]
    assert "?unknown_rate=" in service.get("/docs").text


@pytest.mark.parametrize(
    ("route", "flags"),
    [
        ("search?k=3&where=half=late", "search -k 3 --where half=late"),
        ("identify?unknown_rate=0.2", "identify --unknown-rate 0.2"),
    ],
)
def test_it_answers_what_the_command_prints(service, folder, mxl, route, flags):
    np.save("rows", rows := [ROW, [9] * 12])
    assert service.post(route, json={"signatures": rows}).json() == json.loads(
        mxl(f"{flags} {folder / 'served'} rows.npy --json").stdout
    )
    photo = folder / "photos/c/1.png"
    expected = json.loads(mxl(f"{flags} {folder / 'served'} {photo} --json").stdout)
    expected["results"][0]["query"] = "image"
    assert service.post(route, content=photo.read_bytes()).json() == expected


def test_an_item_searches_as_its_photo_does(service, folder):
    by_photo = service.post("search", content=(folder / "photos/c/1.png").read_bytes())
    by_item = service.post("search", content=b'{"item": "c/1.png"}')
    assert by_item.json()["results"][0]["neighbours"] == by_photo.json()["results"][0]["neighbours"]


def png(size):
    Image.new("1", size).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("search", b"", 400, "body is empty"),
        ("search", b"plain words", 400, "not a known format"),
        ("identify", png((900, 900))[:60], 400, "damaged image"),
        ("search", png((9000, 9000)), 400, "limit of 64,000,000 pixels"),
        ("search", b"{", 400, "not valid JSON"),
        ("search", b'{"a":' * 20_000, 400, "not valid JSON"),
        ("search", {"signatures": ROW, "k": 3}, 400, "just one of the keys"),
        ("search", {"signatures": "/etc/passwd"}, 400, "list of numbers"),
        ("search", {"signatures": ["photos/c/1.png"]}, 400, "list of numbers"),
        ("search", {"signatures": [1, 2]}, 400, "have 2 dimensions"),
        ("search", {"signatures": []}, 400, "expected shape"),
        ("search", {"signatures": [ROW, [1]]}, 400, "all of one length"),
        ("search", {"signatures": [float("nan")] * 12}, 400, "NaN"),
        ("search", {"signatures": [10**400] * 12}, 400, "too large"),
        ("search", {"signatures": [ROW] * 101}, 400, "limit is 100"),
        ("search", {"text": "cat"}, 400, "no label or id matches"),
        ("search", b'{"text": "a \\ud83d"}', 400, "half of a character"),
        ("search", b'{"signatures": [' + b"[]," * 200_000 + b"[]]}", 400, "above the limit"),
        ("search?max-distance=1", {"signatures": ROW}, 422, "unknown parameter 'max-distance'"),
        ("search?k=1&k=2", {"signatures": ROW}, 422, "given twice"),
        ("search?where=size=1", {"signatures": ROW}, 400, "no metadata 'size'"),
        ("search", {"text": "a" * 1001}, 400, "1,000 characters"),
        ("search", {"item": "nothing"}, 404, "no item has the id"),
        ("identify", {"text": "cat"}, 400, "/search"),
        ("search?k=0", {"signatures": ROW}, 422, "k: "),
        ("search?k=99999999999", {"signatures": ROW}, 422, "1000"),
        ("search?k=many", {"signatures": ROW}, 422, "integer"),
        ("identify?unknown_rate=0.001", {"signatures": ROW}, 400, "too low"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_request_is_told_its_cause(service, route, body, status, cause):
    response = service.post(route, content=body if isinstance(body, bytes) else json.dumps(body))
    assert (response.status_code, cause in response.json()["detail"]) == (status, True), (
        response.text
    )


def test_an_oversized_upload_is_refused_before_it_is_sent(service):
    with socket.create_connection(("127.0.0.1", service.base_url.port)) as connection:
        connection.sendall(
            b"POST /search HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999\r\n\r\n"
        )
        assert b" 413 " in connection.recv(100)
    refused = service.post("search", content=iter([bytes(2**20)] * 101))
    assert (refused.status_code, "100 MiB" in refused.json()["detail"]) == (413, True)


def test_a_form_gives_what_the_bare_photo_gives(service, folder):
    photo = (folder / "photos/c/1.png").read_bytes()
    assert (
        service.post("search", files={"a": photo}).json()
        == service.post("search", content=photo).json()
    )
    assert service.post("search", files={"a": photo}, data={"k": "3"}).status_code == 400


def test_a_phones_largest_photo_is_taken(service):
    Image.new("L", (16320, 12240)).save(buffer := io.BytesIO(), "JPEG")
    assert service.post("search", content=buffer.getvalue()).status_code == 200


KINDS = (
    "Flat IVF4,Flat IVF4,PQ4x4 IVF4,SQ8 HNSW8 HNSW8,SQ8 NSG16 IVF4,PQ4x4,RFlat L2norm,Flat PQ4x4 "
    "PCA8,Flat PCAW16,Flat OPQ4,PQ4x4 IDMap,Flat PQ4x4fs IVF4,PQ4x4fs IVF4,PQ4x4fs,RFlat LSH"
)


@pytest.mark.parametrize("factory", KINDS.split())
def test_a_search_from_an_item_finds_its_like_or_is_refused(factory, tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(400) % 8
    x = 5 * rng.normal(size=(8, 16))[labels] + 0.2 * rng.normal(size=(400, 16))
    Index.build(x, labels=labels, factory=factory).save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    if factory in ("IVF4,PQ4x4fs", "LSH", "PCAW16,Flat"):
        with pytest.raises(ValueError, match="cannot search from its own items"):
            index.search(item="3")
    else:
        assert index.search(item=["3", "12"], k=1).labels.tolist() == [["3"], ["4"]]


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:1", 200),
        ("[::1]:8000", 200),
        ("shop.example.com", 200),
        ("example.com", 400),
        ("127.0.0.1.example.com", 400),
        ("example.com@localhost", 400),
        ("[", 400),
    ],
)
def test_a_foreign_host_header_is_refused(service, host, status):
    response = service.get("/health", headers={"Host": host})
    assert (response.status_code, "detail" in response.json()) == (status, status == 400)


def test_it_serves_no_file_but_thumbnails_and_changes_nothing(service, folder):
    response = service.get("/thumbnail", params={"id": "c/1.png"})
    with (
        Image.open(io.BytesIO(response.content)) as small,
        Image.open(folder / "photos/c/1.png") as photo,
    ):
        assert small.format == "JPEG"
        assert np.abs(np.asarray(small, float) - photo).mean() < 5
    for name in (str(folder / "photos/c/1.png"), "../index", "c/../c/1.png"):
        assert service.get("/thumbnail", params={"id": name}).status_code == 404
    for path in ("/served", "/static/page.js", "/%2e%2e/app.py"):
        assert service.get(path).status_code == 404
    assert service.delete("/search").status_code == 405


def until(condition):
    for _ in range(600):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("the service did not take up the change")


def test_it_takes_up_a_replaced_index_without_dropping_a_request(service, folder, mxl):
    def health():
        return service.get("/health").json()

    def nearest():
        response = service.post("search?k=1", json={"signatures": [7] * 12}).raise_for_status()
        return response.json()["results"][0]["neighbours"][0]["id"]

    np.savez("new", signatures=[[7] * 12], ids=["new"], labels=["m"])
    with ThreadPoolExecutor(4) as pool:
        clients = [pool.submit(until, lambda: nearest() == "new") for _ in range(4)]
        mxl(f"index new.npz --add -o {folder / 'served'}")
        for client in clients:
            client.result()
    assert service.get("/thumbnail?id=new").status_code == 404

    (folder / "served").write_bytes(b"damaged")
    until(lambda: health()["status"] == "stale")
    assert (nearest(), str(folder) in health()["fault"]) == ("new", False)
    shutil.copy(folder / "index", folder / "served")
    until(lambda: (health()["status"], health()["items"]) == ("ok", 48))


def test_it_says_that_it_has_no_login_and_what_stops_it(folder, mxl, monkeypatch):
    monkeypatch.setattr(uvicorn.Server, "run", lambda *_: None)
    assert "login" not in mxl(f"serve {folder / 'index'} --port 0").stderr
    with monkeypatch.context() as patch:
        patch.setattr("ipaddress.IPv4Address.is_loopback", False)
        assert "no login" in mxl(f"serve {folder / 'index'} --port 0").stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert (
            "another --port"
            in mxl(f"serve {folder / 'index'} --port {taken.getsockname()[1]}", fails=True).stderr
        )
    monkeypatch.setitem(sys.modules, "fastapi", None)
    assert "serve extra" in mxl(f"serve {folder / 'index'}", fails=True).stderr
