"""Keys for applications, and the reasons of denials: docs/keys.md."""

import json
import os
import pty
import re
import subprocess
import termios
import time
import uuid

import pytest
from cluster import ADMIN_TOKEN, BINARY, OTHER, Account, anabranch, environment, wait_until
from s3_wire import MIB, keys, noise, read, refused, send
from test_s3_clients import run

FILES = {"small": b"small", "a b/large": noise(9 * MIB)}


def create(gateway, *args, **options):
    key = json.loads(gateway.command("key", "create", "--json", *args, **options))
    return Account(key["account"], key["access_key"], key.get("secret_key"))


def listed(gateway, access_key):
    every = [key for account in gateway.api("/accounts") for key in account["keys"]]
    return next(key for key in every if key["access_key"] == access_key)


def denial(gateway, **filter):
    return gateway.api("/denials?" + "&".join(f"{name}={value}" for name, value in filter.items()))[0]


def statement(effect, actions, *paths):
    return {"Effect": effect, "Action": actions, "Resource": [f"arn:aws:s3:::{path}" for path in paths]}


@pytest.fixture
def tree(tmp_path):
    for name, data in FILES.items():
        (tmp_path / "up" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "up" / name).write_bytes(data)
    return tmp_path / "up"


def rclone(gateway, key, *args):
    remote = {"TYPE": "s3", "PROVIDER": "Minio", "ENV_AUTH": "true", "UPLOAD_CUTOFF": "5M"}
    env = {f"RCLONE_CONFIG_S_{name}": value for name, value in remote.items()}
    env |= {"RCLONE_CONFIG_S_ENDPOINT": gateway.endpoint, "RCLONE_CONFIG": os.devnull}
    env |= {"RCLONE_RETRIES": 1, "RCLONE_LOW_LEVEL_RETRIES": 1}
    return run(gateway, "rclone", *args, env=env | gateway.aws_environment(key))


def test_the_aws_cli_works_within_a_folder(gateway, s3, bucket, tree):
    key = create(gateway, "--bucket", bucket, "--prefix", "app", "--access", "read-write")
    assert gateway.aws("s3", "ls", account=key).stdout.split()[2:] == [bucket]
    gateway.aws("s3", "sync", tree, f"s3://{bucket}/app/first", account=key)
    gateway.aws("s3", "mv", "--recursive", f"s3://{bucket}/app/first", f"s3://{bucket}/app", account=key)
    gateway.aws("s3", "sync", f"s3://{bucket}/app", tree.with_name("down"), account=key)
    assert {name: (tree.with_name("down") / name).read_bytes() for name in FILES} == FILES
    assert keys(s3, bucket) == [f"app/{name}" for name in sorted(FILES)]
    assert gateway.api(f"/denials?access_key={key.access_key}") == []


@pytest.mark.parametrize("folder", ["", "app"])
def test_rclone_works_with_each_preset(gateway, s3, bucket, tree, folder):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    scope = ["--bucket", bucket, *(["--prefix", folder] if folder else [])]
    writer, reader, both = (create(gateway, *scope, "--access", it) for it in ["write", "read", "read-write"])
    remote = f"s:{bucket}/{folder}".rstrip("/")
    rclone(gateway, writer, "copyto", tree / "small", f"{remote}/single")
    rclone(gateway, writer, "copy", tree, remote)
    rclone(gateway, both, "sync", tree, remote)
    rclone(gateway, reader, "sync", remote, tree.with_name("down"))
    assert {name: (tree.with_name("down") / name).read_bytes() for name in FILES} == FILES
    assert len(keys(s3, bucket)) == len(FILES)


