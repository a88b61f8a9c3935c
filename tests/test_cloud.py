"""A bucket on an S3 server that is not ours, as a node."""

import http.client
import http.server
import itertools
import random
import shutil
import threading
from contextlib import closing

import pytest
from cloud import Moto
from processes import wait_until

BODIES = {str(size): random.Random(size).randbytes(size) for size in (5000, 40_000, 300_000, 2_500_000)}


class Throttle(http.server.ThreadingHTTPServer):
    """Stands before moto: throttles every fourth request, and cuts listings to two keys a page."""

    def __init__(self, moto):
        super().__init__(("127.0.0.1", 0), Relay)
        self.moto, self.requests, self.continued, self.down = moto, itertools.count(1), 0, False


class Relay(http.server.BaseHTTPRequestHandler):
    def relay(self):
        body, path = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.path
        if next(self.server.requests) % 4 == 0 or self.server.down:
            return self.send_error(503, "SlowDown")
        self.server.continued += "continuation-token" in path
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.moto.port)) as moto:
            moto.request(self.command, path + "&max-keys=2" * ("list-type" in path), body, dict(self.headers))
            answer = moto.getresponse()
            self.send_response_only(answer.status)
            for header in answer.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(answer.read())

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass


@pytest.fixture
def service():
    with Moto() as moto, Throttle(moto) as throttle:
        threading.Thread(target=throttle.serve_forever, daemon=True).start()
        yield throttle
        throttle.shutdown()


@pytest.fixture
def mixed(service, new_cluster, tmp_path):
    """A pool of a directory, a bucket and a node server, in which each holds every block."""
    config = f"""
        [[nodes]]
        name = "disk"
        path = "{tmp_path / "disk"}"
        [[nodes]]
        name = "bucket"
        url = "s3://test/prefix"
        capacity = "1 GB"
        [nodes.options]
        endpoint = "http://127.0.0.1:{service.server_port}"
        access_key_id = "test"
        secret_access_key = "test"
    """
    cluster = new_cluster(nodes=1, config=config)
    wait_until(lambda: cluster.gateway.api("/status")["nodes_up"] == 3, "all nodes")
    client = cluster.gateway.client()
    client.create_bucket(Bucket="mixed")
    for key, body in BODIES.items():
        client.put_object(Bucket="mixed", Key=key, Body=body)
    wait_until(lambda: cluster.gateway.api("/status")["repairs_queued"] == 0, "all copies")
    return cluster


def assert_reads(cluster):
    client = cluster.gateway.client()
    assert all(client.get_object(Bucket="mixed", Key=key)["Body"].read() == BODIES[key] for key in BODIES)


def replicas(service):
    listed = service.moto.client().list_objects_v2(Bucket="test", Prefix="prefix/blocks/")
    return {entry["Key"] for entry in listed.get("Contents", [])}


@pytest.mark.parametrize("lost", ["disk", "server", "bucket"])
def test_a_mixed_pool_survives_the_loss_of_any_one(mixed, service, tmp_path, lost):
    losses = {
        "disk": lambda: shutil.rmtree(tmp_path / "disk"),
        "server": mixed.nodes[0].kill,
        "bucket": lambda: setattr(service, "down", True),
    }
    losses.pop(lost)()
    assert_reads(mixed)
    mixed.gateway.client().put_object(Bucket="mixed", Key="5000", Body=BODIES["5000"])
    # With a second one gone, whichever is left serves alone; once, that is the bucket.
    next(iter(losses.values()))()
    assert_reads(mixed)


def test_a_bucket_is_checked_scrubbed_and_drained(mixed, service):
    gateway, moto = mixed.gateway, service.moto.client()
    missing, rotten, *_ = sorted(replicas(service))
    stored = moto.get_object(Bucket="test", Key=rotten)["Body"].read()
    moto.delete_object(Bucket="test", Key=missing)
    moto.put_object(Bucket="test", Key=rotten, Body=stored[:-1] + bytes([stored[-1] ^ 1]))
    for job in ("check", "scrub"):
        gateway.api(f"/jobs/{job}/run", "POST")
    rebuilt = {name.rpartition(".")[0] for name in (missing, rotten)}
    wait_until(
        lambda: rebuilt <= {name.rpartition(".")[0] for name in replicas(service) - {rotten}}, "repair"
    )
    wait_until(lambda: service.continued, "a listing of several pages")

    gateway.command("replicas", "2", "--yes")
    gateway.command("node", "drain", "bucket", "--yes")
    wait_until(lambda: not replicas(service), "an empty bucket")
    assert_reads(mixed)
