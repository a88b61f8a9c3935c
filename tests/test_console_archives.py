"""Folders and selections, downloaded from the console as ZIP archives."""

import http.client
import io
import json
import os
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from browsing import Login, allow, click, log_in, log_in_with_key, new_key, visit
from playwright.sync_api import expect


def unpacked(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {entry.filename: archive.read(entry) for entry in archive.infolist()}


def downloaded(page, button):
    with page.expect_download() as download:
        click(page, button)
    return download.value


def fetch(login, bucket, **selection):
    order = login.send("POST", "/console/archives", {"bucket": bucket, "folder": ""} | selection)
    return login.send("GET", f"/console/archives/{json.loads(order.body)}/zip").body


def test_a_folder_a_selection_and_a_bucket(page, gateway, s3, bucket):
    files = {"a/large": os.urandom(3 << 20), "a/in/雪 +%.txt": b"snow", "a/nothing": b"", "a/empty/": b""}
    others = {"ab": b"ab", "c": b"c"}
    for key, data in (files | others).items():
        s3.put_object(Bucket=bucket, Key=f"top/{key}", Body=data)
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket, prefix="top/")
    download = downloaded(page, "Download top/a/")
    assert (download.suggested_filename, unpacked(download.path().read_bytes())) == ("a.zip", files)
    for name in ["top/a/", "top/c"]:
        page.get_by_label(f"Select {name}", exact=True).check()
    assert unpacked(downloaded(page, "Download the selection").path().read_bytes()) == files | {"c": b"c"}
    visit(page, gateway, "browse", bucket=bucket)
    expect(page.get_by_role("heading", level=1)).to_have_text(bucket)
    whole = unpacked(downloaded(page, "Download all").path().read_bytes())
    assert whole == {f"top/{key}": data for key, data in (files | others).items()}
    assert page.complaints == []


def test_an_object_that_cannot_be_read_fails_the_download(page, gateway, s3, bucket):
    for key in ["f/1", "f/2-secret", "f/3"]:
        s3.put_object(Bucket=bucket, Key=key, Body=os.urandom(1 << 20))
    denial = allow("s3:GetObject", f"{bucket}/*secret") | {"Effect": "Deny"}
    key = new_key(gateway, allow("s3:*", bucket, f"{bucket}/*"), denial)
    log_in_with_key(page, gateway, key)
    click(page, bucket, "link")
    assert downloaded(page, "Download f/").failure()
    expect(page.get_by_role("dialog", name="The download is incomplete")).to_contain_text(
        "f/2-secret: Access Denied"
    )

    with pytest.raises(http.client.IncompleteRead) as broken:
        fetch(Login(gateway, key), bucket, prefixes=["f/"])
    assert not zipfile.is_zipfile(io.BytesIO(broken.value.partial))


def test_every_key_of_every_page_gets_a_harmless_path_of_its_own(gateway, s3, bucket, tmp_path):
    odd = ["../x", "__/x", "/etc/x", "a", "a/b", "a//b", "a/./b", "..\\x", "C:/x", "full/", " \x01\n"]
    keys = [*odd, *(f"many/{number}" for number in range(1000))]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda key: s3.put_object(Bucket=bucket, Key=key, Body=key.encode()), keys))
    files = unpacked(fetch(Login(gateway), bucket, prefixes=[""]))
    assert sorted(files.values()) == sorted(key.encode() for key in keys)
    for path in files:
        assert not {"", ".", ".."} & set(path.split("/")) and not set("\\:") & set(path)
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).touch(exist_ok=False)


@pytest.mark.parametrize(
    "selection", [{}, {"prefixes": ["a"]}, {"keys": [""]}, {"folder": "a/", "keys": ["ab"]}]
)
def test_a_malformed_selection_is_refused(gateway, bucket, selection):
    order = {"bucket": bucket, "folder": ""} | selection
    assert gateway.admin("/console/archives", "POST", order)[0] == 400