@pytest.mark.parametrize("access", ["read", "write", "read-write"])
def test_a_preset_allows_no_more_than_it_says(gateway, s3, bucket, access):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    inside, outside = ({"Bucket": bucket, "Key": key} for key in ["app/k", "app-secrets/k"])
    version = s3.put_object(**inside, Body=b"inside")["VersionId"]
    s3.put_object(**outside, Body=b"outside")
    client = gateway.client(create(gateway, "--bucket", bucket, "--prefix", "app", "--access", access))
    client.head_bucket(Bucket=bucket)
    client.head_object(**inside)
    with refused(404):
        client.head_object(Bucket=bucket, Key="app/absent")
    with refused(403):
        client.head_object(**outside)
    copy = {"Bucket": bucket, "Key": "app/copy"}
    for call, arguments, allowed_to in [
        (client.get_object, inside, ["read", "read-write"]),
        (client.copy_object, copy | {"CopySource": inside}, ["read-write"]),
        (client.put_object, inside, ["write", "read-write"]),
        (client.delete_object, inside, ["read-write"]),
        (client.delete_object, inside | {"VersionId": version}, []),
        (client.put_object, inside | {"ACL": "public-read"}, []),
        (client.copy_object, copy | {"CopySource": outside}, []),
        (client.get_object, outside, []),
        (client.put_object, outside, []),
        (client.list_objects_v2, {"Bucket": bucket}, []),
        (client.list_object_versions, {"Bucket": bucket, "Prefix": "app"}, []),
        (client.list_multipart_uploads, {"Bucket": bucket}, []),
        (client.delete_bucket_policy, {"Bucket": bucket}, []),
        (client.delete_bucket, {"Bucket": bucket}, []),
        (client.create_bucket, {"Bucket": f"{bucket}-2"}, []),
    ]:
        if access in allowed_to:
            call(**arguments)
        else:
            with refused(403, "AccessDenied"):
                call(**arguments)


@pytest.mark.parametrize(
    "prefix, other", [("*", "x"), ("a?", "ab"), ("${aws:username}", "root"), ("${*}", "*"), ('"\\${', "x")]
)
def test_a_prefix_has_no_wildcards(gateway, bucket, prefix, other):
    client = gateway.client(create(gateway, "--bucket", bucket, "--prefix", prefix, "--access", "write"))
    client.put_object(Bucket=bucket, Key=f"{prefix}/k")
    assert client.list_objects_v2(Bucket=bucket, Prefix=f"{prefix}/")["KeyCount"] == 1
    with refused(403, "AccessDenied"):
        client.put_object(Bucket=bucket, Key=f"{other}/k")
    with refused(403, "AccessDenied"):
        client.list_objects_v2(Bucket=bucket, Prefix=f"{other}/")


def test_a_key_for_another_account_s_bucket_is_explained(gateway, other, tmp_path):
    bucket = f"test-{uuid.uuid4().hex[:16]}"
    other.create_bucket(Bucket=bucket)
    scope = ["--bucket", bucket, "--access", "read"]
    assert create(gateway, *scope).name == OTHER.name
    assert "belongs to account other" in gateway.command("key", "create", "third", *scope, code=1)

    file = tmp_path / "policy.json"
    file.write_text(json.dumps({"Statement": statement("Allow", "s3:*", bucket, f"{bucket}/*")}))
    assert keys(gateway.client(create(gateway, "--policy", file)), bucket) == []
    printed = gateway.command("key", "create", "third", "--policy", file)
    assert "belongs to account other" in printed
    key = Account("third", *re.findall(r"key +(\w+)$", printed, re.MULTILINE))
    with refused(403, "AccessDenied"):
        gateway.client(key).put_object(Bucket=bucket, Key="k")
    reason = f"does not own the bucket, and no bucket policy or ACL grants it s3:PutObject on {bucket}/k"
    assert reason in gateway.command("denials", "--access-key", key.access_key)
    wait_until(lambda: reason in gateway.log(), "the reason in the log")


