"""Starting, refusing to start, and stopping."""

import filecmp
import os
import random
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from cluster import (
    BINARY,
    NODE_SECRET,
    SECRETS,
    Account,
    Gateway,
    Node,
    anabranch,
    environment,
    wait_until,
)
from replicas import replicas_in
from s3_wire import send

NO_SECRETS = dict.fromkeys(SECRETS)
ANY_PORTS = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]


def refusal(*args, env=SECRETS):
    """The one line that a command prints as it fails."""
    done = anabranch(*args, env=env)
    assert done.returncode == 1, done.stderr
    [line] = done.stderr.splitlines()
    return line


def test_the_first_start_prints_a_line_to_paste_and_later_ones_no_secret(tmp_path, started):
    gateway = started(Gateway(tmp_path, env=NO_SECRETS))
    secrets = {path.name: path for path in (gateway.data / "secrets").iterdir()}
    assert {name: path.stat().st_mode & 0o777 for name, path in secrets.items()} == dict.fromkeys(
        ["access_key", "secret_key", "admin_token", "node_secret", "master_key"], 0o600
    )
    line = re.search(r"^ *(AWS_ACCESS_KEY_ID=.* aws .*)$", gateway.log(), re.MULTILINE)[1]
    line = line.replace(" aws ", f" {shlex.quote(sys.executable)} -m awscli ")
    subprocess.run(line, shell=True, check=True, env=environment({"AWS_CONFIG_FILE": os.devnull}))

    values = {name: path.read_text().strip() for name, path in secrets.items()}
    root = Account("root", values["access_key"], values["secret_key"])
    [bucket] = [bucket["Name"] for bucket in gateway.client(root).list_buckets()["Buckets"]]
    gateway.client(root).put_object(Bucket=bucket, Key="key", Body=b"x" * 100_000)
    assert gateway.stop() == 0
    gateway.log_path.unlink()
    gateway.start()
    assert gateway.client(root).get_object(Bucket=bucket, Key="key")["Body"].read() == b"x" * 100_000
    assert not any(values[name] in gateway.log() for name in values if name != "access_key")


def test_supplied_secrets_are_neither_stored_nor_printed(cluster):
    assert not (cluster.gateway.data / "secrets").exists()
    hidden = [value for name, value in SECRETS.items() if name != "ANABRANCH_ACCESS_KEY"]
    assert not any(value in cluster.gateway.log() for value in hidden)


def test_an_existing_catalog_needs_its_own_master_key(tmp_path, started):
    gateway = started(Gateway(tmp_path))
    assert gateway.stop() == 0
    serve = ["serve", "--data", gateway.data, *ANY_PORTS]
    assert "ANABRANCH_MASTER_KEY" in refusal(*serve, env=SECRETS | {"ANABRANCH_MASTER_KEY": None})
    assert "master key" in refusal(*serve, env=SECRETS | {"ANABRANCH_MASTER_KEY": "00" * 32})
    gateway.start()


