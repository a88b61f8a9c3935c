"""Versioning, Object Lock, tags and object attributes."""

import hashlib
from datetime import UTC, datetime, timedelta

import pytest
from s3_wire import MIB, b64, etag, keys, read, refused, signed, upload_parts


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def days(count):
    return datetime.now(UTC).replace(microsecond=0) + timedelta(days=count)


def versions(s3, bucket):
    return [entry["VersionId"] for entry in s3.list_object_versions(Bucket=bucket).get("Versions", [])]


@pytest.fixture
def locked(s3, bucket):
    s3.create_bucket(Bucket=f"{bucket}-locked", ObjectLockEnabledForBucket=True)
    return f"{bucket}-locked"


def test_versions_and_delete_markers(gateway, s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    assert "VersionId" not in s3.put_object(**where, Body=b"null")
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    set_versioning(s3, bucket, "Enabled")
    first = s3.put_object(**where, Body=b"first")["VersionId"]
    marker = s3.delete_object(**where)["VersionId"]
    assert keys(s3, bucket) == []
    hidden = signed(gateway, "GET", f"/{bucket}/k")
    assert (hidden.outcome, hidden.headers["x-amz-delete-marker"]) == ((404, "NoSuchKey"), "true")
    with refused(405, "MethodNotAllowed"):
        s3.get_object(**where, VersionId=marker)
    with refused(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    assert [read(s3, bucket, "k", VersionId=version) for version in [first, "null"]] == [b"first", b"null"]
    assert s3.delete_object(**where, VersionId=marker)["DeleteMarker"]
    assert read(s3, bucket, "k") == b"first"

    restored = s3.copy_object(**where, CopySource=where | {"VersionId": "null"})
    assert (restored["CopySourceVersionId"], read(s3, bucket, "k")) == ("null", b"null")
    s3.delete_object(**where, VersionId=first)
    with refused(404, "NoSuchVersion"):
        s3.get_object(**where, VersionId=first)
    with refused(400, "InvalidArgument"):
        s3.delete_object(**where, VersionId="nonsense")
    assert versions(s3, bucket) == [restored["VersionId"], "null"]


def test_suspension_replaces_only_the_null_version(s3, bucket):
    set_versioning(s3, bucket, "Enabled")
    kept = s3.put_object(Bucket=bucket, Key="k", Body=b"kept")["VersionId"]
    set_versioning(s3, bucket, "Suspended")
    for body in [b"one", b"two"]:
        assert "VersionId" not in s3.put_object(Bucket=bucket, Key="k", Body=body)
    assert (versions(s3, bucket), read(s3, bucket, "k")) == (["null", kept], b"two")
    assert s3.delete_object(Bucket=bucket, Key="k")["VersionId"] == "null"
    assert versions(s3, bucket) == [kept]


def test_versions_are_listed_in_pages_and_in_order(gateway, s3, bucket):
    set_versioning(s3, bucket, "Enabled")
    history = []
    for key in ["c", "b", "a"]:
        for write in [s3.put_object, s3.delete_object, s3.put_object]:
            history.insert(0, write(Bucket=bucket, Key=key)["VersionId"])
    pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=1)
    entries = [(page.get("Versions") or page["DeleteMarkers"])[0] for page in pages]
    assert [entry["VersionId"] for entry in entries] == history
    assert [entry["IsLatest"] for entry in entries] == [True, False, False] * 3
    document = signed(gateway, "GET", f"/{bucket}?versions").body.decode()
    assert sorted(history, key=document.index) == history


@pytest.mark.parametrize("mode", ["GOVERNANCE", "COMPLIANCE"])
def test_retention(s3, locked, mode):
    where = {"Bucket": locked, "Key": "k"}
    until = days(2)
    where["VersionId"] = s3.put_object(**where, ObjectLockMode=mode, ObjectLockRetainUntilDate=until)[
        "VersionId"
    ]
    assert s3.head_object(**where)["ObjectLockRetainUntilDate"] == until
    s3.put_object(Bucket=locked, Key="k")
    s3.delete_object(Bucket=locked, Key="k")
    s3.put_object_retention(**where, Retention={"Mode": mode, "RetainUntilDate": days(3)})
    weakenings = [
        lambda **bypass: s3.put_object_retention(
            **where, **bypass, Retention={"Mode": "GOVERNANCE", "RetainUntilDate": days(1)}
        ),
        lambda **bypass: s3.delete_object(**where, **bypass),
    ]
    batch = s3.delete_objects(
        Bucket=locked, Delete={"Objects": [{"Key": "k", "VersionId": where["VersionId"]}]}
    )
    assert batch["Errors"][0]["Code"] == "AccessDenied"
    for weaken in weakenings:
        with refused(403, "AccessDenied"):
            weaken()
        if mode == "GOVERNANCE":
            weaken(BypassGovernanceRetention=True)
        else:
            with refused(403, "AccessDenied"):
                weaken(BypassGovernanceRetention=True)
    assert (where["VersionId"] in versions(s3, locked)) == (mode == "COMPLIANCE")


def test_legal_hold(s3, locked):
    where = {"Bucket": locked, "Key": "k"}
    where["VersionId"] = s3.put_object(**where, ObjectLockLegalHoldStatus="ON")["VersionId"]
    assert s3.get_object_legal_hold(**where)["LegalHold"] == {"Status": "ON"}
    with refused(403, "AccessDenied"):
        s3.delete_object(**where, BypassGovernanceRetention=True)
    s3.put_object_legal_hold(**where, LegalHold={"Status": "OFF"})
    s3.delete_object(**where)
    assert versions(s3, locked) == []


def test_default_retention_covers_every_kind_of_write(s3, locked):
    rule = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 2}}}
    s3.put_object_lock_configuration(Bucket=locked, ObjectLockConfiguration=rule)
    assert s3.get_object_lock_configuration(Bucket=locked)["ObjectLockConfiguration"] == rule
    s3.put_object(Bucket=locked, Key="put")
    s3.copy_object(Bucket=locked, Key="copy", CopySource=f"{locked}/put")
    s3.complete_multipart_upload(**upload_parts(s3, locked, "parts", [b"data"]))
    for key in ["put", "copy", "parts"]:
        assert (
            days(1)
            < s3.get_object_retention(Bucket=locked, Key=key)["Retention"]["RetainUntilDate"]
            < days(3)
        )
    marker = s3.delete_object(Bucket=locked, Key="put")["VersionId"]
    s3.delete_object(Bucket=locked, Key="put", VersionId=marker)
    with refused(409, "InvalidBucketState"):
        set_versioning(s3, locked, "Suspended")