@pytest.mark.parametrize(
    "body, words",
    [
        ({}, "account"),
        ({"bucket": "photos"}, "access"),
        ({"account": "root", "prefix": "a/"}, "bucket"),
        ({"bucket": "*", "access": "read"}, "not the name of a bucket"),
        ({"bucket": "photos", "access": "all"}, "read-write"),
        ({"bucket": "photos", "access": "read", "prefix": ""}, "empty"),
        ({"bucket": "photos", "access": "read", "policy": "{}"}, "not both"),
        ({"account": "root", "name": "a\nb"}, "one line"),
        ({"account": "root", "access_key": "abc"}, "both"),
        ({"account": "root", "access_key": "..", "secret_key": "12345678"}, "at least 3"),
        ({"account": "root", "access_key": "abc", "secret_key": "1234567"}, "8 to"),
        ({"account": "root", "access_key": OTHER.access_key, "secret_key": "12345678"}, "taken"),
        ({"minio_policy": []}, "no policy"),
    ],
)
def test_a_wrong_key_is_refused(gateway, body, words):
    status, answer = gateway.admin("/api/v1/keys", "POST", body)
    assert 400 <= status < 500 and words in answer["message"]


def test_an_application_keeps_its_id_and_secret(new_cluster, tmp_path):
    gateway, secret = new_cluster(nodes=0, tls=False).gateway, "p@ss/w0+"
    (tmp_path / "secret").write_text(f"{secret}\r\n", encoding="utf-16")
    command = ["admin", "--url", gateway.admin_url, "key", "create", "root", "--access-key"]
    env = {"ANABRANCH_ADMIN_TOKEN": ADMIN_TOKEN}
    for done in [
        anabranch(*command, "app", env=env, stdin=f"{secret}\n"),
        anabranch(*command, "env", env=env | {"ANABRANCH_NEW_SECRET_KEY": secret}),
        anabranch(*command, "file", "--secret-key-file", tmp_path / "secret", "--json", env=env),
    ]:
        assert done.returncode == 0 and secret not in done.stdout + done.stderr
    assert "needs its secret" in anabranch(*command, "none", env=env).stderr

    keyboard, terminal = pty.openpty()
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen([BINARY, *command, "typed"], env=environment(env), **streams) as asking:
        try:
            wait_until(lambda: not termios.tcgetattr(terminal)[3] & termios.ECHO, "the prompt")
        finally:
            os.write(keyboard, f"{secret}\n".encode())
    assert asking.returncode == 0 and secret.encode() not in os.read(keyboard, 4096)

    for name in ["app", "env", "file", "typed"]:
        gateway.client(Account("root", name, secret)).list_buckets()
    gateway.command("key", "revoke", "app", "--yes")
    assert "was revoked" in anabranch(*command, "app", env=env, stdin=secret).stderr
    with refused(403, "InvalidAccessKeyId"):
        gateway.client(Account("root", "app", secret)).list_buckets()
    assert denial(gateway, access_key="app")["cause"] == "revoked_key"
    assert secret not in gateway.log()


def test_policies_from_minio_load(gateway, s3, bucket, tmp_path):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    version = s3.put_object(Bucket=bucket, Key="k", Body=b"kept")["VersionId"]
    policies = {
        "app": [statement("Allow", ["s3:*"], f"{bucket}/*"), {"Effect": "Allow", "Action": ["admin:*"]}],
        "keep": [statement("Deny", ["s3:DeleteObject"], "*")],
    }
    policies = {name: {"Version": "2012-10-17", "Statement": it} for name, it in policies.items()}
    (export := tmp_path / "policies.json").write_text(json.dumps(policies))
    assert "app, keep" in gateway.command("key", "create", "--minio-policy", export, code=1)
    client = gateway.client(create(gateway, "--minio-policy", export, "--minio-policy-name", "app,keep"))
    assert [entry["Name"] for entry in client.list_buckets()["Buckets"]] == [bucket]
    assert keys(client, bucket) == ["k"]
    with refused(403, "AccessDenied"):
        client.delete_object(Bucket=bucket, Key="k", VersionId=version)

    export.write_text(json.dumps({"PolicyName": "app", "Policy": policies["app"]}))
    assert "left out: admin:*" in gateway.command("key", "create", "--policy", export)

    actions = ["s3:GetBucketLocation", "s3:ListenBucketNotification", "s3:ForceDeleteBucket"]
    public = [statement("Allow", actions, bucket), statement("Allow", ["s3:GetObject"], f"{bucket}/*")]
    public = [it | {"Sid": "", "Principal": {"AWS": ["*"]}} for it in public]
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"ID": "x", "Statement": public}))
    assert send(gateway, "GET", f"/{bucket}/k").body == read(client, bucket, "k") == b"kept"


