"""Buckets and keys that the settings declare: docs/declarations.md."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import OTHER, ROOT, SECRETS, Account, Cluster, anabranch, wait_until
from postgres import Postgres
from s3_wire import read, refused, send

APP = Account("other", "app", "app-secret")
DECLARED = """
[[buckets]]
name = "photos"
owner = "other"
versioning = true
quota_bytes = "1 MB"
public_read = true

[[buckets.lifecycle]]
prefix = "tmp/"
expire_days = 7

[[buckets.cors]]
origins = ["https://example.com"]
methods = ["get", "PUT"]

[[buckets]]
name = "vault"
object_lock = true
retention_mode = "governance"
retention_days = 30

[[keys]]
name = "gallery"
access_key = "app"
secret_key = "app-secret"
bucket = "photos"
access = "read-write"
"""
BUCKET = '[[buckets]]\nname = "photos"\n'
KEY = '[[keys]]\naccess_key = "app"\nsecret_key = "app-secret"\n'


def differences(gateway):
    return {it["name"]: it["difference"] for it in gateway.api("/declarations") if it["difference"]}


def edit(gateway, *changes):
    text = gateway.config_path.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    gateway.config_path.write_text(text)
    gateway.restart()


def test_what_is_declared_is_there_at_the_first_request(new_cluster):
    gateway = new_cluster(nodes=0, config=DECLARED).gateway
    gateway.client(APP).put_object(Bucket="photos", Key="k", Body=b"public")
    for _ in range(2):
        owner, photos = gateway.client(OTHER), {"Bucket": "photos"}
        assert owner.get_bucket_versioning(**photos)["Status"] == "Enabled"
        [rule] = owner.get_bucket_lifecycle_configuration(**photos)["Rules"]
        assert (rule["Filter"], rule["Expiration"]) == ({"Prefix": "tmp/"}, {"Days": 7})
        assert owner.get_bucket_cors(**photos)["CORSRules"][0]["AllowedMethods"] == ["GET", "PUT"]
        assert send(gateway, "GET", "/photos/k").body == b"public"
        assert [send(gateway, *it).status for it in [("GET", "/photos"), ("PUT", "/photos/k")]] == [403, 403]
        with refused(403, "QuotaExceeded"):
            gateway.client(APP).put_object(**photos, Key="large", Body=bytes(1_000_001))
        lock = gateway.client().get_object_lock_configuration(Bucket="vault")["ObjectLockConfiguration"]
        assert lock["Rule"]["DefaultRetention"] == {"Mode": "GOVERNANCE", "Days": 30}
        assert differences(gateway) == {} and gateway.command("declared", "list").count("as declared") == 3
        gateway.restart()

    edit(gateway, (DECLARED, ""))
    assert read(gateway.client(APP), "photos", "k") == b"public"


def test_a_bucket_that_differs_changes_only_on_request(new_cluster):
    gateway = new_cluster(nodes=0, config=DECLARED).gateway
    owner = gateway.client(OTHER)
    owner.put_object(Bucket="photos", Key="k")
    owner.delete_bucket_policy(Bucket="photos")
    edit(gateway, ("expire_days = 7", "expire_days = 1"))

    def state():
        [rule] = gateway.client(OTHER).get_bucket_lifecycle_configuration(Bucket="photos")["Rules"]
        return rule["Expiration"]["Days"], send(gateway, "GET", "/photos/k").status

    assert state() == (7, 403)
    notice = "The declared bucket photos differs in public_read, lifecycle."
    assert notice in gateway.log() and notice in [it["message"] for it in gateway.api("/status")["problems"]]
    assert "--yes" in gateway.command("declared", "apply", "photos", code=1)
    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::photos/*"}
    gateway.client(OTHER).put_bucket_policy(Bucket="photos", Policy=json.dumps({"Statement": rule}))
    assert "policy of its own" in gateway.command("declared", "apply", "photos", "--yes", code=1)
    assert state() == (7, 403)
    gateway.client(OTHER).delete_bucket_policy(Bucket="photos")
    gateway.command("declared", "apply", "photos", "--yes")
    assert state() == (1, 200) and differences(gateway) == {}

    edit(gateway, ('owner = "other"', 'owner = "third"'))
    assert differences(gateway) == {"photos": "belongs to account other, not third"}


def test_a_key_follows_its_declaration_unless_it_is_revoked_or_another_s(new_cluster):
    gateway = new_cluster(nodes=0, config=DECLARED).gateway
    rotated = Account("other", "app", "rotated-secret")
    edit(gateway, (APP.secret_key, rotated.secret_key), ('"read-write"', '"read"'))
    with refused(403, "SignatureDoesNotMatch"):
        gateway.client(APP).list_objects_v2(Bucket="photos")
    with refused(403, "AccessDenied"):
        gateway.client(rotated).put_object(Bucket="photos", Key="k")
    gateway.client(rotated).list_objects_v2(Bucket="photos")

    gateway.command("key", "revoke", "app", "--yes")
    gateway.restart()
    with refused(403, "InvalidAccessKeyId"):
        gateway.client(rotated).list_objects_v2(Bucket="photos")
    assert differences(gateway) == {"app": "was revoked, and stays so"}

    gateway.command("key", "create", "root", "--access-key", "mine", stdin="my-own-secret")
    edit(gateway, ('"app"', '"mine"'))
    gateway.client(Account("root", "mine", "my-own-secret")).put_object(Bucket="vault", Key="k")
    assert differences(gateway) == {"mine": "differs in its secret, account, access"}


@pytest.mark.parametrize("public", ["false", "true"])
def test_what_is_more_public_than_declared_is_reported_and_closed_or_refused(new_cluster, public):
    gateway = new_cluster(nodes=0, config=f"{BUCKET}public_read = {public}\n").gateway
    s3, apply = gateway.client(), ["declared", "apply", "photos", "--yes"]
    s3.put_object(Bucket="photos", Key="docs/k")
    s3.put_bucket_acl(Bucket="photos", ACL="public-read-write")
    assert "its ACL gives everyone more" in differences(gateway)["photos"]
    gateway.command(*apply)
    assert [send(gateway, *it).status for it in [("GET", "/photos"), ("PUT", "/photos/k")]] == [403, 403]
    assert send(gateway, "GET", "/photos/docs/k").status == (200 if public == "true" else 403)
    assert differences(gateway) == {}

    action, path = ("s3:*", "*") if public == "true" else ("s3:GetObject", "docs/*")
    rule = {"Effect": "Allow", "Principal": "*", "Action": action, "Resource": f"arn:aws:s3:::photos/{path}"}
    s3.put_bucket_policy(Bucket="photos", Policy=json.dumps({"Statement": rule}))
    assert "its policy gives everyone more" in differences(gateway)["photos"]
    assert "policy of its own" in gateway.command(*apply, code=1)
    assert "policy of its own" in gateway.command("declared", "list")


def test_apply_names_the_settings_that_it_changes(new_cluster):
    gateway = new_cluster(nodes=0, config=DECLARED).gateway
    edit(gateway, ('"1 MB"', '"2 MB"'), ('"PUT"', '"POST"'))
    asked = gateway.command("declared", "apply", "photos", code=1)
    assert "changes quota_bytes, cors of bucket photos" in asked and "Lifecycle" not in asked
    assert "Changed: quota_bytes, cors." in gateway.command("declared", "apply", "photos", "--yes")


def test_a_start_that_changes_a_key_says_so(new_cluster):
    gateway = new_cluster(nodes=0, config=DECLARED).gateway
    gateway.restart()
    assert "changed the key" not in gateway.log()
    gateway.env["ANABRANCH_SECRET_KEY"] = "another-root-secret"
    edit(gateway, (APP.secret_key, "older-secret"), ('"read-write"', '"read"'), (OTHER.access_key, "OLDER"))
    gateway.restart()
    warnings = "\n".join(line for line in gateway.log().splitlines() if "WARN" in line)
    decisions = gateway.command("decisions", "--by", "settings")
    for words in [
        "key app in its secret, access (from read-write photos/ to read photos/)",
        f"key {ROOT.access_key} in its secret",
        f"key OLDER in its id (it was {OTHER.access_key})",
    ]:
        assert words in warnings and decisions.count(words) == 1
    everything = gateway.log() + gateway.command("decisions", "--json")
    assert not any(it in everything for it in [APP.secret_key, "older-secret", "another-root-secret"])


def test_an_account_s_key_cannot_take_the_id_of_a_limited_one(new_cluster):
    gateway = new_cluster(nodes=0).gateway
    limit = ["--bucket", "photos", "--access", "read"]
    gateway.command("key", "create", *limit, "--access-key", "app", stdin=APP.secret_key)
    gateway.command("key", "create", "root", "--access-key", "full", stdin=APP.secret_key)
    assert gateway.stop() == 0
    gateway.env["ANABRANCH_ACCESS_KEY"] = "app"
    with pytest.raises(AssertionError, match="account root the access key app, but that is the id of a key"):
        gateway.start()
    gateway.env["ANABRANCH_ACCESS_KEY"] = "full"
    gateway.start().client(Account("root", "full", ROOT.secret_key)).create_bucket(Bucket="photos")
    gateway.client(APP).list_objects_v2(Bucket="photos")


def test_a_key_does_not_pass_to_an_account_that_takes_its_bucket_s_name(new_cluster):
    gateway = new_cluster(nodes=0, config=KEY + 'bucket = "photos"\naccess = "write"\n').gateway
    gateway.client(OTHER).create_bucket(Bucket="photos")
    gateway.restart()
    with refused(403, "AccessDenied"):
        gateway.client(APP).put_object(Bucket="photos", Key="k")
    assert differences(gateway) == {"app": "is of account root, which does not own its bucket"}


def test_a_gateway_that_cannot_write_starts_and_makes_them_later(new_cluster):
    cluster = new_cluster(postgres=None)
    gateway = cluster.gateway
    gateway.client().create_bucket(Bucket="old")
    gateway.client().put_object(Bucket="old", Key="k", Body=b"small")
    assert gateway.stop() == 0
    for node in cluster.nodes:
        node.kill()
    gateway.env["ANABRANCH_DECLARE"] = DECLARED
    gateway.start(ready=False)
    assert (
        read(gateway.client(), "old", "k") == b"small" and differences(gateway)["app"] == "does not exist yet"
    )
    for node in cluster.nodes:
        node.start()
    wait_until(lambda: differences(gateway) == {}, "the declarations")


def test_two_gateways_start_at_once_with_declarations_in_variables(tmp_path):
    env = {"ANABRANCH_DECLARE": DECLARED, "ANABRANCH_BUCKETS": "photos, logs,cache"}
    with Postgres() as postgres:
        cluster = Cluster(tmp_path, nodes=1, env=env, postgres=postgres.url)
        try:
            cluster.nodes[0].start()
            cluster.add_gateway()
            with ThreadPoolExecutor() as pool:
                list(pool.map(lambda gateway: gateway.start(), cluster.gateways))
            for gateway in cluster.gateways:
                names = [bucket["name"] for bucket in gateway.api("/buckets")]
                assert names == ["cache", "logs", "photos", "vault"] and differences(gateway) == {}
                gateway.client(APP).put_object(Bucket="photos", Key="k")
                assert "cannot make" not in gateway.log()
            first, second = cluster.gateways
            used = next(key for it in second.api("/accounts") for key in it["keys"] if key["name"])
            assert (second.stop(), first.stop()) == (0, 0)
            assert used in [key for it in first.start().api("/accounts") for key in it["keys"]]
        finally:
            cluster.__exit__()


@pytest.mark.parametrize(
    "text, words",
    [
        ('[buckets]\nname = "photos"', "start each entry with [[buckets]]"),
        ('[[buckets]]\nname = "My Photos"', "not the name of a bucket"),
        (BUCKET + BUCKET, "buckets[1].name"),
        (BUCKET + 'owner = "nobody"', "add it under [[accounts]]"),
        (BUCKET + "public = true", "unknown key `public`"),
        (BUCKET + 'quota_bytes = "lots"', "not a size"),
        (BUCKET + "retention_days = 1", "object_lock"),
        (BUCKET + "object_lock = true\nretention_days = 1", "retention_mode"),
        (BUCKET + "object_lock = true\nversioning = false", "versioning"),
        (BUCKET + "[buckets.lifecycle]\nexpire_days = 1", "[[buckets.lifecycle]]"),
        (BUCKET + "[[buckets.lifecycle]]\nexpire_days = 0", "buckets[0].lifecycle[0].expire_days"),
        (BUCKET + '[[buckets.lifecycle]]\nprefix = ""\nexpire_days = 1', "is empty"),
        (BUCKET + '[[buckets.lifecycle]]\nprefix = "a"', "does nothing"),
        (BUCKET + '[[buckets.cors]]\norigins = ["*"]\nmethods = ["FETCH"]', "FETCH"),
        (KEY, "name a bucket for the key"),
        (KEY + 'bucket = "photos"', "keys[0].access"),
        (KEY + 'bucket = "photos"\naccess = "all"', "read-write"),
        (KEY + 'policy_file = "absent.json"', "cannot be read"),
        (KEY + f'policy_file = "{__file__}"', "The policy is not valid"),
        (2 * (KEY + 'account = "root"\n'), "keys[1].access_key"),
        (KEY.replace('"app"', f'"{ROOT.access_key}"') + 'account = "root"', "root account's key"),
    ],
)
def test_config_check_says_what_is_wrong(tmp_path, text, words):
    (file := tmp_path / "anabranch.toml").write_text(text)
    for args, env in [([file], {}), ([], {"ANABRANCH_DECLARE": text})]:
        done = anabranch("config", "check", *args, "--data", tmp_path / "data", env=SECRETS | env)
        assert done.returncode == 1 and words in done.stderr and APP.secret_key not in done.stderr


def test_config_check_says_what_is_declared(tmp_path):
    env = {"ANABRANCH_DECLARE": DECLARED.replace('owner = "other"', "")}
    printed = anabranch("config", "check", "--data", tmp_path, env=env).stdout
    assert "photos, versioned, up to 1.0 MB, readable by anyone, 1 lifecycle rule, 1 CORS rule" in printed
    assert "app with read-write access to photos/" in printed and APP.secret_key not in printed
