"""Only the current gateway may change a node, and a restore does not pass over newer state."""

import signal
import time

import pytest
from cluster import anabranch, wait_until
from mistakes import (
    BUCKET,
    NO_LOG,
    await_health,
    await_whole,
    comes_true,
    files,
    fill,
    listed,
    lost,
    objects,
    pool,
    problems,
    put,
    refusal_to_start,
    restore,
    restored,
    snapshot,
    snapshot_note,
    status,
    try_job,
    write_status,
)
from replicas import lose
from s3_wire import signed

# No block that is younger is swept as an orphan, however short the grace period.
LEAST_ORPHAN_AGE = 10


@pytest.fixture
def snapshotted(new_cluster):
    """Starts a cluster on SQLite, and returns it with the objects that its snapshot holds."""

    def start(**options):
        cluster = new_cluster(postgres=None, tls=False, **options)
        stored = fill(cluster.gateway)
        snapshot(cluster.gateway)
        return cluster, stored

    return start


def halted(gateway):
    return status(gateway).get("halted")


@pytest.mark.parametrize("state", ["frozen", "idle"])
def test_a_superseded_gateway_sweeps_nothing(snapshotted, state):
    cluster, stored = snapshotted(config='grace_period = "1s"\n')
    # Since a start it has had nothing to tell the nodes, and so no occasion to learn of the restore.
    former = cluster.gateway.restart()
    if state == "frozen":
        former.process.send_signal(signal.SIGSTOP)
    current = restored(cluster).start()
    newer = put(current, objects("newer", 5))
    await_whole(current)
    time.sleep(LEAST_ORPHAN_AGE + 0.5)

    former.process.send_signal(signal.SIGCONT)
    try_job(former, "check")
    comes_true(lambda: halted(former) or lost(current, newer))
    assert lost(current, stored | newer) == {}
    current.command("verify")
    assert "taken over" in halted(former)


def test_a_superseded_gateway_stores_no_last_snapshot(snapshotted):
    cluster, stored = snapshotted()
    former = cluster.gateway.restart()
    current = restored(cluster).start()
    stored |= put(current, objects("newer", 6))
    snapshot(current)
    former.stop()
    advice = problems(current, "restore")
    current.kill()
    assert lost(restored(cluster).start(), stored) == {}
    assert advice == []


def test_nodes_refuse_a_superseded_gateway_after_they_restart(snapshotted):
    cluster, _ = snapshotted()
    former = cluster.gateway
    former.process.send_signal(signal.SIGSTOP)
    restored(cluster).start().kill()
    for node in cluster.nodes:
        node.kill()
        node.start()
    before = [node.replicas() for node in cluster.nodes]
    former.process.send_signal(signal.SIGCONT)
    assert write_status(former) == 503
    wait_until(lambda: halted(former), "the former gateway to halt")
    assert [node.replicas() for node in cluster.nodes] == before


def test_a_superseded_gateway_says_why_it_stops_and_how_to_take_over(snapshotted):
    cluster, stored = snapshotted()
    former, current = cluster.gateway, restored(cluster).start()
    assert write_status(former) == 503
    assert "taken over" in wait_until(lambda: halted(former), "the former gateway to halt")
    assert status(former)["epoch"] < status(current)["epoch"] and not halted(current)
    assert signed(former, "GET", f"/{BUCKET}/first-0").status == 503
    assert former.admin("/readyz")[0] == 503
    former.command("account", "create", "late", code=1)
    former.command("replicas", 1, "--yes", code=1)

    former.stop()
    assert "catalog take-over" in refusal_to_start(former)
    done = anabranch("catalog", "take-over", "--data", former.data, "--yes", env=former.env)
    assert done.returncode == 0, done.stderr
    former.start()
    assert write_status(former) == 200 and lost(former, stored) == {}
    assert write_status(current) == 503
    assert "taken over" in wait_until(lambda: halted(current), "the other gateway to halt")


def test_a_restored_catalog_that_has_fallen_behind_takes_over_nothing(snapshotted):
    cluster, stored = snapshotted()
    live, late = cluster.gateway, restored(cluster)
    stored |= put(live, objects("newer", 5))
    snapshot(live)
    late.start(ready=False)
    try_job(late, "snapshot")
    is_held = status(late)["deletes_held"]
    late.stop()
    goes_on = write_status(live) == 200 and not halted(live)
    live.kill()
    assert lost(restored(cluster).start(), stored) == {}
    assert is_held and goes_on


@pytest.fixture
def only_a_stale_node(snapshotted):
    """The gateway is lost, and the one node that answers was away for 20 of the 25 objects."""
    cluster, stored = snapshotted()
    stale, *others = cluster.nodes
    stale.kill()
    stored |= put(cluster.gateway, objects("newer", 20))
    snapshot(cluster.gateway)
    for server in [cluster.gateway, *others]:
        server.kill()
    stale.start()
    return cluster, stored


