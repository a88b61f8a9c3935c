"""Real processes that die, and disks that lie, under real clients."""

import os
import random
import resource
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from botocore.exceptions import ClientError
from cluster import wait_until
from load import Writer

SIZE = 64 << 20
KILL_ROUNDS = int(os.environ.get("KILL_ROUNDS", 4))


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


def test_rounds_of_kill_9_under_load_lose_no_acknowledged_write(new_cluster):
    """KILL_ROUNDS sets the number of rounds."""
    cluster, rng = new_cluster(config='grace_period = "5s"\n'), random.Random(3)
    gateway, servers = cluster.gateway, [*cluster.nodes, cluster.gateway]
    gateway.client().create_bucket(Bucket="bucket")
    # A wrong body must reach our own check, and not be refused by the client's as if the server had died.
    options = {"response_checksum_validation": "when_required"}
    writers = [Writer(gateway.client(**options), f"writer{number}") for number in range(4)]

    def acknowledged():
        return sum(writer.acknowledged for writer in writers)

    for number in range(KILL_ROUNDS):
        victims = [[gateway], rng.sample(cluster.nodes, 1), servers, rng.sample(servers, 2)][number % 4]
        stop, enough = threading.Event(), acknowledged() + rng.randrange(5, 30)
        with ThreadPoolExecutor(len(writers)) as pool:
            running = [pool.submit(writer.work, stop) for writer in writers]
            try:
                wait_until(lambda enough=enough: acknowledged() >= enough, "some load")
                for victim in victims:
                    victim.process.kill()
                for victim in sorted(victims, key=servers.index):
                    victim.process.wait()
                    victim.start()
                wait_until(lambda: gateway.api("/status")["nodes_up"] == 3, "the nodes")
            finally:
                stop.set()
                for work in running:
                    work.result()
        for writer in writers:
            while writer.touched:
                writer.check(writer.touched.pop())

    for writer in writers:
        for key in writer.possible:
            writer.check(key)
    wait_until(lambda: gateway.api("/status")["repairs_queued"] == 0, "repair", timeout=300)
    gateway.command("verify")
    failed = sum(writer.failed for writer in writers)
    print(f"{KILL_ROUNDS} rounds: {acknowledged()} writes acknowledged, {failed} requests failed")
    assert failed > 0


def test_bytes_flipped_in_every_file_of_a_node_reach_no_client_and_are_repaired(new_cluster):
    cluster, rng = new_cluster(), random.Random(4)
    gateway, s3, node = cluster.gateway, cluster.gateway.client(), cluster.nodes[0]
    s3.create_bucket(Bucket="bucket")
    objects = {str(size): rng.randbytes(size) for size in [5_000, 65_536, 300_000, 1_048_577, 9_000_000]}
    for key, data in objects.items():
        s3.put_object(Bucket="bucket", Key=key, Body=data)
    wait_until(lambda: gateway.api("/verify", "POST", {})["findings"] == [], "all copies")
    blocks = [
        block["id"] for key in objects for block in gateway.api(f"/object?bucket=bucket&key={key}")["blocks"]
    ]

    def on_disk():
        return {(file.block, file.read_bytes()) for file in node.replicas() if file.block in blocks}

    sound = on_disk()
    assert len(sound) == len(blocks)
    for file in node.replicas():
        rotten = bytearray(file.read_bytes())
        for position in range(1000, len(rotten), 30_000):
            rotten[position] ^= 0x10
        file.write_bytes(rotten)

    def is_repaired():
        for key, data in objects.items():
            assert s3.get_object(Bucket="bucket", Key=key)["Body"].read() == data
        try:
            return sound <= on_disk()
        except FileNotFoundError:
            return False

    wait_until(is_repaired, "repair", timeout=180)


def test_stalled_connections_and_downloads_leave_a_normal_client_working(new_cluster, body):
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    gateway = new_cluster(tls=False).gateway
    s3, address = gateway.client(signature_version="s3v4"), ("127.0.0.1", gateway.port)
    s3.create_bucket(Bucket="bucket")
    s3.put_object(Bucket="bucket", Key="large", Body=body)
    url = s3.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": "large"})
    download = f"GET {url.removeprefix(gateway.endpoint)} HTTP/1.1\r\nHost: 127.0.0.1:{gateway.port}\r\n\r\n"
    with ExitStack() as stack:
        connections = [stack.enter_context(socket.create_connection(address, 120)) for _ in range(1200)]
        for stalled in connections[:1000]:
            stalled.sendall(b"GET /bucket/large HTTP/1.1\r\nHost: 127")
        for slow in connections[1000:]:
            slow.sendall(download.encode())
        assert {slow.recv(12) for slow in connections[1000:]} == {b"HTTP/1.1 200"}
        s3.put_object(Bucket="bucket", Key="normal", Body=body[: 8 << 20])
        assert s3.get_object(Bucket="bucket", Key="normal")["Body"].read() == body[: 8 << 20]
        assert connections[0].recv(100) == b"", "a head that never ends is cut off"


def test_a_connection_past_the_limit_is_told_to_slow_down(new_cluster):
    gateway = new_cluster(nodes=0, config="max_connections = 8\n", tls=False).gateway

    def answer():
        try:
            return gateway.client().list_buckets() and "OK"
        except ClientError as error:
            return error.response["Error"]["Code"]

    with ExitStack() as stack:
        for _ in range(16):
            stack.enter_context(socket.create_connection(("127.0.0.1", gateway.port)))
        assert answer() == "SlowDown"
    wait_until(lambda: answer() == "OK", "the connections to be free")
