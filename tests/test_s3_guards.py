"""Nothing is granted that AWS would refuse, and no caller can use up what all of them share."""

import json
import re
import socket
import uuid
from contextlib import ExitStack, closing

import pytest
from botocore import UNSIGNED
from cluster import ADMIN_TOKEN, OTHER, Account, wait_until
from s3_wire import MIB, Signer, etag, new_key, post_form, read, refused, send, signed, upload_parts


def statement(bucket, action, effect="Allow", who="*", **more):
    resources = [f"arn:aws:s3:::{bucket}", f"arn:aws:s3:::{bucket}/*"]
    actions = [f"s3:{name}" for name in action.split()]
    return {"Effect": effect, "Principal": {"AWS": who}, "Action": actions, "Resource": resources} | more


def set_policy(s3, bucket, *statements):
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": statements}))


def test_a_prefix_in_the_query_opens_no_object(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="private/x")
    public = {"StringLike": {"s3:prefix": "public/*"}}
    set_policy(s3, bucket, statement(bucket, "ListBucket GetObject", Condition=public))
    assert send(gateway, "GET", f"/{bucket}?prefix=public/").status == 200
    assert send(gateway, "GET", f"/{bucket}/private/x?prefix=public/").status == 403
    assert send(gateway, "HEAD", f"/{bucket}?prefix=public/").status == 403


def test_only_the_owners_account_reaches_the_policy(s3, other, bucket):
    set_policy(s3, bucket, statement(bucket, "*", who=OTHER.id))
    policy = s3.get_bucket_policy(Bucket=bucket)["Policy"]
    for call, more in [("put", {"Policy": policy}), ("get", {}), ("delete", {})]:
        with refused(405, "MethodNotAllowed"):
            getattr(other, f"{call}_bucket_policy")(Bucket=bucket, **more)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == policy


@pytest.mark.parametrize(
    ("key", "header"), [("if-none-match", {"IfNoneMatch": '"0"'}), ("if-match", {"IfMatch": "*"})]
)
def test_a_condition_that_protects_nothing_does_not_count(s3, other, bucket, key, header):
    s3.put_object(Bucket=bucket, Key="k", Body=b"first")
    conditional = statement(bucket, "PutObject", Condition={"Null": {f"s3:{key}": "false"}})
    set_policy(s3, bucket, conditional, statement(bucket, "GetObject"))
    with refused(403, "AccessDenied"):
        other.put_object(Bucket=bucket, Key="k", Body=b"second", **header)
    assert read(s3, bucket, "k") == b"first"


def test_a_policy_can_demand_conditional_writes_and_still_allow_parts(s3, other, bucket):
    conditional = statement(bucket, "PutObject", Condition={"Null": {"s3:if-none-match": "false"}})
    parts = statement(bucket, "PutObject", Condition={"Bool": {"s3:ObjectCreationOperation": "false"}})
    set_policy(s3, bucket, conditional, parts)
    upload = upload_parts(other, bucket, "k", [b"a"])
    with refused(403, "AccessDenied"):
        other.complete_multipart_upload(**upload)
    other.complete_multipart_upload(**upload, IfNoneMatch="*")


@pytest.mark.parametrize("key", ["aws:userid", "aws:PrincipalAccount"])
def test_an_unsigned_caller_is_named_anonymous(gateway, s3, other, bucket, key):
    s3.put_object(Bucket=bucket, Key="k")
    denial = statement(bucket, "GetObject", "Deny", Condition={"StringEquals": {key: "anonymous"}})
    set_policy(s3, bucket, statement(bucket, "GetObject"), denial)
    assert send(gateway, "GET", f"/{bucket}/k").status == 403
    assert read(other, bucket, "k") == b""


def test_the_name_of_a_tag_in_a_key_ignores_case(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Tagging="class=secret&CLASS=public")
    secret = {"StringEquals": {"s3:ExistingObjectTag/Class": "secret"}}
    set_policy(s3, bucket, statement(bucket, "GetObject", "Deny", Condition=secret))
    with refused(403, "AccessDenied"):
        read(s3, bucket, "k")


