"""Sessions of a key: AssumeRole, GetSessionToken and GetCallerIdentity."""

import json
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import pytest
from botocore import UNSIGNED
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.exceptions import ClientError
from browsing import Login, allow, new_key
from cluster import OTHER, REGION, ROOT, Account
from minio.credentials import AssumeRoleProvider
from processes import wait_until
from s3_wire import post_form
from sessions import NAMED, Session, assume


def code(call, **arguments):
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]


def send(gateway, method, url, body=None, headers=None):
    with closing(gateway.connect()) as connection:
        connection.request(method, "?".join(urlsplit(url)[2:4]), body, headers or {})
        answer = connection.getresponse()
        return answer.status, answer.read()


@pytest.mark.parametrize("version", ["s3v4", "s3"])
def test_a_token_works_in_headers_links_and_forms(gateway, bucket, version):
    session = Session.of(gateway.client(service="sts").get_session_token())
    s3, where = gateway.client(session, signature_version=version), {"Bucket": bucket, "Key": "k"}
    assert post_form(gateway, s3.generate_presigned_post(**where), b"form").status == 204
    assert s3.get_object(**where)["Body"].read() == b"form"
    assert send(gateway, "GET", s3.generate_presigned_url("get_object", where)) == (200, b"form")

    wrong = gateway.client(replace(session, secret_key="wrong"), signature_version=version)
    assert send(gateway, "GET", wrong.generate_presigned_url("get_object", where))[0] == 403
    assert post_form(gateway, wrong.generate_presigned_post(**where), b"").status == 403


def test_the_aws_cli_assumes_a_role_by_its_profile(gateway, s3, bucket, tmp_path):
    (tmp_path / "config").write_text(
        f"[profile own]\naws_access_key_id={ROOT.access_key}\naws_secret_access_key={ROOT.secret_key}\n"
        f"[profile role]\nsource_profile=own\nrole_arn={NAMED['RoleArn']}\nrole_session_name=cli\n"
    )
    env = {"AWS_CONFIG_FILE": tmp_path / "config", "HOME": tmp_path}
    identity = json.loads(gateway.aws("--profile", "role", "sts", "get-caller-identity", env=env).stdout)
    account = s3.get_bucket_acl(Bucket=bucket)["Owner"]["ID"]
    assert identity["Arn"] == f"arn:aws:sts::{account}:assumed-role/{ROOT.access_key}/cli"
    assert gateway.client(OTHER, "sts").get_caller_identity()["Arn"] == f"arn:aws:iam::{OTHER.id}:root"


def test_minio_py_assumes_a_role(new_cluster):
    gateway = new_cluster(nodes=1, tls=False).gateway
    made = AssumeRoleProvider(
        sts_endpoint=gateway.endpoint, access_key=ROOT.access_key, secret_key=ROOT.secret_key
    ).retrieve()
    session = Session(made.access_key, made.secret_key, made.session_token)
    assert gateway.client(session).list_buckets()["Buckets"] == []


def test_each_generation_can_only_do_less(gateway, s3, bucket):
    for key in ["a/1", "a/2", "b/1"]:
        s3.put_object(Bucket=bucket, Key=key)
    key = new_key(gateway, allow(["s3:GetObject"], f"{bucket}/a/*"))
    child = assume(gateway, allow(["s3:*"], f"{bucket}/*/1"), parent=key, DurationSeconds=900)
    answer = gateway.client(child, "sts").assume_role(
        **NAMED, Policy=json.dumps({"Statement": allow(["s3:*"], "*")})
    )
    assert answer["Credentials"]["Expiration"] < datetime.now(UTC) + timedelta(seconds=901)
    for session in [child, Session.of(answer)]:
        client = gateway.client(session)
        assert [code(client.get_object, Bucket=bucket, Key=it) for it in ["a/1", "a/2", "b/1"]] == [
            None,
            "AccessDenied",
            "AccessDenied",
        ]
        assert code(client.put_object, Bucket=bucket, Key="a/1") == "AccessDenied"
    assert code(gateway.client(child, "sts").get_session_token) == "AccessDenied"
    narrowed = gateway.client(assume(gateway, allow(["s3:GetObject"], "*")))
    assert code(narrowed.delete_bucket_policy, Bucket=bucket) == "AccessDenied"


