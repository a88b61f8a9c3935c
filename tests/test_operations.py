"""The procedures of docs/operations.md, carried out with the commands that it gives."""

import json
import random
import shutil

import pytest
from cluster import NODE_SECRET, SECRETS, Gateway, Node, anabranch, wait_until
from replicas import replicas_in
from s3_wire import signed

SIZES = [0, 100, 70_000, 3_000_000]
OBJECTS = {f"object {size}": random.Random(size).randbytes(size) for size in SIZES}


@pytest.fixture
def filled(new_cluster):
    """Starts a cluster on SQLite whose bucket holds OBJECTS, with all their copies."""

    def start(config="", **options):
        config = f"allow_shared_disks = true\n{config}"
        cluster = new_cluster(postgres=None, tls=False, config=config, **options)
        s3 = cluster.gateway.client()
        s3.create_bucket(Bucket="bucket")
        for key, data in OBJECTS.items():
            s3.put_object(Bucket="bucket", Key=key, Body=data)
        await_whole(cluster.gateway)
        return cluster

    return start


def await_whole(gateway):
    wait_until(lambda: gateway.api("/verify", "POST", {})["findings"] == [], "every copy", timeout=120)


def contents(gateway):
    s3 = gateway.client()
    keys = [entry["Key"] for entry in s3.list_objects_v2(Bucket="bucket").get("Contents", [])]
    return {key: s3.get_object(Bucket="bucket", Key=key)["Body"].read() for key in keys}


def blocks_of(gateway, key="object 3000000"):
    return json.loads(gateway.command("object", "explain", "bucket", key, "--json"))["blocks"]


def holders(gateway):
    return [sorted(replica["node"] for replica in block["replicas"]) for block in blocks_of(gateway)]


def test_add_drain_and_remove_a_node(filled, started):
    cluster = filled()
    gateway = cluster.gateway
    assert "add a node or lower the replica count" in gateway.command("node", "drain", "node1", code=1)
    new = started(Node(cluster.dir, "new"))
    gateway.command("node", "add", new.url, "--name", "new", "--capacity", "1 GB")
    assert "is drained" in gateway.command("node", "drain", "node1", "--wait")
    assert "--yes" in gateway.command("node", "remove", "node1", code=1)
    gateway.command("node", "remove", "node1", "--yes")
    cluster.nodes[0].kill()
    gateway.restart()
    assert "node1" not in gateway.command("node", "list"), "the file must not revive it"
    assert all(nodes == ["new", "node2", "node3"] for nodes in holders(gateway))
    assert "Verified 4 objects" in gateway.command("verify") and contents(gateway) == OBJECTS


def test_give_up_a_dead_node(filled):
    cluster = filled()
    gateway = cluster.gateway
    cluster.nodes[0].kill()
    wait_until(lambda: gateway.api("/status")["nodes_up"] == 2, "the loss to be noticed")
    assert "Node node1 is away" in gateway.command("status", code=3)
    assert "short of copies" in gateway.command("verify", code=3)
    gateway.command("node", "add", cluster.dir / "directory")
    gateway.command("node", "drain", "node1", "--wait")
    gateway.command("node", "remove", "node1", "--yes")
    await_whole(gateway)
    assert contents(gateway) == OBJECTS


def test_replace_a_wiped_disk(filled):
    cluster = filled()
    gateway, node = cluster.gateway, cluster.nodes[0]
    node.kill()
    shutil.rmtree(node.dir)
    node.start()
    wait_until(lambda: gateway.api("/nodes")["nodes"][0]["health"] == "foreign", "the wipe to be noticed")
    assert "anabranch admin node replace node1" in gateway.command("status", code=3)
    gateway.client().put_object(Bucket="bucket", Key="object 70000", Body=OBJECTS["object 70000"])
    assert list(node.dir.iterdir()) == []
    gateway.command("node", "replace", "node1", "--yes")
    await_whole(gateway)
    for other in cluster.nodes[1:]:
        other.kill()
    assert contents(gateway) == OBJECTS


def test_take_over_a_disk_of_another_cluster(filled):
    cluster, other = filled(), filled(nodes=1)
    gateway, node = cluster.gateway, cluster.nodes[0]
    for server in [node, other.gateway, other.nodes[0]]:
        server.kill()
    shutil.rmtree(node.dir)
    other.nodes[0].dir.rename(node.dir)
    node.start()
    assert "another cluster" in gateway.command("node", "replace", "node1", "--yes", code=1)
    gateway.command("node", "replace", "node1", "--erase", "--yes")
    await_whole(gateway)
    for rest in cluster.nodes[1:]:
        rest.kill()
    assert contents(gateway) == OBJECTS


def test_make_room_in_a_full_pool(started, tmp_path):
    config = 'grace_period = "1s"\nsnapshot_interval = "1s"\n[[nodes]]\npath = "small"\ncapacity = "20 MB"\n'
    gateway = started(Gateway(tmp_path, config=config))
    s3, data = gateway.client(), OBJECTS["object 3000000"]
    s3.create_bucket(Bucket="bucket")

    def stores(key):
        return signed(gateway, "PUT", f"/bucket/{key}", {}, data).status == 200

    count = next(key for key in range(10) if not stores(key))
    assert count >= 5 and signed(gateway, "PUT", "/bucket/more", {}, data).status == 507
    assert contents(gateway) == {str(key): data for key in range(count)}
    for key in range(3):
        s3.delete_object(Bucket="bucket", Key=str(key))
    wait_until(lambda: gateway.api("/status")["available_bytes"] > 2 * len(data), "room", timeout=120)
    assert stores("more")