def test_a_restore_from_one_stale_node_is_refused(only_a_stale_node):
    cluster, _ = only_a_stale_node
    gateway = cluster.add_gateway()
    done = restore(gateway)
    assert done.returncode == 1, done.stdout
    assert "--accept-lost-writes" in done.stderr and not (gateway.data / "catalog.db").exists()


def test_a_node_that_returns_with_a_newer_snapshot_keeps_it(only_a_stale_node):
    cluster, stored = only_a_stale_node
    gateway, others = cluster.add_gateway(), cluster.nodes[1:]
    notes = [snapshot_note(node) for node in others]
    if restore(gateway).returncode != 0:
        done = restore(gateway, "--accept-lost-writes")
        assert done.returncode == 0, done.stderr
    assert len(listed(gateway.start(ready=False))) == 5

    for node in others:
        node.start()
    comes_true(lambda: status(gateway)["nodes_up"] == 3 or status(gateway)["deletes_held"])
    try_job(gateway, "snapshot")
    is_held, advice = status(gateway)["deletes_held"], problems(gateway, "restore")
    gateway.stop()
    kept = [snapshot_note(node) for node in others]
    assert lost(restored(cluster).start(), stored) == {}
    assert kept == notes and is_held and advice


@pytest.mark.parametrize("count, missing", [(2, 1), (5, 2)])
def test_a_restore_needs_a_majority_and_all_nodes_but_one(snapshotted, count, missing):
    cluster, stored = snapshotted(nodes=count)
    for server in [cluster.gateway, *cluster.nodes[:missing]]:
        server.stop()
    gateway = cluster.add_gateway()
    done = restore(gateway)
    assert done.returncode == 1, done.stdout
    assert "--accept-lost-writes" in done.stderr
    cluster.nodes[0].start()
    done = restore(gateway)
    assert done.returncode == 0, done.stderr
    assert lost(gateway.start(), stored) == {}


def test_a_restore_as_a_drill_leaves_the_live_gateway_alone(snapshotted):
    cluster, stored = snapshotted()
    live = cluster.gateway
    restored(cluster)
    stored |= put(live, objects("newer", 5))
    # A start compares the catalog with every node.
    live.restart()
    snapshot(live)
    assert not status(live)["deletes_held"] and not halted(live)
    live.kill()
    assert lost(restored(cluster).start(), stored) == {}


@pytest.mark.parametrize("kind", ["servers", "directories"])
def test_a_restore_writes_nothing_to_the_nodes(snapshotted, tmp_path, kind):
    cluster, _ = snapshotted(**pool(kind, tmp_path))
    directories = [node.dir for node in cluster.nodes] or [tmp_path]
    assert cluster.gateway.stop() == 0
    before = files(*directories)
    restored(cluster)
    assert files(*directories) == before


@pytest.mark.parametrize("kind", ["servers", "directories"])
def test_a_dry_run_beside_a_live_gateway_changes_nothing(snapshotted, tmp_path, kind):
    cluster, stored = snapshotted(**pool(kind, tmp_path))
    live, scratch = cluster.gateway, cluster.add_gateway()
    # Frozen, the gateway keeps its locks and writes nothing itself. A restart ends what a node has in hand.
    live.process.send_signal(signal.SIGSTOP)
    for node in cluster.nodes:
        node.kill()
        node.start()
    time.sleep(0.2)
    directories = [live.data, *([node.dir for node in cluster.nodes] or [tmp_path])]
    before = files(*directories)
    for gateway in [scratch, live]:
        done = restore(gateway, "--dry-run")
        assert done.returncode == 0, done.stderr
        assert "A restore would bring back 5 objects" in done.stdout
    assert files(*directories) == before and not scratch.data.exists()

    live.process.send_signal(signal.SIGCONT)
    wait_until(lambda: write_status(live) == 200, "a write")
    await_health(live, "up", *cluster.nodes)
    snapshot(live)
    assert lost(live, stored) == {} and not status(live)["deletes_held"]


@pytest.mark.parametrize("config", ["", NO_LOG], ids=["with the log", "without"])
def test_the_previous_snapshot_stands_in_for_a_destroyed_one(snapshotted, config):
    cluster, stored = snapshotted(config=config)
    gateway, node = cluster.gateway, cluster.nodes[0]
    previous = snapshot_note(node)
    newer = put(gateway, objects("newer", 5))
    snapshot(gateway)
    gateway.kill()
    newest = snapshot_note(node)
    for node in cluster.nodes:
        node.stop()
        for block, _ in newest["blocks"]:
            lose(node.dir, block)
        node.start()

    assert newest["previous"]["blocks"] == previous["blocks"]
    if config == NO_LOG:
        done = restore(cluster.add_gateway())
        assert done.returncode == 1 and "--accept-lost-writes" in done.stderr
        gateway = restored(cluster, "--accept-lost-writes").start()
    else:
        gateway, stored = restored(cluster).start(), stored | newer
    assert listed(gateway) == sorted(stored) and lost(gateway, stored) == {}
