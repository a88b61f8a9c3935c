"""Packs as an operator sees them: docs/disks.md."""

import random

import pytest
from cluster import wait_until

OBJECTS = {f"object {number}": random.Random(number).randbytes(20_000) for number in range(40)}


def fill(gateway, objects=OBJECTS):
    s3 = gateway.client()
    s3.create_bucket(Bucket="bucket")
    for key, data in objects.items():
        s3.put_object(Bucket="bucket", Key=key, Body=data)
    return s3


def metric(gateway, name):
    lines = gateway.admin("/metrics")[1].splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"anabranch_{name}{{"))


@pytest.mark.parametrize("packs", [True, False])
def test_the_setting_decides_where_replicas_go(new_cluster, packs):
    cluster = new_cluster(nodes=1, config=f"packs = {str(packs).lower()}\n")
    gateway, node = cluster.gateway, cluster.nodes[0]
    fill(gateway)
    assert len(node.replicas()) >= len(OBJECTS)
    assert {replica.file.suffix == ".pack" for replica in node.replicas()} == {packs}
    if packs:
        wait_until(lambda: metric(gateway, "node_packed_replicas") >= len(OBJECTS), "the metric")
    assert (gateway.api("/nodes")["nodes"][0]["packs"]["files"] > 0) == packs


def test_a_killed_node_rebuilds_a_lost_index(new_cluster):
    cluster = new_cluster(nodes=1)
    s3, node = fill(cluster.gateway), cluster.nodes[0]
    node.restart()
    node.kill()
    (node.dir / "packs/anabranch-index").unlink()
    node.start()
    wait_until(lambda: cluster.gateway.api("/verify", "POST", {})["findings"] == [], "every copy")
    assert {key: s3.get_object(Bucket="bucket", Key=key)["Body"].read() for key in OBJECTS} == OBJECTS


def test_a_pack_that_cannot_be_read_is_reported_and_kept(new_cluster):
    cluster = new_cluster(nodes=1)
    gateway, node = cluster.gateway, cluster.nodes[0]
    s3 = fill(gateway)
    node.kill()
    [pack] = node.dir.glob("packs/*.pack")
    renamed = pack.rename(pack.with_name("0000000000000007.pack"))
    node.start()
    wait_until(lambda: "1 pack that it cannot read" in str(gateway.api("/status")["problems"]), "the warning")
    assert metric(gateway, "node_damaged_packs") == 1
    node.kill()
    renamed.rename(pack)
    node.start()
    wait_until(lambda: "cannot read in full" not in str(gateway.api("/status")["problems"]), "the all-clear")
    wait_until(lambda: gateway.api("/verify", "POST", {})["findings"] == [], "every copy")
    assert {key: s3.get_object(Bucket="bucket", Key=key)["Body"].read() for key in OBJECTS} == OBJECTS


def test_a_pack_cut_short_and_then_put_back_is_noticed_both_times(new_cluster):
    cluster = new_cluster(nodes=1)
    gateway, node = cluster.gateway, cluster.nodes[0]
    fill(gateway)
    wait_until(lambda: metric(gateway, "node_packed_replicas") >= len(OBJECTS), "the metric")
    node.kill()
    wait_until(lambda: "is away" in str(gateway.api("/status")["problems"]), "its absence")
    [pack] = node.dir.glob("packs/*.pack")
    content = pack.read_bytes()
    pack.write_bytes(content[:400_000])
    node.start()
    wait_until(lambda: "no whole copy" in str(gateway.api("/status")["problems"]), "the alarm")
    node.kill()
    pack.write_bytes(content)
    node.start()
    wait_until(lambda: gateway.api("/verify", "POST", {})["findings"] == [], "every copy")
