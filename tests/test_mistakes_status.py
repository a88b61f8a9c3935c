"""Status says that the data is safe only when it is."""

import hashlib
import shutil
import tempfile
from pathlib import Path

import pytest
from cluster import Node, wait_until
from mistakes import (
    BUCKET,
    await_health,
    await_whole,
    block_of,
    comes_true,
    fill,
    flip_a_bit,
    listed,
    lost,
    node_entry,
    nodes,
    objects,
    pool,
    problems,
    put,
    refusal_to_start,
    restore,
    restored,
    rot_catalog,
    snapshot,
    snapshot_note,
    status,
    try_job,
    write_status,
)
from replicas import replicas_in
from s3_wire import etag, noise

SMALL = {"small": noise(200, "small")}


def findings(gateway):
    return [(finding["key"], finding["fault"]) for finding in gateway.api("/verify", "POST", {})["findings"]]


def test_a_small_object_that_has_rotted_is_neither_served_nor_called_sound(new_cluster):
    gateway = new_cluster(postgres=None, tls=False).gateway
    stored = fill(gateway) | put(gateway, SMALL)
    # A clean stop would leave a snapshot to mend it from.
    gateway.kill()
    rot_catalog(gateway, SMALL["small"])
    gateway.start(ready=False)
    assert lost(gateway, stored) == {"small": 500}
    assert findings(gateway) == [("small", "damaged")]
    assert f"{BUCKET}/small" in gateway.command("verify", code=3)


def test_a_small_object_that_has_rotted_is_mended_from_the_snapshot(new_cluster):
    cluster = new_cluster(postgres=None, tls=False)
    gateway = cluster.gateway
    stored = fill(gateway) | put(gateway, SMALL)
    assert gateway.stop() == 0
    rot_catalog(gateway, SMALL["small"])
    gateway.start(ready=False)
    assert lost(gateway, stored) in [{}, {"small": 500}]
    assert findings(gateway) or lost(gateway, stored) == {}

    try_job(gateway, "snapshot")
    assert lost(gateway, stored) == {} and findings(gateway) == []
    snapshot(gateway)
    gateway.kill()
    assert lost(restored(cluster).start(), stored) == {}


@pytest.mark.parametrize("field", ["key", "etag"])
def test_damage_to_the_catalog_is_found_and_reaches_no_snapshot(new_cluster, field):
    cluster = new_cluster(postgres=None, tls=False)
    gateway, key, data = cluster.gateway, "the-only-ledger", noise(20_000)
    stored = fill(gateway) | put(gateway, {key: data})
    assert gateway.stop() == 0
    notes = [snapshot_note(node) for node in cluster.nodes]
    rot_catalog(gateway, (key if field == "key" else hashlib.md5(data).hexdigest()).encode())
    gateway.start(ready=False)
    is_taken, found = try_job(gateway, "snapshot"), problems(gateway, "damaged", "restore")
    if found:
        gateway.command("status", code=3)
        gateway.command("job", "run", "snapshot", code=1)
    gateway.stop()
    kept = [snapshot_note(node) for node in cluster.nodes]

    gateway = restored(cluster).start()
    assert listed(gateway) == sorted(stored) and lost(gateway, stored) == {}
    assert gateway.client().head_object(Bucket=BUCKET, Key=key)["ETag"] == etag(data)
    assert not is_taken and kept == notes
    assert "critical" in [problem["severity"] for problem in found]


def test_a_node_that_goes_away_during_its_drain_is_warned_of(new_cluster):
    cluster = new_cluster(nodes=4, tls=False)
    gateway = cluster.gateway
    fill(gateway, 20)
    leaving = next(node for node in cluster.nodes if nodes(gateway)[node.name]["stored_bytes"])
    gateway.command("job", "pause", "repair")
    gateway.command("node", "drain", leaving.name)
    leaving.kill()
    await_health(gateway, "away", leaving)
    assert [problem["severity"] for problem in problems(gateway, f"{leaving.name} is away")] == ["warning"]


def test_nodes_that_may_have_every_copy_are_missed_at_once(new_cluster):
    cluster = new_cluster(nodes=4, tls=False)
    gateway = cluster.gateway
    fill(gateway, 20)
    *away, last = [node for node in cluster.nodes if nodes(gateway)[node.name]["stored_bytes"]][:3]
    for node in away:
        node.kill()
    await_health(gateway, "away", *away)
    assert not problems(gateway, "may be unreadable")
    last.kill()
    await_health(gateway, "away", last)
    assert [problem["severity"] for problem in problems(gateway, "may be unreadable")] == ["critical"]
    assert all(problems(gateway, "only 1 can take it") for _ in range(20))
    last.start()
    wait_until(lambda: not problems(gateway, "may be unreadable"), "the end of the alarm")


@pytest.mark.parametrize("health, replace_after", [("away", "10min"), ("lost", "1s")])
def test_the_spread_over_zones_is_repaired(new_cluster, started, tmp_path, health, replace_after):
    zones = {zone: [started(Node(tmp_path, f"{zone}{n}")) for n in (1, 2)] for zone in ["east", "west"]}
    config = f'replicas = 2\nreplace_after = "{replace_after}"\n'
    config += "".join(node_entry(node.name, node.url, zone=zone) for zone in zones for node in zones[zone])
    gateway = new_cluster(nodes=0, tls=False, config=config).gateway
    stored = fill(gateway)
    for node in zones["west"]:
        node.kill()
    await_health(gateway, health, *zones["west"])
    assert not problems(gateway, "may be unreadable")
    stored |= put(gateway, objects("meanwhile", 5))
    if health == "lost":
        await_whole(gateway)
    for node in zones["west"]:
        node.start()
    await_health(gateway, "up", *zones["west"])

    def is_spread(key):
        replicas = block_of(gateway, key)["replicas"]
        return {replica["node"][:-1] for replica in replicas if replica["state"] == "present"} == set(zones)

    is_repaired = comes_true(
        lambda: all(map(is_spread, stored)) and status(gateway).get("blocks_in_too_few_zones") == 0
    )
    for node in zones["east"]:
        node.kill()
    assert lost(gateway, stored) == {}
    assert is_repaired


