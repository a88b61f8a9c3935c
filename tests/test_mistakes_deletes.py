"""Nothing is deleted that we did not make, and never the last copy."""

import shutil
import time

import pytest
from cluster import Node
from mistakes import (
    SIZE,
    await_deletes,
    await_health,
    await_whole,
    block_of,
    comes_true,
    files,
    fill,
    flip_a_bit,
    lost,
    put,
    refusal_to_start,
    restored,
    snapshot,
    snapshot_note,
    status,
    sweep,
    unstarted,
)
from replicas import replicas_in
from s3_wire import noise


@pytest.mark.parametrize("kind", ["directory", "server"])
def test_a_users_files_in_a_nodes_directory_survive(new_cluster, started, tmp_path, kind):
    node = Node(tmp_path, "disk")
    # The numbers look like the names of drafts.
    names = ["tmp/taxes.pdf", "tmp/2024", "tmp/0", "tmp/1", "blocks/lego.txt", "notes.txt"]
    for name in names:
        (node.dir / name).parent.mkdir(parents=True, exist_ok=True)
        (node.dir / name).write_text(name)

    def harmed():
        paths = {name: node.dir / name for name in names}
        return [name for name, path in paths.items() if not path.is_file() or path.read_text() != name]

    location = started(node).url if kind == "server" else node.dir
    gateway = new_cluster(nodes=0, tls=False, args=["--node", location]).gateway
    stored = fill(gateway)
    assert harmed() == []

    assert gateway.stop() == 0
    if kind == "server":
        node.restart()
    stored |= put(gateway.start(), {"later": noise(SIZE)})
    [name] = [each["name"] for each in gateway.api("/nodes")["nodes"]]
    sweep(gateway, name)
    assert harmed() == [] and lost(gateway, stored) == {}


@pytest.mark.parametrize("name", ["snapshot.json", "progress.json"])
def test_a_directory_with_a_users_file_under_one_of_our_names_is_refused(tmp_path, name):
    directory, text = tmp_path / "disk", '{"mine": true}'
    directory.mkdir()
    (directory / name).write_text(text)
    before = files(directory)
    with unstarted(tmp_path, nodes=0, args=["--node", directory]) as cluster:
        message = refusal_to_start(cluster.gateway)
        cluster.gateway.stop()
    assert (directory / name).read_text() == text
    assert files(directory) == before and str(directory) in message


@pytest.mark.parametrize("others", ["dead", "rotten"])
@pytest.mark.parametrize("node", ["drained", "removed and added"])
def test_a_drained_node_that_returns_keeps_the_last_copies(new_cluster, started, node, others):
    cluster = new_cluster(nodes=2, tls=False, config='replicas = 2\ngrace_period = "1s"\n')
    gateway, (first, second) = cluster.gateway, cluster.nodes
    stored = fill(gateway)
    third = started(Node(cluster.dir, "node3"))
    gateway.command("node", "add", third.url, "--name", third.name)
    first.kill()
    gateway.command("node", "drain", first.name, "--wait")
    await_health(gateway, "away", first)
    if node != "drained":
        gateway.command("node", "remove", first.name, "--yes")

    for other in [second, third]:
        if others == "dead":
            other.kill()
        else:
            for file in other.replicas():
                flip_a_bit(file)
    first.start()
    if node != "drained":
        gateway.command("node", "add", first.url, "--name", first.name)
    await_health(gateway, "up", first)
    sweep(gateway, first.name)
    comes_true(lambda: not first.replicas() or not lost(gateway, stored))
    assert lost(gateway, stored) == {}, f"{first.name} has {len(first.replicas())} replicas left"


def test_with_one_replica_a_restore_survives_the_loss_of_a_disk(new_cluster):
    cluster = new_cluster(postgres=None, tls=False, config="replicas = 1\n")
    gateway = cluster.gateway
    stored = fill(gateway, 20)
    holders = {key: block_of(gateway, key)["replicas"][0]["node"] for key in stored}
    snapshot(gateway)
    gateway.kill()
    [(block, _)] = snapshot_note(cluster.nodes[0])["blocks"]
    dead = next(node for node in cluster.nodes if replicas_in(node.dir, block))
    dead.kill()
    survivors = {key: data for key, data in stored.items() if holders[key] != dead.name}
    assert lost(restored(cluster).start(), survivors) == {}


def test_with_no_room_for_a_snapshot_the_last_one_keeps_its_blocks(new_cluster):
    cluster = new_cluster(postgres=None, tls=False, config='grace_period = "1s"\n')
    gateway = cluster.gateway
    stored = fill(gateway)
    snapshot(gateway)
    put(gateway, {key: noise(SIZE, f"new {key}") for key in stored})
    # Only root gets "disk full" from this. For others SQLite fails sooner, at its journal beside the device.
    (gateway.data / "catalog.snapshot").symlink_to("/dev/full")
    gateway.command("job", "run", "snapshot", code=1)
    await_deletes(gateway, after=2)
    gateway.kill()
    assert lost(restored(cluster, "--without-log", "--accept-lost-writes").start(), stored) == {}


def test_replace_keeps_the_blocks_that_it_finds_on_a_disk(new_cluster, tmp_path):
    strangers = new_cluster(nodes=1, tls=False)
    fill(strangers.gateway)
    made = time.time()
    cluster = new_cluster(tls=False, config='grace_period = "1s"\n')
    gateway, node = cluster.gateway, cluster.nodes[0]
    fill(gateway)
    node.stop()
    shutil.rmtree(node.dir)
    for part in ["blocks", "packs"]:
        shutil.copytree(strangers.nodes[0].dir / part, node.dir / part)
    found = replicas_in(node.dir)
    node.start()
    # No younger block is swept.
    time.sleep(max(0, made + 11 - time.time()))
    gateway.command("node", "replace", node.name, "--yes")
    await_whole(gateway)
    sweep(gateway, node.name)
    assert len(found) >= 5 and set(found) <= set(node.replicas())
    assert status(gateway)["quarantined_bytes"] > 0
