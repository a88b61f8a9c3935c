"""Who may do what: bucket policies, ACLs, ownership, the public access block, limited keys and proxies."""

import json
import re

import pytest
from botocore import UNSIGNED
from cluster import OTHER, ROOT, THIRD, wait_until
from s3_wire import keys, new_key, post_form, read, refused, send, signed, upload_parts

BLOCKS = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"]


@pytest.fixture(scope="module")
def anonymous(gateway):
    return gateway.client(signature_version=UNSIGNED)


def statement(effect, actions, path, principal="*", **conditions):
    made = {
        "Effect": effect,
        "Action": [f"s3:{name}" for name in actions.split()],
        "Resource": f"arn:aws:s3:::{path}",
    }
    return made | ({"Principal": {"AWS": principal}} if principal else {}) | {"Condition": conditions}


def document(*statements):
    return {"Version": "2012-10-17", "Statement": statements}


def set_policy(s3, bucket, *statements):
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps(document(*statements)))


def denied():
    return refused(403, "AccessDenied")


def test_a_policy_grants_and_an_explicit_deny_wins(gateway, s3, other, anonymous, bucket):
    for key in ["open/k", "open/secret", "closed"]:
        s3.put_object(
            Bucket=bucket, Key=key, Body=b"data", ACL="public-read" if "secret" in key else "private"
        )
    set_policy(
        s3,
        bucket,
        statement("Allow", "GetObject", f"{bucket}/open/*"),
        statement(
            "Allow", "ListBucket", bucket, f"arn:aws:iam::{OTHER.id}:root", StringLike={"s3:prefix": "open/*"}
        ),
        statement("Deny", "Get*", f"{bucket}/*secret"),
    )
    assert read(anonymous, bucket, "open/k") == b"data"
    assert other.list_objects_v2(Bucket=bucket, Prefix="open/")["KeyCount"] == 2
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    with refused(404, "NoSuchKey"):
        read(other, bucket, "open/missing")
    for attempt in [
        lambda: read(anonymous, bucket, "closed"),
        lambda: read(anonymous, bucket, "open/missing"),
        lambda: read(anonymous, bucket, "open/secret"),
        lambda: read(s3, bucket, "open/secret"),
        lambda: other.list_objects_v2(Bucket=bucket),
        lambda: gateway.client(THIRD).list_objects_v2(Bucket=bucket, Prefix="open/"),
        lambda: s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/open/secret"),
        lambda: s3.list_objects_v2(Bucket=bucket, ExpectedBucketOwner=OTHER.id),
    ]:
        with denied():
            attempt()
    with refused(400, "InvalidRequest"):
        read(anonymous, bucket, "open/k", ResponseContentType="text/html")


def test_an_owner_can_always_undo_a_policy(s3, bucket):
    set_policy(s3, bucket, statement("Deny", "*", f"{bucket}*"))
    with denied():
        keys(s3, bucket)
    s3.delete_bucket_policy(Bucket=bucket)
    assert keys(s3, bucket) == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_policy_is_kept_as_written(gateway, s3, bucket, encoding):
    text = json.dumps(document(statement("Allow", "GetObject", f"{bucket}/é*")), indent=1, ensure_ascii=False)
    assert signed(gateway, "PUT", f"/{bucket}?policy", body=text.encode(encoding)).status == 204
    with refused(400, "MalformedPolicy"):
        set_policy(s3, bucket, statement("Deny", "GetObjcet", f"{bucket}/*"))
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text


def test_each_key_of_a_batch_is_decided_by_itself(s3, other, bucket):
    objects = [{"Key": "mine/k"}, {"Key": "theirs"}, {"Key": "mine/k", "VersionId": "null"}]
    for key in ["mine/k", "theirs"]:
        s3.put_object(Bucket=bucket, Key=key)
    set_policy(s3, bucket, statement("Allow", "DeleteObject", f"{bucket}/mine/*", OTHER.name))
    outcome = other.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    assert (outcome["Deleted"], [error["Code"] for error in outcome["Errors"]]) == (
        objects[:1],
        ["AccessDenied"] * 2,
    )
    assert keys(s3, bucket) == ["theirs"]


