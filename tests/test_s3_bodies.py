"""Request bodies: aws-chunked framing, digests, 100-continue and the limits on a request."""

import hashlib
import socket
from contextlib import closing

import pytest
from s3_wire import (
    KIB,
    MIB,
    Signer,
    b64,
    crc32,
    etag,
    keys,
    noise,
    read,
    refused,
    send,
    sha256,
    signed,
)

UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
HELLO = b"5\r\nhello\r\n0\r\nx-amz-checksum-crc32:NhCmhg==\r\n\r\n"
# The check values of the CRC catalogue, which are the CRCs of "123456789".
CHECKSUMS = {
    "crc32": b64(bytes.fromhex("cbf43926")),
    "crc32c": b64(bytes.fromhex("e3069283")),
    "crc64nvme": b64(bytes.fromhex("ae8b14860a799888")),
    "sha1": b64(hashlib.sha1(b"123456789").digest()),
    "sha256": b64(hashlib.sha256(b"123456789").digest()),
}


def chunked(length, trailer="x-amz-checksum-crc32"):
    headers = {"content-encoding": "aws-chunked", "x-amz-decoded-content-length": str(length)}
    return headers | ({"x-amz-trailer": trailer} if trailer else {})


def test_unsigned_chunks_with_a_trailer(gateway, s3, bucket):
    assert signed(gateway, "PUT", f"/{bucket}/k", chunked(5), iter([HELLO]), UNSIGNED_TRAILER).status == 200
    stored = s3.get_object(Bucket=bucket, Key="k")
    assert (stored["Body"].read(), stored["ChecksumCRC32"]) == (b"hello", "NhCmhg==")
    assert "ContentEncoding" not in stored


@pytest.mark.parametrize(
    ("length", "body", "payload", "code"),
    [
        (5, HELLO.replace(b"Nh", b"AA"), UNSIGNED_TRAILER, "BadDigest"),
        (5, b"5\r\nhello\r\n0\r\n\r\n", UNSIGNED_TRAILER, "MalformedTrailerError"),
        (4, HELLO, UNSIGNED_TRAILER, "IncompleteBody"),
        (6, HELLO, UNSIGNED_TRAILER, "IncompleteBody"),
        (5, b"5\r\nhel", UNSIGNED_TRAILER, "IncompleteBody"),
        (5, HELLO, "STREAMING-SOMETHING-NEW", "InvalidArgument"),
        (5, HELLO, "UNSIGNED-PAYLOAD", "InvalidRequest"),
    ],
)
def test_bad_chunks_store_nothing(gateway, s3, bucket, length, body, payload, code):
    assert signed(gateway, "PUT", f"/{bucket}/k", chunked(length), iter([body]), payload).outcome == (
        400,
        code,
    )
    assert keys(s3, bucket) == []


@pytest.mark.parametrize("trailer", [False, True])
def test_signed_chunks(gateway, s3, bucket, trailer):
    pieces = [noise(64 * KIB, 1), noise(64 * KIB, 2), b"tail"]
    data, target, signer = b"".join(pieces), f"/{bucket}/k", Signer()
    headers = chunked(len(data), trailer and "x-amz-checksum-crc32")
    headers = signer.headers(gateway, "PUT", target, SIGNED_CHUNKS + "-TRAILER" * trailer, headers)
    body = signer.chunks(pieces, trailer and f"x-amz-checksum-crc32:{crc32(data)}")
    for forged in [body.replace(b"tail", b"tale"), body[:-12] + b"0" * 8 + body[-4:]]:
        assert send(gateway, "PUT", target, headers, forged).outcome == (403, "SignatureDoesNotMatch")
    assert keys(s3, bucket) == []
    assert send(gateway, "PUT", target, headers, body).headers["etag"] == etag(data)
    assert read(s3, bucket, "k") == data


def test_an_empty_object_as_signed_chunks(gateway, s3, bucket):
    signer = Signer()
    headers = signer.headers(gateway, "PUT", f"/{bucket}/k", SIGNED_CHUNKS, chunked(0, None))
    body = signer.chunks([])
    assert (len(body), send(gateway, "PUT", f"/{bucket}/k", headers, body).status) == (86, 200)
    assert s3.head_object(Bucket=bucket, Key="k")["ContentLength"] == 0


