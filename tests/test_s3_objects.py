"""Buckets and single objects: put, get, ranges, conditions, copy and delete."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, timedelta
from email.utils import format_datetime

import pytest
from cluster import Gateway
from s3_wire import KIB, MIB, crc32, etag, keys, noise, read, refused, signed

CONTENT = {
    "CacheControl": "max-age=5",
    "ContentDisposition": 'attachment; filename="a b"',
    "ContentEncoding": "identity",
    "ContentLanguage": "fi",
    "ContentType": "text/x-test",
    "Metadata": {"colour": "red", "empty": ""},
}


def test_the_life_of_a_bucket(s3, other, bucket):
    assert bucket in [entry["Name"] for entry in s3.list_buckets()["Buckets"]]
    assert bucket not in [entry["Name"] for entry in other.list_buckets()["Buckets"]]
    assert s3.head_bucket(Bucket=bucket)["BucketRegion"] == "us-east-1"
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    s3.put_object(Bucket=bucket, Key="k")
    s3.create_bucket(Bucket=bucket)
    with refused(409, "BucketAlreadyExists"):
        other.create_bucket(Bucket=bucket)
    with refused(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_bucket(Bucket=bucket)
    with refused(404):
        s3.head_bucket(Bucket=bucket)
    with refused(404, "NoSuchBucket"):
        s3.put_object(Bucket=bucket, Key="k")
    other.create_bucket(Bucket=bucket)
    with refused(403, "AccessDenied"):
        s3.put_object(Bucket=bucket, Key="k")


@pytest.mark.parametrize("name", ["ab", "a" * 64, "Upper", "under_score", "-dash", "a..b", "10.0.0.1"])
def test_bad_bucket_names(gateway, name):
    assert signed(gateway, "PUT", f"/{name}").outcome == (400, "InvalidBucketName")


def test_a_bucket_in_another_region_is_refused(s3):
    with refused(400, "InvalidLocationConstraint"):
        s3.create_bucket(Bucket="elsewhere", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})


def test_an_element_that_is_not_built_is_refused(s3):
    with refused(501, "NotImplemented"):
        s3.create_bucket(Bucket="directory", CreateBucketConfiguration={"Bucket": {"Type": "Directory"}})


@pytest.mark.parametrize("size", [0, 1, 4 * KIB, 4 * KIB + 1, 64 * KIB, 64 * KIB + 1, 9 * MIB + 7])
def test_round_trip(s3, bucket, size):
    data = noise(size)
    assert s3.put_object(Bucket=bucket, Key="k", Body=data)["ETag"] == etag(data)
    stored = s3.get_object(Bucket=bucket, Key="k")
    assert (stored["ContentLength"], stored["ETag"], stored["ChecksumCRC32"]) == (
        size,
        etag(data),
        crc32(data),
    )
    assert stored["Body"].read() == data


def test_metadata_and_its_overrides(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", **CONTENT)
    for reply in [s3.head_object(Bucket=bucket, Key="k"), s3.get_object(Bucket=bucket, Key="k")]:
        assert {name: reply[name] for name in CONTENT} == CONTENT
    reply = s3.get_object(Bucket=bucket, Key="k", ResponseContentType="a/b", ResponseCacheControl="no-store")
    assert (reply["ContentType"], reply["CacheControl"], reply["ContentLanguage"]) == (
        "a/b",
        "no-store",
        "fi",
    )
    assert signed(gateway, "GET", f"/{bucket}/k?response-content-type=a%0Ab").outcome == (
        400,
        "InvalidArgument",
    )
    snow = "雪".encode().decode("latin-1")
    named = signed(gateway, "GET", f"/{bucket}/k?response-content-disposition=%E9%9B%AA")
    assert named.headers["content-disposition"] == snow
    signed(gateway, "PUT", f"/{bucket}/k", {"x-amz-meta-word": snow})
    headers = signed(gateway, "GET", f"/{bucket}/k?cache-buster=1").headers
    assert (headers["x-amz-meta-word"], headers["content-type"]) == (snow, "binary/octet-stream")
    assert "x-amz-meta-colour" not in headers


@pytest.mark.parametrize(
    ("body", "header", "status", "content_range", "expected"),
    [
        (b"", "bytes=0-", 416, "bytes */0", None),
        (b"0123456789", "bytes=10-", 416, "bytes */10", None),
        (b"0123456789", "bytes=-0", 416, "bytes */10", None),
        (b"0123456789", "bytes=5-999", 206, "bytes 5-9/10", b"56789"),
        (b"0123456789", "bytes=-8", 206, "bytes 2-9/10", b"23456789"),
        (b"0123456789", "bytes=-99", 206, "bytes 0-9/10", b"0123456789"),
        (b"0123456789", "bytes=5-2", 200, None, b"0123456789"),
        (b"0123456789", "bytes=0-1,4-5", 200, None, b"0123456789"),
    ],
)
def test_ranges(gateway, s3, bucket, body, header, status, content_range, expected):
    s3.put_object(Bucket=bucket, Key="k", Body=body)
    for method in ["HEAD", "GET"]:
        reply = signed(gateway, method, f"/{bucket}/k", {"range": header})
        assert (reply.status, reply.headers["content-range"]) == (status, content_range)
    assert reply.body == expected if expected else reply.field("Code") == "InvalidRange"


def test_conditional_reads(gateway, s3, bucket):
    tag = s3.put_object(Bucket=bucket, Key="k", Body=b"data")["ETag"]
    written = s3.head_object(Bucket=bucket, Key="k")["LastModified"].astimezone(UTC)
    then, before = (format_datetime(written - timedelta(seconds=age), usegmt=True) for age in [0, 1])
    for headers, status in [
        ({"if-match": f'"other", {tag}'}, 200),
        ({"if-match": '"other"'}, 412),
        ({"if-match": f"W/{tag}"}, 412),
        ({"if-none-match": f"W/{tag}"}, 304),
        ({"if-none-match": "*"}, 304),
        ({"if-none-match": '"other"', "if-modified-since": then}, 200),
        ({"if-modified-since": then}, 304),
        ({"if-modified-since": before}, 200),
        ({"if-unmodified-since": then}, 200),
        ({"if-unmodified-since": before}, 412),
        ({"if-unmodified-since": before, "if-match": tag}, 200),
        ({"range": "bytes=1-", "if-range": tag}, 206),
        ({"range": "bytes=1-", "if-range": '"other"'}, 200),
    ]:
        for method in ["GET", "HEAD"]:
            reply = signed(gateway, method, f"/{bucket}/k", headers)
            assert reply.status == status, headers
            assert status == 412 or reply.headers["etag"] == tag


@pytest.mark.parametrize("size", [10, 100 * KIB])
def test_one_of_32_racing_creators_wins(gateway, s3, bucket, size):
    def create(seed):
        return signed(gateway, "PUT", f"/{bucket}/k", {"if-none-match": "*"}, noise(size, seed)).status

    with ThreadPoolExecutor(32) as pool:
        statuses = list(pool.map(create, range(32)))
    assert sorted(statuses) == [200] + [412] * 31
    assert read(s3, bucket, "k") == noise(size, statuses.index(200))


def test_conditional_writes_and_deletes(s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    with refused(404, "NoSuchKey"):
        s3.put_object(**where, IfMatch='"any"')
    first = s3.put_object(**where, Body=b"1")["ETag"]
    second = s3.put_object(**where, Body=b"2", IfMatch=first)["ETag"]
    with refused(412, "PreconditionFailed"):
        s3.put_object(**where, Body=b"3", IfMatch=first)
    with refused(412, "PreconditionFailed"):
        s3.delete_object(**where, IfMatch=first)
    batch = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k", "ETag": first}]})
    assert [error["Code"] for error in batch["Errors"]] == ["PreconditionFailed"]
    assert read(s3, bucket, "k") == b"2"
    s3.delete_object(**where, IfMatch=second)
    s3.delete_object(**where)
    with refused(404, "NoSuchKey"):
        s3.get_object(**where)


def test_a_condition_is_not_guessed_while_the_catalog_cannot_be_read(started, tmp_path):
    gateway = started(Gateway(tmp_path))
    gateway.client().create_bucket(Bucket="unread")
    gateway.client().put_object(Bucket="unread", Key="k", Body=b"old")
    with closing(sqlite3.connect(gateway.data / "catalog.db", timeout=60, isolation_level=None)) as database:
        database.execute("ALTER TABLE versions RENAME TO hidden")
        for condition in [{"if-none-match": "*"}, {"if-match": etag(b"old")}]:
            assert signed(gateway, "PUT", "/unread/k", condition, b"new").status in {500, 503}
        database.execute("ALTER TABLE hidden RENAME TO versions")
    assert read(gateway.client(), "unread", "k") == b"old"


@pytest.mark.parametrize("size", [10, 300 * KIB])
def test_a_copy_outlives_its_source(s3, bucket, size):
    data, source = noise(size), {"Bucket": bucket, "Key": "a b+%/雪?"}
    s3.put_object(**source, Body=data, **CONTENT)
    assert s3.copy_object(Bucket=bucket, Key="kept", CopySource=source)["CopyObjectResult"]["ETag"] == etag(
        data
    )
    s3.copy_object(
        Bucket=bucket, Key="new", CopySource=source, MetadataDirective="REPLACE", Metadata={"n": "1"}
    )
    s3.delete_object(**source)
    kept, new = (s3.get_object(Bucket=bucket, Key=key) for key in ["kept", "new"])
    assert {name: kept[name] for name in CONTENT} == CONTENT
    assert (new["Metadata"], new.get("ContentLanguage")) == ({"n": "1"}, None)
    assert kept["Body"].read() == new["Body"].read() == data


def test_a_copy_can_change_the_checksum(s3, bucket):
    s3.put_object(Bucket=bucket, Key="a", Body=b"123456789")
    copy = s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a", ChecksumAlgorithm="CRC32C")
    assert copy["CopyObjectResult"]["ChecksumCRC32C"] == "4waSgw=="


def test_refused_copies(s3, other, bucket):
    tag = s3.put_object(Bucket=bucket, Key="a", Body=b"data")["ETag"]
    copy = {"Bucket": bucket, "Key": "b", "CopySource": f"{bucket}/a"}
    for changes, status, code in [
        ({"Key": "a"}, 400, "InvalidRequest"),
        ({"CopySource": f"{bucket}/missing"}, 404, "NoSuchKey"),
        ({"CopySource": "no-such-bucket/a"}, 404, "NoSuchBucket"),
        ({"CopySourceIfMatch": '"other"'}, 412, "PreconditionFailed"),
        ({"CopySourceIfNoneMatch": tag}, 412, "PreconditionFailed"),
        ({"Key": "a", "MetadataDirective": "REPLACE", "IfNoneMatch": "*"}, 412, "PreconditionFailed"),
        ({"MetadataDirective": "MERGE"}, 400, "InvalidArgument"),
    ]:
        with refused(status, code):
            s3.copy_object(**copy | changes)
    other.create_bucket(Bucket=f"{bucket}-other")
    with refused(403, "AccessDenied"):
        other.copy_object(**copy | {"Bucket": f"{bucket}-other"})
    assert (keys(s3, bucket), keys(other, f"{bucket}-other")) == (["a"], [])


def test_batch_delete(s3, bucket):
    names = [" a ", "b&<c>", "d"]
    for key in [*names, "kept"]:
        s3.put_object(Bucket=bucket, Key=key)
    objects = [{"Key": key} for key in [*names, "missing"]]
    assert s3.delete_objects(Bucket=bucket, Delete={"Objects": objects[:2]})["Deleted"] == objects[:2]
    assert "Deleted" not in s3.delete_objects(Bucket=bucket, Delete={"Objects": objects, "Quiet": True})
    assert keys(s3, bucket) == ["kept"]
