"""TLS on every port, and what a node refuses."""

import datetime
import http.client
import select
import socket
import socketserver
import ssl
import threading
from contextlib import closing, suppress
from unittest import mock

import pytest
from authority import Authority, authority
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from cluster import NODE_SECRET, Gateway, Node, anabranch
from postgres import Postgres, new_database
from processes import wait_until


def served_certificate(port):
    return ssl.get_server_certificate(("127.0.0.1", port))


def test_a_certificate_is_reloaded_without_a_restart(tmp_path, started):
    certificate, key, issuer = tmp_path / "certificate.pem", tmp_path / "key.pem", authority()
    issuer.issue(certificate, key)
    gateway = Gateway(tmp_path, tls=True)
    config = gateway.config_path.read_text().replace(str(issuer.certificate), str(certificate))
    gateway.config_path.write_text(config.replace(str(issuer.key), str(key)))
    node = started(Node(tmp_path, "node", args=["--tls-certificate", certificate, "--tls-key", key]))
    ports, first = [started(gateway).port, gateway.admin_port, node.port], certificate.read_text()

    issuer.issue(certificate, tmp_path / "next.pem")
    wait_until(lambda: "is kept" in node.log(), "a complaint about half a renewal")
    assert all(served_certificate(port) == first for port in ports)
    (tmp_path / "next.pem").replace(key)
    wait_until(lambda: all(served_certificate(port) == certificate.read_text() for port in ports), "a reload")
    assert gateway.client().list_buckets()["Buckets"] == []


def test_a_node_of_another_authority_is_not_trusted(tmp_path, started):
    stranger = Authority()
    node = started(
        Node(tmp_path, "n", args=["--tls-certificate", stranger.certificate, "--tls-key", stranger.key])
    )
    gateway = started(
        Gateway(tmp_path, args=["--node", f"https://127.0.0.1:{node.port}"], tls=True), ready=False
    )
    [report] = gateway.api("/nodes")["nodes"]
    assert report["health"] == "away" and "certificate" in report["reason"]
    assert not (node.dir / "identity.json").exists()


@pytest.mark.parametrize(
    ("secret", "age_minutes", "status", "says"),
    [
        (NODE_SECRET, 0, 200, "identity"),
        (None, 0, 403, "not signed"),
        ("another secret", 0, 403, "wrong"),
        (NODE_SECRET, 20, 403, "stale"),
    ],
)
def test_a_node_serves_only_fresh_requests_signed_with_its_secret(cluster, secret, age_minutes, status, says):
    node = cluster.nodes[0]
    request = AWSRequest("GET", f"{node.url}/v1/status")
    if secret:
        then = datetime.datetime.now(datetime.UTC) - datetime.timedelta(minutes=age_minutes)
        with mock.patch("botocore.auth.get_current_datetime", return_value=then):
            S3SigV4Auth(Credentials("gateway", secret), "node", "anabranch").add_auth(request)
    with closing(http.client.HTTPConnection("127.0.0.1", node.port)) as connection:
        connection.request("GET", "/v1/status", headers=dict(request.headers))
        answer = connection.getresponse()
        assert (answer.status, says in answer.read().decode()) == (status, True)


class Terminator(socketserver.BaseRequestHandler):
    """Speaks TLS for a PostgreSQL server that was built without it."""

    def handle(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(authority().certificate, authority().key)
        with suppress(OSError):
            self.request.recv(8, socket.MSG_WAITALL)
            self.request.sendall(b"S")
            with (
                context.wrap_socket(self.request, server_side=True) as client,
                socket.create_connection(("127.0.0.1", self.server.behind)) as server,
            ):
                while True:
                    source = select.select([client, server], [], [])[0][0]
                    if not (data := source.recv(1 << 16)):
                        return
                    (server if source is client else client).sendall(data)


def test_the_catalog_is_reached_over_tls_if_its_url_asks(tmp_path, started):
    with Postgres() as postgres, socketserver.ThreadingTCPServer(("127.0.0.1", 0), Terminator) as front:
        front.behind, front.daemon_threads = postgres.port, True
        threading.Thread(target=front.serve_forever, daemon=True).start()
        plain = new_database(postgres.url)
        secure = plain.replace(f":{postgres.port}/", f":{front.server_address[1]}/")
        for url, says in [(f"{plain}?sslmode=require", "TLS"), (f"{secure}?sslmode=require", "certificate")]:
            refused = Gateway(tmp_path, args=["--catalog", url])
            done = anabranch(*refused.args, env=refused.env)
            assert done.returncode != 0 and says in done.stderr, done.stderr
        url = f"{secure}?sslmode=verify-full&sslrootcert={authority().ca}"
        assert started(Gateway(tmp_path, args=["--catalog", url])).client().list_buckets()["Buckets"] == []
        front.shutdown()
