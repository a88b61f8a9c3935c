"""The console's page for the import."""

import os

from browsing import click, confirm, log_in
from importing import MIB, OUR_KEYS
from playwright.sync_api import expect


def test_an_import_is_started_followed_and_forgotten(page, new_cluster):
    source, gateway = [new_cluster(nodes=1, tls=False).gateway for _ in range(2)]
    theirs, ours, dialog = source.client(), gateway.client(), page.get_by_role("dialog")
    for s3, body in [(theirs, b"theirs"), (ours, b"ours")]:
        s3.create_bucket(Bucket="photos")
        s3.put_object(Bucket="photos", Key="<b>both</b>", Body=body)
    theirs.put_object(Bucket="photos", Key="large", Body=os.urandom(20 * MIB))

    def start(secret, rate):
        click(page, "New import")
        given = {
            "Source": source.endpoint,
            "Access key": OUR_KEYS[0],
            "Secret key": secret,
            "Rate limit": rate,
        }
        for label, value in given.items():
            dialog.get_by_label(label).first.fill(value)
        click(dialog, "Start")

    log_in(page, gateway)
    click(page, "Import", "link")
    start("wrong", "")
    expect(dialog.get_by_role("alert")).to_contain_text("check the source's access key and secret key")
    click(dialog, "Cancel")

    start(OUR_KEYS[1], "200 kB/s")
    expect(page.get_by_role("progressbar")).to_be_visible()
    click(page, "Pause")
    expect(page.get_by_text("paused", exact=True)).to_be_visible()
    click(page, "Resume")
    click(page, "Stop")
    confirm(page, "Stop import")
    expect(page.get_by_text("cancelled", exact=True)).to_be_visible()

    start(OUR_KEYS[1], "")
    expect(page.get_by_text("done", exact=True)).to_be_visible()
    expect(page.get_by_role("row").filter(has_text="photos/<b>both</b>")).to_contain_text(
        "written or deleted here"
    )
    assert ours.head_object(Bucket="photos", Key="large")["ContentLength"] == 20 * MIB

    click(page, "Forget")
    confirm(page, "Forget import")
    expect(page.get_by_text("Copy the buckets of MinIO")).to_be_visible()
    assert [line for line in page.complaints if "409" not in line] == []