@pytest.mark.parametrize(("algorithm", "checksum"), CHECKSUMS.items())
def test_checksums_in_headers_and_trailers(gateway, bucket, algorithm, checksum):
    name, target = f"x-amz-checksum-{algorithm}", f"/{bucket}/k"
    trailing = f"9\r\n123456789\r\n0\r\n{name}:{checksum}\r\n\r\n".encode()
    assert (
        signed(gateway, "PUT", target, chunked(9, name), trailing, UNSIGNED_TRAILER).headers[name] == checksum
    )
    assert signed(gateway, "PUT", target, {name: checksum}, b"123456789").headers[name] == checksum
    assert signed(gateway, "PUT", target, {name: checksum}, b"12345678").outcome == (400, "BadDigest")
    assert name not in signed(gateway, "HEAD", target).headers
    assert signed(gateway, "HEAD", target, {"x-amz-checksum-mode": "ENABLED"}).headers[name] == checksum
    assert (
        name
        not in signed(gateway, "GET", target, {"x-amz-checksum-mode": "ENABLED", "range": "bytes=1-"}).headers
    )


@pytest.mark.parametrize("size", [10, 3 * MIB])
def test_a_wrong_digest_keeps_the_old_object(gateway, s3, bucket, size):
    target, data = f"/{bucket}/k", noise(size)
    md5 = {"content-md5": b64(hashlib.md5(data).digest())}
    assert signed(gateway, "PUT", target, md5, data).headers["etag"] == etag(data)
    assert signed(gateway, "PUT", target, md5, data + b"!").outcome == (400, "BadDigest")
    assert signed(gateway, "PUT", target, {"content-md5": "short"}, b"").outcome == (400, "InvalidDigest")
    assert signed(gateway, "PUT", target, {}, data + b"!", sha256(data)).outcome == (
        400,
        "XAmzContentSHA256Mismatch",
    )
    assert read(s3, bucket, "k") == data


def test_a_dropped_connection_stores_nothing(gateway, s3, bucket):
    headers = Signer().headers(gateway, "PUT", f"/{bucket}/k", "UNSIGNED-PAYLOAD", {"content-length": "99"})
    with closing(gateway.connect()) as connection:
        connection.request("PUT", f"/{bucket}/k", b"short", headers)
        connection.sock.shutdown(socket.SHUT_WR)
        while connection.sock.recv(4096):
            pass
    assert keys(s3, bucket) == []


def test_xml_with_a_checksum_and_no_namespace(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    body = b"<Delete><Object><Key>k</Key></Object></Delete>"
    wrong = signed(gateway, "POST", f"/{bucket}?delete", {"x-amz-checksum-crc32": crc32(b"other")}, body)
    assert (wrong.outcome, keys(s3, bucket)) == ((400, "BadDigest"), ["k"])
    right = signed(gateway, "POST", f"/{bucket}?delete", {"x-amz-checksum-crc32": crc32(body)}, body)
    assert (right.status, keys(s3, bucket)) == (200, [])
    body = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
    assert (
        signed(gateway, "PUT", f"/{bucket}?versioning", {"x-amz-checksum-crc32": crc32(body)}, body).status
        == 200
    )


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b"", "MalformedXML"),
        (b"<Delete><Object><Key>k</Key></Object>", "MalformedXML"),
        (b"<Delete><Object><Key>k<![CDATA[2</Key></Object></Delete>", "MalformedXML"),
        (
            b"<Delete><Object><Key>k</Key></Object>" + b"<a>" * 20 + b"</a>" * 20 + b"</Delete>",
            "MalformedXML",
        ),
        (b"<Delete>" + b"<Object><Key>k</Key></Object>" * 1001 + b"</Delete>", "MalformedXML"),
        (b" " * (4 * MIB + 1), "MaxMessageLengthExceeded"),
    ],
    ids=["empty", "unclosed", "cdata", "deep", "many", "large"],
)
def test_bad_xml_deletes_nothing(gateway, s3, bucket, body, code):
    s3.put_object(Bucket=bucket, Key="k")
    assert signed(gateway, "POST", f"/{bucket}?delete", {}, body).outcome == (400, code)
    assert keys(s3, bucket) == ["k"]


