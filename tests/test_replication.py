"""Replication of a bucket to another Anabranch, and to moto."""

import hashlib
import json
import random
import uuid
from datetime import UTC, datetime, timedelta

import minio
import pytest
from botocore.exceptions import ClientError
from browsing import allow, new_key
from cloud import Moto
from cluster import OTHER, ROOT, Cluster
from delivering import add_site, caught_up, contents, replicate, replication, versioned, warnings
from importing import HEADERS, MIB, ODD_KEYS, OUR_KEYS, start, upload_in_parts, version
from minio import commonconfig, replicationconfig
from processes import free_port, wait_until
from s3_wire import b64, signed

LATER = (datetime.now(UTC) + timedelta(days=3)).replace(microsecond=0)
TAGS = {"TagSet": [{"Key": "a b", "Value": "c=d"}]}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with (
        Cluster(tmp_path_factory.mktemp("here"), nodes=1, tls=False) as here,
        Cluster(tmp_path_factory.mktemp("there"), nodes=1, tls=False, postgres=None) as there,
    ):
        yield here.gateway, there.gateway


class Sides:
    """A versioned bucket of one name on each side, which is not replicated yet."""

    def __init__(self, here, there):
        self.gateway, self.far, self.bucket = here, there, uuid.uuid4().hex
        self.ours, self.theirs = here.client(), there.client()
        add_site(here, there.endpoint)
        for s3 in [self.ours, self.theirs]:
            versioned(s3, self.bucket, ObjectLockEnabledForBucket=True)

    def at(self, key, version=None):
        return {"Bucket": self.bucket, "Key": key} | ({"VersionId": version} if version else {})

    def put(self, key, body=b"", **more):
        return self.ours.put_object(**self.at(key), Body=body, **more)["VersionId"]

    def status(self, key, version=None):
        return self.ours.head_object(**self.at(key, version)).get("ReplicationStatus")

    def bodies(self, key):
        """There, newest first."""
        listed = self.theirs.list_object_versions(Bucket=self.bucket, Prefix=key).get("Versions", [])
        return [self.theirs.get_object(**self.at(key, it["VersionId"]))["Body"].read() for it in listed]

    def settled(self, failed=0):
        return caught_up(self.gateway, self.bucket, failed)

    def compare(self, *flags, code=0):
        text = self.gateway.command("replication", "compare", self.bucket, "--json", *flags, code=code)
        found = json.JSONDecoder().raw_decode(text)[0]
        return {
            kind: found[kind] for kind in ["unsent", "missing", "changed", "hidden", "unknown"] if found[kind]
        }


@pytest.fixture
def two(pair):
    sides = Sides(*pair)
    yield sides
    for s3 in [sides.ours, sides.theirs]:
        s3.delete_bucket_replication(Bucket=sides.bucket)


def write_everything(s3, bucket, name):
    noise = random.Random(name).randbytes

    def put(key, body=b"x", **more):
        s3.put_object(Bucket=bucket, Key=f"{name}/{key}", Body=body, **{"ContentType": "a/b"} | more)

    for number, key in enumerate(ODD_KEYS):
        put(key, noise(number * 9000))
    headers = dict(zip(HEADERS, ["text/x-test", "max-age=5", "inline", "br", "de"], strict=True))
    put("described", Metadata={"colour": "blue  green"}, Tagging="a+b=c%3Dd&e=", **headers)
    put("sealed", noise(3 * MIB), ServerSideEncryption="AES256")
    put("sealed and small", ServerSideEncryption="AES256")
    put("kept", ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=LATER)
    put("held", ObjectLockLegalHoldStatus="ON")
    for step in ["one", "two", None, "three", None]:
        if step:
            put("story", step.encode(), Tagging=f"step={step}")
        else:
            s3.delete_object(Bucket=bucket, Key=f"{name}/story")
    where = {"Bucket": bucket, "Key": f"{name}/parts"}
    where["UploadId"] = s3.create_multipart_upload(**where, ContentType="a/b", ServerSideEncryption="AES256")[
        "UploadId"
    ]
    parts = [
        {"PartNumber": number, "ETag": s3.upload_part(**where, PartNumber=number, Body=noise(size))["ETag"]}
        for number, size in [(1, 5 * MIB + 7), (4, 6 * MIB), (9, 99)]
    ]
    s3.complete_multipart_upload(**where, MultipartUpload={"Parts": parts})


