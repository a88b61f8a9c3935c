"""Several gateways on one PostgreSQL catalog."""

import hashlib
import itertools
import json
import random
import signal
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import BotoCoreError, ClientError
from cluster import OTHER, ROOT, Account, Cluster, Gateway, anabranch
from linearizability import Call, is_linearizable
from postgres import Postgres, new_database, sql
from processes import wait_until
from sessions import assume

MIB = 1 << 20


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="module")
def pair(postgres, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("pair"), postgres=postgres.url) as cluster:
        cluster.add_gateway().start()
        yield cluster


@pytest.fixture
def both(pair):
    """A client of each gateway, and a new bucket."""
    clients, bucket = [gateway.client() for gateway in pair.gateways[:2]], uuid.uuid4().hex
    clients[0].create_bucket(Bucket=bucket)
    return clients, bucket


def status(call, **arguments):
    try:
        return call(**arguments)["ResponseMetadata"]["HTTPStatusCode"]
    except ClientError as error:
        return error.response["ResponseMetadata"]["HTTPStatusCode"]


def read(client, bucket, key):
    try:
        return client.get_object(Bucket=bucket, Key=key)["Body"].read()
    except client.exceptions.NoSuchKey:
        return None


def leads(gateway):
    return not next(job for job in gateway.api("/jobs") if job["name"] == "repair")["elsewhere"]


def test_a_session_from_one_works_on_the_other_and_leaves_no_row(pair):
    rows = "SELECT (SELECT count(*) FROM access_keys) + (SELECT count(*) FROM accounts)"
    before = sql(pair.catalog, rows)
    session = assume(pair.gateways[0])
    assert status(pair.gateways[1].client(session).list_buckets) == 200
    assert sql(pair.catalog, rows) == before


def test_a_write_on_one_is_read_and_listed_at_once_on_the_other(both):
    clients, bucket = both
    for turn, size in enumerate([0, 100, 100_000, 3 * MIB] * 3):
        writer, reader, body = clients[turn % 2], clients[1 - turn % 2], random.Random(turn).randbytes(size)
        writer.put_object(Bucket=bucket, Key="key", Body=body)
        assert read(reader, bucket, "key") == body
        assert [entry["Size"] for entry in reader.list_objects_v2(Bucket=bucket)["Contents"]] == [size]
    clients[0].delete_object(Bucket=bucket, Key="key")
    clients[0].delete_bucket(Bucket=bucket)
    assert status(clients[1].head_bucket, Bucket=bucket) == 404


def test_a_multipart_upload_may_alternate(both):
    clients, bucket = both
    upload = {"Bucket": bucket, "Key": "key"}
    upload["UploadId"] = clients[0].create_multipart_upload(**upload)["UploadId"]
    bodies, parts = [random.Random(number).randbytes(5 * MIB) for number in range(3)], []
    for number, body in enumerate(bodies, 1):
        etag = clients[number % 2].upload_part(**upload, PartNumber=number, Body=body)["ETag"]
        parts.append({"PartNumber": number, "ETag": etag})
    clients[0].complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert read(clients[1], bucket, "key") == b"".join(bodies)