def test_a_session_ends_with_its_key_or_its_account(gateway):
    soon = int((datetime.now(UTC) + timedelta(seconds=4)).timestamp() * 1000)
    expiring, revoked = new_key(gateway, expires_ms=soon), new_key(gateway)
    sessions = [assume(gateway, parent=key) for key in [expiring, revoked]]
    issued = gateway.api("/accounts", "POST", {"name": "passing"})
    sessions.append(assume(gateway, parent=Account("passing", issued["access_key"], issued["secret_key"])))
    clients = [gateway.client(session) for session in sessions]
    assert [code(client.list_buckets) for client in clients[1:]] == [None, None]
    gateway.api(f"/keys/{revoked.access_key}", "DELETE")
    gateway.api("/accounts/passing", "DELETE")
    assert [code(client.list_buckets) for client in clients[1:]] == ["InvalidAccessKeyId"] * 2
    assert code(gateway.client(sessions[1], "sts").assume_role, **NAMED) == "InvalidAccessKeyId"
    assert wait_until(lambda: code(clients[0].list_buckets), "the expiry") == "ExpiredToken"


def test_a_token_counts_only_whole_and_with_its_own_key(gateway):
    one, other = assume(gateway), assume(gateway, parent=OTHER)
    altered = one.token[:40] + ("A" if one.token[40] != "A" else "B") + one.token[41:]
    for session in [
        replace(one, token=altered),
        replace(other, token=one.token),
        Session(ROOT.access_key, ROOT.secret_key, one.token),
    ]:
        assert code(gateway.client(session).list_buckets) == "InvalidToken"
    assert code(gateway.client(replace(one, token=None)).list_buckets) == "InvalidAccessKeyId"
    assert one.token not in gateway.log()
    login = {"access_key": one.access_key, "secret_key": one.secret_key}
    assert gateway.admin("/api/v1/session", "POST", login, token=None)[0] == 401


def test_nothing_but_a_signed_call_of_sts_gets_credentials(gateway):
    form = {"Content-Type": "application/x-www-form-urlencoded"}

    def call(service, signed, sent, **headers):
        request = AWSRequest("POST", f"{gateway.endpoint}/", form | headers, signed)
        SigV4Auth(Credentials(ROOT.access_key, ROOT.secret_key), service, REGION).add_auth(request)
        return send(gateway, "POST", request.url, sent, dict(request.headers))[0]

    asking, telling = "Action=GetSessionToken", "Action=GetCallerIdentity"
    assert call("sts", asking, asking) == 200
    assert call("sts", telling, asking) == 403
    assert call("sts", telling, asking, **{"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"}) == 403
    assert call("s3", asking, asking) == 403
    assert (
        code(gateway.client(service="sts", signature_version=UNSIGNED).get_session_token)
        == "MissingAuthenticationToken"
    )
    assert b"SessionToken" not in Login(gateway, new_key(gateway)).s3("GET", f"/?{asking}").body


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"Policy": "{"}, "MalformedPolicyDocument"),
        ({"Policy": json.dumps({"Statement": allow(["s3:*"], "a" * 3000)})}, "PackedPolicyTooLarge"),
        ({"DurationSeconds": 50_000}, "ValidationError"),
        ({"RoleSessionName": "two words"}, "ValidationError"),
        ({"PolicyArns": [{"arn": "arn:aws:iam::aws:policy/ReadOnlyAccess"}]}, "NotImplemented"),
    ],
)
def test_what_cannot_be_honoured_is_refused(gateway, given, expected):
    assert code(gateway.client(service="sts").assume_role, **NAMED | given) == expected
