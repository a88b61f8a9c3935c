"""Reaching PostgreSQL: through a failover, from a backup, and with the certificates of its manual."""

import itertools
import os
import signal
import subprocess
import threading
import time
import uuid
from contextlib import contextmanager

import pytest
from cluster import Cluster, Gateway, wait_until
from postgres import Postgres, new_database, sql
from s3_wire import noise, signed


@contextmanager
def load(gateway):
    """Writes from three threads, and yields the list of the numbers that were acknowledged."""
    acknowledged, numbers, ending = [], itertools.count(), threading.Event()

    def write():
        while not ending.wait(0.01):
            number = next(numbers)
            if signed(gateway, "PUT", f"/bucket/{number}", {}, body_of(number)).status == 200:
                acknowledged.append(number)

    threads = [threading.Thread(target=write) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        yield acknowledged
    finally:
        ending.set()
        for thread in threads:
            thread.join()


def body_of(number):
    return noise([100, 20_000][number % 2], number)


def await_more(acknowledged):
    goal = len(acknowledged) + 50
    wait_until(lambda: len(acknowledged) >= goal, "further writes")


def configure(server, setting):
    sql(f"{server.url}/postgres", f"ALTER SYSTEM {setting}")
    sql(f"{server.url}/postgres", "SELECT pg_reload_conf()")


@pytest.mark.parametrize("fate", ["crashes and returns as a standby", "turns read-only"])
def test_a_failover_under_load_loses_no_acknowledged_write(tmp_path, fate):
    with Postgres() as primary, Postgres(primary=primary) as standby:
        configure(primary, "SET synchronous_standby_names = '*'")
        cluster = Cluster(tmp_path, postgres=primary.url, tls=False)
        both = cluster.catalog.replace(f":{primary.port}/", f":{primary.port},127.0.0.1:{standby.port}/")
        cluster.gateway = gateway = cluster.add_gateway(args=["--catalog", both])
        with cluster:
            gateway.client().create_bucket(Bucket="bucket")
            with load(gateway) as acknowledged:
                await_more(acknowledged)
                if fate == "turns read-only":
                    configure(primary, "SET default_transaction_read_only = on")
                else:
                    primary.stop(crash=True)
                    primary.put("standby.signal", "")
                    primary.start()
                wait_until(lambda: gateway.admin("/readyz")[0] == 503, "/readyz to tell that writes fail")
                assert sql(f"{standby.url}/postgres", "SELECT pg_promote()") == "t"
                await_more(acknowledged)
            assert gateway.admin("/readyz")[0] == 200
            assert [
                n for n in acknowledged if signed(gateway, "GET", f"/bucket/{n}").body != body_of(n)
            ] == []
            assert not gateway.api("/status")["deletes_held"]


def test_a_restored_backup_gives_out_no_version_id_again(tmp_path):
    def write(gateway):
        return {gateway.client().put_object(Bucket="bucket", Key="key")["VersionId"] for _ in range(20)}

    with Postgres() as server, Cluster(tmp_path, postgres=server.url, tls=False) as cluster:
        gateway = cluster.gateway
        gateway.client().create_bucket(Bucket="bucket", ObjectLockEnabledForBucket=True)
        gateway.kill()
        name = cluster.catalog.rsplit("/", 1)[1]
        sql(f"{server.url}/postgres", f"CREATE DATABASE backup TEMPLATE {name}")
        lost = write(gateway.start())
        gateway.kill()
        restored = cluster.add_gateway(args=["--catalog", f"{server.url}/backup"]).start()
        assert min(write(restored)) > max(lost)


def test_a_backup_put_back_under_a_running_gateway_gives_out_no_version_id_again(tmp_path):
    with Postgres() as server, Cluster(tmp_path, postgres=server.url, tls=False) as cluster:
        client = cluster.gateway.client()
        client.create_bucket(Bucket="bucket", ObjectLockEnabledForBucket=True)

        def write():
            return client.put_object(Bucket="bucket", Key=uuid.uuid4().hex)["VersionId"]

        oldest = write()
        time.sleep(0.3)
        for _ in range(10):
            last = write()
            # This is all that a restore does to the ids, and it ends no connection.
            sql(cluster.catalog, f"SELECT setval('ids', {int(oldest, 16)})")
            assert write() > last


def test_a_frozen_server_does_not_keep_the_next_from_being_tried(tmp_path, started):
    with Postgres() as frozen, Postgres() as server:
        url = new_database(server.url).replace("@", f"@127.0.0.1:{frozen.port},")
        os.kill(frozen.process.pid, signal.SIGSTOP)
        try:
            assert (
                started(Gateway(tmp_path, args=["--catalog", f"{url}?connect_timeout=1"]))
                .client()
                .list_buckets()
            )
        finally:
            os.kill(frozen.process.pid, signal.SIGCONT)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """A directory with NAME.crt and NAME.key, none of which has an alternative name."""
    folder = tmp_path_factory.mktemp("certificates")

    def openssl(command):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)

    key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    for name, subject in {"self": "localhost", "root": "root", "stranger": "root"}.items():
        openssl(f"req -new -x509 {key} -subj /CN={subject} -keyout {name}.key -out {name}.crt")
    for name, subject, days in [
        ("signed", "localhost", 9),
        ("misnamed", "other", 9),
        ("expired", "localhost", 0),
        ("client", "test", 9),
    ]:
        openssl(f"req -new {key} -subj /CN={subject} -keyout {name}.key -out {name}.csr")
        openssl(
            f"x509 -req -in {name}.csr -days {days} "
            f"-CA root.crt -CAkey root.key -CAcreateserial -out {name}.crt"
        )
    return folder


