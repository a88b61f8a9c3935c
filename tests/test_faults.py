"""Real processes that die, and disks that lie, under real clients."""

import random
import signal

import pytest

SIZE = 64 << 20


@pytest.fixture(scope="module")
def body():
    return random.Random(1).randbytes(SIZE)


def busiest(cluster, direction):
    moved = {node["name"]: node[direction]["bytes"] for node in cluster.gateway.api("/nodes")["nodes"]}
    return max(cluster.nodes, key=lambda node: moved[node.name])


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_losing_a_node_in_the_middle_of_a_get_is_invisible(new_cluster, body, fault):
    cluster = new_cluster()
    s3 = cluster.gateway.client()
    s3.create_bucket(Bucket="bucket")
    s3.put_object(Bucket="bucket", Key="key", Body=body)
    download = s3.get_object(Bucket="bucket", Key="key")["Body"]
    start = download.read(1 << 20)
    busiest(cluster, "read").process.send_signal(fault)
    assert sum(node["read"]["bytes"] for node in cluster.gateway.api("/nodes")["nodes"]) < SIZE
    assert start + download.read() == body


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_losing_a_node_in_the_middle_of_a_put_is_invisible(new_cluster, body, fault):
    cluster = new_cluster()
    gateway, s3 = cluster.gateway, cluster.gateway.client(signature_version="s3v4")
    s3.create_bucket(Bucket="bucket")
    url = s3.generate_presigned_url("put_object", {"Bucket": "bucket", "Key": "key"})

    def halves():
        yield body[: SIZE // 2]
        busiest(cluster, "write").process.send_signal(fault)
        yield body[SIZE // 2 :]

    upload = gateway.connect()
    upload.request("PUT", url.removeprefix(gateway.endpoint), halves(), {"Content-Length": SIZE})
    assert upload.getresponse().status == 200
    assert s3.get_object(Bucket="bucket", Key="key")["Body"].read() == body
