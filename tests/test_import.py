"""What an import does when the source misbehaves, both sides change, or its operator errs."""

import json
import os
from datetime import UTC, datetime, timedelta

import importing
import pytest
from authority import authority
from botocore.exceptions import ClientError
from cluster import OTHER
from importing import (
    MIB,
    OUR_KEYS,
    public_read,
    start,
    upload_in_parts,
    version,
)
from moving import EXPIRE_ALL
from processes import free_port, wait_until


def flipped(_, status, headers, body):
    return status, headers, bytes([body[0] ^ 1]) + body[1:]


def test_keys_that_a_url_would_change_and_parts_arrive_as_they_are(move):
    keys = ["../up", "./here", "/lead", "a//b", "a/../b", "dir/", "line\nbreak"]
    for key in keys:
        move.put(move.theirs, key, key.encode(), ChecksumAlgorithm="SHA256")
    parts = [os.urandom(5 * MIB + 1), b"rest"]
    upload_in_parts(move.theirs, move.bucket, "parts", parts)
    report, notes = move.run()
    assert (notes, report["read_twice"]) == ({}, 0)
    assert move.listed() == sorted([*keys, "parts"])
    assert [move.read(key) for key in keys] == [key.encode() for key in keys]
    assert [move.read("parts", PartNumber=number) for number in (1, 2)] == parts
    where = {"Bucket": move.bucket, "Key": "dir/", "ChecksumMode": "ENABLED"}
    assert (
        move.ours.head_object(**where)["ChecksumSHA256"] == move.theirs.head_object(**where)["ChecksumSHA256"]
    )


def test_writes_and_deletes_here_are_never_undone(move):
    move.ours.create_bucket(Bucket=move.bucket)
    move.put(move.ours, "was-here", b"ours")
    for key in ["was-here", "rewritten", "deleted", "deleted-and-changed", "tagged"]:
        move.put(move.theirs, key, b"theirs")
    assert list(move.run()[1]) == ["was-here"]
    move.put(move.ours, "rewritten", b"ours")
    for key in ["deleted", "deleted-and-changed"]:
        move.ours.delete_object(Bucket=move.bucket, Key=key)
    for key in ["was-here", "rewritten", "deleted-and-changed"]:
        move.put(move.theirs, key, b"theirs, and later")
    for s3, value in [(move.ours, "ours"), (move.theirs, "theirs")]:
        s3.put_object_tagging(
            Bucket=move.bucket, Key="tagged", Tagging={"TagSet": [{"Key": "k", "Value": value}]}
        )

    report, notes = move.run()
    assert report["copied"]["versions"] == 0 and len(notes) == 5
    assert all(note.startswith("kept") for note in notes.values())
    assert [move.read(key) for key in move.listed()] == [b"ours", b"theirs", b"ours"]
    assert move.ours.get_object_tagging(Bucket=move.bucket, Key="tagged")["TagSet"][0]["Value"] == "ours"


@pytest.mark.parametrize("is_versioned", [False, True])
def test_a_write_here_during_the_transfer_wins(move, is_versioned):
    if is_versioned:
        version(move.theirs, move.bucket)
    move.put(move.theirs, "key", b"theirs")
    move.on_get("key", lambda *_: move.put(move.ours, "key", b"ours") and None)
    assert move.run()[1]["key"].startswith("kept")
    assert move.history("key") == [b"ours", b"theirs"][: 1 + is_versioned]


def test_versions_that_come_late_go_to_their_places(move):
    version(move.theirs, move.bucket)
    ids = [move.put(move.theirs, "key", b"%d" % number)["VersionId"] for number in range(5)]

    def withhold(*numbers):
        is_withheld = lambda request: any(ids[number] in request.path for number in numbers)  # noqa: E731
        move.on_get("key", lambda request, *_: (403, {}, b"") if is_withheld(request) else None)

    withhold(0, 2, 3)
    assert move.run()[0]["failed"] == 3
    move.put(move.ours, "key", b"ours")
    move.put(move.theirs, "key", b"5")
    withhold(2)
    move.run()
    withhold()
    assert move.run()[0]["failed"] == 0
    assert move.history("key") == [b"ours", b"5", b"4", b"3", b"2", b"1", b"0"]


