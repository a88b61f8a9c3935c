"""A bucket on an S3 server that is not ours, as a node."""

import http.client
import http.server
import itertools
import json
import random
import shutil
import time
from contextlib import closing

import pytest
from cloud import Moto
from cluster import Gateway
from mistakes import await_deletes, nodes, problems, restore, snapshot_note
from processes import StandIn, wait_until

BODIES = {str(size): random.Random(size).randbytes(size) for size in (5000, 40_000, 300_000, 2_500_000)}


class Throttle(StandIn):
    """Stands before moto: throttles every fourth request, and cuts listings to two keys a page."""

    def __init__(self, moto):
        self.moto, self.requests, self.continued, self.down = moto, itertools.count(1), 0, False
        # Each request's method, path and headers; and which of them get 403.
        self.seen, self.forbids = [], lambda method, path: False
        super().__init__(Relay)


class Relay(http.server.BaseHTTPRequestHandler):
    def relay(self):
        body, path = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.path
        self.server.seen.append((self.command, path, self.headers))
        if self.server.forbids(self.command, path):
            return self.send_error(403, "AccessDenied")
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
        yield throttle


@pytest.fixture
def mixed(service, new_cluster, tmp_path, request):
    """A pool of a directory, a bucket and a node server, in which each holds every block."""
    config = f"""
        {getattr(request, "param", "")}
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


def is_delete(method, path):
    return method == "DELETE" or path.endswith("?delete")


def is_listing(_, path):
    return "list-type" in path


@pytest.mark.parametrize("mixed", ['grace_period = "1s"\nsnapshot_interval = "1s"'], indirect=True)
@pytest.mark.parametrize(("job", "forbids"), [("collect", is_delete), ("check", is_listing)])
def test_a_job_that_a_bucket_refuses_backs_off_and_says_so(mixed, service, job, forbids):
    gateway, service.forbids = mixed.gateway, forbids
    gateway.client().delete_object(Bucket="mixed", Key="300000")
    for name in ["check"] if job == "check" else ["snapshot", "snapshot"]:
        gateway.command("job", "run", name)
    wait_until(lambda: problems(gateway, f"The {job} job fails", "bucket", "403"), "status to tell")
    before = len(service.seen)
    time.sleep(6)
    # The waits are 5 s and then 10 s, so a slow machine only makes these fewer.
    assert sum(forbids(method, path) for method, path, _ in service.seen[before:]) <= 2
    service.forbids = lambda *_: False
    wait_until(lambda: not problems(gateway, "job fails"), "the job to succeed")


def test_a_burst_of_throttling_does_not_mark_a_bucket_away(mixed, service):
    gateway = mixed.gateway
    start = len(service.seen)
    # A failed write has the bucket asked for its status at once.
    service.down, service.forbids = True, lambda method, path: method == "PUT"
    gateway.client().put_object(Bucket="mixed", Key="5000", Body=BODIES["5000"])
    wait_until(lambda: any("identity" in path for _, path, _ in service.seen[start:]), "a look at the bucket")
    time.sleep(5)
    assert nodes(gateway)["bucket"]["health"] == "up"


@pytest.mark.parametrize("mixed", ['snapshot_interval = "1s"'], indirect=True)
def test_snapshots_go_to_a_bucket_rarely_and_its_own_stays_whole(mixed, service, tmp_path):
    gateway, client, moto = mixed.gateway, mixed.gateway.client(), service.moto.client()
    gateway.command("job", "run", "snapshot")
    start, notes = len(service.seen), set()

    def four_more():
        client.put_object(Bucket="mixed", Key="small", Body=b"in the catalog")
        notes.add(snapshot_note(mixed.nodes[0])["id"])
        return len(notes) > 4

    client.delete_object(Bucket="mixed", Key="300000")
    wait_until(four_more, "further snapshots")
    puts = [path for method, path, _ in service.seen[start:] if method == "PUT"]
    assert [path for path in puts if "blocks" in path or "snapshot" in path] == []
    assert gateway.api("/status")["repairs_queued"] == 0
    assert json.load(moto.get_object(Bucket="test", Key="prefix/snapshot.json")["Body"])["id"] <= min(notes)

    assert_restores_from_the_bucket_alone(mixed, tmp_path)


def assert_restores_from_the_bucket_alone(mixed, tmp_path):
    gateway = mixed.gateway
    for server in [gateway, mixed.nodes[0]]:
        server.kill()
    for directory in [gateway.data, tmp_path / "disk"]:
        shutil.rmtree(directory)
    done = restore(gateway, "--accept-lost-writes")
    assert done.returncode == 0, done.stderr
    gateway.start(ready=False)
    assert_reads(mixed)


@pytest.mark.parametrize(
    "mixed", ['snapshot_interval = "1s"\nbucket_snapshot_interval = "2s"\ngrace_period = "1s"'], indirect=True
)
@pytest.mark.parametrize("refused", ["", "blocks"])
def test_a_bucket_that_refuses_writes_keeps_its_last_snapshot(mixed, service, tmp_path, refused):
    gateway = mixed.gateway
    gateway.command("job", "run", "snapshot")
    service.forbids = lambda method, path: method == "PUT" and refused in path
    gateway.client().delete_object(Bucket="mixed", Key="300000")

    for _ in range(4):
        gateway.command("job", "run", "snapshot")
    await_deletes(gateway, after=2)
    assert_restores_from_the_bucket_alone(mixed, tmp_path)


class Issuer(http.server.BaseHTTPRequestHandler):
    """Hands out a role's credentials as the agents of ECS and EKS do, to a caller with the right token."""

    def do_GET(self):
        is_right = self.path == "/credentials" and self.headers["Authorization"] == "pod-token"
        role = {
            "AccessKeyId": "OFTHEROLE",
            "SecretAccessKey": "s",
            "Token": "t",
            "Expiration": "2100-01-01T00:00:00Z",
        }
        self.send_response(200 if is_right else 403)
        self.end_headers()
        self.wfile.write(json.dumps(role).encode())

    def log_message(self, *_):
        pass


def test_a_container_gets_its_role_from_the_variables_of_its_platform(service, started, tmp_path):
    with StandIn(Issuer) as issuer:
        agent = issuer.url
        (tmp_path / "token").write_text("pod-token")
        # The endpoint keeps a client that ignores the variables from leaving loopback.
        config = f"""
            [[nodes]]
            name = "bucket"
            url = "s3://test/prefix"
            capacity = "1 GB"
            [nodes.options]
            endpoint = "http://127.0.0.1:{service.server_port}"
            metadata_endpoint = "{agent}"
            instance_identity = true
        """
        env = {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{agent}/credentials",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": tmp_path / "token",
            "AWS_ACCESS_KEY_ID": "NOTMEANT",
            "AWS_SECRET_ACCESS_KEY": "not meant",
        }
        started(Gateway(tmp_path, config=config, env=env))
        assert service.seen and all("OFTHEROLE" in headers["Authorization"] for _, _, headers in service.seen)
        issuer.shutdown()
