"""Buckets that are served as websites."""

from contextlib import closing

import pytest
from botocore.exceptions import ClientError
from browsing import click, confirm, log_in, visit
from cluster import SECRETS, Cluster, anabranch
from importing import public_read, version
from playwright.sync_api import expect
from processes import free_port

INDEX = {"IndexDocument": {"Suffix": "index.html"}}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    config = f'website_listen = "127.0.0.1:{(port := free_port())}"\n'
    with Cluster(tmp_path_factory.mktemp("websites"), nodes=1, config=config, tls=False) as cluster:
        cluster.gateway.website_port = port
        yield cluster.gateway


@pytest.fixture(scope="module")
def s3(gateway):
    return gateway.client()


@pytest.fixture
def get(gateway, bucket):
    def get(path, method="GET", host=f"{bucket}.localhost", **headers):
        with closing(gateway.connect(gateway.website_port)) as connection:
            connection.request(
                method, path, headers={"Host": host} | {k.replace("_", "-"): v for k, v in headers.items()}
            )
            answer = connection.getresponse()
            answer.body = answer.read()
            return answer

    return get


def publish(s3, bucket, *keys, **website):
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode(), ContentType="text/html")
    s3.put_bucket_policy(Bucket=bucket, Policy=public_read(bucket))
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=INDEX | website)


def test_a_site_from_the_aws_cli_is_browsed(page, gateway, s3, bucket, tmp_path):
    pages = {
        "index.html": '<link rel="stylesheet" href="style.css"><h1>Home</h1><a href="docs">Docs</a>',
        "style.css": "h1 { color: rgb(1, 2, 3) }",
        "docs/index.html": '<h1>Docs</h1><a href="old.html">Moved</a>',
        "docs/new.html": '<h1>New</h1><a href="nothing">Broken</a>',
        "404.html": "<h1>Lost</h1>",
    }
    for name, text in pages.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"<!doctype html>{text}" if name.endswith("html") else text)
    gateway.aws("s3", "sync", tmp_path, f"s3://{bucket}", "--acl", "public-read")
    gateway.aws(
        "s3", "website", f"s3://{bucket}", "--index-document", "index.html", "--error-document", "404.html"
    )
    s3.put_object(Bucket=bucket, Key="docs/old.html", WebsiteRedirectLocation="/docs/new.html")
    s3.put_bucket_policy(Bucket=bucket, Policy=public_read(bucket))

    page.goto(origin := f"http://{bucket}.localhost:{gateway.website_port}")
    expect(page.get_by_role("heading", name="Home")).to_have_css("color", "rgb(1, 2, 3)")
    for link, path in [("Docs", "/docs/"), ("Moved", "/docs/new.html")]:
        click(page, link, "link")
        expect(page).to_have_url(origin + path)
    with page.expect_response("**/nothing") as lost:
        click(page, "Broken", "link")
    expect(page.get_by_role("heading", name="Lost")).to_be_visible()
    assert lost.value.status == 404


def test_it_serves_only_what_anyone_may_read(gateway, s3, bucket, get):
    s3.put_object(Bucket=bucket, Key="index.html", Body=b"secret")
    assert (get("/").status, get("/", host="no-such-bucket").status) == (404, 404)
    s3.put_bucket_website(
        Bucket=bucket, WebsiteConfiguration=INDEX | {"ErrorDocument": {"Key": "index.html"}}
    )
    s3.put_object(Bucket=bucket, Key="folder/index.html")
    s3.put_object(Bucket=bucket, Key="moved", WebsiteRedirectLocation="/secret")
    signed = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "index.html"}).partition("?")[
        2
    ]
    for path in ["/", "/missing", "/folder", "/moved", f"/index.html?{signed}"]:
        answer = get(path)
        assert (answer.status, answer.headers["Location"], b"secret" in answer.body) == (403, None, False)

    version(s3, bucket)
    publish(s3, bucket, "index.html")
    for path in [
        "/?acl",
        "/?list-type=2",
        "/index.html?versionId=null",
        "/?response-content-type=a/b",
        "/?Action=GetSessionToken",
    ]:
        assert (get(path).body, get(path).headers["Content-Type"]) == (b"index.html", "text/html")
    assert [get("/index.html", method).status for method in ["PUT", "DELETE", "POST"]] == [405] * 3
    assert get("/api/v1/status").status == 404


def test_the_host_picks_the_bucket(s3, bucket, get):
    s3.create_bucket(Bucket=(name := f"{bucket}.example.com"))
    publish(s3, name, "index.html")
    publish(s3, bucket, "a b+ü")
    assert [get("/", host=host).status for host in [name, f"{name.upper()}.:80", f"{name}.localhost"]] == [
        200
    ] * 3
    assert (get("/a%20b+%C3%BC").body.decode(), get("/").status) == ("a b+ü", 404)
    assert b"<script" not in get("/<script>", host="<script>").body