@pytest.mark.parametrize("kind", ["directories", "servers"])
def test_nodes_on_one_file_system_are_warned_of_and_counted_once(new_cluster, tmp_path, kind):
    gateway = new_cluster(tls=False, **pool(kind, tmp_path)).gateway
    fill(gateway)
    report, disk = status(gateway), shutil.disk_usage(tmp_path).total
    assert "every block has" not in report["summary"].lower()
    assert report["capacity_bytes"] == pytest.approx(disk, rel=0.1)
    assert report["free_bytes"] <= disk and report["available_bytes"] <= disk / 3
    assert {problem["severity"] for problem in problems(gateway, "same file system")} == {"warning"}
    assert "same file system" in gateway.command("status", code=3)


@pytest.fixture
def other_file_system(tmp_path):
    places = [Path("/dev/shm"), Path("/var/tmp")]
    place = next(place for place in places if place.stat().st_dev != tmp_path.stat().st_dev)
    with tempfile.TemporaryDirectory(prefix="anabranch-", dir=place) as directory:
        yield Path(directory)


def test_replicas_prefer_other_file_systems(other_file_system, new_cluster, tmp_path):
    parents = {"here": tmp_path, "there": other_file_system}
    config = "replicas = 2\n"
    for name, parent in parents.items():
        config += "".join(node_entry(f"{name}{number}", parent / str(number)) for number in (1, 2, 3))
    gateway = new_cluster(nodes=0, tls=False, config=config).gateway
    stored = fill(gateway, 30)
    holders = [sorted(replica["node"] for replica in block_of(gateway, key)["replicas"]) for key in stored]
    assert [names for names in holders if {name[:-1] for name in names} != set(parents)] == []


def test_a_node_that_was_rolled_back_is_named_and_rebuilt(new_cluster):
    cluster = new_cluster(tls=False)
    gateway, node, backup = cluster.gateway, cluster.nodes[0], cluster.dir / "backup"
    fill(gateway)
    assert gateway.stop() == 0
    shutil.copytree(node.dir, backup)
    newer = put(gateway.start(), objects("newer", 5))
    await_whole(gateway)
    blocks = [block_of(gateway, key)["id"] for key in newer]
    # A start tells the nodes how far the catalog has got.
    gateway.restart()

    node.kill()
    await_health(gateway, "away", node)
    shutil.rmtree(node.dir)
    backup.rename(node.dir)
    node.start()
    assert comes_true(lambda: problems(gateway, node.name, "rolled back")), status(gateway)["summary"]
    wait_until(lambda: all(replicas_in(node.dir, block) for block in blocks), "the missing replicas")


@pytest.mark.parametrize("kind", ["directory", "server"])
def test_a_clone_named_beside_its_original_is_refused(new_cluster, started, tmp_path, kind):
    original, clone = Node(tmp_path, "original"), Node(tmp_path, "clone")

    def location(node):
        return started(node).url if kind == "server" else str(node.dir)

    first = location(original)
    gateway = new_cluster(nodes=0, tls=False, args=["--node", first]).gateway
    stored = fill(gateway)
    assert gateway.stop() == 0
    shutil.copytree(original.dir, clone.dir)
    second, args = location(clone), gateway.args
    gateway.args = [*args, "--node", second]
    message = refusal_to_start(gateway)
    assert message, f"it serves from {[node['location'] for node in nodes(gateway).values()]}"
    assert first in message and second in message

    gateway.args = args
    assert [node["location"] for node in nodes(gateway.start()).values()] == [first]
    assert lost(gateway, stored) == {}


# Root may write anywhere else.
@pytest.mark.parametrize("path", ["/proc/anabranch", "/proc/fs"])
def test_a_directory_that_cannot_be_written_is_not_added(new_cluster, path):
    gateway = new_cluster(nodes=1, tls=False).gateway
    fill(gateway)
    gateway.command("node", "add", path, "--name", "unwritable", code=1)
    assert list(nodes(gateway)) == ["node1"] and status(gateway)["replicas"] == {"STANDARD": 1}
    assert write_status(gateway) == 200


@pytest.mark.parametrize("loss", ["notes", "blocks"])
def test_an_idle_gateway_makes_up_for_a_snapshot_that_has_gone(new_cluster, loss):
    cluster = new_cluster(postgres=None, tls=False, config='snapshot_interval = "1s"\n')
    gateway = cluster.gateway
    fill(gateway)
    for _ in range(2):
        snapshot(gateway)
    note = snapshot_note(cluster.nodes[0])
    for node in cluster.nodes:
        if loss == "notes":
            (node.dir / "snapshot.json").unlink()
            continue
        for block, _ in note["blocks"] + note["previous"]["blocks"]:
            for file in replicas_in(node.dir, block):
                flip_a_bit(file)
    if loss == "blocks":
        assert gateway.api("/verify", "POST", {})["findings"] == []
    assert comes_true(lambda: restore(gateway, "--dry-run").returncode == 0)
    assert comes_true(lambda: problems(gateway, "no whole copy") == [])
