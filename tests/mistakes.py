"""What the tests of operators' mistakes share."""

import hashlib
import json
import sqlite3
import time
from contextlib import closing, contextmanager

from cluster import Cluster, anabranch, wait_until
from s3_wire import keys, noise, signed

BUCKET = "bucket"
# Too large to live in the catalog, and small enough for one block.
SIZE = 20_000
# For the safeguards that stand in where the commit log does not put a catalog right.
NO_LOG = "commit_log = false\n"


def objects(name, count):
    """Keys and their bytes, which differ for each name."""
    return {f"{name}-{number}": noise(SIZE, f"{name}-{number}") for number in range(count)}


def put(gateway, stored, **options):
    s3 = gateway.client()
    for key, data in stored.items():
        s3.put_object(Bucket=BUCKET, Key=key, Body=data, **options)
    return stored


def fill(gateway, count=5):
    """Makes the bucket, and returns the objects that it holds once they have all their copies."""
    gateway.client().create_bucket(Bucket=BUCKET)
    stored = put(gateway, objects("first", count))
    await_whole(gateway)
    return stored


def write_status(gateway, key="probe"):
    """The HTTP status of a write that needs the nodes."""
    return signed(gateway, "PUT", f"/{BUCKET}/{key}", {}, noise(SIZE, key)).status


def lost(gateway, stored):
    """The keys that do not read as they were stored, each with the HTTP status of its GET."""
    replies = {key: signed(gateway, "GET", f"/{BUCKET}/{key}") for key in stored}
    return {key: reply.status for key, reply in replies.items() if reply.body != stored[key]}


def listed(gateway):
    return keys(gateway.client(), BUCKET)


def block_of(gateway, key):
    [block] = json.loads(gateway.command("object", "explain", BUCKET, key, "--json"))["blocks"]
    return block


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


def rot_catalog(gateway, text):
    """Flips the last bit of `text`, wherever the catalog of a stopped gateway has it."""
    path = gateway.data / "catalog.db"
    with closing(sqlite3.connect(path)) as catalog:
        catalog.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    sound = path.read_bytes()
    assert text in sound
    path.write_bytes(sound.replace(text, text[:-1] + bytes([text[-1] ^ 1])))


def files(*directories):
    """Every path under the directories, with a digest for each file."""
    paths = [path for directory in directories for path in directory.rglob("*")]
    return {path: path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def snapshot(gateway):
    gateway.command("job", "run", "snapshot")


def try_job(gateway, job):
    """Starts a job that the gateway may refuse, and says whether it did start."""
    return gateway.admin(f"/api/v1/jobs/{job}/run", "POST", {})[0] < 300


def snapshot_note(node):
    return json.loads((node.dir / "snapshot.json").read_text())


def restore(gateway, *flags, env=None):
    """Restores into the data directory of a gateway, with its file and, by default, its secrets."""
    places = ["--data", gateway.data, "--config", gateway.config_path]
    return anabranch("restore", *places, *flags, env=env or gateway.env)


def restored(cluster, *flags):
    """A further gateway, yet to be started, whose catalog comes from the nodes."""
    gateway = cluster.add_gateway()
    done = restore(gateway, *flags)
    assert done.returncode == 0, done.stderr
    return gateway


def refusal_to_start(gateway):
    """What `serve` prints as it exits with 1. If it serves instead, that is nothing, and it runs on."""
    earlier = len(gateway.log())
    try:
        gateway.start(ready=False)
    except AssertionError:
        if gateway.process.poll() != 1:
            raise
        return gateway.log()[earlier:]
    return ""


@contextmanager
def unstarted(parent, **options):
    """A Cluster of which nothing runs yet."""
    cluster = Cluster(parent, tls=False, **options)
    try:
        yield cluster
    finally:
        cluster.__exit__()


def node_entry(name, location, **more):
    """A node in a config file."""
    entry = {"name": name, "url" if "://" in str(location) else "path": location} | more
    return "\n[[nodes]]\n" + "".join(f'{key} = "{value}"\n' for key, value in entry.items())


def pool(kind, parent, count=3):
    """The options of a Cluster whose nodes are `servers`, or `directories` under `parent`."""
    if kind == "servers":
        return {"nodes": count}
    names = [f"node{number}" for number in range(1, count + 1)]
    return {"nodes": 0, "config": "".join(node_entry(name, parent / name) for name in names)}


def status(gateway):
    return gateway.api("/status")


def problems(gateway, *words):
    """The problems that hold all the words, in their message or their remedy."""
    found = status(gateway)["problems"]
    return [each for each in found if all(word in f"{each['message']} {each['remedy']}" for word in words)]


def nodes(gateway):
    return {node["name"]: node for node in gateway.api("/nodes")["nodes"]}


def comes_true(condition, timeout=30):
    """Waits like wait_until, and leaves it to the caller to show what follows if the wait is in vain."""
    deadline = time.monotonic() + timeout
    wait_until(lambda: time.monotonic() > deadline or condition(), "a condition", timeout + 60)
    return time.monotonic() <= deadline


def await_whole(gateway):
    wait_until(lambda: gateway.api("/verify", "POST", {})["findings"] == [], "every copy")


def await_health(gateway, health, *servers):
    names = [server.name for server in servers]
    wait_until(lambda: all(nodes(gateway)[name]["health"] == health for name in names), f"{names} {health}")


def await_deletes(gateway, after=0):
    """Returns once the replicas that are due for deletion `after` seconds from now have been deleted."""
    # A round that ends after that moment may have begun before it.
    since = (time.time() + after) * 1000

    def later_round():
        [job] = [job for job in gateway.api("/jobs") if job["name"] == "collect"]
        return (job["last_run_ms"] or 0) > since and job["last_run_ms"]

    for _ in range(2):
        since = wait_until(later_round, "a round of deletes")


def sweep(gateway, name):
    """Has the gateway check a node, and delete what it then sees fit to."""
    before = nodes(gateway)[name]["last_check_ms"]
    gateway.command("job", "run", "check")
    wait_until(lambda: nodes(gateway)[name]["last_check_ms"] != before, f"the check of {name}")
    await_deletes(gateway, after=1)
