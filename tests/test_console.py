"""The console, in a real browser."""

import os
import re

import pytest
import test_erasure
from cluster import ADMIN_TOKEN, Account
from playwright.sync_api import expect, sync_playwright
from system import CHROMIUM_FLAGS, NO_CHROMIUM, chromium

NAME = "<img src=x onerror=alert(1)>.txt"


@pytest.fixture(scope="module")
def browser():
    if not chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(NO_CHROMIUM)
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium(), args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser):
    """A page whose errors and alerts collect in `page.complaints`."""
    with browser.new_context() as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        page.complaints = []
        page.on(
            "console", lambda line: line.type in ("error", "warning") and page.complaints.append(line.text)
        )
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("dialog", lambda alert: (page.complaints.append("an alert"), alert.dismiss()))
        yield page


def log_in(page, gateway):
    page.goto(gateway.admin_url)
    page.get_by_label("Admin token").fill(ADMIN_TOKEN)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Throughput")).to_be_visible()


def click(scope, name, role="button"):
    scope.get_by_role(role, name=name, exact=True).click()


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
    assert page.complaints == []


def test_dropping_files_versions_and_odd_keys(page, gateway, s3, bucket):
    for key in ["..", "a b+c/100%/雪"]:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    dialog = page.get_by_role("dialog")
    log_in(page, gateway)
    page.goto(f"{gateway.admin_url}/#browse?bucket={bucket}")
    with page.expect_download() as download:
        click(page, "Download ..", "link")
    assert download.value.path().read_bytes() == b".."
    click(page, "Settings")
    dialog.get_by_label("Versioning").select_option("Enabled")
    dialog.get_by_label("Size quota").fill("1.5 GB")
    click(dialog, "Save")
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
    assert page.complaints == []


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