def test_conditions_on_tags_and_on_how_an_upload_began(s3, other, bucket):
    wanted = {"s3:x-amz-acl": "bucket-owner-full-control", "s3:RequestObjectTag/team": "blue"}
    set_policy(
        s3,
        bucket,
        statement("Allow", "PutObject", f"{bucket}/*", StringEquals=wanted),
        statement("Allow", "PutObjectTagging", f"{bucket}/*"),
        statement("Allow", "GetObject", f"{bucket}/*", StringEquals={"s3:ExistingObjectTag/team": "blue"}),
    )
    options = {"ACL": "bucket-owner-full-control", "Tagging": "team=blue"}
    other.complete_multipart_upload(**upload_parts(other, bucket, "given", [b"data"], options))
    assert read(s3, bucket, "given") == b"data"
    with denied():
        other.put_object(Bucket=bucket, Key="k", **options | {"Tagging": "team=red"})
    for team in ["blue", "red"]:
        s3.put_object(Bucket=bucket, Key=team, Tagging=f"team={team}")
    assert read(other, bucket, "blue") == b""
    with denied():
        read(other, bucket, "red")


def test_acls(gateway, s3, other, anonymous, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data", GrantRead=f'emailAddress="{OTHER.email}"')
    assert read(other, bucket, "k") == b"data"
    acl = s3.get_object_acl(Bucket=bucket, Key="k")
    grantee = {"Type": "CanonicalUser", "ID": OTHER.id, "DisplayName": OTHER.name}
    assert acl["Grants"] == [{"Grantee": grantee, "Permission": "READ"}]
    for attempt in [
        lambda: read(gateway.client(THIRD), bucket, "k"),
        lambda: other.get_object_acl(Bucket=bucket, Key="k"),
        lambda: other.put_object(Bucket=bucket, Key="k"),
    ]:
        with denied():
            attempt()
    grants = [{"Grantee": grantee, "Permission": "WRITE"}]
    s3.put_bucket_acl(Bucket=bucket, AccessControlPolicy={"Owner": acl["Owner"], "Grants": grants})
    other.put_object(Bucket=bucket, Key="theirs", ACL="private")
    with denied():
        read(s3, bucket, "theirs")
    s3.put_bucket_acl(Bucket=bucket, ACL="authenticated-read")
    assert keys(other, bucket) == ["k", "theirs"]
    with denied():
        keys(anonymous, bucket)
    with refused(400, "InvalidArgument"):
        s3.put_bucket_acl(Bucket=bucket, GrantRead="id=nobody")


@pytest.mark.parametrize(
    ("ownership", "owners"),
    [
        ("ObjectWriter", ["other", "other"]),
        ("BucketOwnerPreferred", ["other", "root"]),
        ("BucketOwnerEnforced", ["root", "root"]),
    ],
)
def test_ownership(s3, other, bucket, ownership, owners):
    controls = {"Rules": [{"ObjectOwnership": ownership}]}
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=controls)
    assert s3.get_bucket_ownership_controls(Bucket=bucket)["OwnershipControls"] == controls
    set_policy(s3, bucket, statement("Allow", "PutObject", f"{bucket}/*", OTHER.id))
    other.put_object(Bucket=bucket, Key="a")
    other.put_object(Bucket=bucket, Key="b", ACL="bucket-owner-full-control")
    assert [entry["Owner"]["DisplayName"] for entry in s3.list_objects(Bucket=bucket)["Contents"]] == owners


def test_enforced_ownership_turns_acls_off(s3, anonymous, bucket):
    s3.put_object(Bucket=bucket, Key="k", ACL="public-read")
    controls = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=controls)
    with denied():
        read(anonymous, bucket, "k")
    with refused(400, "AccessControlListNotSupported"):
        s3.put_object(Bucket=bucket, Key="k", ACL="public-read")
    s3.delete_bucket_ownership_controls(Bucket=bucket)
    assert read(anonymous, bucket, "k") == b""


@pytest.mark.parametrize("block", BLOCKS)
def test_each_public_access_block_stops_one_thing(gateway, s3, bucket, block):
    policy = json.dumps(document(statement("Allow", "GetObject", f"{bucket}/by-policy")))
    s3.put_bucket_policy(Bucket=bucket, Policy=policy)
    s3.put_object(Bucket=bucket, Key="by-policy")
    s3.put_object(Bucket=bucket, Key="by-acl", ACL="public-read")
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={block: True})
    replies = [
        signed(gateway, "PUT", f"/{bucket}/new", {"x-amz-acl": "public-read"}),
        send(gateway, "GET", f"/{bucket}/by-acl"),
        signed(gateway, "PUT", f"/{bucket}?policy", body=policy.encode()),
        send(gateway, "GET", f"/{bucket}/by-policy"),
    ]
    assert [name for name, reply in zip(BLOCKS, replies, strict=True) if reply.status >= 300] == [block]


