"""OpenID Connect: tokens that are traded for credentials, and the console's login."""

import base64
import hashlib
import hmac
import json
import subprocess
import sys
import time
from datetime import UTC, datetime
from urllib.parse import parse_qsl, urlsplit

import pytest
from botocore.exceptions import ClientError
from browsing import click, confirm, visit
from cluster import SECRETS, Cluster, anabranch, environment
from playwright.sync_api import expect
from processes import wait_until
from sessions import ROLE, OwnProvider, RealProvider, Session, assume, new_signing_key, trade

CONFIG = """
[[buckets]]
name = "photos"
[[buckets]]
name = "private"

[[providers]]
name = "company"
issuer = "{real}"
client_id = "console"
client_secret = "any"
roles = [
    {{ name = "operators", groups = ["ops"], administrator = true }},
    {{ name = "viewers", groups = ["staff"], account = "root", bucket = "photos", access = "read" }},
    {{ name = "brief", subjects = ["job"], account = "root", longest_session = "4s" }},
]

[[providers]]
name = "cluster"
issuer = "{own}"
client_id = "console"
audiences = ["s3"]
groups_claim = "realm.roles"
roles = [{{ name = "robots", subjects = ["robot"], groups = ["machines"], account = "other" }}]
"""
# Its provider of credentials is boto3's own, which reads the token from a file.
PROGRAM = """
import boto3, time
session, keys = boto3.Session(), set()
s3, end = session.client("s3"), time.monotonic() + 6
while time.monotonic() < end:
    s3.head_bucket(Bucket="photos")
    keys.add(session.get_credentials().get_frozen_credentials().access_key)
    time.sleep(0.5)
print(session.get_credentials().method, len(keys))
"""


@pytest.fixture(scope="module")
def real():
    with RealProvider() as provider:
        provider.add_user("ada", groups=["ops", "staff"], email="ada@example.com")
        provider.add_user("ben", groups=["staff"])
        yield provider


@pytest.fixture(scope="module")
def own():
    with OwnProvider() as provider:
        yield provider


@pytest.fixture(scope="module")
def gateway(real, own, tmp_path_factory):
    config = CONFIG.format(real=real.url, own=own.url)
    with Cluster(tmp_path_factory.mktemp("sign-on"), nodes=1, config=config, tls=False) as cluster:
        cluster.gateway.client().put_object(Bucket="photos", Key="cat.txt", Body=b"cat")
        yield cluster.gateway


def refusal(gateway, token, role="robots"):
    try:
        trade(gateway, token, role)
    except ClientError as error:
        return error.response["Error"]["Code"]


def encoded(part):
    return (
        base64.urlsafe_b64encode(part if isinstance(part, bytes) else json.dumps(part).encode())
        .decode()
        .rstrip("=")
    )


