"""How objects are kept: encryption, storage classes, quotas and lifecycle rules."""

from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest
from cluster import Gateway, wait_until
from s3_wire import KIB, MIB, etag, keys, noise, read, refused, upload_parts

MANAGED = {"ServerSideEncryption": "AES256"}
CUSTOMER = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": b"k" * 32}
KINDS = {"plain": {}, "managed": MANAGED, "customer": CUSTOMER}
PAST = datetime(2020, 1, 1, tzinfo=UTC)


def to_read(kind):
    return CUSTOMER if kind == "customer" else {}


def as_source(kind):
    return {f"CopySource{name}": value for name, value in to_read(kind).items()}


def kind_of(reply):
    return (
        "managed"
        if "ServerSideEncryption" in reply
        else "customer"
        if "SSECustomerKeyMD5" in reply
        else "plain"
    )


def holds(directory, text):
    return any(text in file.read_bytes() for file in directory.rglob("*") if file.is_file())


def test_only_ciphertext_is_stored(new_cluster):
    cluster = new_cluster(nodes=1, postgres=None)
    s3 = cluster.gateway.client()
    s3.create_bucket(Bucket="secrets")
    for kind, options in KINDS.items():
        for place, count in [("inline", 2), ("blocks", 9000)]:
            s3.put_object(
                Bucket="secrets", Key=f"{kind}/{place}", Body=f"<{kind} {place}>" * count, **options
            )
    cluster.gateway.restart()
    for kind in KINDS:
        assert holds(cluster.gateway.data, f"<{kind} inline>".encode()) == (kind == "plain")
        assert holds(cluster.nodes[0].dir, f"<{kind} blocks>".encode()) == (kind == "plain")
        assert read(s3, "secrets", f"{kind}/blocks", **to_read(kind)) == f"<{kind} blocks>".encode() * 9000


@pytest.mark.parametrize("kind", ["managed", "customer"])
@pytest.mark.parametrize("size", [0, 100, 200 * KIB])
def test_encrypted_objects_and_their_ranges(s3, bucket, kind, size):
    data = noise(size)
    written = s3.put_object(Bucket=bucket, Key="k", Body=data, **KINDS[kind])
    assert (kind_of(written), written["ETag"] == etag(data)) == (kind, kind == "managed")
    assert read(s3, bucket, "k", **to_read(kind)) == data
    for start in [start for start in [0, 99, 64 * KIB - 1, 64 * KIB] if start < size]:
        assert (
            read(s3, bucket, "k", Range=f"bytes={start}-{start + 9}", **to_read(kind))
            == data[start : start + 10]
        )


@pytest.mark.parametrize("source", KINDS)
@pytest.mark.parametrize("target", KINDS)
def test_copies_between_kinds_of_encryption(s3, bucket, source, target):
    copy = {"Bucket": bucket, "Key": "copy", "CopySource": f"{bucket}/source"} | as_source(source)
    for data in [b"inline", noise(100 * KIB)]:
        s3.put_object(Bucket=bucket, Key="source", Body=data, **KINDS[source])
        assert kind_of(s3.copy_object(**copy, **KINDS[target])) == target
        assert read(s3, bucket, "copy", **to_read(target)) == data
        upload = upload_parts(s3, bucket, "copy", [], KINDS[target])
        part = s3.upload_part_copy(
            **copy, **to_read(target), UploadId=upload["UploadId"], PartNumber=1, CopySourceRange="bytes=1-4"
        )
        upload["MultipartUpload"]["Parts"] = [{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}]
        s3.complete_multipart_upload(**upload)
        assert read(s3, bucket, "copy", **to_read(target)) == data[1:5]


@pytest.mark.parametrize("kind", ["managed", "customer"])
def test_encrypted_multipart(s3, bucket, kind):
    parts = [noise(5 * MIB + 1), b"tail"]
    s3.complete_multipart_upload(**upload_parts(s3, bucket, "k", parts, KINDS[kind], to_read(kind)))
    assert kind_of(s3.head_object(Bucket=bucket, Key="k", **to_read(kind))) == kind
    assert read(s3, bucket, "k", Range="bytes=-9", **to_read(kind)) == b"".join(parts)[-9:]


def test_a_customers_key_must_be_the_right_one(s3, bucket):
    wrong = CUSTOMER | {"SSECustomerKey": b"w" * 32}
    s3.put_object(Bucket=bucket, Key="k", Body=b"data", **CUSTOMER)
    with refused(400, "InvalidRequest"):
        read(s3, bucket, "k")
    with refused(400, "InvalidArgument"):
        read(s3, bucket, "k", **wrong)
    with refused(400, "InvalidRequest"):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")
    with refused(400, "InvalidArgument"):
        upload_parts(s3, bucket, "parts", [b"data"], CUSTOMER, wrong)
    with refused(400, "InvalidArgument"):
        s3.put_object(Bucket=bucket, Key="short", **CUSTOMER | {"SSECustomerKey": b"short"})
    assert keys(s3, bucket) == ["k"]