def test_bytes_that_do_not_match_their_etag_are_not_stored(move):
    move.put(move.theirs, "good", b"good")
    move.put(move.theirs, "small", b"small")
    upload_in_parts(move.theirs, move.bucket, "parts", [os.urandom(5 * MIB), b"rest"])
    for key in ["small", "parts"]:
        move.on_get(key, flipped)
        report, notes = move.run()
        assert "do not match" in notes[key] and report["failed"] == 1 and key not in move.listed()
        assert "has not copied all of" in str(move.gateway.api("/status")["problems"])
        move.ours.delete_objects(Bucket=move.bucket, Delete={"Objects": [{"Key": "parts"}, {"Key": "small"}]})
        move.gateway.command("import", "forget", "--yes")
    report, notes = move.run("--ignore-etags")
    assert (notes, report["read_twice"], len(move.listed())) == ({}, 1, 3)


def test_an_etag_that_proves_nothing_takes_two_readings_that_agree(move):
    upload_in_parts(move.theirs, move.bucket, "key", [b"one part"])
    turns = iter(range(100))
    move.on_get("key", lambda _, status, headers, body: (status, headers, b"%08d" % next(turns)))
    assert move.run()[1] == {"key": "failed: two readings of it differ"}
    assert move.listed() == []


def test_a_broken_connection_is_taken_up_where_it_broke(move):
    data = os.urandom(3 * MIB)
    move.put(move.theirs, "key", data)
    move.on_get("key", lambda _, status, headers, body: (status, headers, body[: MIB // 2]))
    assert move.run()[1] == {}
    assert move.read("key") == data


def test_an_object_that_is_replaced_while_it_is_read_is_not_mixed(move):
    move.put(move.theirs, "key", b"a" * MIB)

    def replace(_, status, headers, body):
        move.proxy.meddle = lambda *_: None
        move.put(move.theirs, "key", b"b" * MIB)
        return status, headers, body[:1000]

    move.on_get("key", replace)
    assert move.run()[1]["key"].startswith("failed") and move.listed() == []
    assert move.run()[1] == {} and move.read("key") == b"b" * MIB


def test_a_source_that_is_away_is_waited_for(move):
    move.put(move.theirs, "key", b"theirs")

    def go_away(*_):
        move.proxy.meddle = lambda *_: (503, {}, b"")
        return 503, {}, b""

    move.on_get("key", go_away)
    move.start()
    wait_until(lambda: move.gateway.api("/import")["state"] == "stalled", "a stall")
    assert "The import job fails" in move.gateway.command("status", code=3)
    assert "is running" in start(move.gateway, move.source.endpoint, OUR_KEYS, code=1)
    assert "is running" in move.gateway.command("import", "forget", "--yes", code=1)
    move.proxy.meddle = lambda *_: None
    assert move.run()[1] == {} and move.read("key") == b"theirs"


def test_pause_rate_and_cancel(move):
    move.put(move.theirs, "key", os.urandom(20 * MIB))
    move.start("--rate", "100 kB/s")
    wait_until(lambda: move.gateway.api("/import")["seconds_left"], "an estimate")
    assert "anabranch_import_running 1" in move.gateway.admin("/metrics")[1]
    move.gateway.command("job", "pause", "import")
    assert "paused" in move.gateway.command("import", "status")
    move.gateway.command("job", "resume", "import")
    move.gateway.command("import", "cancel")
    assert "cancelled" in move.gateway.command("import", "status", code=3) and move.listed() == []
    move.start("--rate", "100 kB/s")
    assert move.start("--wait")["copied"] == {"versions": 1, "bytes": 20 * MIB}


def test_the_source_s_settings_do_not_endanger_what_is_here(move):
    move.ours.create_bucket(Bucket=move.bucket)
    move.put(move.ours, "only-copy", b"ours")
    move.theirs.put_bucket_policy(Bucket=move.bucket, Policy=public_read(move.bucket))
    move.theirs.put_bucket_lifecycle_configuration(Bucket=move.bucket, LifecycleConfiguration=EXPIRE_ALL)
    assert move.run()[0]["notes"] == 2
    for call in [move.ours.get_bucket_policy, move.ours.get_bucket_lifecycle_configuration]:
        with pytest.raises(ClientError, match="NoSuch"):
            call(Bucket=move.bucket)


def test_a_rule_that_is_to_empty_the_old_server_does_not_follow(move):
    move.put(move.theirs, "key", b"theirs")
    move.run()
    move.theirs.put_bucket_lifecycle_configuration(Bucket=move.bucket, LifecycleConfiguration=EXPIRE_ALL)
    assert "could delete" in move.run()[1][None]
    with pytest.raises(ClientError, match="NoSuchLifecycleConfiguration"):
        move.ours.get_bucket_lifecycle_configuration(Bucket=move.bucket)


@pytest.mark.parametrize("state", [None, "Enabled", "Suspended"])
def test_expiry_here_does_not_hide_what_the_source_gets_later(move, state):
    if state:
        version(move.theirs, move.bucket, state)
    move.put(move.theirs, "key", b"old")
    move.run()
    move.ours.put_bucket_lifecycle_configuration(Bucket=move.bucket, LifecycleConfiguration=EXPIRE_ALL)
    wait_until(lambda: not move.listed(), "expiry")
    move.ours.delete_bucket_lifecycle(Bucket=move.bucket)
    move.put(move.theirs, "key", b"new")
    assert move.run()[1] == {} and move.read("key") == b"new"


def test_a_lock_is_never_weakened_or_lost_unheard(move):
    version(move.theirs, move.bucket)
    on = {"ObjectLockEnabled": "Enabled"}
    move.theirs.put_object_lock_configuration(Bucket=move.bucket, ObjectLockConfiguration=on)
    until = datetime.now(UTC) + timedelta(days=1)
    move.put(move.theirs, "key", b"x", ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=until)
    denial = {"Effect": "Deny", "Action": "s3:GetObjectRetention", "Resource": "*"}
    policy = {"Statement": [{"Effect": "Allow", "Action": "s3:*", "Resource": "*"}, denial]}
    weak = move.source.api("/keys", "POST", {"account": "root", "policy": policy})
    assert "lock could not be read" in move.run(keys=(weak["access_key"], weak["secret_key"]))[1]["key"]
    assert move.run()[0]["updated"] == 1
    move.theirs.put_object_retention(
        Bucket=move.bucket, Key="key", Retention={}, BypassGovernanceRetention=True
    )
    assert "weakened" in move.run()[1]["key"]
    assert move.ours.head_object(Bucket=move.bucket, Key="key")["ObjectLockMode"] == "GOVERNANCE"


def test_what_minio_has_and_we_lack_is_listed(move):
    rules = [
        "<ID>plain</ID><Status>Enabled</Status><Expiration><Days>9</Days></Expiration>",
        "<ID>own</ID><Status>Enabled</Status><Filter></Filter><DelMarkerExpiration><Days>1</Days></DelMarkerExpiration>",
        "<ID>all</ID><Status>Enabled</Status><Filter></Filter>"
        "<Expiration><Days>1</Days><ExpiredObjectAllVersions>true</ExpiredObjectAllVersions></Expiration>",
        "<ID>tier</ID><Status>Enabled</Status><Filter></Filter>"
        "<Transition><Days>1</Days><StorageClass>WARM</StorageClass></Transition>",
    ]
    documents = {
        "lifecycle": ("LifecycleConfiguration", "".join(f"<Rule>{rule}</Rule>" for rule in rules)),
        "notification": ("NotificationConfiguration", "<QueueConfiguration><Id>1</Id></QueueConfiguration>"),
        "versioning": (
            "VersioningConfiguration",
            "<Status>Enabled</Status><ExcludedPrefixes><Prefix>a</Prefix></ExcludedPrefixes>",
        ),
    }

    def as_minio(request, *_):
        root, content = documents.get(request.path.partition("?")[2].rstrip("="), (None, None))
        return root and (200, {}, f"<{root}>{content}</{root}>".encode())

    move.proxy.meddle = as_minio
    for flag in ["--dry-run", "--wait"]:
        move.start(flag, code=3)
        notes = move.gateway.command("import", "notes", code=3)
        for word in [
            "DelMarkerExpiration",
            "ExpiredObjectAllVersions",
            "tier WARM",
            "notifications",
            "prefixes",
        ]:
            assert word in notes
    assert [
        rule["ID"] for rule in move.ours.get_bucket_lifecycle_configuration(Bucket=move.bucket)["Rules"]
    ] == ["plain"]


def test_a_bucket_of_another_account_or_source_gets_nothing_unasked(move):
    move.put(move.theirs, "key", b"secret")
    move.gateway.client(OTHER).create_bucket(Bucket=move.bucket)
    assert "--owner" in move.run()[1][None]
    assert move.run("--owner", "other")[0]["copied"]["versions"] == 1
    elsewhere = [move.gateway, move.source.endpoint, OUR_KEYS, "--bucket", move.bucket, "--owner", "other"]
    assert "--moved" in importing.run(*elsewhere)[1][0]["reason"]
    assert importing.run(*elsewhere, "--moved")[0]["present"]["versions"] == 1


def test_after_forgetting_no_version_is_copied_twice(move):
    version(move.theirs, move.bucket)
    for body in [b"same", b"same", b"other"]:
        move.put(move.theirs, "key", body)
    move.run()
    move.gateway.command("import", "forget", "--yes")
    assert move.gateway.api("/import") is None
    move.put(move.theirs, "key", b"last")
    assert move.run()[1] == {}
    assert move.history("key") == [b"last", b"other", b"same", b"same"]


def test_mistakes_are_refused_at_once(move):
    gateway, source = move.gateway, move.source
    for url, keys, words in [
        (source.endpoint, (OUR_KEYS[0], "wrong"), "secret key"),
        (source.endpoint, ("", ""), "ANABRANCH_IMPORT_ACCESS_KEY"),
        (f"{source.endpoint}/bucket", OUR_KEYS, "only the server's address"),
        ("http://user:password@127.0.0.1", OUR_KEYS, "must not hold credentials"),
        (f"127.0.0.1:{source.port}", OUR_KEYS, "write it like"),
        (f"http://127.0.0.1:{free_port()}", OUR_KEYS, "does not answer"),
        (source.admin_url, OUR_KEYS, "admin port"),
    ]:
        assert words in start(gateway, url, keys, code=1)
    assert "NoSuchBucket" in start(gateway, source.endpoint, OUR_KEYS, "--bucket", "absent", code=1)
    move.ours.create_bucket(Bucket=move.bucket)
    trust = ["--ca", authority().ca]
    assert "this store itself" in start(gateway, gateway.endpoint, OUR_KEYS, *trust, code=1)


def test_a_source_with_a_certificate_of_its_own_and_a_secret_that_stays_sealed(new_cluster):
    source, gateway = new_cluster(nodes=1, tls=True).gateway, new_cluster(nodes=1, postgres=None).gateway
    source.client().create_bucket(Bucket="private")
    source.client().put_object(Bucket="private", Key="key", Body=b"x", ServerSideEncryption="AES256")
    issued = source.api("/keys", "POST", {"account": "root"})
    keys = (issued["access_key"], issued["secret_key"])
    assert "--ca" in start(gateway, source.endpoint, keys, code=1)
    start(gateway, source.endpoint, keys, "--ca", authority().ca, "--wait")
    assert gateway.client().get_object(Bucket="private", Key="key")["ServerSideEncryption"] == "AES256"
    stored = b"".join(file.read_bytes() for file in gateway.data.parent.rglob("*") if file.is_file())
    assert keys[1].encode() not in stored + json.dumps(gateway.api("/import")).encode()


def test_a_policy_of_minio_keeps_its_meaning(move):
    version(move.theirs, move.bucket)
    move.put(move.theirs, "key", b"x")
    reading = json.loads(public_read(move.bucket))["Statement"][0]
    policy = {
        "Statement": [reading | {"Action": "s3:*"}, reading | {"Effect": "Deny", "Action": "s3:DeleteObject"}]
    }
    move.theirs.put_bucket_policy(Bucket=move.bucket, Policy=json.dumps(policy))
    move.proxy.meddle = lambda _, status, headers, body: (status, headers | {"server": "MinIO"}, body)
    assert move.run()[1][None].startswith("adapted")
    version_id = move.ours.head_object(Bucket=move.bucket, Key="key")["VersionId"]
    with pytest.raises(ClientError, match="AccessDenied"):
        move.gateway.client(OTHER).delete_object(Bucket=move.bucket, Key="key", VersionId=version_id)
