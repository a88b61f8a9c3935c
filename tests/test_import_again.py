"""A run that ends without a failure must mean that nothing is missing, whatever has happened before."""

import json
import os

import pytest
from botocore.exceptions import ClientError
from importing import MIB, OUR_KEYS, finished, histories, public_read, run, start, version
from moving import EXPIRE_ALL
from processes import wait_until


def test_a_command_during_a_run_copies_what_has_changed_since_that_began(move):
    move.put(move.theirs, "early", b"old")
    move.put(move.theirs, "large", os.urandom(3 * MIB))
    move.ours.create_bucket(Bucket=move.bucket)
    move.start("--rate", "100 kB/s")
    wait_until(lambda: move.listed(), "the first object")
    move.put(move.theirs, "early", b"new")
    assert move.run()[1] == {} and move.read("early") == b"new"


def test_a_bucket_that_is_deleted_during_a_pause_is_begun_again(move):
    version(move.theirs, move.bucket)
    move.theirs.delete_objects(
        Bucket=move.bucket, Delete={"Objects": [{"Key": f"{n:04}"} for n in range(1000)]}
    )
    move.put(move.theirs, "large", os.urandom(2 * MIB))
    move.ours.create_bucket(Bucket=move.bucket)
    move.start("--rate", "100 kB/s")
    wait_until(lambda: len(histories(move.ours, move.bucket)) == 1000, "the first page")

    def is_working():
        return next(job for job in move.gateway.api("/jobs") if job["name"] == "import")["doing"]

    wait_until(is_working, "the job to say that it works")
    move.gateway.api("/jobs/import/pause", "POST")
    wait_until(lambda: not is_working(), "a rest")
    assert move.gateway.api("/import")["state"] == "paused"
    markers = [(key, both[1][0]["VersionId"]) for key, both in histories(move.ours, move.bucket).items()]
    move.ours.delete_objects(
        Bucket=move.bucket, Delete={"Objects": [{"Key": k, "VersionId": v} for k, v in markers]}
    )
    move.ours.delete_bucket(Bucket=move.bucket)
    move.gateway.command("job", "resume", "import")
    finished(move.gateway)
    assert len(histories(move.ours, move.bucket)) == 1001


def test_a_rule_that_the_source_has_given_up_ends_here_too(move):
    def rules(days):
        return {"Rules": [{"ID": "r", "Status": "Enabled", "Filter": {}, "Expiration": {"Days": days}}]}

    move.put(move.theirs, "key", b"x")
    for days in [30, 365]:
        move.theirs.put_bucket_lifecycle_configuration(Bucket=move.bucket, LifecycleConfiguration=rules(days))
        notes = move.run()[1]
    assert "lifecycle" in notes[None]
    with pytest.raises(ClientError, match="NoSuchLifecycleConfiguration"):
        move.ours.get_bucket_lifecycle_configuration(Bucket=move.bucket)


def test_what_a_rule_here_has_removed_is_brought_again(move):
    move.put(move.theirs, "key", b"x")
    move.run()
    move.ours.put_bucket_lifecycle_configuration(Bucket=move.bucket, LifecycleConfiguration=EXPIRE_ALL)
    wait_until(lambda: not move.listed(), "expiry")
    move.ours.delete_bucket_lifecycle(Bucket=move.bucket)
    assert move.run()[1] == {} and move.read("key") == b"x"


def test_a_deleted_object_does_not_come_back_after_its_marker_has_expired(move):
    version(move.theirs, move.bucket)
    move.put(move.theirs, "key", b"deleted")
    move.theirs.delete_object(Bucket=move.bucket, Key="key")
    move.on_get("key", lambda *_: (403, {}, b""))
    move.run()
    rule = {"ID": "r", "Status": "Enabled", "Filter": {}, "Expiration": {"ExpiredObjectDeleteMarker": True}}
    move.ours.put_bucket_lifecycle_configuration(Bucket=move.bucket, LifecycleConfiguration={"Rules": [rule]})
    wait_until(lambda: not histories(move.ours, move.bucket), "expiry")
    move.proxy.meddle = lambda *_: None
    move.run()
    assert (move.listed(), move.history("key")) == ([], [b"deleted"])


def test_a_quick_run_still_asks_for_what_could_not_be_read(move):
    move.put(move.theirs, "key", b"x", Tagging="a=1")
    move.proxy.meddle = lambda request, *_: (403, {}, b"") if "key?tagging" in request.path else None
    for flags in [[], ["--quick"]]:
        assert "tags could not be read" in move.run(*flags)[1]["key"]
    move.proxy.meddle = lambda *_: None
    assert move.run("--quick")[1] == {}
    assert move.ours.get_object_tagging(Bucket=move.bucket, Key="key")["TagSet"] == [
        {"Key": "a", "Value": "1"}
    ]