def test_racing_conditional_writes_have_one_winner(both):
    clients, bucket = both
    condition = {"IfNoneMatch": "*"}
    for turn in range(4):
        bodies = [f"{turn} {racer}".encode() * (1 + racer % 2 * 5000) for racer in range(16)]

        def race(racer, bodies=bodies, condition=condition):
            put = clients[racer // 2 % 2].put_object
            return status(put, Bucket=bucket, Key="key", Body=bodies[racer], **condition)

        with ThreadPoolExecutor(16) as pool:
            outcomes = list(pool.map(race, range(16)))
        assert sorted(outcomes) == [200] + [412] * 15
        winner = bodies[outcomes.index(200)]
        assert read(clients[turn % 2], bucket, "key") == winner
        condition = {"IfMatch": hashlib.md5(winner).hexdigest()}


def test_the_checker_tells_a_stale_read():
    write, late_read = Call(0, 1, sets="a"), Call(4, 5, holds="a")
    assert is_linearizable([write, Call(2, 4.5, sets="b"), late_read])
    assert is_linearizable([write, Call(2, sets="b"), late_read, Call(6, 7, holds="b")])
    assert not is_linearizable([write, Call(2, 3, sets="b"), late_read])
    assert not is_linearizable([write, Call(2, 9, holds="a", sets="b"), Call(2, 9, holds="a", sets="c")])


def test_a_concurrent_history_of_three_gateways_is_linearizable(pair, both, started):
    clients, bucket = both
    clients.append(started(pair.add_gateway()).client())
    history = {"a": [], "b": []}

    def work(worker):
        rng, seen = random.Random(worker), {}
        for step in range(60):
            client, key, start = rng.choice(clients), rng.choice("ab"), time.monotonic()
            target, body = (
                {"Bucket": bucket, "Key": key},
                f"{worker} {step} ".encode() * rng.choice([1, 2000]),
            )
            etag, expected = hashlib.md5(body).hexdigest(), seen.get(key)
            match rng.choice(["get", "get", "list", "put", "swap", "swap", "delete"]):
                case "get":
                    found = read(client, bucket, key)
                    seen[key] = found and hashlib.md5(found).hexdigest()
                    effect = {"holds": seen[key]}
                case "list":
                    listed = client.list_objects_v2(Bucket=bucket, Prefix=key).get("Contents")
                    effect = {"holds": listed and listed[0]["ETag"].strip('"')}
                case "put":
                    client.put_object(**target, Body=body)
                    effect, seen[key] = {"sets": etag}, etag
                case "swap":
                    condition = {"IfMatch": expected} if expected else {"IfNoneMatch": "*"}
                    outcome = status(client.put_object, **target, Body=body, **condition)
                    won, lost, gone = {"holds": expected, "sets": etag}, {"lacks": expected}, {"holds": None}
                    effect = {200: won, 412: lost, 404: gone}[outcome]
                case _:
                    client.delete_object(**target)
                    effect = {"sets": None}
            history[key].append(Call(start, time.monotonic(), **effect))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert pair.gateways[-1].stop() == 0
    assert all(len(calls) > 100 and is_linearizable(calls) for calls in history.values())


def test_a_revoked_key_and_a_changed_policy_reach_the_other_gateway(pair, both):
    (first, _), bucket = both
    issued = pair.gateway.api("/keys", "POST", {"account": "root"})
    second = pair.gateways[1]
    revoked, other = (
        second.client(Account("", issued["access_key"], issued["secret_key"])),
        second.client(OTHER),
    )
    grant = {"Effect": "Allow", "Principal": {"AWS": "*"}, "Action": "s3:ListBucket"}
    policy = {"Statement": [grant | {"Resource": f"arn:aws:s3:::{bucket}"}]}
    first.delete_public_access_block(Bucket=bucket)
    first.put_bucket_policy(Bucket=bucket, Policy=json.dumps(policy))
    assert [status(client.list_objects_v2, Bucket=bucket) for client in (revoked, other)] == [200, 200]
    first.delete_bucket_policy(Bucket=bucket)
    pair.gateway.api(f"/keys/{issued['access_key']}", "DELETE")
    assert status(other.list_objects_v2, Bucket=bucket) == 403
    time.sleep(2)
    assert status(revoked.list_objects_v2, Bucket=bucket) == 403


def test_a_gateway_with_another_master_key_refuses_to_start(pair):
    stranger = pair.add_gateway(env={"ANABRANCH_MASTER_KEY": "11" * 32})
    done = anabranch(*stranger.args, env=stranger.env)
    assert done.returncode != 0 and "master key" in done.stderr


def test_a_generated_root_key_does_not_replace_that_of_another_gateway(pair):
    joiner = pair.add_gateway(env={"ANABRANCH_ACCESS_KEY": None, "ANABRANCH_SECRET_KEY": None}).start()
    keys = [(joiner.data / "secrets" / name).read_text().strip() for name in ["access_key", "secret_key"]]
    statuses = [status(joiner.client(account).list_buckets) for account in [ROOT, Account("root", *keys)]]
    assert joiner.stop() == 0
    assert statuses == [200, 200]


def test_a_directory_node_keeps_a_second_gateway_out(postgres, tmp_path, started):
    args = ["--catalog", new_database(postgres.url), "--node", tmp_path / "disk"]
    started(Gateway(tmp_path, "first", args=args))
    second = Gateway(tmp_path, "second", args=args[:2])
    done = anabranch(*second.args, env=second.env)
    assert done.returncode != 0 and "anabranch node" in done.stderr


def test_failures_of_a_gateway_and_of_postgresql_lose_nothing(tmp_path):
    with Postgres() as postgres, Cluster(tmp_path, postgres=postgres.url) as cluster:
        leader, follower = cluster.gateway, cluster.add_gateway().start()
        leader.client().create_bucket(Bucket="load")
        acknowledged, attempted, stop = [], itertools.count(), threading.Event()

        def body(number):
            return random.Random(number).randbytes([100, 50_000, 1_200_000][number % 3])

        def load(gateway):
            client = gateway.client(read_timeout=5)
            while not stop.is_set():
                number = next(attempted)
                try:
                    client.put_object(Bucket="load", Key=str(number), Body=body(number))
                    acknowledged.append(number)
                except (BotoCoreError, ClientError):
                    time.sleep(0.1)

        def writes_go_on():
            wanted = len(acknowledged) + 10
            wait_until(lambda: len(acknowledged) >= wanted, "acknowledged writes")

        with ThreadPoolExecutor(4) as pool:
            loads = [pool.submit(load, gateway) for gateway in cluster.gateways * 2]
            try:
                writes_go_on()
                wait_until(lambda: leads(leader) and not leads(follower), "the first gateway to lead")
                leader.process.send_signal(signal.SIGSTOP)
                wait_until(lambda: leads(follower), "the jobs to pass from a paused gateway")
                writes_go_on()
                leader.process.send_signal(signal.SIGCONT)
                wait_until(lambda: not leads(leader), "the woken gateway to stand down")
                follower.kill()
                wait_until(lambda: leads(leader), "the jobs to pass from a dead gateway")
                writes_go_on()

                postgres.stop(crash=True)
                client = leader.client()
                assert status(client.get_object, Bucket="load", Key=str(acknowledged[0])) == 503
                assert status(client.put_object, Bucket="load", Key="refused", IfNoneMatch="*") == 503
                assert leader.admin("/readyz")[0] == 503
                postgres.start()
                writes_go_on()
            finally:
                stop.set()
        for done in loads:
            done.result()

        client = follower.start().client()
        pages = client.get_paginator("list_objects_v2").paginate(Bucket="load")
        stored = {int(entry["Key"]) for page in pages for entry in page["Contents"]}
        assert stored >= set(acknowledged)
        assert all(read(client, "load", str(number)) == body(number) for number in stored)


NOTE_TRANSACTIONS = """
    CREATE TABLE noted (name TEXT, id BIGINT);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN INSERT INTO noted VALUES (TG_TABLE_NAME, txid_current()); RETURN NULL; END';
    CREATE TRIGGER note AFTER INSERT ON versions EXECUTE FUNCTION note();
    CREATE TRIGGER note AFTER INSERT ON replicas EXECUTE FUNCTION note()"""


def test_a_client_shares_no_transaction_with_repair(postgres, new_cluster):
    cluster = new_cluster(nodes=4, postgres=postgres.url, config='erasure = "off"\nreplace_after = "1s"\n')
    client = cluster.gateway.client()
    client.create_bucket(Bucket="bucket")
    for number in range(60):
        client.put_object(Bucket="bucket", Key=f"block {number}", Body=bytes(20_000))
    wait_until(lambda: cluster.gateway.api("/status")["repairs_queued"] == 0, "every copy")
    sql(cluster.catalog, NOTE_TRANSACTIONS)
    lost = max(cluster.gateway.api("/nodes")["nodes"], key=lambda node: node["stored_bytes"])["name"]
    next(node for node in cluster.nodes if node.name == lost).kill()

    def write_until_rebuilt():
        # These are kept in the catalog, so each new replica is repair's.
        for number in range(10):
            client.put_object(Bucket="bucket", Key=f"tiny {number}", Body=b"tiny")
        return int(sql(cluster.catalog, "SELECT count(*) FROM noted WHERE name = 'replicas'")) >= 40

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: wait_until(write_until_rebuilt, "the rebuild"), range(3)))
    assert sql(cluster.catalog, "SELECT id FROM noted GROUP BY id HAVING count(DISTINCT name) > 1") == ""


