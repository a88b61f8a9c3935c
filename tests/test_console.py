"""The console, in a real browser."""

import os
import re

import test_erasure
from browsing import click, confirm, faults, log_in
from cluster import ADMIN_TOKEN, Account, wait_until
from playwright.sync_api import expect

NAME = "<img src=x onerror=alert(1)>.txt"


def test_an_operator_s_first_session(page, new_cluster, tmp_path):
    gateway, dialog, data = (
        new_cluster(nodes=4, tls=False).gateway,
        page.get_by_role("dialog"),
        os.urandom(3 << 20),
    )
    log_in(page, gateway)

    click(page, "Accounts", "link")
    click(page, "Create key root")
    click(dialog, "Create")
    key = [dialog.get_by_label(label).input_value() for label in ["Access key", "Secret key"]]
    click(dialog, "Close")
    s3 = gateway.client(Account("root", *key))

    click(page, "Buckets", "link")
    click(page, "Create bucket")
    dialog.get_by_label("Name").fill("photos")
    page.keyboard.press("Enter")
    click(page, "photos", "link")
    with page.expect_file_chooser() as chooser:
        click(page, "Upload files")
    chooser.value.set_files({"name": NAME, "mimeType": "text/plain", "buffer": data})
    with page.expect_download() as download:
        click(page, f"Download {NAME}", "link")
    assert (
        download.value.path().read_bytes() == s3.get_object(Bucket="photos", Key=NAME)["Body"].read() == data
    )

    click(page, NAME, "link")
    expect(page.get_by_role("heading", level=1)).to_have_text(NAME)
    click(page, "Trace a read")
    expect(page.get_by_text(re.compile("3.15 MB in .* from . node"))).to_be_visible()
    click(page, f"Share {NAME}")
    click(dialog, "Make link")
    assert page.request.get(page.get_by_role("textbox", name="Link").input_value()).body() == data
    click(dialog, "Close")

    click(page, "Nodes", "link")
    click(page, "Drain node1")
    click(dialog, "Drain")
    click(page, "Remove node1")
    click(dialog, "Remove")
    expect(page.get_by_role("region", name="node1")).to_have_count(0)
    click(page, "Activity", "link")
    expect(page.get_by_text("Draining node node1")).to_be_visible()
    assert s3.get_object(Bucket="photos", Key=NAME)["Body"].read() == data

    click(page, "Log out")
    expect(page.get_by_label("Admin token")).to_be_visible()
    assert faults(page) == []


def test_dropping_files_versions_and_odd_keys(page, gateway, s3, bucket):
    for key in ["..", "a b+c/100%/雪"]:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    dialog = page.get_by_role("dialog")
    log_in(page, gateway)
    page.goto(f"{gateway.admin_url}/#browse?bucket={bucket}")
    with page.expect_download() as download:
        click(page, "Download ..", "link")
    assert download.value.path().read_bytes() == b".."
    click(page, "Settings", "link")
    click(page.get_by_role("region", name="Versioning"), "Change")
    dialog.get_by_label("State").select_option("Enabled")
    confirm(page, "Save")
    click(page.get_by_role("region", name="Limits"), "Change")
    dialog.get_by_label("Size quota").fill("1.5 GB")
    confirm(page, "Save")
    click(page, bucket, "link")
    click(page, "a b+c/", "link")
    click(page, "100%/", "link")
    expect(page.get_by_role("link", name="雪", exact=True)).to_be_visible()

    files = (
        "() => { const all = new DataTransfer(); all.items.add(new File(['dropped'], 'note')); return all }"
    )
    page.locator(".drop").dispatch_event("drop", {"dataTransfer": page.evaluate_handle(files)})
    click(page, "Delete a b+c/100%/note")
    click(dialog, "Delete")
    click(page, "Show versions")
    expect(page.get_by_text("deleted", exact=True)).to_be_visible()
    with page.expect_download() as download:
        click(page, "Download a b+c/100%/note", "link")
    assert download.value.path().read_bytes() == b"dropped"
    assert [each["quota_bytes"] for each in gateway.api("/buckets") if each["name"] == bucket] == [
        1_500_000_000
    ]
    assert faults(page) == []


