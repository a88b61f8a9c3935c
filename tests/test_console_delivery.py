"""The console's page for webhooks, sites and replication."""

from browsing import click, confirm, log_in
from delivering import Receiver, notify, replicate, versioned
from importing import OUR_KEYS
from playwright.sync_api import expect


def test_targets_are_added_watched_and_removed(page, new_cluster):
    gateway, dialog = new_cluster(nodes=1, tls=False).gateway, page.get_by_role("dialog")
    s3 = gateway.client()

    def add(what, given):
        click(page, f"Add {what}")
        for label, value in given.items():
            dialog.get_by_label(label).first.fill(value)
        confirm(page, "Add")

    def row(text):
        return page.get_by_role("row").filter(has_text=text)

    log_in(page, gateway)
    click(page, "Delivery", "link")
    with Receiver() as receiver:
        add("webhook", {"Name": "hook", "Address": receiver.url, "Token": "a-token"})
        keys = {"Access key": OUR_KEYS[0], "Secret key": OUR_KEYS[1]}
        add("site", {"Name": "site", "Address": gateway.endpoint, "Rate limit": "5 MB/s"} | keys)
        expect(row(gateway.endpoint)).to_contain_text("5 MB/s")
        click(page, "Test hook")
        expect(page.get_by_text("hook works.")).to_be_visible()
        assert receiver.calls[0][0]["authorization"] == "Bearer a-token"

    versioned(s3, "photos", ObjectLockEnabledForBucket=True)
    notify(s3, "photos", "hook")
    replicate(s3, "photos", "copies")
    s3.put_object(Bucket="photos", Key="<b>held</b>", ObjectLockLegalHoldStatus="ON")
    expect(row(receiver.url)).to_contain_text("failing")
    expect(row("site/copies")).to_contain_text("it has no bucket copies")
    versioned(s3, "copies")
    click(page, "Failures photos")
    expect(dialog).to_contain_text("<b>held</b>")
    click(dialog, "Close")
    click(page, "Compare photos")
    confirm(page, "Start")
    expect(page.get_by_text("1 version checked, 1 different, 1 queued")).to_be_visible()

    click(page, "Remove hook")
    expect(dialog).to_contain_text("1 event waiting")
    confirm(page, "Remove")
    expect(page.get_by_text("A webhook is an address")).to_be_visible()
    assert page.complaints == []
