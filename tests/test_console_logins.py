"""Logins with an access key, which must reach all that the key may and nothing else."""

import json
import re
import time
import uuid

import pytest
from browsing import Login, allow, click, confirm, faults, log_in_with_key, names, new_key, visit
from cluster import OTHER, ROOT, wait_until
from playwright.sync_api import expect


def home(bucket, folder="home/ann/"):
    """The statements of a key that has one folder."""
    return [
        allow("s3:ListBucket", bucket, StringLike={"s3:prefix": f"{folder}*"}),
        allow(["s3:GetObject", "s3:PutObject"], f"{bucket}/{folder}*"),
    ]


def test_a_key_sees_its_account_s_buckets_and_no_other_page(page, gateway, other, bucket):
    page.goto(gateway.admin_url)
    click(page, "Use an access key")
    page.get_by_label("Access key").fill(OTHER.access_key)
    page.get_by_label("Secret key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("secret is wrong")
    click(page, "Use the admin token")
    log_in_with_key(page, gateway, OTHER)
    expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Buckets"])

    own = f"own-{uuid.uuid4().hex}"
    click(page, "Create bucket")
    page.get_by_role("dialog").get_by_label("Name").fill(own)
    confirm(page, "Create")
    expect(page.get_by_role("link", name=own, exact=True)).to_be_visible()
    expect(page.get_by_text(bucket)).to_have_count(0)
    other.head_bucket(Bucket=own)

    click(page, "Open by name")
    page.get_by_label("Bucket and folder").fill(f"s3://{bucket}/a/")
    confirm(page, "Open")
    expect(page.get_by_text("This folder cannot be listed. Access Denied")).to_be_visible()
    visit(page, gateway, "nodes")
    expect(page.get_by_role("heading", level=1)).to_have_text("Buckets")


def test_a_key_of_one_folder_finds_it_and_stays_in_it(page, gateway, s3, bucket):
    for name in ["home/root/mine.txt", "home/bob/his.txt"]:
        s3.put_object(Bucket=bucket, Key=name, Body=b"words")
    key = new_key(gateway, *home(bucket, "home/${aws:username}/"))
    log_in_with_key(page, gateway, key)
    click(page, bucket, "link")
    expect(page.get_by_text("This key cannot list this folder")).to_be_visible()
    click(page, "home/root/", "link")
    expect(names(page)).to_have_text(["mine.txt"])
    page.locator("input[multiple]").set_input_files(
        {"name": "new", "mimeType": "text/plain", "buffer": b"new"}
    )
    expect(names(page)).to_have_text(["mine.txt", "new"])
    click(page, "Delete home/root/new")
    click(page.get_by_role("dialog"), "Delete")
    expect(page.get_by_role("alert")).to_contain_text("DeleteObject")
    confirm(page, "Cancel")

    click(page, "mine.txt", "link")
    expect(page.locator("pre")).to_have_text("words")
    expect(page.get_by_text("Blocks across the nodes")).to_have_count(0)
    click(page, "Share home/root/mine.txt")
    confirm(page, "Make link")
    link = page.get_by_role("textbox", name="Link").input_value()
    assert f"Credential={key.access_key}" in link and page.request.get(link).body() == b"words"
    visit(page, gateway, "object", bucket=bucket, key="home/bob/his.txt")
    expect(page.get_by_text("Access Denied")).to_be_visible()
    visit(page, gateway, "settings", bucket=bucket)
    expect(page.get_by_role("region", name="Policy")).to_contain_text("Access Denied")
    assert faults(page) == []

    gateway.api(f"/keys/{key.access_key}", "DELETE")
    click(page, bucket, "link")
    expect(page.get_by_label("Secret key")).to_be_visible()


def test_no_operation_of_the_api_is_open_to_a_key(gateway):
    login = Login(gateway, ROOT)
    paths = gateway.api("/openapi.json")["paths"]
    operations = [(method.upper(), path, about) for path in paths for method, about in paths[path].items()]
    closed = [(method, path) for method, path, about in operations if about.get("security") != [{}]]
    public = {"/healthz", "/readyz", "/metrics", "/api/v1/openapi.json", "/api/v1/session"}
    assert set(paths) - {path for _, path in closed} == public
    for method, path in [*closed, ("GET", "/console/history")]:
        answer = login.send(method, re.sub(r"{\w+}", "x", path))
        assert (answer.status, json.loads(answer.body)["code"]) == (403, "forbidden"), (method, path)


def test_the_console_s_own_routes_keep_to_the_key(gateway, s3, bucket):
    for name in ["home/ann/a", "secret"]:
        s3.put_object(Bucket=bucket, Key=name, Body=b"x")
    login = Login(gateway, new_key(gateway, *home(bucket)))
    assert login.s3("GET", f"/{bucket}/home/ann/a").body == b"x"
    refused = [
        login.s3("GET", "/"),
        login.s3("GET", f"/{bucket}"),
        login.s3("GET", f"/{bucket}/secret"),
        login.s3("GET", f"/{bucket}/secret", account="root"),
        login.s3("GET", f"/{bucket}/secret", {"X-Anabranch-Console": ""}, ticket=login.ticket),
        login.s3("PUT", f"/{bucket}/home/ann/copy", {"x-amz-copy-source": f"/{bucket}/secret"}),
        login.s3("DELETE", f"/{bucket}?policy"),
        login.s3("PUT", f"/{bucket}-2"),
        login.send("POST", f"/console/share?bucket={bucket}&key=secret", {"lifetime_seconds": 60}),
    ]
    assert [answer.status for answer in refused] == [403] * len(refused)
    assert (
        login.s3("PUT", f"/{bucket}/home/ann/b", {"X-Anabranch-Console": ""}, ticket=login.ticket).status
        == 401
    )

    order = Login(gateway).send(
        "POST", "/console/archives", {"bucket": bucket, "folder": "", "keys": ["secret"]}
    )
    for route in ["", "/zip"]:
        assert login.send("GET", f"/console/archives/{json.loads(order.body)}{route}").status == 404


@pytest.mark.parametrize("end", ["revoked", "expired", "account deleted"])
def test_a_login_ends_with_its_key(gateway, end):
    account = f"account-{uuid.uuid4().hex[:8]}"
    gateway.api("/accounts", "POST", {"name": account})
    expiry = {"expires_ms": int(time.time() * 1000) + 8000} if end == "expired" else {}
    key = new_key(gateway, account=account, **expiry)
    login = Login(gateway, key)
    assert login.s3("GET", "/").status == 200
    if end == "expired":
        wait_until(lambda: time.time() * 1000 > expiry["expires_ms"], "the key's end")
    else:
        gateway.api(f"/keys/{key.access_key}" if end == "revoked" else f"/accounts/{account}", "DELETE")
    assert login.s3("GET", "/", ticket=login.ticket).status == 401
    assert login.send("GET", "/console/session").body == b"null"
    again = {"access_key": key.access_key, "secret_key": key.secret_key}
    assert login.send("POST", "/api/v1/session", again).status == 401


@pytest.mark.parametrize(
    "given, status",
    [
        ({}, 400),
        ({"access_key": ROOT.access_key}, 400),
        ({"token": "x", "access_key": ROOT.access_key, "secret_key": ROOT.secret_key}, 400),
        ({"token": ROOT.secret_key}, 401),
        ({"access_key": ROOT.access_key, "secret_key": ""}, 401),
        ({"access_key": "a\0b", "secret_key": "x"}, 401),
    ],
)
def test_bad_credentials_are_refused(gateway, given, status):
    assert gateway.admin("/api/v1/session", "POST", given, token=None)[0] == status


def test_a_key_s_logins_push_out_only_its_own(gateway):
    key = new_key(gateway)
    administrator, neighbour, first = Login(gateway), Login(gateway, OTHER), Login(gateway, key)
    for _ in range(300):
        Login(gateway, key)
    assert administrator.send("GET", "/api/v1/traffic").status == 200
    assert [login.s3("GET", "/").status for login in [neighbour, first]] == [200, 401]


@pytest.mark.parametrize("tls, behind_proxy", [(False, False), (True, False), (False, True)])
def test_conditions_see_the_browser_s_address_and_transport(new_cluster, tls, behind_proxy):
    config = 'trusted_proxies = ["127.0.0.1/32"]\n' if behind_proxy else ""
    gateway = new_cluster(nodes=1, tls=tls, config=config).gateway
    forwarded = {"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "https"}

    def holds(**condition):
        login = Login(gateway, new_key(gateway, allow("s3:*", "*", **condition)))
        return login.s3("GET", "/", forwarded).status == 200

    assert holds(IpAddress={"aws:SourceIp": "192.0.2.7"}) == behind_proxy
    assert holds(IpAddress={"aws:SourceIp": "127.0.0.1"}) != behind_proxy
    assert holds(Bool={"aws:SecureTransport": "true"}) == (tls or behind_proxy)


def test_a_proxy_does_not_lend_its_address_to_the_administrator(new_cluster):
    gateway = new_cluster(nodes=1, config='trusted_proxies = ["127.0.0.1/32"]\n').gateway
    s3 = gateway.client()
    s3.create_bucket(Bucket="local")
    rule = allow("s3:ListBucket", "local", NotIpAddress={"aws:SourceIp": "127.0.0.1"})
    s3.put_bucket_policy(
        Bucket="local", Policy=json.dumps({"Statement": rule | {"Effect": "Deny", "Principal": "*"}})
    )
    login = Login(gateway)
    assert login.s3("GET", "/local").status == 200
    assert login.s3("GET", "/local", {"X-Forwarded-For": "192.0.2.7"}).status == 403


def test_a_failed_login_is_logged_and_counted(new_cluster):
    gateway = new_cluster(nodes=0).gateway
    guess = "a-guessed-secret"
    for access_key, secret_key in [(OTHER.access_key, guess)] * 2 + [(guess, OTHER.access_key)]:
        given = {"access_key": access_key, "secret_key": secret_key}
        assert gateway.admin("/api/v1/session", "POST", given, token=None)[0] == 401
    Login(gateway, OTHER)
    denials = gateway.api("/denials")
    assert {(it["operation"], it["cause"], it["access_key"], it["count"]) for it in denials} == {
        ("ConsoleLogin", "signature", OTHER.access_key, 2),
        ("ConsoleLogin", "unknown_key", None, 1),
    }
    assert 'anabranch_s3_denials_total{cause="signature"} 2' in gateway.admin("/metrics")[1]
    wait_until(lambda: gateway.log().count("ConsoleLogin") == 3, "the logins in the log")
    assert guess not in gateway.log() + json.dumps(denials)


def test_only_a_key_that_may_download_gets_a_link(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    for access, status in [("read", 200), ("write", 403)]:
        login = Login(gateway, new_key(gateway, bucket=bucket, access=access))
        answer = login.send("POST", f"/console/share?bucket={bucket}&key=k", {"lifetime_seconds": 60})
        assert answer.status == status