@pytest.mark.parametrize("kind", ["anabranch", "moto"])
def test_old_and_new_versions_arrive_with_all_that_they_have(two, kind, request):
    if kind == "moto":
        request.addfinalizer((moto := Moto().start()).stop)
        two.theirs = moto.client()
        versioned(two.theirs, two.bucket, ObjectLockEnabledForBucket=True)
        add_site(two.gateway, moto.url, ("test", "test"))
        request.addfinalizer(lambda: setattr(two, "theirs", two.far.client()))
    write_everything(two.ours, two.bucket, "old")
    assert two.status("old/kept") is None
    replicate(two.ours, two.bucket)
    write_everything(two.ours, two.bucket, "new")
    report, ours = two.settled(), contents(two.ours, two.bucket)
    assert contents(two.theirs, two.bucket) == ours
    assert report["copied_versions"] == sum(len(versions) + markers for versions, markers, _ in ours.values())
    assert (two.status("old/parts"), two.status("new/kept")) == ("COMPLETED", "COMPLETED")

    two.ours.put_object_tagging(**two.at("new/parts"), Tagging=TAGS)
    two.ours.delete_object_tagging(**two.at("new/described"))
    two.ours.put_object_legal_hold(**two.at("new/sealed"), LegalHold={"Status": "ON"})
    longer = {"Mode": "COMPLIANCE", "RetainUntilDate": LATER + timedelta(days=1)}
    two.ours.put_object_retention(**two.at("old/kept"), Retention=longer)
    assert two.settled()["copied_versions"] == report["copied_versions"]
    assert contents(two.theirs, two.bucket) == contents(two.ours, two.bucket)
    assert two.compare() == {}


def test_minio_py_sets_reads_and_removes_the_rules(two):
    client = minio.Minio(f"127.0.0.1:{two.gateway.port}", ROOT.access_key, ROOT.secret_key, secure=False)
    rule = replicationconfig.Rule(
        destination=replicationconfig.Destination(f"arn:aws:s3:::{two.bucket}"),
        status=commonconfig.ENABLED,
        delete_marker_replication=replicationconfig.DeleteMarkerReplication(commonconfig.DISABLED),
        rule_filter=commonconfig.Filter(prefix="in/"),
        rule_id="one",
        priority=1,
    )
    client.set_bucket_replication(two.bucket, replicationconfig.ReplicationConfig("site", [rule]))
    assert client.get_bucket_replication(two.bucket).rules == [rule]
    for key in ["in/a", "out/a"]:
        two.put(key)
        two.ours.delete_object(**two.at(key))
    two.settled()
    assert {key: rest for key, (_, *rest) in contents(two.theirs, two.bucket).items()} == {"in/a": [0, False]}
    client.delete_bucket_replication(two.bucket)
    assert client.get_bucket_replication(two.bucket) is None


def test_nothing_here_deletes_a_version_there_or_lifts_its_lock(two):
    replicate(two.ours, two.bucket)
    versions = [two.put("k", b"one", ObjectLockLegalHoldStatus="ON"), two.put("k", b"two")]
    two.put("expiring")
    two.settled()
    before = contents(two.theirs, two.bucket)
    two.ours.put_object_legal_hold(**two.at("k", versions[0]), LegalHold={"Status": "OFF"})
    two.settled()
    for each in versions:
        two.ours.delete_object(**two.at("k", each))
    rule = {"Status": "Enabled", "Filter": {}, "Expiration": {"Date": datetime(2001, 1, 1, tzinfo=UTC)}}
    two.ours.put_bucket_lifecycle_configuration(Bucket=two.bucket, LifecycleConfiguration={"Rules": [rule]})
    wait_until(lambda: two.ours.list_objects_v2(Bucket=two.bucket)["KeyCount"] == 0, "the expiry")
    assert two.compare() == {}
    assert contents(two.theirs, two.bucket) == before