def test_change_the_replica_count(filled):
    gateway = filled().gateway
    assert "--yes" in gateway.command("replicas", 2, code=1)
    for count, confirmation in [(2, ["--yes"]), (3, [])]:
        gateway.command("replicas", count, *confirmation)
        wait_until(lambda count=count: {len(nodes) for nodes in holders(gateway)} == {count}, "the copies")
        await_whole(gateway)
    assert contents(gateway) == OBJECTS


def test_verify_names_an_object_with_no_sound_copy(filled):
    cluster = filled()
    [block] = blocks_of(cluster.gateway, "object 70000")
    for node in cluster.nodes:
        for replica in replicas_in(node.dir, block["id"]):
            replica.write_bytes(replica.read_bytes()[:1000])
    [finding] = json.loads(cluster.gateway.command("verify", "--json", code=3))["findings"]
    assert (finding["key"], finding["fault"]) == ("object 70000", "damaged")
    assert "bucket/object 70000" in cluster.gateway.command("verify", code=3)


def test_restore_after_the_data_directory_is_lost(filled):
    cluster = filled()
    gateway = cluster.gateway
    gateway.command("job", "run", "snapshot")
    gateway.command("job", "pause", "snapshot")
    gateway.client().put_object(Bucket="bucket", Key="after the snapshot", Body=bytes(70_000))
    gateway.kill()
    restore = ["restore", "--data", gateway.data, "--config", gateway.config_path]
    assert "exists" in anabranch(*restore, env=SECRETS).stderr
    shutil.rmtree(gateway.data)

    assert "ANABRANCH_NODE_SECRET" in anabranch(*restore).stderr
    assert "ANABRANCH_MASTER_KEY" in anabranch(*restore, env={"ANABRANCH_NODE_SECRET": NODE_SECRET}).stderr
    assert not any(gateway.data.glob("secrets/*"))
    assert "would bring back 5 objects" in anabranch(*restore, "--dry-run", env=SECRETS).stdout
    done = anabranch(*restore, "--without-log", "--accept-lost-writes", env=SECRETS)
    assert "Restored 4 objects in 1 bucket," in done.stdout and "The quarantine keeps" in done.stdout, (
        done.stderr
    )
    assert contents(gateway.start()) == OBJECTS
    gateway.command("verify")

    assert "quarantine release" in gateway.command("status")
    gateway.command("quarantine", "release", "--yes")
    wait_until(lambda: gateway.api("/status")["quarantined_bytes"] == 0, "the quarantine to empty")


@pytest.mark.parametrize("exported", [False, True])
def test_restore_with_a_generated_master_key(filled, exported):
    cluster = filled(env={"ANABRANCH_MASTER_KEY": None})
    gateway = cluster.gateway
    assert "master-key export" in gateway.command("status", code=3)
    if exported:
        gateway.env["ANABRANCH_MASTER_KEY"] = gateway.command("master-key", "export")
        gateway.command("status")
    assert gateway.stop() == 0
    shutil.rmtree(gateway.data)
    nodes = [word for node in cluster.nodes for word in ["--node", node.url]]
    done = anabranch("restore", "--data", gateway.data, *nodes, env=gateway.env)
    assert done.returncode == 0 and ("The master key is new" in done.stdout) != exported, done.stderr
    assert contents(gateway.start()) == OBJECTS


def test_restore_without_the_key_of_encrypted_objects(filled):
    cluster = filled(env={"ANABRANCH_MASTER_KEY": None})
    gateway = cluster.gateway
    gateway.client().put_object(Bucket="bucket", Key="sealed", Body=b"secret", ServerSideEncryption="AES256")
    assert gateway.stop() == 0
    shutil.rmtree(gateway.data)
    restore = ["restore", "--data", gateway.data, "--config", gateway.config_path]
    assert "--abandon-encrypted" in anabranch(*restore, env=gateway.env).stderr
    assert anabranch(*restore, "--abandon-encrypted", env=gateway.env).returncode == 0
    gateway.start().client().delete_object(Bucket="bucket", Key="sealed")
    assert contents(gateway) == OBJECTS


def test_accept_an_outdated_catalog(filled):
    cluster = filled("commit_log = false\n")
    gateway, copy = cluster.gateway, cluster.dir / "copy"
    assert gateway.stop() == 0
    shutil.copytree(gateway.data, copy)
    gateway.start().client().put_object(Bucket="bucket", Key="newer", Body=bytes(70_000))
    assert gateway.stop() == 0
    shutil.rmtree(gateway.data)
    copy.rename(gateway.data)
    assert "deletes resume" in gateway.start().command("status", code=3)
    gateway.command("deletes", "resume", "--yes")
    assert not gateway.api("/status")["deletes_held"] and contents(gateway) == OBJECTS
