"""Signature V4 and V2, in headers and in presigned URLs."""

import re
import subprocess
from datetime import timedelta

import pytest
from cluster import ROOT, Account, environment, wait_until
from s3_wire import EMPTY_SHA256, Signer, keys, read, refused, send, signed

VERSIONS = ["s3v4", "s3"]


def presign(gateway, version, operation, life=60, **params):
    return gateway.client(signature_version=version).generate_presigned_url(operation, params, life)


@pytest.mark.parametrize("version", VERSIONS)
def test_header_signatures(gateway, bucket, version):
    client = gateway.client(signature_version=version)
    client.put_object(Bucket=bucket, Key="a b+雪", Body=b"x", Metadata={"note": "two  spaces"})
    assert read(client, bucket, "a b+雪", ResponseContentType="a/b; c=d") == b"x"
    assert client.list_objects(Bucket=bucket, Prefix="a ")["Contents"][0]["Key"] == "a b+雪"
    with refused(403, "SignatureDoesNotMatch"):
        gateway.client(Account("", ROOT.access_key, "wrong"), signature_version=version).list_buckets()
    with refused(403, "InvalidAccessKeyId"):
        gateway.client(Account("", "NOBODY", ROOT.secret_key), signature_version=version).list_buckets()


@pytest.mark.parametrize("version", [None, *VERSIONS])
def test_presigned_urls_work_and_expire(gateway, bucket, version):
    where = {"Bucket": bucket, "Key": "a b/c+d"}
    assert send(gateway, "PUT", presign(gateway, version, "put_object", **where), body=b"hello").status == 200
    url = presign(gateway, version, "get_object", **where)
    assert send(gateway, "GET", url).body == b"hello"
    assert send(gateway, "DELETE", url).outcome == (403, "SignatureDoesNotMatch")
    assert send(gateway, "GET", url.replace("c%2Bd", "other")).outcome == (403, "SignatureDoesNotMatch")
    brief = presign(gateway, version, "get_object", life=1, **where)
    wait_until(lambda: send(gateway, "GET", brief).status != 200, "the URL to expire")
    expired = send(gateway, "GET", brief)
    assert (expired.status, expired.field("Message")) == (403, "Request has expired")


def test_a_presigned_url_lives_a_week_at_most(gateway, bucket):
    url = presign(gateway, "s3v4", "get_object", life=604801, Bucket=bucket, Key="k")
    assert send(gateway, "GET", url).outcome == (400, "AuthorizationQueryParametersError")


@pytest.mark.parametrize("version", VERSIONS)
def test_a_presigned_put_cannot_be_turned_into_something_else(gateway, s3, bucket, version):
    s3.put_object(Bucket=bucket, Key="secret", Body=b"secret")
    url = presign(gateway, version, "put_object", Bucket=bucket, Key="k")
    assert send(gateway, "PUT", url, {"x-amz-copy-source": f"{bucket}/secret"}).status == 403
    for addition in [f"x-amz-copy-source={bucket}/secret", "x-amz-acl=public-read", "acl", "retention"]:
        assert send(gateway, "PUT", f"{url}&{addition}").status == 403
    assert keys(s3, bucket) == ["secret"]


def test_the_placeholder_checksum_of_a_presigned_put_is_accepted(gateway, s3, bucket):
    def url(checksum):
        def add(request, **_):
            request.params.update({"x-amz-checksum-crc32": checksum, "x-amz-sdk-checksum-algorithm": "CRC32"})

        client = gateway.client(signature_version="s3v4")
        client.meta.events.register("before-sign.s3.PutObject", add)
        return client.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "k"})

    assert send(gateway, "PUT", url("AAAAAA=="), body=b"hello").status == 200
    assert send(gateway, "PUT", url("AAAAAQ=="), body=b"other").outcome == (400, "BadDigest")
    assert read(s3, bucket, "k") == b"hello"


def test_a_changed_header_shows_the_canonical_request(gateway, bucket):
    headers = Signer().headers(gateway, "GET", f"/{bucket}", EMPTY_SHA256, {"accept-encoding": "gzip"})
    reply = send(gateway, "GET", f"/{bucket}", headers | {"accept-encoding": "br"})
    assert reply.outcome == (403, "SignatureDoesNotMatch")
    assert reply.field("CanonicalRequest").startswith(f"GET\n/{bucket}\n\naccept-encoding:br\nhost:")
    assert reply.field("RequestId") == reply.headers["x-amz-request-id"]