def test_a_bucket_without_versioning_there_is_never_written_to(two):
    plain = f"{two.bucket}-plain"
    replicate(two.ours, two.bucket, plain)
    two.put("k", b"ours")
    two.ours.delete_object(**two.at("k"))
    wait_until(lambda: f"it has no bucket {plain}" in warnings(two.gateway), "the warning")
    two.theirs.create_bucket(Bucket=plain)
    two.theirs.put_object(Bucket=plain, Key="k", Body=b"theirs")
    wait_until(lambda: "versioning is not enabled" in warnings(two.gateway), "the warning")
    assert "stuck" in two.gateway.command("replication", "status", code=3)
    version(two.theirs, plain)
    assert two.settled()["error"] is None
    versions, markers, _ = contents(two.theirs, plain)["k"]
    assert ([it[1] for it in versions], markers) == (
        [hashlib.sha256(it).hexdigest() for it in [b"ours", b"theirs"]],
        1,
    )


def test_two_buckets_that_point_at_each_other_do_not_loop(two):
    add_site(two.far, two.gateway.endpoint)
    for s3, key in [(two.ours, "from here"), (two.theirs, "from there")]:
        replicate(s3, two.bucket)
        s3.put_object(**two.at(key), Body=key)
        s3.put_object(**two.at(f"{key}, deleted"))
        s3.delete_object(**two.at(f"{key}, deleted"))
        s3.put_object_tagging(**two.at(key), Tagging=TAGS)
    for gateway in [two.gateway, two.far] * 2:
        assert caught_up(gateway, two.bucket)["copied_versions"] == 3
    assert contents(two.theirs, two.bucket) == contents(two.ours, two.bucket)
    assert (two.status("from here"), two.status("from there")) == ("COMPLETED", "REPLICA")


def test_a_bucket_is_not_replicated_onto_itself(two):
    add_site(two.gateway, two.gateway.endpoint)
    replicate(two.ours, two.bucket)
    two.put("k")
    wait_until(lambda: "leads back to this very bucket" in warnings(two.gateway), "the warning")
    assert len(contents(two.ours, two.bucket)["k"][0]) == 1


def test_a_comparison_finds_and_mends_what_was_done_there(two):
    replicate(two.ours, two.bucket)
    for key, body in [("lost", b"1"), ("lost", b"2"), ("tagged", b"3"), ("hidden", b"4"), ("sound", b"5")]:
        two.put(key, body)
    two.settled()
    oldest = two.theirs.list_object_versions(Bucket=two.bucket, Prefix="lost")["Versions"][1]["VersionId"]
    two.theirs.delete_object(**two.at("lost", oldest))
    two.theirs.put_object_tagging(**two.at("tagged"), Tagging=TAGS)
    two.theirs.delete_object(**two.at("hidden"))
    found = {"missing": 1, "changed": 1, "hidden": 1}
    assert two.compare("--dry-run", code=3) == two.compare(code=3) == found
    two.settled()
    assert two.theirs.get_object_tagging(**two.at("tagged"))["TagSet"] == TAGS["TagSet"]
    assert two.compare("--overwrite", "--yes", code=3) == {"changed": 1, "hidden": 1}
    two.settled()
    assert two.compare() == {}
    assert two.bodies("lost") == [b"2", b"1", b"2"]
    assert two.theirs.get_object(**two.at("hidden"))["Body"].read() == b"4"
    assert two.theirs.get_object_tagging(**two.at("tagged"))["TagSet"] == []


def test_a_new_address_gets_all_that_it_lacks_and_nothing_twice(two, new_cluster):
    replicate(two.ours, two.bucket)
    bodies = [str(number).encode() for number in range(12)]
    for body in bodies:
        two.put("k", body)
    two.settled()
    two.theirs.put_object(**two.at("k"), Body=b"written there")
    add_site(two.gateway, two.far.endpoint.replace("127.0.0.1", "localhost"), backlog_limit=4)
    assert two.settled()["copied_versions"] == 12
    assert two.bodies("k") == [b"written there", *reversed(bodies)]

    two.ours.delete_bucket_replication(Bucket=two.bucket)
    new = new_cluster(nodes=1, tls=False, postgres=None).gateway
    two.theirs, old = new.client(), two.theirs
    versioned(two.theirs, two.bucket)
    add_site(two.gateway, new.endpoint, backlog_limit=4)
    replicate(two.ours, two.bucket)
    two.settled()
    assert two.bodies("k") == bodies[::-1]

    for entry in two.theirs.list_object_versions(Bucket=two.bucket)["Versions"]:
        two.theirs.delete_object(**two.at("k", entry["VersionId"]))
    two.compare(code=3)
    two.settled()
    assert two.bodies("k") == bodies[::-1]
    two.theirs = old