def test_the_last_use_is_shown_at_once_and_outlasts_a_restart(new_cluster):
    gateway = new_cluster(nodes=0).gateway
    key = create(gateway, "root", "--name", "nightly backup")
    with refused(403, "SignatureDoesNotMatch"):
        gateway.client(Account("root", key.access_key, "wrong")).list_buckets()
    assert listed(gateway, key.access_key)["last_used_ms"] is None
    before = time.time() * 1000
    gateway.client(key).list_buckets()
    used = listed(gateway, key.access_key)["last_used_ms"]
    assert before - 1000 < used < time.time() * 1000 + 1000
    # An account's key is replaced meanwhile, which clears what was known of that key alone.
    gateway.config_path.write_text(gateway.config_path.read_text().replace(OTHER.access_key, "REPLACED"))
    gateway.restart()
    assert listed(gateway, key.access_key)["last_used_ms"] == used
    assert re.search(rf"{key.access_key} .*Z +nightly backup", gateway.command("key", "list"))


def test_a_denial_tells_the_operator_why_and_the_client_nothing(gateway, s3, other, bucket):
    s3.put_object(Bucket=bucket, Key="present")
    s3.put_object(Bucket=bucket, Key="ruled-out")
    rules = [statement("Allow", "s3:PutObject", f"{bucket}/*"), statement("Deny", "s3:*", f"{bucket}/ruled*")]
    rules = [it | {"Principal": {"AWS": OTHER.name}} for it in rules]
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": rules}))
    answers = []
    for key, words in [("present", "does not own"), ("absent", "does not own"), ("ruled-out", "Statement 2")]:
        with pytest.raises(other.exceptions.ClientError) as caught:
            other.get_object(Bucket=bucket, Key=key)
        answers.append(caught.value.response["Error"])
        latest = denial(gateway, bucket=bucket)
        assert latest["request_id"] == caught.value.response["ResponseMetadata"]["RequestId"]
        assert words in latest["reason"] and (latest["key"], latest["account"]) == (key, OTHER.name)
    assert answers[0] == answers[1] == answers[2] and "s3:GetObject" in answers[0]["Message"]
    assert [(it["cause"], it["count"]) for it in gateway.api(f"/denials?bucket={bucket}")] == [
        ("bucket_policy", 1),
        ("no_grant", 2),
    ]

    key = create(gateway, "--bucket", bucket, "--prefix", "app", "--access", "read-write")
    both = {"Objects": [{"Key": "app/k"}, {"Key": "present"}]}
    assert len(gateway.client(key).delete_objects(Bucket=bucket, Delete=both)["Errors"]) == 1
    assert f"s3:DeleteObject on {bucket}/present" in denial(gateway, access_key=key.access_key)["reason"]

    with refused(403, "InvalidAccessKeyId"):
        gateway.client(Account("swapped", key.secret_key, key.access_key)).list_objects_v2(Bucket=bucket)
    assert denial(gateway, bucket=bucket)["cause"] == "unknown_key"
    assert key.secret_key not in json.dumps(gateway.api("/denials")) + gateway.log()


def test_a_flood_of_denials_is_bounded_and_hides_no_key_s(new_cluster):
    gateway = new_cluster(nodes=0).gateway
    with refused(403, "SignatureDoesNotMatch"):
        gateway.client(Account("other", OTHER.access_key, "wrong")).list_buckets()
    for number in range(300):
        assert send(gateway, "PUT", f"/bucket-{number}").status == 403
    kept = gateway.api("/denials")
    assert len(kept) == 251 and (kept[-1]["access_key"], kept[-1]["cause"]) == (OTHER.access_key, "signature")
    assert 'anabranch_s3_denials_total{cause="no_grant"} 300' in gateway.admin("/metrics")[1]
