"""Chromium, and the steps that the console's tests share."""

import json
import os
import re
from contextlib import closing
from urllib.parse import urlencode

import pytest
from cluster import ADMIN_TOKEN, Account
from playwright.sync_api import expect, sync_playwright
from system import CHROMIUM_FLAGS, NO_CHROMIUM, chromium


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
    with browser.new_context(ignore_https_errors=True) as context:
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


def log_in_with_key(page, gateway, key):
    page.goto(gateway.admin_url)
    click(page, "Use an access key")
    page.get_by_label("Access key").fill(key.access_key)
    page.get_by_label("Secret key").fill(key.secret_key)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Buckets")).to_be_visible()


def visit(page, gateway, name, **parameters):
    page.goto(f"{gateway.admin_url}/#{name}?{urlencode(parameters)}")


def confirm(page, verb):
    """Presses a button of the dialog, and waits until that has succeeded."""
    dialog = page.get_by_role("dialog")
    title = dialog.get_attribute("aria-label")
    click(dialog, verb)
    expect(page.get_by_role("dialog", name=title, exact=True)).to_have_count(0)


def names(page):
    """The cells that name the entries of a folder."""
    return page.locator("td.name")


def faults(page):
    """The page's complaints, but for the answers by which S3 says that a thing is absent or denied."""
    return [line for line in page.complaints if not re.search("status of (403|404|412)", line)]


def allow(actions, *paths, **condition):
    """A statement for a key's policy."""
    statement = {"Effect": "Allow", "Action": actions, "Resource": [f"arn:aws:s3:::{path}" for path in paths]}
    return statement | ({"Condition": condition} if condition else {})


def new_key(gateway, *statements, account="root", **fields):
    policy = {"policy": {"Version": "2012-10-17", "Statement": statements}} if statements else {}
    key = gateway.api("/keys", "POST", {"account": account} | policy | fields)
    return Account(account, key["access_key"], key["secret_key"])


class Login:
    """What a browser holds after a login, without the browser. With no key it is the administrator's."""

    def __init__(self, gateway, key=None):
        given = (
            {"access_key": key.access_key, "secret_key": key.secret_key} if key else {"token": ADMIN_TOKEN}
        )
        self.gateway, self.headers = gateway, {}
        answer = self.send("POST", "/api/v1/session", given)
        assert answer.status == 204, answer.body
        self.ticket = answer.headers["X-Anabranch-Download"]
        self.headers["Cookie"] = answer.headers["Set-Cookie"].partition(";")[0]
        self.headers["X-Anabranch-Console"] = answer.headers["X-Anabranch-Console"]

    def send(self, method, path, document=None, headers=None):
        headers = (
            self.headers
            | ({} if document is None else {"Content-Type": "application/json"})
            | (headers or {})
        )
        with closing(self.gateway.connect(self.gateway.admin_port)) as connection:
            connection.request(method, path, None if document is None else json.dumps(document), headers)
            answer = connection.getresponse()
            answer.body = answer.read()
            return answer

    def s3(self, method, target, headers=None, **parameters):
        return self.send(method, f"/console/s3?{urlencode({'target': target} | parameters)}", headers=headers)


def click(scope, name, role="button"):
    scope.get_by_role(role, name=name, exact=True).click()