def test_ranges_and_conditions_hold_for_pages_but_not_for_the_error_page(s3, bucket, get):
    publish(s3, bucket, "index.html", "404.html", ErrorDocument={"Key": "404.html"})
    etag = get("/", "HEAD").headers["ETag"]
    part = get("/", Range="bytes=0-4")
    assert (part.status, part.body, part.headers["Content-Range"]) == (206, b"index", "bytes 0-4/10")
    assert [
        get("/", **it).status for it in [{"If_None_Match": etag}, {"If_Match": '"0"'}, {"Range": "bytes=99-"}]
    ] == [304, 412, 416]
    lost = get("/nothing", Range="bytes=0-1", If_None_Match="*")
    assert (lost.status, lost.body, lost.headers["ETag"]) == (404, b"404.html", None)


def test_redirects(s3, bucket, get):
    rules = [
        {"Condition": {"KeyPrefixEquals": "old/"}, "Redirect": {"ReplaceKeyPrefixWith": ""}},
        {
            "Condition": {"KeyPrefixEquals": "one"},
            "Redirect": {"ReplaceKeyWith": "two.html", "HttpRedirectCode": "307"},
        },
        {
            "Condition": {"KeyPrefixEquals": "app/", "HttpErrorCodeReturnedEquals": "404"},
            "Redirect": {"HostName": "example.com", "Protocol": "https", "ReplaceKeyPrefixWith": "#/"},
        },
    ]
    publish(s3, bucket, "app/there", "/example.com/index.html", "docs/index.html", RoutingRules=rules)
    own = f"http://{bucket}.localhost"
    expected = {
        "/old/a%20b?c=d": (301, f"{own}/a%20b?c=d"),
        "/old//example.com": (301, f"{own}//example.com"),
        "/oneself": (307, f"{own}/two.html"),
        "/app/missing": (301, "https://example.com/#/missing"),
        "/app/there": (200, None),
        "/docs?a": (302, "/docs/?a"),
        "//example.com": (302, "/%2Fexample.com/"),
    }
    assert {path: (get(path).status, get(path).headers["Location"]) for path in expected} == expected
    s3.put_bucket_website(
        Bucket=bucket, WebsiteConfiguration={"RedirectAllRequestsTo": {"HostName": "example.com"}}
    )
    assert get("/a/b").headers["Location"] == "http://example.com/a/b"
    s3.delete_bucket_website(Bucket=bucket)
    assert get("/docs/").status == 404


def test_a_copy_does_not_take_a_redirect_over_and_a_script_is_no_address(s3, bucket):
    s3.put_object(Bucket=bucket, Key="a", WebsiteRedirectLocation="/b")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/a")
    assert "WebsiteRedirectLocation" not in s3.head_object(Bucket=bucket, Key="copy")
    with pytest.raises(ClientError, match="InvalidRedirectLocation"):
        s3.put_object(Bucket=bucket, Key="a", WebsiteRedirectLocation="javascript:alert(1)")


@pytest.mark.parametrize(
    "website",
    [
        {},
        {"IndexDocument": {"Suffix": "a/b"}},
        INDEX | {"RedirectAllRequestsTo": {"HostName": "example.com"}},
        {"RedirectAllRequestsTo": {"HostName": "https://example.com"}},
        INDEX | {"RoutingRules": [{"Redirect": {"HttpRedirectCode": "200"}}]},
        INDEX | {"RoutingRules": [{"Redirect": {"ReplaceKeyWith": "a", "ReplaceKeyPrefixWith": "b"}}]},
    ],
)
def test_bad_settings_are_refused(s3, bucket, website):
    with pytest.raises(ClientError, match="InvalidArgument"):
        s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=website)


def test_it_never_shares_the_consoles_port(tmp_path):
    (tmp_path / "bad.toml").write_text('website_listen = "127.0.0.2:9001"\n')
    done = anabranch("config", "check", tmp_path / "bad.toml", "--data", tmp_path, env=SECRETS)
    assert done.returncode != 0 and "a port of their own" in done.stderr


def test_the_console_changes_the_pages_and_keeps_the_rules(page, gateway, s3, bucket):
    rules = [{"Condition": {"KeyPrefixEquals": "a&b"}, "Redirect": {"ReplaceKeyWith": "c"}}]
    publish(s3, bucket, RoutingRules=rules)
    log_in(page, gateway)
    visit(page, gateway, "settings", bucket=bucket)
    click(page.get_by_role("region", name="Website"), "Change")
    page.get_by_role("dialog").get_by_label("Error page").fill("404.html")
    confirm(page, "Save")
    stored = s3.get_bucket_website(Bucket=bucket)
    assert (stored["ErrorDocument"], stored["RoutingRules"]) == ({"Key": "404.html"}, rules)
    assert (
        gateway.api("/decisions?by=operator")[0]["summary"] == f"PutBucketWebsite on {bucket}, in the console"
    )