# For each certificate of a server that insists on TLS: queries, and whether they connect.
QUERIES = {
    "self": {
        "": True,
        "sslmode=disable": False,
        "sslmode=allow": True,
        "sslmode=prefer": True,
        "sslmode=prefer&sslrootcert=DIR/root.crt": False,
        "sslmode=require": False,
        "sslmode=require&uselibpqcompat=true": True,
        "sslmode=verify-ca&uselibpqcompat=true": False,
        "sslmode=verify-full&sslrootcert=DIR/self.crt": True,
        "sslmode=verify-full&sslrootcert=DIR/root.crt": False,
    },
    "signed": {
        "sslmode=verify-full&sslrootcert=DIR/root.crt": True,
        "sslmode=verify-full&sslrootcert=DIR/stranger.crt": False,
        "sslmode=require&sslrootcert=DIR/stranger.crt&uselibpqcompat=true": False,
        "sslrootcert=DIR/root.crt&user=by_certificate": False,
        "sslrootcert=DIR/root.crt&user=by_certificate&sslcert=DIR/client.crt&sslkey=DIR/client.key": True,
    },
    "misnamed": {
        "sslmode=verify-ca&sslrootcert=DIR/root.crt": False,
        "sslmode=verify-ca&sslrootcert=DIR/root.crt&uselibpqcompat=true": True,
        "sslmode=verify-full&sslrootcert=DIR/root.crt&uselibpqcompat=true": False,
    },
    "expired": {"sslmode=verify-full&sslrootcert=DIR/root.crt": False},
}


@pytest.mark.parametrize(
    ("name", "version"), [*((name, "TLSv1.3") for name in QUERIES), ("signed", "TLSv1.2")]
)
def test_certificates_and_modes(tmp_path, certificates, name, version):
    with Postgres() as server:
        url = new_database(server.url).replace("127.0.0.1", "localhost")
        sql(url, "CREATE ROLE by_certificate LOGIN SUPERUSER")
        for file, own in {
            "server.crt": f"{name}.crt",
            "server.key": f"{name}.key",
            "root.crt": "root.crt",
        }.items():
            server.put(file, (certificates / own).read_text())
        rules = ["by_certificate all trust clientcert=verify-ca", "all all trust"]
        server.put("pg_hba.conf", "".join(f"hostssl all {rule}\n" for rule in rules))
        server.settings = ["ssl=on", "ssl_ca_file=root.crt", f"ssl_max_protocol_version={version}"]
        server.restart()
        outcomes = {}
        for query in QUERIES[name]:
            catalog = f"{url}?{query.replace('DIR', str(certificates))}"
            gateway = Gateway(tmp_path, args=["--catalog", catalog])
            try:
                outcomes[query] = bool(gateway.start(ready=False))
            except AssertionError:
                outcomes[query] = False
            gateway.kill()
        assert outcomes == QUERIES[name], gateway.log()
