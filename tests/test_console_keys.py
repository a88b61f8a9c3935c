"""The console's keys and denials, in a real browser."""

import json

from browsing import click, log_in
from cluster import Account
from playwright.sync_api import expect
from s3_wire import refused

MARKUP = "<img src=x onerror=alert(1)>"


def test_a_key_is_made_used_denied_and_revoked(page, new_cluster):
    gateway = new_cluster(nodes=0, tls=False, env={"ANABRANCH_BUCKETS": "photos"}).gateway
    dialog = page.get_by_role("dialog")
    log_in(page, gateway)
    click(page, "Accounts", "link")
    expect(page.get_by_text("has denied no request")).to_be_visible()

    click(page, "Create key")
    dialog.get_by_label("Id and secret").select_option("given")
    dialog.get_by_role("combobox", name="Permission").select_option("read-write")
    given = {"Name": MARKUP, "Bucket": "photos", "Folder": " ", "Existing id": "app"}
    for label, text in (given | {"Existing secret": "app-secret"}).items():
        dialog.get_by_label(label, exact=True).fill(text)
    click(dialog, "Create")
    expect(dialog.get_by_role("alert")).to_contain_text("is empty")
    assert "400" in page.complaints.pop()
    dialog.get_by_label("Folder", exact=True).fill("gallery")
    click(dialog, "Create")
    expect(dialog).to_contain_text("It never expires.")
    click(dialog, "Close")
    row = page.get_by_role("row").filter(has_text="Read and write: photos/gallery/")
    expect(row).to_contain_text("Not seen")

    s3 = gateway.client(Account("root", "app", "app-secret"))
    s3.put_object(Bucket="photos", Key="gallery/k")
    with refused(403, "AccessDenied"):
        s3.put_object(Bucket="photos", Key=MARKUP)
    expect(page.get_by_text(f"does not allow s3:PutObject on photos/{MARKUP}")).to_be_visible()
    expect(row).to_contain_text("s ago")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    click(page, "Revoke app")
    click(dialog, "Revoke")
    expect(row).to_have_count(0)
    assert page.complaints == []


def test_a_key_expires_only_if_that_is_chosen(page, new_cluster):
    gateway, dialog = new_cluster(nodes=0, tls=False).gateway, page.get_by_role("dialog")
    log_in(page, gateway)
    click(page, "Accounts", "link")
    click(page, "Create key third")
    click(dialog, "Create")
    click(dialog, "Close")
    assert [key["expires_ms"] for key in gateway.api("/accounts")[-1]["keys"]] == [None, None]

    click(page, "Create key third")
    dialog.get_by_label("Reach").select_option("minio")
    rule = {"Effect": "Allow", "Action": ["admin:*"]}
    dialog.get_by_label("Exported policy").fill(json.dumps({"Statement": [rule]}))
    dialog.get_by_label("Expires").select_option("30d")
    click(dialog, "Create")
    expect(dialog).to_contain_text("the key can do nothing")
    expect(dialog).to_contain_text("It expires on")
    key = gateway.api("/accounts")[-1]["keys"][-1]
    assert round((key["expires_ms"] - key["created_ms"]) / 86_400_000) == 30
    assert page.complaints == []