def test_a_copy_whose_bytes_are_lost_here_is_mended(move, new_cluster):
    cluster, data = new_cluster(nodes=1, config="packs = false"), os.urandom(100_000)
    move.gateway, move.ours = cluster.gateway, cluster.gateway.client()
    move.put(move.theirs, "key", data, ServerSideEncryption="AES256")
    move.run()
    for file in (cluster.nodes[0].dir / "blocks").rglob("*.*"):
        file.unlink()
    assert "DAMAGED" in move.gateway.command("verify", code=3)
    assert move.run("--quick")[0]["copied"]["versions"] == 1
    assert move.read("key") == data


def test_another_current_version_than_the_source_s_is_a_failure(move):
    version(move.theirs, move.bucket)
    for key in ["undeleted", "rolled-back"]:
        move.put(move.theirs, key, b"good")
    newest = {
        "undeleted": move.theirs.delete_object(Bucket=move.bucket, Key="undeleted")["VersionId"],
        "rolled-back": move.put(move.theirs, "rolled-back", b"bad")["VersionId"],
    }
    move.run()
    for key, version_id in newest.items():
        move.theirs.delete_object(Bucket=move.bucket, Key=key, VersionId=version_id)
    move.run()
    failures = [note for note in move.gateway.api("/import/notes")["notes"] if note["kind"] == "failed"]
    assert sorted(note["key"] for note in failures) == sorted(newest)
    for note in failures:
        move.ours.delete_object(Bucket=move.bucket, Key=note["key"], VersionId=note["reason"].split()[-1])
    assert move.run()[1] == {} and [move.read(key) for key in newest] == [b"good", b"good"]


def test_a_policy_that_can_no_longer_be_followed_does_not_stay_open(move):
    move.theirs.put_bucket_policy(Bucket=move.bucket, Policy=public_read(move.bucket))
    move.run()
    narrowed = json.loads(public_read(move.bucket))
    narrowed["Statement"][0]["Condition"] = {"StringEquals": {"ldap:user": "someone"}}
    move.proxy.meddle = lambda request, *_: (
        (200, {}, json.dumps(narrowed).encode()) if "?policy" in request.path else None
    )
    assert move.run()[1][None].startswith("unsupported")
    with pytest.raises(ClientError, match="NoSuchBucketPolicy"):
        move.ours.get_bucket_policy(Bucket=move.bucket)


def test_a_lock_follows_the_source_s_although_the_tags_were_changed_here(move):
    version(move.theirs, move.bucket)
    on, where = {"ObjectLockEnabled": "Enabled"}, {"Bucket": move.bucket, "Key": "key"}
    move.theirs.put_object_lock_configuration(Bucket=move.bucket, ObjectLockConfiguration=on)
    move.put(move.theirs, "key", b"x")
    move.run()
    move.ours.put_object_tagging(**where, Tagging={"TagSet": [{"Key": "k", "Value": "ours"}]})
    move.theirs.put_object_legal_hold(**where, LegalHold={"Status": "ON"})
    assert move.run()[1]["key"].startswith("kept")
    assert move.ours.head_object(**where)["ObjectLockLegalHoldStatus"] == "ON"


def test_a_failure_is_not_hidden_by_a_later_run_that_did_not_mend_it(move):
    move.put(move.theirs, "key", b"x")
    move.on_get("key", lambda *_: (403, {}, b""))
    move.run()
    move.start("--dry-run", code=3)
    assert move.bucket in move.gateway.command("import", "notes", code=3)
    assert move.bucket in move.gateway.api("/import")["incomplete"]
    move.proxy.meddle = lambda *_: None
    assert move.bucket not in move.run()[0]["incomplete"]


def test_buckets_that_are_deleted_declared_or_open_here(new_cluster):
    declared = '[[buckets]]\nname = "declared"\npublic_read = false\nlifecycle = []\n'
    source, gateway = new_cluster(nodes=1, tls=False).gateway, new_cluster(nodes=1, config=declared).gateway
    theirs, ours = source.client(), gateway.client()
    for bucket in ["declared", "deleted-here", "deleted-there", "open-here"]:
        theirs.create_bucket(Bucket=bucket)
    theirs.put_bucket_policy(Bucket="declared", Policy=public_read("declared"))
    theirs.put_bucket_lifecycle_configuration(Bucket="declared", LifecycleConfiguration=EXPIRE_ALL)
    ours.create_bucket(Bucket="open-here", ACL="public-read")
    run(gateway, source.endpoint, OUR_KEYS)
    theirs.delete_bucket(Bucket="deleted-there")
    ours.delete_bucket(Bucket="deleted-here")

    notes = run(gateway, source.endpoint, OUR_KEYS)[1]
    assert sorted(note["bucket"] for note in notes) == [
        "declared",
        "declared",
        "deleted-here",
        "deleted-there",
        "open-here",
    ]
    assert not ours.get_bucket_policy_status(Bucket="declared")["PolicyStatus"]["IsPublic"]
    assert "deleted-here" not in str(ours.list_buckets())
    start(gateway, source.endpoint, OUR_KEYS, "--bucket", "deleted-here", "--wait")
    assert "deleted-here" in str(ours.list_buckets())