def test_a_keys_policy_only_narrows(gateway, s3, other, bucket):
    policy = document(statement("Allow", "*Object", "*/mine/*", principal=None))
    client = gateway.client(new_key(gateway, policy=policy))
    client.put_object(Bucket=bucket, Key="mine/k", ACL="private")
    other.create_bucket(Bucket=f"{bucket}-other")
    s3.put_object(Bucket=bucket, Key="public", ACL="public-read")
    for attempt in [
        lambda: read(client, bucket, "public"),
        lambda: client.put_object(Bucket=bucket, Key="mine/k", ACL="public-read"),
        lambda: client.put_object(Bucket=f"{bucket}-other", Key="mine/k"),
        lambda: client.copy_object(Bucket=bucket, Key="mine/k", CopySource=f"{bucket}/public"),
    ]:
        with denied():
            attempt()


def test_bypassing_governance_takes_its_own_permission(gateway, s3, bucket):
    where = {"Bucket": f"{bucket}-locked", "Key": "k"}
    s3.create_bucket(Bucket=where["Bucket"], ObjectLockEnabledForBucket=True)
    lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": "2100-01-01"}
    where["VersionId"] = s3.put_object(**where, **lock)["VersionId"]
    client = gateway.client(
        new_key(gateway, policy=document(statement("Allow", "Delete*", "*", principal=None)))
    )
    with denied():
        client.delete_object(**where, BypassGovernanceRetention=True)


def test_forwarded_headers_count_only_from_a_proxy(gateway, new_cluster, bucket):
    proxied = new_cluster(nodes=0, config='trusted_proxies = ["127.0.0.1"]\n').gateway
    headers = {"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "https"}
    conditions = {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}, "Bool": {"aws:SecureTransport": True}}
    for server, status in [(gateway, 403), (proxied, 200)]:
        server.client().create_bucket(Bucket=bucket)
        set_policy(server.client(), bucket, statement("Allow", "ListBucket", bucket, **conditions))
        assert send(server, "GET", f"/{bucket}", headers).status == status
    assert (
        send(proxied, "GET", f"/{bucket}", headers | {"X-Forwarded-For": "192.0.2.7, 198.51.100.1"}).status
        == 403
    )

    client = proxied.client()
    client.meta.events.register(
        "before-send", lambda request, **_: request.headers.update({"X-Forwarded-Proto": "http"})
    )
    with refused(400, "InvalidRequest"):
        client.put_object(Bucket=bucket, Key="k", SSECustomerAlgorithm="AES256", SSECustomerKey=b"k" * 32)


def test_the_access_log_has_request_ids_and_no_secrets(new_cluster):
    gateway = new_cluster(nodes=0, config="access_log = true\n").gateway
    customer = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": b"k" * 32}
    gateway.client().create_bucket(Bucket="logged")
    gateway.client().put_object(Bucket="logged", Key="k", **customer)
    secrets = [ROOT.secret_key, "a2tra2tra2tr"]
    for version in ["s3v4", "s3"]:
        url = gateway.client(signature_version=version).generate_presigned_url(
            "get_object", {"Bucket": "logged", "Key": "a\nb"}
        )
        secrets.append(max(re.split("%..", re.search("Signature=([^&]+)", url)[1]), key=len))
        request_id = send(gateway, "GET", url).headers["x-amz-request-id"]
    post_form(gateway, gateway.client().generate_presigned_post("logged", "posted"), b"")
    wait_until(lambda: re.search(f"PostObject.*posted.*{ROOT.access_key}", gateway.log()), "the form's line")
    line = wait_until(lambda: re.search(f".*{request_id}.*", gateway.log()), "the log line")[0]
    assert all(
        word in line for word in ["GetObject", "logged", "404", "NoSuchKey", ROOT.access_key, "127.0.0.1"]
    )
    assert [secret for secret in secrets if secret in gateway.log()] == []