@pytest.mark.parametrize("reference", ["&#128512;", "&#x1F600;"])
def test_xml_may_name_any_character_by_its_number(gateway, s3, bucket, reference):
    for key in ["é\N{GRINNING FACE}", f"é{reference}"]:
        s3.put_object(Bucket=bucket, Key=key)
    body = f"<Delete><Object><Key>&#233;{reference}</Key></Object></Delete>".encode()
    assert signed(gateway, "POST", f"/{bucket}?delete", {}, body).status == 200
    assert keys(s3, bucket) == [f"é{reference}"]


@pytest.mark.parametrize(
    ("days", "status"),
    [("1000", 200), ("1,000", 400), ("1e3", 400), ("1.5", 400), ("1 year", 400), ("1&#44;0", 400)],
)
def test_a_number_in_xml_is_not_cut_short(gateway, bucket, days, status):
    rule = f"<Status>Enabled</Status><Filter/><Expiration><Days>{days}</Days></Expiration>"
    body = f"<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>".encode()
    assert signed(gateway, "PUT", f"/{bucket}?lifecycle", {}, body).status == status


def test_an_empty_put_that_expects_continue_ends_its_connection(gateway, s3, bucket):
    assert signed(gateway, "PUT", f"/{bucket}/a", {"expect": "100-continue"}).headers["connection"] == "close"
    client = gateway.client(max_pool_connections=1, read_timeout=20)
    for key, body in [("b", b""), ("c", b"data"), ("d", b""), ("e", b"data")]:
        assert client.put_object(Bucket=bucket, Key=key, Body=body)["ETag"] == etag(body)


def test_a_refusal_reaches_a_client_that_is_still_sending(gateway):
    assert signed(gateway, "PUT", "/no-such-bucket/k", {}, bytes(16 * MIB)).outcome == (404, "NoSuchBucket")


def test_limits(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k" * 1024, Metadata={"m": "v" * (8 * KIB - 1)})
    with refused(400, "KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="k" * 1025)
    with refused(400, "MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="k", Metadata={"m": "v" * 8 * KIB})
    target = f"/{bucket}/k"
    assert signed(gateway, "PUT", target, {"x": "v" * 16 * KIB}).outcome == (
        400,
        "RequestHeaderSectionTooLarge",
    )
    huge = signed(gateway, "PUT", target, chunked((5 << 30) + 1), HELLO, UNSIGNED_TRAILER)
    assert huge.outcome == (400, "EntityTooLarge")
    assert signed(gateway, "PUT", f"/{bucket}/%ff").outcome == (400, "InvalidURI")
    assert keys(s3, bucket) == ["k" * 1024]


@pytest.mark.parametrize(
    ("method", "suffix", "headers"),
    [
        ("DELETE", "/k", {"if-none-match": "*"}),
        ("DELETE", "/k", {"x-amz-mfa": "1 2"}),
        ("GET", "/k?torrent", {}),
        ("POST", "/k?restore", {}),
        ("PUT", "/k?renameObject", {}),
        ("PUT", "/k", {"x-amz-write-offset-bytes": "4"}),
        ("PUT", "/k", {"x-amz-checksum-sha512": "AAAA"}),
        ("PUT", "/k", {"x-amz-server-side-encryption": "aws:kms"}),
        ("PUT", "/k", {"content-range": "bytes 0-0/4"}),
    ],
)
def test_what_is_not_built_is_refused(gateway, s3, bucket, method, suffix, headers):
    s3.put_object(Bucket=bucket, Key="k", Body=b"kept")
    assert signed(gateway, method, f"/{bucket}{suffix}", headers).outcome == (501, "NotImplemented")
    assert read(s3, bucket, "k") == b"kept"