def test_a_new_account_inherits_nothing_from_a_deleted_one_of_its_name(gateway, s3, bucket):
    name = f"ann-{uuid.uuid4().hex[:8]}"

    def create():
        made = gateway.api("/accounts", "POST", {"name": name})
        client = gateway.client(Account(name, made["access_key"], made["secret_key"]))
        return client, client.list_buckets()["Owner"]["ID"]

    first, first_id = create()
    s3.put_object(Bucket=bucket, Key="by-acl", GrantRead=f"id={first_id}")
    grants = [statement(bucket, "ListBucket", who=name), statement(bucket, "GetBucketAcl", who=first_id)]
    set_policy(s3, bucket, *grants)
    calls = [("get_object", {"Key": "by-acl"}), ("list_objects", {}), ("get_bucket_acl", {})]
    for call, more in calls:
        getattr(first, call)(Bucket=bucket, **more)
    gateway.api(f"/accounts/{name}", "DELETE")
    second, second_id = create()
    for call, more in calls:
        with refused(403, "AccessDenied"):
            getattr(second, call)(Bucket=bucket, **more)
    gateway.api(f"/accounts/{name}", "DELETE")
    third, third_id = create()
    assert len({first_id, second_id, third_id}) == 3
    set_policy(s3, bucket, *grants)
    third.list_objects(Bucket=bucket)


@pytest.mark.parametrize("header", ["cookie", "proxy-authorization", "x-forwarded-access-token"])
def test_an_error_echoes_nothing_that_a_browser_or_a_proxy_added(gateway, bucket, header):
    wrong = Account("root", "ROOTACCESSKEY", "wrong")
    reply = signed(gateway, "GET", f"/{bucket}", {header: "a=secret"}, account=wrong)
    assert reply.outcome == (403, "SignatureDoesNotMatch") and header in reply.field("CanonicalRequest")
    assert b"a=secret" not in reply.body


def test_the_consoles_cookie_alone_is_no_login(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    with closing(gateway.connect(gateway.admin_port)) as connection:
        login = json.dumps({"token": ADMIN_TOKEN})
        connection.request("POST", "/api/v1/session", login, {"Content-Type": "application/json"})
        given = connection.getresponse().headers
    cookie, download = {"Cookie": given["Set-Cookie"].partition(";")[0]}, f"/console/s3?target=/{bucket}/k"

    def status(path, headers, method="GET"):
        return gateway.admin(path, method, token=None, headers=headers)[0]

    assert status("/api/v1/status", cookie | {"X-Anabranch-Console": "1"}) == status(download, cookie) == 401
    proof, ticket = {"X-Anabranch-Console": given["X-Anabranch-Console"]}, given["X-Anabranch-Download"]
    assert status("/api/v1/status", cookie | proof) == status(f"{download}&ticket={ticket}", cookie) == 200
    assert status("/api/v1/status", proof) == status(f"{download}&ticket={ticket}", {}) == 401
    assert status(f"{download}&ticket={ticket}", cookie, "DELETE") == 401


def test_a_question_that_takes_too_much_work_is_denied(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    costly = {"StringNotLike": {"aws:UserAgent": "*${aws:Referer}b"}}
    set_policy(s3, bucket, statement(bucket, "GetObject", Condition=costly))
    for length, status in [(50, 200), (5000, 403)]:
        headers = {"Referer": "a" * length, "User-Agent": "a" * 2 * length}
        assert send(gateway, "GET", f"/{bucket}/k", headers).status == status


def test_unfinished_bodies_of_one_key_leave_room_for_the_others(new_cluster):
    gateway = new_cluster(nodes=1).gateway
    s3 = gateway.client()
    s3.create_bucket(Bucket="bucket")
    rightless = new_key(gateway, {"Statement": {"Effect": "Deny", "Action": "s3:*", "Resource": "*"}})
    body = b"<Delete><Object><Key>k</Key></Object></Delete>".ljust(64 << 10)
    with ExitStack() as stack:
        for _ in range(4):
            connection = stack.enter_context(closing(gateway.connect()))
            length = {"content-length": str(4 * MIB)}
            headers = Signer(rightless).headers(gateway, "POST", "/bucket?delete", "UNSIGNED-PAYLOAD", length)
            connection.request("POST", "/bucket?delete", b" " * (4 * MIB - 1), headers)
        wait_until(
            lambda: signed(gateway, "POST", "/bucket?delete", {}, b" " * 99, account=rightless).status == 503,
            "the key's share to be used up",
        )
        assert signed(gateway, "POST", "/bucket?delete", {}, body).status == 200


def test_an_unfinished_body_on_the_admin_port_is_cut_off(new_cluster):
    gateway = new_cluster(nodes=1, tls=False).gateway
    head = b"POST /api/v1/session HTTP/1.1\r\nHost: a\r\n"
    head += b"Content-Type: application/json\r\nContent-Length: 99\r\n\r\n{"
    with ExitStack() as stack:
        address = ("127.0.0.1", gateway.admin_port)
        held = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(256)]
        for connection in held:
            connection.sendall(head)
        assert all(re.match(rb"HTTP/1.1 (400|503)", connection.recv(99)) for connection in held)
        wait_until(lambda: gateway.admin("/healthz")[0] == 200, "/healthz")


def test_comparing_an_etag_needs_the_right_to_read(s3, other, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    set_policy(s3, bucket, statement(bucket, "PutObject DeleteObject"))
    upload, match = (
        upload_parts(other, bucket, "k", [b"a"]),
        {"Bucket": bucket, "Key": "k", "IfMatch": etag(b"")},
    )
    for call, arguments in [
        ("put_object", match),
        ("delete_object", match),
        ("complete_multipart_upload", upload | match),
    ]:
        with refused(403, "AccessDenied"):
            getattr(other, call)(**arguments)
    set_policy(s3, bucket, statement(bucket, "PutObject GetObject"))
    other.put_object(**match)


@pytest.mark.parametrize(
    ("asked", "action"), [({"Tagging": "a=b"}, "PutObjectTagging"), ({"ACL": "public-read"}, "PutObjectAcl")]
)
def test_tags_and_grants_that_come_with_a_write_need_their_own_rights(s3, other, bucket, asked, action):
    set_policy(s3, bucket, statement(bucket, "PutObject"))
    other.put_object(Bucket=bucket, Key="k", ACL="bucket-owner-full-control")
    with refused(403, "AccessDenied"):
        other.put_object(Bucket=bucket, Key="k", **asked)
    set_policy(s3, bucket, statement(bucket, f"PutObject {action}"))
    other.put_object(Bucket=bucket, Key="k", **asked)


@pytest.mark.parametrize(
    ("asked", "action"),
    [
        ({"ObjectOwnership": "ObjectWriter"}, "PutBucketOwnershipControls"),
        ({"ObjectLockEnabledForBucket": True}, "PutBucketObjectLockConfiguration"),
        ({"ObjectLockEnabledForBucket": True}, "PutBucketVersioning"),
        ({"CreateBucketConfiguration": {"Tags": [{"Key": "a", "Value": "b"}]}}, "TagResource"),
    ],
)
def test_the_settings_of_a_new_bucket_need_their_own_rights(gateway, bucket, asked, action):
    policy = {"Statement": {"Effect": "Allow", "NotAction": f"s3:{action}", "Resource": "*"}}
    client = gateway.client(new_key(gateway, policy))
    with refused(403, "AccessDenied"):
        client.create_bucket(Bucket=f"{bucket}-new", **asked)
    client.create_bucket(Bucket=f"{bucket}-new")


def test_an_acl_shows_only_the_grants_that_count(s3, bucket):
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={"IgnorePublicAcls": True})
    assert [grant["Permission"] for grant in s3.get_bucket_acl(Bucket=bucket)["Grants"]] == ["FULL_CONTROL"]
    s3.delete_public_access_block(Bucket=bucket)
    assert len(s3.get_bucket_acl(Bucket=bucket)["Grants"]) == 2


def test_the_files_name_expands_in_every_field_before_the_policy_is_checked(gateway, s3, bucket):
    fields = {"x-amz-meta-name": "${filename}", "Content-Disposition": "attachment; filename=${filename}"}
    conditions = [{"x-amz-meta-name": "a.txt"}, ["starts-with", "$Content-Disposition", "attachment"]]
    form = s3.generate_presigned_post(bucket, "k", fields, conditions)
    assert post_form(gateway, form, b"", "b.txt").status == 403
    assert post_form(gateway, form, b"", "a.txt").status == 204
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["Metadata"], head["ContentDisposition"]) == ({"name": "a.txt"}, "attachment; filename=a.txt")