@pytest.mark.parametrize(("minutes", "status"), [(-16, 403), (-14, 200), (14, 200), (16, 403)])
def test_clock_skew(gateway, minutes, status):
    reply = signed(gateway, "GET", "/", age=timedelta(minutes=minutes))
    assert reply.outcome == (status, "RequestTimeTooSkewed" if status == 403 else None)


def test_clock_skew_of_signature_v2(gateway):
    headers = {"Authorization": f"AWS {ROOT.access_key}:c2ln", "Date": "Tue, 27 Mar 2007 19:36:42 +0000"}
    assert send(gateway, "GET", "/", headers).outcome == (403, "RequestTimeTooSkewed")


def test_any_region_may_be_signed_for(gateway):
    assert signed(gateway, "GET", "/", region="eu-west-3").status == 200


@pytest.mark.parametrize(
    ("pattern", "replacement", "outcome"),
    [
        ("/s3/", "/sts/", (400, "AuthorizationHeaderMalformed")),
        (r"/\d{8}/", "/20200101/", (400, "AuthorizationHeaderMalformed")),
        (", Signature=.*", "", (400, "AuthorizationHeaderMalformed")),
        ("Signature=.*", "Signature=", (403, "SignatureDoesNotMatch")),
        ("host;", "", (403, "AccessDenied")),
        ("host;", "host;host;", (400, "AuthorizationHeaderMalformed")),
        (".+", "Bearer token", (400, "InvalidArgument")),
    ],
)
def test_malformed_authorization(gateway, pattern, replacement, outcome):
    headers = Signer().headers(gateway, "GET", "/", EMPTY_SHA256)
    headers["authorization"] = re.sub(pattern, replacement, headers["authorization"])
    assert send(gateway, "GET", "/", headers).outcome == outcome


def test_signature_v2_can_be_turned_off(new_cluster):
    gateway = new_cluster(nodes=0, config="signature_v2 = false\n").gateway
    assert gateway.client().list_buckets()["Buckets"] == []
    with refused(400, "InvalidRequest"):
        gateway.client(signature_version="s3").list_buckets()
    url = presign(gateway, "s3", "get_object", Bucket="bucket", Key="k")
    assert send(gateway, "GET", url).outcome == (400, "InvalidRequest")


def test_curl(gateway, s3, bucket, tmp_path):
    def curl(target, *args):
        command = ["curl", "-q", "-sS", "--fail-with-body", "--aws-sigv4", "aws:amz:us-east-1:s3", *args]
        command += ["--user", f"{ROOT.access_key}:{ROOT.secret_key}", f"{gateway.endpoint}/{bucket}{target}"]
        done = subprocess.run(
            command, env=environment(gateway.aws_environment()), capture_output=True, timeout=60
        )
        assert done.returncode == 0, done
        return done.stdout

    (tmp_path / "file").write_bytes(b"from a file")
    curl("/dir/a%20b", "-T", tmp_path / "file")
    curl("/dir/data", "-X", "PUT", "--data-binary", "from an argument")
    curl("/dir/unsigned", "-T", tmp_path / "file", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD")
    assert curl("/dir/a%20b") == read(s3, bucket, "dir/unsigned") == b"from a file"
    assert curl("/dir/data") == b"from an argument"
    curl("/dir/data", "-X", "DELETE")
    assert b"<KeyCount>2</KeyCount>" in curl("?prefix=dir/&list-type=2")


def test_virtual_hosts(gateway, s3, bucket):
    host = {"host": f"{bucket}.s3.test:{gateway.port}"}
    assert signed(gateway, "PUT", "/dir/key", host, b"hello").status == 200
    assert signed(gateway, "GET", "/", host).field("Key") == "dir/key"
    assert signed(gateway, "GET", f"/{bucket}/dir/key", {"host": "s3.test"}).body == b"hello"
    assert keys(s3, bucket) == ["dir/key"]
