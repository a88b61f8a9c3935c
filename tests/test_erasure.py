"""Erasure coding as an operator sees it: docs/erasure.md."""

import itertools
import random

import pytest
from cluster import anabranch, wait_until
from test_packs import fill

HURRIED = 'code_after = "1s"\nsnapshot_interval = "1s"\ngrace_period = "2s"\nallow_shared_disks = true\n'
OBJECTS = {f"object {number}": random.Random(number).randbytes(200_000) for number in range(4)}


def await_replicas(gateway, count):
    def counts():
        reports = (gateway.api(f"/object?bucket=bucket&key={key.replace(' ', '%20')}") for key in OBJECTS)
        return {len(block["replicas"]) for report in reports for block in report["blocks"]}

    wait_until(lambda: counts() == {count}, f"{count} replicas of each block")


def read_all(s3):
    return {key: s3.get_object(Bucket="bucket", Key=key)["Body"].read() for key in OBJECTS}


def test_a_new_pool_codes_by_itself_and_survives_any_two_nodes(new_cluster):
    cluster = new_cluster(nodes=4, config=HURRIED)
    gateway, s3 = cluster.gateway, fill(cluster.gateway, OBJECTS)
    await_replicas(gateway, 1)
    erasure = gateway.api("/status")["erasure"]
    assert (erasure["stripes"], erasure["coded_bytes"], erasure["failures_survived"]) == (2, 800_000, 2)
    assert "auto; up to 2+2" in gateway.command("status")
    assert "2+2" in gateway.command("object", "explain", "bucket", "object 0")
    assert "anabranch_erasure_stripes 2" in gateway.admin("/metrics")[1]
    assert gateway.api("/verify", "POST", {})["findings"] == []
    for pair in itertools.combinations(cluster.nodes, 2):
        for node in pair:
            node.kill()
        assert read_all(s3) == OBJECTS
        for node in pair:
            node.start()
        wait_until(lambda: gateway.api("/status")["nodes_up"] == 4, "all nodes")


def test_the_command_turns_it_on_and_off(new_cluster):
    gateway = new_cluster(nodes=4, config='erasure = "off"\nsnapshot_interval = "1s"\n').gateway
    s3 = fill(gateway, OBJECTS)
    assert "off; 2+2 would free about" in gateway.command("erasure")
    assert "unread for 1" in gateway.command("erasure", "auto", "--code-after", "1s")
    await_replicas(gateway, 1)
    assert "--yes" in gateway.command("erasure", "off", code=1)
    gateway.command("erasure", "off", "--yes")
    wait_until(lambda: gateway.api("/status")["erasure"]["stripes"] == 0, "the last stripe's end")
    await_replicas(gateway, 3)
    assert read_all(s3) == OBJECTS
    for body in [{"mode": "on"}, {"code_after_seconds": 0}, {"code_after_seconds": -1}, {"after": 1}]:
        assert 400 <= gateway.admin("/api/v1/erasure", "PUT", body)[0] < 500


@pytest.mark.parametrize(
    "line", ['erasure = "on"', "erasure = true", 'code_after = "0s"', 'code_after = "4000d"']
)
def test_a_wrong_setting_is_named(tmp_path, line):
    (tmp_path / "anabranch.toml").write_text(line)
    outcome = anabranch("config", "check", tmp_path / "anabranch.toml")
    assert outcome.returncode != 0 and line.split()[0] in outcome.stderr