def test_a_buckets_default_encryption(s3, bucket):
    def default(algorithm):
        return {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": algorithm}}]}

    with refused(501, "NotImplemented"):
        s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=default("aws:kms"))
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=default("AES256"))
    assert s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"] == default("AES256")
    assert kind_of(s3.put_object(Bucket=bucket, Key="k")) == "managed"
    assert kind_of(s3.create_multipart_upload(Bucket=bucket, Key="k")) == "managed"
    s3.delete_bucket_encryption(Bucket=bucket)
    assert kind_of(s3.put_object(Bucket=bucket, Key="k")) == "plain"


def test_storage_classes_are_tiers(started, tmp_path):
    config = ""
    for tier in ["STANDARD", "STANDARD_IA"]:
        (tmp_path / tier).mkdir()
        config += f'[[nodes]]\nname = "{tier.lower()}"\npath = "{tmp_path / tier}"\ntier = "{tier}"\n'
    s3 = started(Gateway(tmp_path, config=config)).client()
    s3.create_bucket(Bucket="tiers")
    data = b"<cold>" * 9000
    s3.put_object(Bucket="tiers", Key="k", Body=data, StorageClass="STANDARD_IA")
    assert s3.head_object(Bucket="tiers", Key="k")["StorageClass"] == "STANDARD_IA"
    assert (holds(tmp_path / "STANDARD", b"<cold>"), holds(tmp_path / "STANDARD_IA", b"<cold>")) == (
        False,
        True,
    )
    s3.copy_object(Bucket="tiers", Key="k", CopySource="tiers/k", StorageClass="STANDARD")
    assert holds(tmp_path / "STANDARD", b"<cold>")
    with refused(400, "InvalidStorageClass"):
        s3.put_object(Bucket="tiers", Key="k", StorageClass="COLD")
    assert read(s3, "tiers", "k") == data


def test_quotas(gateway, s3, bucket):
    gateway.api(f"/buckets/{bucket}", "PATCH", {"quota_bytes": 100 * KIB, "quota_objects": 2})
    s3.put_object(Bucket=bucket, Key="a", Body=bytes(60 * KIB))
    with refused(403, "QuotaExceeded"):
        s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    s3.put_object(Bucket=bucket, Key="b")
    with refused(403, "QuotaExceeded"):
        s3.put_object(Bucket=bucket, Key="c")
    s3.delete_object(Bucket=bucket, Key="a")
    s3.put_object(Bucket=bucket, Key="c", Body=bytes(100 * KIB))
    assert keys(s3, bucket) == ["b", "c"]


def test_lifecycle_rules_are_kept_and_announced(s3, bucket):
    tests = {"Prefix": "logs/", "Tags": [{"Key": "a", "Value": "b"}], "ObjectSizeGreaterThan": 1}
    rules = [
        {"ID": "logs", "Status": "Enabled", "Filter": {"And": tests}, "Expiration": {"Days": 3}},
        {"ID": "off", "Status": "Disabled", "Prefix": "", "Expiration": {"Date": PAST}},
        {
            "ID": "tidy",
            "Status": "Enabled",
            "Filter": {},
            "Expiration": {"ExpiredObjectDeleteMarker": True},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 7, "NewerNoncurrentVersions": 2},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
        },
    ]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    s3.put_object(Bucket=bucket, Key="logs/k", Body=b"data", Tagging="a=b")
    stored = s3.head_object(Bucket=bucket, Key="logs/k")
    due = stored["LastModified"].astimezone(UTC).replace(hour=0, minute=0, second=0) + timedelta(days=4)
    assert stored["Expiration"] == f'expiry-date="{format_datetime(due, usegmt=True)}", rule-id="logs"'
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="logs/untagged", Body=b"data")
    assert s3.create_multipart_upload(Bucket=bucket, Key="k")["AbortRuleId"] == "tidy"
    s3.delete_bucket_lifecycle(Bucket=bucket)
    with refused(404, "NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


@pytest.mark.parametrize(
    ("rule", "code"),
    [
        ({}, "InvalidRequest"),
        ({"Expiration": {"Days": 0}}, "InvalidArgument"),
        ({"Expiration": {"Date": PAST + timedelta(hours=1)}}, "InvalidArgument"),
        ({"Expiration": {"Days": 1, "Date": PAST}}, "MalformedXML"),
        ({"Expiration": {"Days": 1}, "Filter": {"Prefix": "a", "ObjectSizeLessThan": 5}}, "MalformedXML"),
        ({"Transitions": [{"Days": 1, "StorageClass": "COLD"}]}, "InvalidStorageClass"),
    ],
)
def test_bad_lifecycle_rules(s3, bucket, rule, code):
    with refused(400, code):
        rules = [{"Status": "Enabled", "Filter": {}} | rule]
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})


def test_the_running_server_expires_objects(s3, bucket):
    for key in ["kept", "old/k"]:
        s3.put_object(Bucket=bucket, Key=key)
    rule = {"Status": "Enabled", "Filter": {"Prefix": "old/"}, "Expiration": {"Date": PAST}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    wait_until(lambda: keys(s3, bucket) == ["kept"], "the expiry")
