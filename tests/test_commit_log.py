"""Losing the gateway's disk, or its catalog going bad, loses nothing that was acknowledged."""

import itertools
import os
import random
import shutil
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from http.client import HTTPException
from pathlib import Path

import pytest
from botocore.exceptions import BotoCoreError, ClientError
from cluster import Account, wait_until
from load import Writer, status_of
from mistakes import (
    BUCKET,
    fill,
    listed,
    lost,
    node_entry,
    objects,
    pool,
    problems,
    put,
    restore,
    rot_catalog,
    snapshot,
    status,
    try_job,
)
from s3_wire import refused

LOSS_ROUNDS = int(os.environ.get("LOSS_ROUNDS", 3))


class Guard:
    """Locks versions and revokes keys, and remembers which of that was acknowledged."""

    def __init__(self, gateway):
        self.gateway, self.s3, self.numbers = gateway, gateway.client(), itertools.count()
        self.locked, self.revoked = [], []

    def work(self, stop):
        until = {"Mode": "COMPLIANCE", "RetainUntilDate": datetime.now(UTC) + timedelta(days=1)}
        while not stop.is_set():
            try:
                name = {"Bucket": "locked", "Key": str(next(self.numbers))}
                name["VersionId"] = self.s3.put_object(**name, Body=b"kept")["VersionId"]
                self.s3.put_object_retention(**name, Retention=until)
                self.locked.append(name)
                code, key = self.gateway.admin("/api/v1/keys", "POST", {"account": "root"})
                if code < 300 and self.gateway.admin(f"/api/v1/keys/{key['access_key']}", "DELETE")[0] < 300:
                    self.revoked.append(key)
            except (BotoCoreError, ClientError, HTTPException, OSError) as error:
                assert not isinstance(error, ClientError) or status_of(error) >= 500, error
                stop.wait(0.1)

    def check(self, locked, revoked):
        for name in self.locked[locked:]:
            with refused(403, "AccessDenied"):
                self.s3.delete_object(**name)
        for key in self.revoked[revoked:]:
            account = Account("root", key["access_key"], key["secret_key"])
            with refused(403, "InvalidAccessKeyId"):
                self.gateway.client(account).list_buckets()


def is_whole(gateway):
    now = status(gateway)
    log = now["commit_log"]
    return now["nodes_up"] == 3 and now["repairs_queued"] == 0 and log["state"] == "on"


def test_rounds_of_losing_the_gateway_with_a_node_lose_nothing(new_cluster):
    """LOSS_ROUNDS sets the number of rounds. In every other one, the node's disk is lost for good too."""
    cluster, rng = new_cluster(postgres=None, tls=False, config='grace_period = "5s"\n'), random.Random(5)
    gateway = cluster.gateway
    gateway.client().create_bucket(Bucket=BUCKET)
    gateway.client().create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    options = {"response_checksum_validation": "when_required"}
    writers, guard = [Writer(gateway.client(**options), f"writer{n}") for n in range(4)], Guard(gateway)

    def acknowledged():
        return sum(writer.acknowledged for writer in writers)

    for number in range(LOSS_ROUNDS):
        node, stop = cluster.nodes[number % 3], threading.Event()
        enough, locked, revoked = acknowledged() + rng.randrange(5, 30), len(guard.locked), len(guard.revoked)
        with ThreadPoolExecutor(len(writers) + 1) as threads:
            running = [threads.submit(client.work, stop) for client in [*writers, guard]]
            try:
                wait_until(lambda n=enough, r=revoked: acknowledged() >= n and guard.revoked[r:], "some load")
                for victim in [gateway, node]:
                    victim.process.kill()
            finally:
                stop.set()
                for work in running:
                    work.result()
        gateway.kill()
        node.kill()
        shutil.rmtree(gateway.data)
        done = restore(gateway)
        assert done.returncode == 0 and "may be lost" not in done.stdout, done.stdout + done.stderr
        gateway.start()
        for writer in writers:
            while writer.touched:
                writer.check(writer.touched.pop())
        guard.check(locked, revoked)

        if number % 2:
            shutil.rmtree(node.dir)
        node.start()
        if number % 2:
            gateway.command("node", "replace", node.name, "--yes")
        wait_until(lambda: is_whole(gateway) and has_vote(cluster), "the node to catch up", timeout=180)
        assert not status(gateway)["deletes_held"]

    for writer in writers:
        for key in writer.possible:
            writer.check(key)
    guard.check(0, 0)
    gateway.command("verify")
    counts = f"{acknowledged()} writes, {len(guard.locked)} locks and {len(guard.revoked)} revocations"
    print(f"{LOSS_ROUNDS} rounds: {counts} were acknowledged")


def has_vote(cluster):
    notes = [(node.dir / "progress.json", node.dir / "snapshot.json") for node in cluster.nodes]
    return all(
        snapshot.exists() and '"lacks_log":false' in progress.read_text() for progress, snapshot in notes
    )


