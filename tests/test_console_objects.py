"""The console's page of one object: details, previews, copy buttons and links."""

import struct
import zlib

import pytest
from browsing import click, confirm, log_in, visit
from playwright.sync_api import expect

SCRIPT = "<script>alert(1)</script><img src='x' onerror='alert(2)'/>"


def png(width):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = b"IHDR" + struct.pack(">IIBBBBB", width, 1, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        map(chunk, [header, b"IDAT" + zlib.compress(bytes(width + 1)), b"IEND"])
    )


def test_details_and_a_picture_stand_above_the_blocks(page, gateway, s3, bucket):
    described = {"ContentType": "image/png", "Metadata": {"camera": "<b>old</b>"}, "Tagging": "trip=alps"}
    etag = s3.put_object(Bucket=bucket, Key="cat", Body=png(40) + bytes(9000), **described)["ETag"].strip('"')
    log_in(page, gateway)
    visit(page, gateway, "object", bucket=bucket, key="cat")
    for name, value in [("Type", "image/png"), ("ETag", etag), ("camera", "<b>old</b>"), ("trip", "alps")]:
        expect(page.locator(f"dt:text-is('{name}') + dd")).to_contain_text(value)
    picture = page.get_by_role("img", name="Preview of cat")
    expect(picture).to_have_js_property("naturalWidth", 40)
    assert picture.bounding_box()["y"] < page.get_by_text("Blocks across the nodes").bounding_box()["y"]
    assert page.complaints == []


def test_previews_run_no_script(page, gateway, s3, bucket):
    def show(key, body, **options):
        s3.put_object(Bucket=bucket, Key=key, Body=body, **options)
        visit(page, gateway, "object", bucket=bucket, key=key)
        expect(page.get_by_role("heading", level=1)).to_have_text(key)

    log_in(page, gateway)
    show("page", SCRIPT, ContentType="text/html")
    expect(page.locator("pre")).to_have_text(SCRIPT)
    show(
        "drawing.svg",
        f"<svg xmlns='http://www.w3.org/2000/svg' width='9' height='9' onload='alert(3)'>{SCRIPT}</svg>",
    )
    expect(page.get_by_role("img", name="Preview of drawing.svg")).to_have_js_property("naturalWidth", 9)
    show("disguised", SCRIPT, ContentType="image/png")
    expect(page.get_by_text("The browser cannot show this picture.")).to_be_visible()
    show("long", "line 雪\n" * 50_000)
    expect(page.get_by_text("These are the first 100 kB.")).to_be_visible()
    show("binary", bytes(range(256)))
    expect(page.get_by_text("Only pictures and text have a preview.")).to_be_visible()
    assert page.complaints == []


@pytest.mark.parametrize("has_clipboard", [True, False])
def test_copy_buttons(page, gateway, s3, bucket, has_clipboard):
    def copied(what):
        page.get_by_title(f"Copy: {what}").click()
        expect(page.get_by_title(f"Copy: {what}")).to_have_text("Copied")
        return page.evaluate("realClipboard.readText()")

    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    # A page that comes over plain HTTP from another machine has none.
    hide = "" if has_clipboard else "delete Navigator.prototype.clipboard"
    page.add_init_script(f"window.realClipboard = navigator.clipboard; {hide}")
    etag = s3.put_object(Bucket=bucket, Key="a/b", Body=bucket)["ETag"].strip('"')
    log_in(page, gateway)
    visit(page, gateway, "object", bucket=bucket, key="a/b")
    assert [copied("ETag"), copied("S3 address")] == [etag, f"s3://{bucket}/a/b"]
    click(page, "Share a/b")
    confirm(page, "Make link")
    assert page.request.get(copied("Link")).text() == bucket


def test_a_link_that_other_machines_cannot_use_comes_with_a_warning(page, gateway, s3, bucket):
    def share(endpoint):
        click(page, "Share k")
        page.get_by_label("S3 endpoint").fill(endpoint)
        confirm(page, "Make link")
        expect(page.get_by_role("textbox", name="Link")).to_be_visible()
        shown = page.get_by_role("dialog").inner_text()
        confirm(page, "Close")
        return shown

    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket)
    assert "the S3 port listens only on 127.0.0.1" in share("")
    assert "Other machines cannot use this link" in share("http://localhost:9000")
    assert "Other machines" not in share("https://s3.example.com")

    path = f"/api/v1/object/share?bucket={bucket}&key=k"
    for endpoint in ["http://127.0.0.2", "http://[::1]:9000", "http://0.0.0.0", "http://s3.localhost"]:
        assert gateway.admin(path, "POST", {"lifetime_seconds": 60, "endpoint": endpoint})[1]["warning"], (
            endpoint
        )
    _, from_afar = gateway.admin(
        path, "POST", {"lifetime_seconds": 60}, headers={"Host": "store.example:9001"}
    )
    assert "//store.example:" in from_afar["url"] and "listens only on" in from_afar["warning"]
