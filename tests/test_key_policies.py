"""What a key's policy means once it is loaded, and which account it gets: docs/keys.md."""

import uuid

import pytest
from browsing import allow
from cluster import OTHER, Account
from s3_wire import read, refused

KMS_KEY = "arn:aws:kms:us-east-1:111122223333:key/1"


def deny(*args, **condition):
    return allow(*args, **condition) | {"Effect": "Deny"}


def issue(gateway, *statements, field="policy"):
    """A client of a new key, and the API's answer."""
    key = gateway.api("/keys", "POST", {field: {"Version": "2012-10-17", "Statement": statements}})
    return gateway.client(Account(key["account"], key["access_key"], key["secret_key"])), key


@pytest.fixture
def version(s3, bucket):
    """The arguments that name the one version of `hr/x`."""
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    name = {"Bucket": bucket, "Key": "hr/x"}
    return name | {"VersionId": s3.put_object(**name, Body=b"kept", Tagging="case=1")["VersionId"]}


@pytest.mark.parametrize("action", ["kms:Decrypt", "sts:*", "s3express:*", "s3tables:*", "s3vectors:*"])
def test_another_service_of_aws_does_not_widen_a_policy(gateway, bucket, version, action):
    objects = allow(["s3:GetObject", "s3:DeleteObject", "s3:PutBucketVersioning"], f"{bucket}/*")
    client, key = issue(gateway, objects, {"Effect": "Allow", "Action": action, "Resource": "*"})
    assert read(client, bucket, "hr/x") == b"kept"
    with refused(403, "AccessDenied"):
        client.delete_object(**version)
    with refused(403, "AccessDenied"):
        client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    [note] = key["notes"]
    assert action in note and "MinIO" not in note


def test_statements_that_mix_services_keep_their_meaning(gateway, bucket, version):
    mixed = allow(["kms:Decrypt", "s3:GetObject"], f"{bucket}/*")
    mixed["Resource"].append(KMS_KEY)
    assert read(issue(gateway, mixed)[0], bucket, "hr/x") == b"kept"
    only_kms = {"Effect": "Allow", "Action": "kms:*", "Resource": KMS_KEY}
    for statements in [
        [only_kms],
        [mixed, {"Effect": "Deny", "NotAction": "kms:*", "Resource": "*"}],
        [mixed, {"Effect": "Deny", "Action": "*", "NotResource": KMS_KEY}],
    ]:
        with refused(403, "AccessDenied"):
            issue(gateway, *statements)[0].get_object(Bucket=bucket, Key="hr/x")
    wrong = {"Statement": [only_kms, allow("s3:GetObjcet", "*")]}
    assert "Statement 2" in gateway.admin("/api/v1/keys", "POST", {"policy": wrong})[1]["message"]


@pytest.mark.parametrize("field, actions", [("policy", ["admin:*"]), ("minio_policy", [])])
def test_a_translation_is_told(gateway, field, actions):
    _, key = issue(gateway, allow(["s3:GetObject", *actions], "*"), field=field)
    assert "MinIO's, and translated" in key["notes"][0]


def test_only_an_allow_of_named_buckets_chooses_the_account(gateway, other):
    theirs = f"test-{uuid.uuid4().hex[:16]}"
    other.create_bucket(Bucket=theirs)
    named, everything = allow("s3:*", theirs, f"{theirs}/*"), allow("s3:*", "*")
    for statements in [
        [everything, named | {"Effect": "Deny"}],
        [{"Effect": "Allow", "Action": "s3:*", "NotResource": named["Resource"]}],
        [allow("s3:GetObject", "absent/*") | {"Sid": f":::{theirs}"}],
    ]:
        assert issue(gateway, *statements)[1]["account"] == "root"
    _, key = issue(gateway, everything, named)
    assert key["account"] == "root" and "belongs to account other" in key["notes"][0]
    assert issue(gateway, allow("s3:ListAllMyBuckets", "*"), named)[1]["account"] == OTHER.name


@pytest.mark.parametrize("form", ["deny", "allow all but", "deny all but"])
def test_a_folder_that_minio_shut_off_cannot_be_opened_by_an_acl(gateway, s3, bucket, version, form):
    def all_but(effect, *paths):
        return {"Effect": effect, "Action": "s3:*", "NotResource": allow("", *paths)["Resource"]}

    statements = {
        "deny": [allow("s3:*", f"{bucket}/*"), deny("s3:*", f"{bucket}/hr/*")],
        "allow all but": [all_but("Allow", f"{bucket}/hr/*")],
        "deny all but": [allow("s3:*", f"{bucket}/*"), all_but("Deny", bucket, f"{bucket}/open/*")],
    }
    client, _ = issue(gateway, *statements[form], field="minio_policy")
    client.put_object(Bucket=bucket, Key="open/x", ACL="public-read")
    for name in [version, {"Bucket": bucket, "Key": "hr/x"}]:
        with refused(403, "AccessDenied"):
            client.put_object_acl(**name, ACL="public-read")


def test_minio_s_empty_version_id_means_a_request_without_one(gateway, bucket, version):
    every, empty = f"{bucket}/*", {"s3:versionid": ""}
    for statements in [
        [allow("s3:DeleteObject", every, StringEquals=empty)],
        [allow("s3:DeleteObject", every), deny("s3:DeleteObject", every, StringNotEquals=empty)],
    ]:
        client, _ = issue(gateway, *statements, field="minio_policy")
        client.delete_object(Bucket=bucket, Key="plain")
        with refused(403, "AccessDenied"):
            client.delete_object(**version)
    mixed = {"Statement": allow("s3:DeleteObject", every, StringEquals={"s3:versionid": ["", "null"]})}
    assert (
        "empty s3:versionid" in gateway.admin("/api/v1/keys", "POST", {"minio_policy": mixed})[1]["message"]
    )


def test_a_key_that_only_writes_tags_only_what_it_uploads(gateway, s3, bucket, version):
    def client(access):
        key = gateway.api("/keys", "POST", {"bucket": bucket, "access": access})
        return gateway.client(Account("root", key["access_key"], key["secret_key"]))

    writer, new = client("write"), {"Bucket": bucket, "Key": "new"}
    writer.put_object(**new, Tagging="a=b")
    assert s3.get_object_tagging(**new)["TagSet"] == [{"Key": "a", "Value": "b"}]
    upload = new | {"UploadId": writer.create_multipart_upload(**new, Tagging="a=c")["UploadId"]}
    part = {"PartNumber": 1, "ETag": writer.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    writer.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    assert s3.get_object_tagging(**new)["TagSet"] == [{"Key": "a", "Value": "c"}]
    change = {"Bucket": bucket, "Key": "hr/x", "Tagging": {"TagSet": [{"Key": "public", "Value": "yes"}]}}
    with refused(403, "AccessDenied"):
        writer.put_object_tagging(**change)
    client("read-write").put_object_tagging(**change)
