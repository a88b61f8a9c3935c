"""Uploads from the console."""

import os

from browsing import click, confirm, faults, log_in, names, visit
from playwright.sync_api import expect


def choose(page, files):
    with page.expect_file_chooser() as chooser:
        click(page, "Upload files")
    chooser.value.set_files(
        [{"name": name, "mimeType": "text/plain", "buffer": data} for name, data in files.items()]
    )


def contents(s3, bucket):
    keys = [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]]
    return {key: s3.get_object(Bucket=bucket, Key=key)["Body"].read() for key in keys}


def test_a_folder_that_is_dropped_or_chosen_keeps_its_shape(page, gateway, s3, bucket, tmp_path):
    # Chromium hands over a folder's entries a hundred at a time.
    files = {f"trip/{number}": b"%d" % number for number in range(105)} | {"trip/day 1/雪.txt": b""}
    for path, data in (files | {"chosen/in/file": b"chosen"}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_bytes(data)
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket, prefix="up/")
    box = page.locator(".drop").bounding_box()
    drag = {"items": [], "files": [str(tmp_path / "trip")], "dragOperationsMask": 1}
    devtools = page.context.new_cdp_session(page)
    for step in ["dragEnter", "dragOver", "drop"]:
        devtools.send(
            "Input.dispatchDragEvent", {"type": step, "x": box["x"] + 9, "y": box["y"] + 9, "data": drag}
        )
    expect(names(page)).to_have_text(["trip/"])
    with page.expect_file_chooser() as chooser:
        click(page, "Upload a folder")
    chooser.value.set_files(tmp_path / "chosen")
    expect(names(page)).to_have_text(["chosen/", "trip/"])
    expect(page.get_by_role("progressbar")).to_have_count(0)
    assert contents(s3, bucket) == {f"up/{path}": data for path, data in files.items()} | {
        "up/chosen/in/file": b"chosen"
    }
    assert page.complaints == []


def test_nothing_is_overwritten_without_a_yes(page, gateway, s3, bucket):
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket)
    expect(page.get_by_text("Nothing is here yet.")).to_be_visible()
    # The page has not seen these, so the question cannot come from its listing.
    for key in "abcd":
        s3.put_object(Bucket=bucket, Key=key, Body=b"old")
    large = os.urandom(2 << 20)
    choose(page, {"a": b"new", "b": large, "c": b"new", "d": large, "e": b"new"})
    for key, answer in [("a", "Skip"), ("b", "Skip"), ("c", "Replace")]:
        expect(page.get_by_role("dialog")).to_contain_text(f"Replace {key}?")
        page.get_by_label("Do the same for the other files").set_checked(key == "c")
        confirm(page, answer)
    expect(names(page)).to_have_count(5)
    expect(page.get_by_text("Skipped")).to_have_count(2)
    assert contents(s3, bucket) == {"a": b"old", "b": b"old", "c": b"new", "d": large, "e": b"new"}

    choose(page, {"a": b"newer"})
    confirm(page, "Replace")
    expect(page.get_by_role("cell", name="5 B")).to_be_visible()
    assert faults(page) == []


def test_a_file_over_256_mib_goes_in_parts_and_asks_about_a_rival(page, new_cluster, tmp_path):
    gateway = new_cluster(nodes=1, tls=False).gateway
    s3, name = gateway.client(), {"Bucket": "large", "Key": "film"}
    s3.create_bucket(Bucket="large")
    marks = {0: b"start", (256 << 20) - 3: b"across", 257 << 20: b"end"}
    with open(tmp_path / "film", "wb") as file:
        for offset, mark in marks.items():
            file.seek(offset)
            file.write(mark)
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket="large")
    # The rival arrives after the page has found the name free, and before the first part.
    page.route(
        "**/*uploads*%3D", lambda route: (s3.put_object(**name, Body=b"rival"), route.continue_()), times=1
    )
    page.locator("input[multiple]").set_input_files(tmp_path / "film")
    expect(page.get_by_role("dialog")).to_contain_text("Replace film?", timeout=300_000)
    assert s3.get_object(**name)["Body"].read() == b"rival"
    confirm(page, "Replace")
    expect(page.get_by_role("cell", name="269 MB")).to_be_visible()
    head = s3.head_object(**name)
    assert head["ContentLength"] == (257 << 20) + 3 and head["ETag"].endswith('-2"')
    for offset, mark in marks.items():
        assert s3.get_object(**name, Range=f"bytes={offset}-{offset + len(mark) - 1}")["Body"].read() == mark
    assert "Uploads" not in s3.list_multipart_uploads(Bucket="large")
    assert faults(page) == []