def test_a_lock_that_would_not_hold_is_refused(s3, bucket, locked):
    with refused(400, "InvalidRequest"):
        s3.put_object(Bucket=bucket, Key="k", ObjectLockLegalHoldStatus="ON")
    with refused(409, "InvalidBucketState"):
        s3.put_object_lock_configuration(
            Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"}
        )
    with refused(409, "BucketAlreadyOwnedByYou"):
        s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    for options in [{}, {"ObjectLockRetainUntilDate": days(-1)}]:
        with refused(400, "InvalidArgument"):
            s3.put_object(Bucket=locked, Key="k", ObjectLockMode="COMPLIANCE", **options)
    assert keys(s3, bucket) == keys(s3, locked) == []


def test_tags(s3, bucket):
    def tags(key):
        return s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]

    first, second = [{"Key": "a b", "Value": "é"}, {"Key": "c", "Value": ""}], [{"Key": "d", "Value": "1"}]
    s3.put_object(Bucket=bucket, Key="k", Tagging="a%20b=%C3%A9&c")
    s3.copy_object(Bucket=bucket, Key="same", CopySource=f"{bucket}/k")
    s3.copy_object(
        Bucket=bucket, Key="new", CopySource=f"{bucket}/k", TaggingDirective="REPLACE", Tagging="d=1"
    )
    assert (tags("k"), tags("same"), tags("new")) == (first, first, second)
    assert s3.get_object(Bucket=bucket, Key="k")["TagCount"] == 2
    s3.put_object_tagging(Bucket=bucket, Key="k", Tagging={"TagSet": second})
    for bad in [second * 2, [{"Key": str(number), "Value": ""} for number in range(11)]]:
        with refused(400, "InvalidTag"):
            s3.put_object_tagging(Bucket=bucket, Key="k", Tagging={"TagSet": bad})
    s3.delete_object_tagging(Bucket=bucket, Key="same")
    assert (tags("k"), tags("same")) == (second, [])

    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": first})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == first
    s3.delete_bucket_tagging(Bucket=bucket)
    with refused(404, "NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=bucket)


def test_object_attributes(s3, bucket):
    sha = {"ChecksumAlgorithm": "SHA256"}
    s3.complete_multipart_upload(**upload_parts(s3, bucket, "k", [bytes(5 * MIB), b"end"], sha, sha))
    wanted = ["ObjectSize", "ObjectParts", "Checksum", "StorageClass"]
    found = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=wanted, PartNumberMarker=1)
    assert (found["ObjectSize"], found["Checksum"]["ChecksumType"]) == (5 * MIB + 3, "COMPOSITE")
    last = {"PartNumber": 2, "Size": 3, "ChecksumSHA256": b64(hashlib.sha256(b"end").digest())}
    assert (found["ObjectParts"]["TotalPartsCount"], found["ObjectParts"]["Parts"]) == (2, [last])
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    found = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["ETag", "ObjectParts"])
    assert (found["ETag"], found.get("ObjectParts")) == (etag(b"data").strip('"'), None)