def test_one_command_moves_a_sqlite_catalog(postgres, new_cluster):
    cluster, url = new_cluster(postgres=None), new_database(postgres.url)
    gateway, client = cluster.gateway, cluster.gateway.client()
    client.create_bucket(Bucket="moved")
    client.put_bucket_versioning(Bucket="moved", VersioningConfiguration={"Status": "Enabled"})
    bodies = [b"inline", random.Random(1).randbytes(2 * MIB)]
    put = {"Bucket": "moved", "Key": "雪", "ServerSideEncryption": "AES256"}
    versions = [client.put_object(**put, Body=body)["VersionId"] for body in bodies]
    move = ["catalog", "move", "--data", gateway.data, "--to", url]
    assert "another server" in anabranch(*move).stderr
    assert gateway.stop() == 0
    original = (gateway.data / "catalog.db").read_bytes()
    done = anabranch(*move)
    assert done.returncode == 0 and "verified" in done.stdout, done.stderr
    assert "holds a catalog already" in anabranch(*move).stderr
    assert (gateway.data / "catalog.db").read_bytes() == original

    moved = cluster.add_gateway(args=["--catalog", url]).start()
    client = moved.client()
    bodies.append(b"written after the move")
    versions.append(client.put_object(**put, Body=bodies[-1])["VersionId"])
    listed = client.list_object_versions(Bucket="moved")["Versions"]
    assert [entry["VersionId"] for entry in reversed(listed)] == versions
    for version, body in zip(versions, bodies, strict=True):
        assert client.get_object(Bucket="moved", Key="雪", VersionId=version)["Body"].read() == body
    assert not moved.api("/status")["deletes_held"]