@pytest.mark.parametrize("flag", ["--listen", "--admin-listen"])
def test_a_busy_port_is_named_before_anything_is_generated(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        ports = list(ANY_PORTS)
        ports[ports.index(flag) + 1] = address
        message = refusal("serve", "--data", tmp_path, *ports, env={})
    assert address in message and "in use" in message and flag in message
    assert not (tmp_path / "secrets").exists()


@pytest.mark.parametrize("command", [["serve", *ANY_PORTS, "--data"], ["node", *ANY_PORTS[:2], "--dir"]])
def test_a_read_only_directory_is_named(command):
    # Root may write anywhere, so it runs the binary as nobody, from a place that nobody can reach.
    with tempfile.TemporaryDirectory() as parent:
        os.chmod(parent, 0o755)
        binary, directory = shutil.copy(BINARY, parent), Path(parent, "locked")
        directory.mkdir(mode=0o555)
        user = 65534 if os.geteuid() == 0 else None
        done = subprocess.run(
            [binary, *command, directory], env=SECRETS, user=user, capture_output=True, text=True, timeout=60
        )
    assert done.returncode == 1
    assert f"cannot write to {directory}" in done.stderr and command[-1] in done.stderr


def test_a_second_server_on_one_directory_is_refused(cluster):
    assert "another server" in refusal("serve", "--data", cluster.gateway.data, *ANY_PORTS)
    assert "another server" in refusal("node", "--dir", cluster.nodes[0].dir, *ANY_PORTS[:2])


def test_a_node_does_not_start_without_its_secret(tmp_path):
    assert "ANABRANCH_NODE_SECRET" in refusal("node", "--dir", tmp_path, *ANY_PORTS[:2], env={})


@pytest.mark.parametrize(
    "text, words",
    [
        ('lisen = ":1"', ["line 1", "lisen", "`listen`"]),
        ('[[nodes]]\npath = "a"\ncapacity = "lots"', ["nodes[0].capacity", "4 TB"]),
        ('weight_orderings = ["read <= speed"]', ["weight_orderings", "speed"]),
    ],
)
def test_a_bad_config_names_file_key_and_remedy(tmp_path, text, words):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    for command in (["serve", "--data", tmp_path / "data", *ANY_PORTS, "--config"], ["config", "check"]):
        message = refusal(*command, path)
        assert all(word in message for word in [str(path), *words]), message
    assert not (tmp_path / "data").exists()


def test_flags_override_the_environment_which_overrides_the_file(tmp_path, started):
    env = {"ANABRANCH_LOG_FORMAT": "json", "ANABRANCH_DATA": tmp_path / "unused"}
    gateway = started(Gateway(tmp_path, config='log_format = "plain"', env=env))
    assert gateway.stop() == 0
    assert '"level":"INFO"' in gateway.log() and not (tmp_path / "unused").exists()


def test_directories_and_node_servers_mix(tmp_path, started):
    secret = tmp_path / "secret.txt"
    secret.write_text(f"{NODE_SECRET}\r\n", encoding="utf-16")
    node = started(Node(tmp_path, "remote"))
    args = ["--node", tmp_path / "a", "--node", tmp_path / "b", "--node", node.url]
    env = {"ANABRANCH_NODE_SECRET": None, "ANABRANCH_NODE_SECRET_FILE": secret}
    gateway = started(Gateway(tmp_path, args=args, env=env))
    gateway.client().create_bucket(Bucket="mixed")
    gateway.client().put_object(Bucket="mixed", Key="key", Body=bytes(100_000))
    for name in ["a", "b", "remote"]:
        wait_until(lambda name=name: replicas_in(tmp_path / name), f"a copy on {name}")
    assert not (gateway.data / "node").exists()


def test_a_log_that_nobody_reads_stalls_no_request(tmp_path):
    gateway = Gateway(tmp_path)
    command, pipes = [BINARY, *gateway.args], {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(SECRETS), **pipes) as process:
        try:
            assert b"listening" in next(line for line in process.stderr if b"INFO" in line and b"s3=" in line)
            connection = gateway.connect()
            for _ in range(200):
                connection.request("GET", f"/absent/{'k' * 1000}")
                assert connection.getresponse().read()
            process.terminate()
            assert process.stderr.read().count(b"k" * 1000) == 200
        finally:
            process.kill()


def test_sigterm_finishes_the_requests_in_flight(new_cluster):
    gateway = new_cluster(nodes=1).gateway
    s3, body = gateway.client(signature_version="s3v4"), os.urandom(3 << 20)
    s3.create_bucket(Bucket="bucket")
    url = s3.generate_presigned_url("put_object", {"Bucket": "bucket", "Key": "key"})
    upload = gateway.connect()
    upload.putrequest("PUT", url.removeprefix(gateway.endpoint))
    upload.putheader("Content-Length", len(body))
    upload.putheader("Expect", "100-continue")
    upload.endheaders()
    assert upload.sock.recv(1024).startswith(b"HTTP/1.1 100")

    gateway.process.terminate()
    wait_until(lambda: "stopping" in gateway.log(), "the signal to arrive")
    upload.send(body)
    assert upload.getresponse().status == 200
    assert gateway.process.wait(60) == 0
    assert gateway.start().client().get_object(Bucket="bucket", Key="key")["Body"].read() == body


@pytest.mark.parametrize("nodes", [0, 3])
def test_a_synced_tree_comes_back_identical_after_a_restart(new_cluster, tmp_path, nodes):
    cluster, rng = new_cluster(nodes=nodes), random.Random(2)
    sizes = [0, 1, 4096, 4097, 65536, 65537, 1 << 20, 20_000_001]
    names = [f"{folder}/{size}.bin" for folder in ["plain", "a b+c/雪"] for size in sizes]
    for name, size in zip(names, sizes * 2, strict=True):
        (tmp_path / "up" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "up" / name).write_bytes(rng.randbytes(size))
    cluster.gateway.client().create_bucket(Bucket="tree")
    cluster.gateway.aws("s3", "sync", tmp_path / "up", "s3://tree")
    for server in [*cluster.nodes, cluster.gateway]:
        server.restart()
    cluster.gateway.aws("s3", "sync", "s3://tree", tmp_path / "down")
    assert filecmp.cmpfiles(tmp_path / "up", tmp_path / "down", names, shallow=False) == (names, [], [])


def test_a_client_or_a_browser_at_the_wrong_port_is_told_the_right_one(gateway):
    headers = {"Authorization": "AWS4-HMAC-SHA256 Credential=any"}
    status, document = gateway.admin("/", token=None, headers=headers)
    assert status == 400 and f"port {gateway.port}.</Message>" in document
    reply = send(gateway, "GET", "/", {"Accept": "text/html"})
    assert reply.status == 403 and f"console is on port {gateway.admin_port}" in reply.field("Message")


def test_single_brackets_around_nodes_are_explained(tmp_path):
    (tmp_path / "a.toml").write_text('[nodes]\npath = "disk"\n')
    assert "[[nodes]], in double brackets" in anabranch("config", "check", tmp_path / "a.toml").stderr


def test_a_directory_is_named_after_the_end_of_its_path(tmp_path, started):
    paths = [tmp_path / "ssd/anabranch", tmp_path / "old/ssd"]
    gateway = started(Gateway(tmp_path, args=[word for path in paths for word in ["--node", path]]))
    gateway.command("node", "add", tmp_path / "disk")
    assert [node["name"] for node in gateway.restart().api("/nodes")["nodes"]] == ["ssd", "old-ssd", "disk"]
    gateway.command("node", "undrain", str(paths[1]).strip("/").replace("/", "-"))