def test_undoing_a_delete_brings_the_object_back_there_too(two):
    rule = {"Status": "Enabled", "Prefix": "", "Destination": {"Bucket": f"arn:aws:s3:::{two.bucket}"}}
    two.ours.put_bucket_replication(
        Bucket=two.bucket, ReplicationConfiguration={"Role": "site", "Rules": [rule]}
    )
    two.put("k", b"wanted")
    marker = two.ours.delete_object(**two.at("k"))["VersionId"]
    two.settled()
    assert two.theirs.list_objects_v2(Bucket=two.bucket)["KeyCount"] == 0
    two.ours.delete_object(**two.at("k", marker))
    two.settled()
    assert two.theirs.get_object(**two.at("k"))["Body"].read() == b"wanted"


def test_headers_beyond_ascii_arrive(two):
    replicate(two.ours, two.bucket)
    name = 'attachment; filename="résumé.pdf"'
    two.put("k", ContentDisposition=name, Metadata={"tabbed": "a\tb"})
    two.settled()
    ours, theirs = (s3.head_object(**two.at("k")) for s3 in [two.ours, two.theirs])
    assert "sum" in theirs["ContentDisposition"]
    assert (theirs["ContentDisposition"], theirs["Metadata"]) == (
        ours["ContentDisposition"],
        {"tabbed": "a\tb"},
    )


def test_a_replica_never_takes_the_place_of_an_unversioned_object(two):
    plain, replica = f"{two.bucket}-plain", {"x-amz-anabranch-replica": "true"}
    two.theirs.create_bucket(Bucket=plain)
    two.theirs.put_object(Bucket=plain, Key="k", Body=b"theirs")
    for _ in ["never versioned", "suspended"]:
        assert [signed(two.far, method, f"/{plain}/k", replica).status for method in ["PUT", "DELETE"]] == [
            412,
            412,
        ]
        version(two.theirs, plain, "Suspended")
    assert two.theirs.get_object(Bucket=plain, Key="k")["Body"].read() == b"theirs"


def test_a_bucket_is_not_imported_from_its_own_copy(two):
    replicate(two.ours, two.bucket)
    assert "double its versions" in start(
        two.gateway, two.far.endpoint, OUR_KEYS, "--bucket", two.bucket, code=1
    )


def test_a_version_that_fails_is_set_aside_and_tried_again(two):
    unlocked = f"{two.bucket}-unlocked"
    versioned(two.theirs, unlocked)
    replicate(two.ours, two.bucket, unlocked)
    held = two.put("k", b"held", ObjectLockLegalHoldStatus="ON")
    two.put("k", b"free")
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": b64(b"k" * 32)}
    secret = two.put("secret", b"x", **key, SSECustomerKeyMD5=b64(hashlib.md5(b"k" * 32).digest()))
    two.settled(failed=2)
    assert (two.status("k", held), two.status("k")) == ("FAILED", "COMPLETED")
    listed = two.gateway.command("replication", "failures", two.bucket, code=3)
    assert held in listed and "customer's key" in listed
    assert 'anabranch_replication_failed_versions{site="site"} 2' in two.gateway.admin("/metrics")[1]
    two.theirs.put_object_lock_configuration(
        Bucket=unlocked, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"}
    )
    two.ours.delete_object(**two.at("secret", secret))
    two.settled()
    assert two.theirs.get_object(Bucket=unlocked, Key="k")["Body"].read() == b"free"
    assert two.status("k", held) == "COMPLETED"


def test_a_full_backlog_loses_nothing_and_lifecycle_waits_for_the_site(two):
    add_site(two.gateway, f"http://127.0.0.1:{free_port()}", backlog_limit=4)
    replicate(two.ours, two.bucket)
    for number in range(30):
        two.put(f"k{number % 10}", str(number).encode())
    marker = two.ours.delete_object(**two.at("only a marker"))["VersionId"]
    two.put("witness")
    rules = [
        {"Filter": {"Prefix": "only"}, "Expiration": {"ExpiredObjectDeleteMarker": True}},
        {"Filter": {"Prefix": "witness"}, "Expiration": {"Date": datetime(2001, 1, 1, tzinfo=UTC)}},
    ]
    configuration = {"Rules": [{"Status": "Enabled"} | rule for rule in rules]}
    two.ours.put_bucket_lifecycle_configuration(Bucket=two.bucket, LifecycleConfiguration=configuration)
    wait_until(
        lambda: "Contents" not in two.ours.list_objects_v2(Bucket=two.bucket, Prefix="w"), "the expiry"
    )
    assert marker in str(two.ours.list_object_versions(Bucket=two.bucket, Prefix="only"))
    wait_until(lambda: replication(two.gateway, two.bucket)["backlog"] <= 4, "the trimming")
    assert two.status("k0") == "PENDING"
    add_site(two.gateway, two.far.endpoint, backlog_limit=4)
    two.settled()
    assert all(
        two.bodies(f"k{key}") == [str(key + turn).encode() for turn in [20, 10, 0]] for key in range(10)
    )