def test_an_upload_cannot_be_named_by_its_number(gateway, s3, bucket):
    set_policy(s3, bucket, statement(bucket, "PutObject"))
    theirs, mine = (s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"] for _ in range(2))
    stranger = gateway.client(signature_version=UNSIGNED)
    for guess in [theirs[:16], theirs[:16] + mine[16:]]:
        with refused(404, "NoSuchUpload"):
            stranger.upload_part(Bucket=bucket, Key="k", UploadId=guess, PartNumber=1)
    assert [upload["UploadId"] for upload in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == [
        theirs,
        mine,
    ]


def test_a_bucket_can_block_customers_keys(s3, bucket):
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    s3.put_object(Bucket=bucket, Key="before", **key)
    rule = {"BlockedEncryptionTypes": {"EncryptionType": ["SSE-C"]}}
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration={"Rules": [rule]})
    with refused(403, "AccessDenied"):
        s3.put_object(Bucket=bucket, Key="after", **key)
    assert read(s3, bucket, "before", **key) == b""


def test_a_policy_can_ask_for_a_version_of_tls(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    set_policy(
        s3, bucket, statement(bucket, "GetObject", Condition={"NumericGreaterThan": {"s3:TlsVersion": 1.2}})
    )
    assert send(gateway, "GET", f"/{bucket}/k").status == (200 if gateway.tls else 403)