def test_a_stored_page_neither_runs_in_the_console_nor_rides_its_cookie(page, gateway, s3, bucket):
    script = f"""<script>
        const url = "{gateway.admin_url}/api/v1/jobs/scrub/pause";
        const request = {{method: "POST", credentials: "include"}};
        const tries = [{{mode: "no-cors"}}, {{headers: {{"X-Anabranch-Console": "1"}}}}];
        Promise.allSettled(tries.map((more) => fetch(url, {{...request, ...more}})))
            .then(() => document.title = "tried");
    </script>"""
    s3.put_object(
        Bucket=bucket, Key="page.html", Body=script, ContentType="text/html", ContentDisposition="inline"
    )
    log_in(page, gateway)
    [cookie] = page.context.cookies()
    assert (cookie["httpOnly"], cookie["sameSite"]) == (True, "Strict") and cookie["value"] != ADMIN_TOKEN

    with page.expect_download():
        link = f"console/s3?target=/{bucket}/page.html?response-content-type=text/html&ticket="
        page.evaluate(f"location = '{link}' + localStorage['X-Anabranch-Download']")
    assert page.title() != "tried"
    page.goto(s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "page.html"}))
    expect(page).to_have_title("tried")
    assert not any(job["paused"] for job in gateway.api("/jobs"))


def test_the_cookie_needs_the_console_s_header_and_ends_at_logout(gateway, bucket):
    login = gateway.connect(gateway.admin_port)
    login.request(
        "POST", "/api/v1/session", f'{{"token": "{ADMIN_TOKEN}"}}', {"Content-Type": "application/json"}
    )
    given = login.getresponse().headers
    cookie = {"Cookie": given["Set-Cookie"].partition(";")[0]}
    proof = {"X-Anabranch-Console": given["X-Anabranch-Console"]}
    relay = f"/console/s3?target=/{bucket}/key"

    def statuses(headers):
        calls = [("/api/v1/status", "GET"), (relay, "DELETE"), (relay, "GET")]
        return [gateway.admin(path, method, token=None, headers=headers)[0] for path, method in calls]

    assert statuses(cookie | proof) == [200, 204, 404]
    assert statuses(cookie) == [401, 401, 401]
    assert statuses(proof) == [401, 401, 401]
    gateway.admin("/api/v1/session", "DELETE", token=None, headers=cookie)
    assert statuses(cookie | proof) == [401, 401, 401]
    assert gateway.admin("/api/v1/session", "POST", {"token": "wrong"}, token=None)[0] == 401


def test_stripes_are_shown(page, new_cluster):
    gateway = new_cluster(nodes=4, tls=False, config=test_erasure.HURRIED).gateway
    test_erasure.fill(gateway, test_erasure.OBJECTS)
    test_erasure.await_replicas(gateway, 1)
    log_in(page, gateway)
    expect(page.get_by_text("are coded, at up to 2+2")).to_be_visible()
    for name in ["Buckets", "bucket", "object 0"]:
        click(page, name, "link")
    expect(page.get_by_role("cell", name="2+2")).to_be_visible()
    expect(page.get_by_text("and parity")).to_have_count(2)
    assert page.complaints == []


def test_the_graphs_show_what_happened_before_the_login(page, new_cluster):
    gateway = new_cluster(nodes=1, tls=False).gateway
    s3 = gateway.client()
    s3.create_bucket(Bucket="earlier")
    s3.put_object(Bucket="earlier", Key="k", Body=os.urandom(1 << 20))
    wait_until(lambda: gateway.admin("/console/history")[1][-1]["written_bytes"], "the next point")
    log_in(page, gateway)
    # Nothing moves after the login, and a graph has a scale only if it has a value above zero.
    expect(page.locator(".plot .top")).to_have_text([re.compile("B/s"), re.compile("s")])
    assert page.complaints == []