def test_the_rate_limit_holds_a_transfer_back_until_it_is_lifted(two):
    add_site(two.gateway, two.far.endpoint, rate=100_000)
    replicate(two.ours, two.bucket)
    upload_in_parts(two.ours, two.bucket, "large", [bytes(20 * MIB)])
    two.put("small")
    wait_until(lambda: two.status("small") == "COMPLETED", "the small one")
    wait_until(lambda: replication(two.gateway, two.bucket)["lag_seconds"] > 3, "some lag")
    assert two.status("large") == "PENDING"
    add_site(two.gateway, two.far.endpoint)
    two.settled()
    assert two.bodies("large") == [bytes(20 * MIB)]
    wait_until(lambda: "Uploads" not in two.theirs.list_multipart_uploads(Bucket=two.bucket), "the abort")


def test_a_key_with_the_manuals_policy_is_enough_and_cannot_delete_a_version(two, pytestconfig):
    manual = (pytestconfig.rootpath / "docs/replication.md").read_text()
    policy = next(block for block in manual.split("```") if "s3:ReplicateObject" in block and "{" in block)
    statements = json.loads(policy.removeprefix("json").replace("photos-copy", two.bucket))["Statement"]
    key = new_key(two.far, *statements)
    secrets = {"ANABRANCH_SITE_ACCESS_KEY": key.access_key, "ANABRANCH_SITE_SECRET_KEY": key.secret_key}
    two.gateway.command("site", "add", "site", two.far.endpoint, "--yes", env=secrets)
    two.gateway.command("site", "test", "site")
    replicate(two.ours, two.bucket)
    write_everything(two.ours, two.bucket, "new")
    two.settled()
    two.ours.put_object_tagging(**two.at("new/parts"), Tagging=TAGS)
    two.ours.delete_object_tagging(**two.at("new/described"))
    two.settled()
    assert two.compare() == {}
    copy = two.theirs.head_object(**two.at("new/parts"))["VersionId"]
    with pytest.raises(ClientError, match="AccessDenied"):
        two.far.client(key).delete_object(**two.at("new/parts", copy))
    add_site(two.gateway, two.far.endpoint, (OUR_KEYS[0], "wrong"))
    assert "SignatureDoesNotMatch" in two.gateway.command("site", "test", "site", code=1)


def test_only_those_whom_the_operator_has_named_can_use_a_site(two):
    other, name = two.gateway.client(OTHER), f"{two.bucket}-other"
    versioned(other, name)
    with pytest.raises(ClientError, match="no such site"):
        replicate(other, name, two.bucket)
    add_site(two.gateway, two.far.endpoint, accounts=["root", "other"], buckets=["theirs"])
    with pytest.raises(ClientError, match="does not offer"):
        replicate(other, name, two.bucket)

    writer = new_key(two.gateway, allow(["s3:PutObject"], f"{two.bucket}/*"))
    disguise = {"x-amz-anabranch-replica": "true"}
    assert signed(two.gateway, "PUT", f"/{two.bucket}/k", disguise, account=writer).status == 403


def test_versioning_is_needed_and_stays_on(two):
    name = f"{two.bucket}-plain"
    two.ours.create_bucket(Bucket=name)
    with pytest.raises(ClientError, match="Versioning must be enabled"):
        replicate(two.ours, name)
    version(two.ours, name)
    replicate(two.ours, name)
    with pytest.raises(ClientError, match="InvalidBucketState"):
        version(two.ours, name, "Suspended")
    assert "in use" in two.gateway.command("site", "remove", "site", code=1)
    two.ours.delete_bucket(Bucket=name)