def test_boto3_gets_and_refreshes_credentials_by_itself(gateway, real, tmp_path):
    (tmp_path / "token").write_text(real.token("job"))
    env = gateway.aws_environment() | {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}
    env |= {"AWS_ROLE_ARN": f"{ROLE}brief", "AWS_WEB_IDENTITY_TOKEN_FILE": tmp_path / "token"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment(env), capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    method, keys = done.stdout.split()
    assert method == "assume-role-with-web-identity" and int(keys) > 1


def test_an_identity_gets_its_role_and_no_other(gateway, real):
    answer = trade(gateway, real.token("ben"), "viewers")
    assert (answer["SubjectFromWebIdentityToken"], answer["Audience"]) == ("ben", "console")
    s3 = gateway.client(Session.of(answer))
    assert s3.get_object(Bucket="photos", Key="cat.txt")["Body"].read() == b"cat"
    for call, bucket in [(s3.put_object, "photos"), (s3.get_object, "private")]:
        with pytest.raises(ClientError, match="AccessDenied"):
            call(Bucket=bucket, Key="k")
    wait_until(lambda: 'who="company:ben"' in gateway.log(), "the access log")
    for subject, role in [("ben", "brief"), ("ada", "operators"), ("nobody", "viewers"), ("robot", "robots")]:
        assert refusal(gateway, real.token(subject), role) == "AccessDenied"
    with pytest.raises(ClientError, match="Narrow a session with Policy"):
        assume(gateway, RoleArn=f"{ROLE}viewers")
    assert "company:nobody" in gateway.command("denials")
    assert (
        refusal(gateway, real.token("ben", client="another application"), "viewers") == "InvalidIdentityToken"
    )


def test_expired_foreign_unsigned_and_altered_tokens_are_refused(gateway, own, real):
    good, now, key = own.token(), int(time.time()), own.keys[-1]
    assert refusal(gateway, good) is None
    assert refusal(gateway, own.token(sub="x", realm={"roles": ["machines"]})) is None
    assert refusal(gateway, own.token(exp=now - 2)) == "ExpiredTokenException"
    head, _, signature = good.split(".")
    shared = f"{encoded({'alg': 'HS256', 'kid': key.kid})}.{encoded(own.claims())}"
    mac = encoded(hmac.digest(key.as_pem(), shared.encode(), "sha256"))
    stranger = new_signing_key()
    stranger.dict_value["kid"] = key.kid
    bad = {
        "unsigned": f"{encoded({'alg': 'none'})}.{encoded(own.claims())}.",
        "without its signature": good.rpartition(".")[0] + ".",
        "altered": f"{head}.{encoded(own.claims(exp=now + 9999))}.{signature}",
        "signed with the public key": f"{shared}.{mac}",
        "signed by a stranger": own.token(stranger),
        "of an unknown issuer": own.token(iss="https://example.com"),
        "in the other provider's name": own.token(iss=real.url, aud="console", sub="job"),
        "for another audience": own.token(aud="console"),
        "for no audience": own.token(aud=None),
        "for ever": own.token(exp=None),
        "for later": own.token(nbf=now + 300),
        "from the future": own.token(iat=now + 300),
        "of a logout": own.token(events={"logout": {}}),
        "not a token": "not a token",
    }
    assert {name: refusal(gateway, token) for name, token in bad.items()} == dict.fromkeys(
        bad, "InvalidIdentityToken"
    )


def test_keys_rotate_and_s3_goes_on_while_the_provider_is_away(new_cluster, real):
    with OwnProvider() as own:
        gateway = new_cluster(nodes=1, config=CONFIG.format(real=real.url, own=own.url)).gateway
        old = own.token()
        s3 = gateway.client(Session.of(trade(gateway, old, "robots")))
        kinds = {"PS256": ("RSA", 2048), "ES256": ("EC", "P-256"), "ES384": ("EC", "P-384")}
        own.keys = [new_signing_key(*kind) for kind in kinds.values()]
        tokens = [own.token(key, algorithm) for key, algorithm in zip(own.keys, kinds, strict=True)]
        wait_until(lambda: [refusal(gateway, token) for token in tokens] == [None] * 3, "the new keys")
        fetches, began = own.fetches, time.monotonic()
        assert {refusal(gateway, old) for _ in range(20)} == {"InvalidIdentityToken"}
        assert own.fetches - fetches <= 1 + (time.monotonic() - began) / 3

        keys, own.keys = own.keys, []
        wait_until(
            lambda: refusal(gateway, old) and "no signing key" in gateway.command("providers"), "a word"
        )
        own.keys = keys
        wait_until(lambda: refusal(gateway, tokens[0]) is None, "the keys")

        own.is_up = False
        wait_until(lambda: refusal(gateway, old) == "IDPCommunicationError", "the outage")
        assert refusal(gateway, tokens[0]) is None
        assert "503" in gateway.command("providers")
        gateway.restart()
        assert s3.list_buckets()["Buckets"] == []
        wait_until(
            lambda: "provider cluster" in json.dumps(gateway.api("/status")["problems"]), "the warning"
        )

    before, role = gateway.config_path.read_text(), 'subjects = ["robot"]'
    since = f'sessions_since = "{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"'
    for changed in ['subjects = ["another"]', f"{role}, {since}", f'{role}, longest_session = "1s"']:
        gateway.config_path.write_text(before.replace(role, changed))
        gateway.restart()
        with pytest.raises(ClientError, match="InvalidAccessKeyId"):
            s3.list_buckets()


def test_a_login_needs_its_own_state_nonce_and_verifier(gateway, own):
    def attempt(state=None, **claims):
        departure = {"provider": "cluster", "redirect_uri": gateway.admin_url}
        way = gateway.admin("/console/sign-on/begin", "POST", departure, token=None)[1]
        asked = dict(parse_qsl(urlsplit(way["url"]).query))

        def grant(form):
            assert encoded(hashlib.sha256(form["code_verifier"].encode()).digest()) == asked["code_challenge"]
            return own.token(**{"aud": "console", "nonce": asked["nonce"]} | claims)

        own.grant, back = grant, {"attempt": way["attempt"], "state": state or asked["state"], "code": "code"}
        return gateway.admin("/console/sign-on/finish", "POST", back, token=None)[0]

    assert attempt() == 204
    others = [
        {"state": "other"},
        {"nonce": "other"},
        {"nonce": None},
        {"aud": "s3"},
        {"azp": "other"},
        {"aud": ["a", "console"]},
    ]
    assert [attempt(**change) for change in others] == [401] * len(others)
    assert attempt(sub="nobody") == 403


def log_in_as(page, gateway, subject):
    # The provider's page would fetch its style from elsewhere.
    page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
    page.goto(gateway.admin_url)
    click(page, "Log in with company")
    page.get_by_placeholder("sub").fill(subject)
    click(page, "Authorize")


def test_an_administrator_logs_in_and_is_named_in_the_decisions(page, gateway):
    log_in_as(page, gateway, "ada")
    expect(page.get_by_role("heading", name="Throughput")).to_be_visible()
    assert "code=" not in page.url
    click(page, "Accounts", "link")
    expect(page.get_by_role("row").filter(has_text="Part of account root")).to_contain_text("viewers")
    click(page, "Create account")
    page.get_by_role("dialog").get_by_label("Name").first.fill("fresh")
    confirm(page, "Create")
    gateway.command("job", "pause", "level")
    acts = {it["summary"]: it["who"] for it in gateway.api("/decisions?by=operator")}
    assert (acts["Created account fresh"], acts["Paused level"]) == (
        "company:ada (ada@example.com)",
        "the admin token",
    )


def test_another_role_sees_only_what_it_may(page, gateway):
    log_in_as(page, gateway, "ben")
    expect(page.get_by_role("link", name="photos", exact=True)).to_be_visible()
    expect(page.get_by_role("link", name="private")).to_have_count(0)
    visit(page, gateway, "browse", bucket="photos")
    expect(page.get_by_role("link", name="cat.txt", exact=True)).to_be_visible()
    ask = """async ([method, url, body]) => {
        const proof = localStorage.getItem("X-Anabranch-Console");
        const headers = { "X-Anabranch-Console": proof, "Content-Type": "application/json" };
        const answer = await fetch(url, { method, headers, body });
        return [answer.status, await answer.text()];
    }"""
    assert page.evaluate(ask, ["GET", "/api/v1/accounts", None])[0] == 403
    assert page.evaluate(ask, ["PUT", "/console/s3?target=/photos/new", ""])[0] == 403
    status, link = page.evaluate(
        ask, ["POST", "/console/share?bucket=photos&key=cat.txt", '{"lifetime_seconds": 60}']
    )
    assert status == 200 and page.request.get(json.loads(link)["url"]).body() == b"cat", link


def test_someone_in_no_role_gets_nothing(page, gateway):
    log_in_as(page, gateway, "mallory")
    expect(page.get_by_role("alert")).to_contain_text("given no role")
    page.goto(f"{gateway.admin_url}/?code=planted&state=planted")
    expect(page.get_by_role("alert")).to_contain_text("not begun in this tab")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("{own}", "http://example.com"), "issuer"),
        (("{own}", "https://a:b@example.com"), "issuer"),
        (('longest_session = "4s"', 'sessions_since = "2999-01-01T00:00:00Z"'), "future"),
        (('subjects = ["job"], ', ""), "members"),
        (('["job"]', '["*"]'), "wildcards"),
        ((', account = "root", longest', ", longest"), "name the account"),
        (("administrator = true", 'administrator = true, account = "root"'), "has no account"),
        (('"other"', '"nobody"'), "nobody"),
        (('bucket = "photos"', 'bucket = "*"'), "role viewers"),
    ],
)
def test_a_role_that_would_mislead_is_refused(tmp_path, change, words):
    config = (
        CONFIG.replace(*change)
        .replace('"other"', '"root"')
        .format(real="https://a.test", own="https://b.test")
    )
    (tmp_path / "bad.toml").write_text(config)
    done = anabranch("config", "check", tmp_path / "bad.toml", "--data", tmp_path, env=SECRETS)
    assert done.returncode != 0 and words in done.stderr
