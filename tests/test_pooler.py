"""Gateways that reach PostgreSQL through PgBouncer in transaction mode."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError
from cluster import Cluster
from postgres import Postgres, sql
from processes import free_port, wait_until
from system import pgbouncer


@pytest.fixture(params=["", "ignore_startup_parameters = options"], ids=["refuses options", "drops options"])
def pooled(request):
    """The server, and the pooler's URL. All clients share three of the server's sessions."""
    with Postgres(settings=["synchronous_commit=off"]) as server:
        port, settings = free_port(), server.dir / "pgbouncer.ini"
        settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={server.port} user=test\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            f"pool_mode = transaction\ndefault_pool_size = 3\n{request.param}\n"
        )
        assert pgbouncer(), "PgBouncer is missing. Install it, or put it on the PATH."
        process = subprocess.Popen([pgbouncer(), "--quiet", settings], **server.owner)
        try:
            url = f"postgres://test@127.0.0.1:{port}"
            wait_until(lambda: server.answers(url), "PgBouncer")
            yield server, url
        finally:
            process.kill()
            process.wait()


def test_two_gateways_share_a_pooler_and_leave_nothing_in_its_sessions(pooled, tmp_path):
    with Cluster(tmp_path, postgres=pooled[1], tls=False) as cluster:
        clients = [cluster.gateway.client(), cluster.add_gateway().start().client()]
        clients[0].create_bucket(Bucket="pooled")
        # Notes how each version is committed.
        sql(
            cluster.catalog,
            "CREATE TABLE seen (mode TEXT); CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN INSERT INTO seen VALUES (current_setting('synchronous_commit')); RETURN NEW; END $$; "
            "CREATE TRIGGER see AFTER INSERT ON versions FOR EACH ROW EXECUTE FUNCTION see()",
        )

        def race(number):
            where, body = {"Bucket": "pooled", "Key": str(number // 4)}, os.urandom(100 + number % 3 * 9000)
            try:
                clients[number % 2].put_object(**where, Body=body, IfNoneMatch="*")
            except ClientError as error:
                assert error.response["Error"]["Code"] == "PreconditionFailed"
                return 0
            assert clients[1 - number % 2].get_object(**where)["Body"].read() == body
            return 1

        with ThreadPoolExecutor(12) as pool:
            assert sum(pool.map(race, range(160))) == 40
        assert cluster.gateway.api("/status")["objects"] == 40
        assert sql(cluster.catalog, "SELECT DISTINCT mode FROM seen") == "on"
        left = (
            "SELECT (SELECT COUNT(*) FROM pg_prepared_statements), current_setting('enable_seqscan'), "
            "(SELECT COUNT(*) FROM pg_locks WHERE locktype = 'advisory')"
        )
        assert sql(cluster.catalog, left) == "0|on|0"