@pytest.mark.parametrize("kind", ["servers", "directories"])
def test_a_gateway_on_an_old_copy_recovers_by_itself(new_cluster, tmp_path, kind):
    gateway = new_cluster(postgres=None, tls=False, **pool(kind, tmp_path)).gateway
    stored, backup = fill(gateway), tmp_path / "backup"
    assert gateway.stop() == 0
    shutil.copytree(gateway.data, backup)
    stored |= put(gateway.start(), objects("newer", 5))
    gateway.client().delete_object(Bucket=BUCKET, Key="first-0")
    del stored["first-0"]
    gateway.kill()
    shutil.rmtree(gateway.data)
    backup.rename(gateway.data)

    gateway.start()
    assert listed(gateway) == sorted(stored) and lost(gateway, stored) == {}
    assert not status(gateway)["deletes_held"] and list(gateway.data.glob("catalog.db.replaced-*"))


@pytest.mark.parametrize("damage", ["a row", "the header", "everything"])
def test_a_gateway_on_a_damaged_catalog_recovers_by_itself(new_cluster, damage):
    gateway = new_cluster(postgres=None, tls=False).gateway
    stored = fill(gateway) | put(gateway, {"the-only-ledger": b"small"})
    assert gateway.stop() == 0
    rot_catalog(gateway, b"the-only-ledger" if damage == "a row" else b"SQLite format 3")
    if damage == "everything":
        (gateway.data / "catalog.db").write_bytes(b"")
    if damage == "a row":
        assert not try_job(gateway.start(), "snapshot") and problems(gateway, "damaged", "Restart")
        stored |= put(gateway, objects("meanwhile", 2))
        assert gateway.stop() == 0

    gateway.start()
    assert listed(gateway) == sorted(stored) and lost(gateway, stored) == {}
    assert not status(gateway)["deletes_held"]


def test_a_small_object_that_no_snapshot_has_is_mended_from_the_log(new_cluster):
    gateway = new_cluster(postgres=None, tls=False).gateway
    stored = fill(gateway) | put(gateway, {"small": b"the only copy of these words"})
    assert gateway.stop() == 0
    rot_catalog(gateway, stored["small"])
    assert lost(gateway.start(), stored).keys() == {"small"}
    gateway.command("job", "run", "audit")
    assert lost(gateway, stored) == {}


def test_the_log_is_encrypted_like_the_snapshots(new_cluster):
    cluster = new_cluster(postgres=None, tls=False)
    fill(cluster.gateway)
    put(cluster.gateway, {"a-telling-name": b"telling words"})
    segments = [file.read_bytes() for node in cluster.nodes for file in node.dir.glob("commit-log/*.segment")]
    assert segments and not any(b"telling" in segment for segment in segments)


def test_with_the_log_off_status_says_what_is_at_risk(new_cluster):
    cluster = new_cluster(postgres=None, tls=False, config="commit_log = false\n")
    gateway = cluster.gateway
    fill(gateway)
    snapshot(gateway)
    assert problems(gateway, "commit log is off", "since the last snapshot")
    assert "anabranch_commit_log_on 0" in gateway.admin("/metrics")[1]
    assert not any((node.dir / "commit-log").exists() for node in cluster.nodes)


def test_a_damaged_row_that_was_logged_is_not_restored_in_silence(new_cluster):
    gateway = new_cluster(postgres=None, tls=False).gateway
    fill(gateway)
    put(gateway, {"key": b"small"}, Metadata={"kind": "the-only-ledger"})
    assert gateway.stop() == 0
    rot_catalog(gateway, b"the-only-ledger")
    tags = {"TagSet": [{"Key": "a", "Value": "b"}]}
    gateway.start().client().put_object_tagging(Bucket=BUCKET, Key="key", Tagging=tags)
    assert not try_job(gateway, "snapshot")
    assert problems(gateway.restart(), "damaged") and "has a damaged row too" in gateway.log()

    gateway.kill()
    shutil.rmtree(gateway.data)
    assert "had rotted" in restore(gateway).stdout
    assert status(gateway.start())["deletes_held"]


def test_a_restore_says_that_the_log_was_off(new_cluster):
    gateway = new_cluster(postgres=None, tls=False).gateway
    fill(gateway)
    assert gateway.stop() == 0
    gateway.config_path.write_text("commit_log = false\n" + gateway.config_path.read_text())
    put(gateway.start(), objects("unlogged", 1))
    wait_until(lambda: "it was off" in restore(gateway, "--dry-run").stdout, "the nodes to hear of it")


def test_status_says_so_when_one_node_alone_has_the_log(new_cluster):
    cluster = new_cluster(nodes=2, postgres=None, tls=False, config="min_copies = 1\n")
    fill(cluster.gateway)
    cluster.nodes[0].kill()
    wait_until(lambda: problems(cluster.gateway, "commit log is only on node node2"), "the warning")


def test_a_node_on_the_gateways_disk_holds_no_log_while_three_others_can(new_cluster, tmp_path):
    other = "/tmp" if os.stat("/dev/shm").st_dev == tmp_path.stat().st_dev else "/dev/shm"
    with tempfile.TemporaryDirectory(dir=other) as apart:
        # Nodes that share a file system count as one zone, so that the lone one would be chosen first.
        config = node_entry("home", tmp_path / "home") + pool("directories", Path(apart))["config"]
        gateway = new_cluster(nodes=0, postgres=None, tls=False, config=config).gateway
        fill(gateway)
        assert sorted(status(gateway)["commit_log"]["holders"]) == ["node1", "node2", "node3"]
        gateway.kill()
