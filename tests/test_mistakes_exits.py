"""There is always a way out, and the message names it."""

import hashlib
import os
import re
import shutil
import signal
import stat
import subprocess

import pytest
from authority import authority
from cluster import MASTER_KEY, NODE_SECRET, ROOT, SECRETS, Node, anabranch, free_port, wait_until
from mistakes import (
    BUCKET,
    NO_LOG,
    await_health,
    await_whole,
    block_of,
    comes_true,
    files,
    fill,
    flip_a_bit,
    lost,
    node_entry,
    nodes,
    objects,
    pool,
    problems,
    put,
    refusal_to_start,
    restore,
    status,
    sweep,
    unstarted,
    write_status,
)
from replicas import replicas_in
from s3_wire import new_key, signed

NO_MASTER_KEY = {"ANABRANCH_MASTER_KEY": None}


def advice(gateway):
    return [problem["remedy"] for problem in status(gateway)["problems"]]


@pytest.mark.parametrize("kind", ["directories", "servers"])
def test_serve_without_its_data_directory_stops_and_names_restore(new_cluster, tmp_path, kind):
    gateway = new_cluster(postgres=None, tls=False, env=NO_MASTER_KEY, **pool(kind, tmp_path)).gateway
    stored = fill(gateway)
    assert gateway.stop() == 0
    shutil.rmtree(gateway.data)
    message = refusal_to_start(gateway)
    assert message, f"it serves a new cluster, and advises {advice(gateway)}"
    assert "restore" in message
    assert not any(gateway.data.glob("catalog.db*")) and not any(gateway.data.glob("secrets/*"))

    done = restore(gateway)
    assert done.returncode == 0, done.stderr
    assert lost(gateway.start(), stored) == {}


def test_serve_with_another_catalog_stops_and_names_restore(new_cluster, tmp_path):
    cluster = new_cluster(tls=False)
    stored = fill(cluster.gateway)
    assert cluster.gateway.stop() == 0
    before = files(*(node.dir for node in cluster.nodes))
    config = "".join(node_entry(node.name, node.url) for node in cluster.nodes)
    with unstarted(tmp_path, nodes=0, config=config) as other:
        # The first attempt must leave nothing that lets the second through.
        for _ in range(2):
            message = refusal_to_start(other.gateway)
            assert message, f"it serves a new cluster, and advises {advice(other.gateway)}"
            assert "restore" in message
    assert files(*(node.dir for node in cluster.nodes)) == before
    assert lost(cluster.gateway.start(), stored) == {}


@pytest.mark.parametrize("key", ["generated", "supplied"])
def test_a_lost_master_key_locks_out_only_what_is_encrypted(new_cluster, key):
    cluster = new_cluster(tls=False, env=NO_MASTER_KEY if key == "generated" else None)
    gateway = cluster.gateway
    stored = fill(gateway) | put(gateway, {"small": b"in the catalog"})
    sealed = put(gateway, objects("sealed", 7), ServerSideEncryption="AES256")
    given_up = new_key(gateway)
    assert gateway.stop() == 0
    (gateway.data / "secrets/master_key").unlink(missing_ok=True)
    gateway.env |= NO_MASTER_KEY
    assert "anabranch catalog new-master-key" in refusal_to_start(gateway)

    command = ["catalog", "new-master-key", "--data", gateway.data]
    command += ["--catalog", cluster.catalog] if cluster.catalog else []
    done = anabranch(*command, env=gateway.env)
    said = done.stdout + done.stderr
    assert done.returncode == 1 and "--yes" in said
    assert re.search(r"\b7 [a-z ]*objects", said) and re.search(r"\d [a-z ]*access key", said), said
    assert "anabranch catalog new-master-key" in refusal_to_start(gateway)

    done = anabranch(*command, "--yes", env=gateway.env)
    assert done.returncode == 0, done.stderr
    assert lost(gateway.start(), stored) == {}
    assert lost(gateway, sealed).keys() == sealed.keys() and 200 not in lost(gateway, sealed).values()
    assert signed(gateway, "GET", f"/{BUCKET}/small", account=given_up).status == 403
    stored |= put(gateway, objects("sealed", 1), ServerSideEncryption="AES256")
    assert lost(gateway.restart(), stored) == {}


def test_after_a_restore_the_gateway_starts_from_a_new_shell(new_cluster, tmp_path):
    gateway = new_cluster(postgres=None, tls=False).gateway
    stored = fill(gateway) | put(gateway, objects("sealed", 1), ServerSideEncryption="AES256")
    assert gateway.stop() == 0
    shutil.rmtree(gateway.data)
    given = {"node_secret": NODE_SECRET, "master_key": MASTER_KEY}
    for name, secret in given.items():
        (tmp_path / name).write_text(secret)
    done = restore(gateway, env={f"ANABRANCH_{name.upper()}_FILE": tmp_path / name for name in given})
    assert done.returncode == 0, done.stderr

    gateway.env |= {f"ANABRANCH_{name.upper()}": None for name in given}
    assert refusal_to_start(gateway) == ""
    assert lost(gateway, stored) == {} and write_status(gateway) == 200
    assert {stat.S_IMODE((gateway.data / "secrets" / name).stat().st_mode) for name in given} == {0o600}


def test_no_node_secret_is_generated_for_a_catalog_with_node_servers(new_cluster):
    gateway = new_cluster(tls=False).gateway
    stored = fill(gateway)
    assert gateway.stop() == 0
    gateway.env["ANABRANCH_NODE_SECRET"] = None
    message = refusal_to_start(gateway)
    assert not (gateway.data / "secrets/node_secret").exists()
    assert "ANABRANCH_NODE_SECRET" in message
    gateway.env["ANABRANCH_NODE_SECRET"] = NODE_SECRET
    assert lost(gateway.start(), stored) == {}


def test_a_drain_that_meets_an_unreadable_block_ends_and_names_the_way_on(new_cluster):
    cluster = new_cluster(tls=False, config="replicas = 2\n")
    gateway = cluster.gateway
    stored = fill(gateway, 10)
    block = block_of(gateway, "first-0")
    del stored["first-0"]
    for node in cluster.nodes:
        for file in replicas_in(node.dir, block["id"]):
            flip_a_bit(file)
    leaving = next(node for node in cluster.nodes if replicas_in(node.dir, block["id"]))
    try:
        message = gateway.command("node", "drain", leaving.name, "--wait", code=1, timeout=30)
    except subprocess.TimeoutExpired:
        pytest.fail(f"the drain does not end, and status advises {advice(gateway)}", pytrace=False)
    assert "--abandon-unreadable" in message
    assert "--abandon-unreadable" in gateway.command("status", code=3)

    [file] = replicas_in(leaving.dir, block["id"])
    remains = file.read_bytes()
    gateway.command("node", "remove", leaving.name, "--yes", code=1)
    gateway.command("node", "remove", leaving.name, "--abandon-unreadable", "--yes")
    assert leaving.name not in nodes(gateway)
    sweep(gateway, next(iter(nodes(gateway))))
    assert [file.read_bytes() for file in replicas_in(leaving.dir, block["id"])] == [remains]
    leaving.kill()
    assert lost(gateway, stored) == {}


def test_an_old_catalog_takes_in_a_node_that_joined_later(new_cluster, started):
    cluster = new_cluster(nodes=2, postgres=None, tls=False, config=NO_LOG + 'grace_period = "1s"\n')
    gateway, backup = cluster.gateway, cluster.dir / "backup"
    stored = fill(gateway)
    assert gateway.stop() == 0
    shutil.copytree(gateway.data, backup)
    later = started(Node(cluster.dir, "later"))
    gateway.start().command("node", "add", later.url, "--name", later.name)
    put(gateway, objects("newer", 5))
    await_whole(gateway)
    assert gateway.stop() == 0
    shutil.rmtree(gateway.data)
    backup.rename(gateway.data)

    before = set(later.replicas())
    gateway.start().command("node", "add", later.url, "--name", later.name)
    await_health(gateway, "up", later)
    sweep(gateway, later.name)
    assert before <= set(later.replicas())
    await_whole(gateway)
    for node in cluster.nodes:
        node.kill()
    assert lost(gateway, stored) == {}


@pytest.fixture
def two_disks(new_cluster):
    cluster = new_cluster(nodes=2, tls=False)
    return cluster, fill(cluster.gateway)


def lose_a_disk(cluster):
    """Writes stop, and status says how they can go on."""
    gateway, node = cluster.gateway, cluster.nodes[1]
    node.kill()
    assert write_status(gateway) == 503
    await_health(gateway, "away", node)
    assert problems(gateway, "anabranch admin min-copies 1"), f"status advises {advice(gateway)}"


def write_on_one_disk_until_the_other_returns(cluster):
    gateway, node = cluster.gateway, cluster.nodes[1]
    newer = put(gateway, objects("newer", 3))
    assert status(gateway)["min_copies"] == 1 and gateway.admin("/readyz")[0] == 200
    blocks = [block_of(gateway, key)["id"] for key in newer]
    node.start()
    wait_until(lambda: all(replicas_in(node.dir, block) for block in blocks), "the second copies")
    await_whole(gateway)
    return newer


def test_a_command_lets_writes_go_on_with_one_of_two_disks(two_disks):
    cluster, stored = two_disks
    gateway = cluster.gateway
    lose_a_disk(cluster)
    assert "--yes" in gateway.command("min-copies", 1, code=1)
    assert write_status(gateway) == 503
    gateway.command("min-copies", 1, "--yes")
    stored |= write_on_one_disk_until_the_other_returns(cluster)

    gateway.command("min-copies", "majority", "--yes")
    cluster.nodes[0].kill()
    assert write_status(gateway) == 503 and lost(gateway, stored) == {}


def test_a_setting_lets_writes_go_on_with_one_of_two_disks(two_disks):
    cluster, stored = two_disks
    gateway = cluster.gateway
    lose_a_disk(cluster)
    gateway.config_path.write_text("min_copies = 1\n" + gateway.config_path.read_text())
    gateway.restart()
    stored |= write_on_one_disk_until_the_other_returns(cluster)
    cluster.nodes[0].kill()
    assert lost(gateway, stored) == {}


@pytest.mark.parametrize("kind", ["gateway", "node"])
def test_sighup_ends_no_server(new_cluster, kind):
    cluster = new_cluster(nodes=1, tls=False)
    server = cluster.gateway if kind == "gateway" else cluster.nodes[0]
    stored = fill(cluster.gateway)
    for _ in range(2):
        server.process.send_signal(signal.SIGHUP)
        comes_true(lambda: server.process.poll() is not None, timeout=0.3)
        assert server.process.poll() is None
    assert write_status(cluster.gateway) == 200 and lost(cluster.gateway, stored) == {}
    assert server.stop() == 0


@pytest.fixture
def lax_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("kind", ["default", "directory", "server"])
def test_a_nodes_files_are_private(lax_umask, new_cluster, tmp_path, kind):
    args = ["--node", tmp_path / "node"] if kind == "directory" else []
    cluster = new_cluster(nodes=int(kind == "server"), tls=False, args=args)
    fill(cluster.gateway)
    assert cluster.gateway.stop() == 0
    places = {"default": cluster.gateway.data / "node", "directory": tmp_path / "node"}
    directory = places.get(kind) or cluster.nodes[0].dir
    assert replicas_in(directory)
    modes = {stat.filemode(path.stat().st_mode) for path in [directory, *directory.rglob("*")]}
    assert modes == {"drwx------", "-rw-------"}


def tls(**paths):
    return "[tls]\n" + "".join(f'{key} = "{path}"\n' for key, path in paths.items())


def account(**more):
    entry = {"name": "backup", "access_key": "BACKUP", "secret_key": "secret-of-backup"} | more
    return "[[accounts]]\n" + "".join(f'{key} = "{value}"\n' for key, value in entry.items())


def bucket_node(**options):
    options = {"endpoint": "http://127.0.0.1:PORT", "access_key_id": "a", "secret_access_key": "b"} | options
    text = node_entry("cloud", "s3://bucket", capacity="1 GB") + "[nodes.options]\n"
    return text + "".join(f'{key} = "{value}"\n' for key, value in options.items())


POSTGRES_URL = "postgres://test@127.0.0.1:PORT/catalog"
# The text of the file, and what is laid over the environment. PORT is one on which nothing listens.
REFUSED = {
    "more replicas than nodes": ("replicas = 3\n" + node_entry("a", "a") + node_entry("b", "b"), {}),
    "more replicas than the default node": ("replicas = 2\n", {}),
    "more replicas than nodes of the tier": (
        "replicas = 2\n" + node_entry("a", "a") + node_entry("b", "b", tier="COLD"),
        {},
    ),
    "missing certificate": (tls(certificate="absent", key="key.pem"), {}),
    "garbled certificate": (tls(certificate="garbled", key="key.pem"), {}),
    "missing key": (tls(certificate="certificate.pem", key="absent"), {}),
    "garbled key": (tls(certificate="certificate.pem", key="garbled"), {}),
    "key of another certificate": (tls(certificate="certificate.pem", key="other-key.pem"), {}),
    "missing node_ca": (tls(node_ca="absent"), {}),
    "garbled node_ca": (tls(node_ca="garbled"), {}),
    "malformed catalog URL": ('catalog = "postgres://test@127.0.0.1:port/catalog"\n', {}),
    "unknown sslmode": (f'catalog = "{POSTGRES_URL}?sslmode=always"\n', {}),
    "unknown catalog parameter": (f'catalog = "{POSTGRES_URL}?colour=blue"\n', {}),
    "missing sslrootcert": (f'catalog = "{POSTGRES_URL}?sslrootcert=HERE/absent"\n', {}),
    "one address for both ports": ('listen = "127.0.0.1:PORT"\nadmin_listen = "127.0.0.1:PORT"\n', {}),
    "overlapping addresses": ('listen = "127.0.0.1:PORT"\nadmin_listen = ":PORT"\n', {}),
    "data is a file": ('data = "garbled"\n', {}),
    "data is under a file": ('data = "garbled/data"\n', {}),
    "node is a file": (node_entry("a", "garbled"), {}),
    "node is under a file": (node_entry("a", "garbled/node"), {}),
    "unknown cloud option": (bucket_node(colour="blue"), {}),
    "malformed cloud endpoint": (bucket_node(endpoint="127.0.0.1:PORT"), {}),
    "malformed master key": ("", {"ANABRANCH_MASTER_KEY": "5a5a"}),
    "malformed access key": ("", {"ANABRANCH_ACCESS_KEY": "with space"}),
    "admin token that is not ASCII": ("", {"ANABRANCH_ADMIN_TOKEN": "sésame"}),
    "empty secret": ("", {"ANABRANCH_SECRET_KEY": ""}),
    "secret given twice": ("", {"ANABRANCH_NODE_SECRET_FILE": "HERE/garbled"}),
    "missing file of a secret": ("", NO_MASTER_KEY | {"ANABRANCH_MASTER_KEY_FILE": "HERE/absent"}),
    "garbled master key in the data directory": ('data = "garbled-key"\n', NO_MASTER_KEY),
    "catalog without its master key": ('data = "keyless"\n', NO_MASTER_KEY),
    "unknown log level": ("", {"ANABRANCH_LOG": "loud"}),
    "account with root's access key": (account(access_key=ROOT.access_key), {}),
    "account with root's id": (account(id=hashlib.sha256(b"root").hexdigest()), {}),
}


@pytest.mark.parametrize("mistake", REFUSED)
def test_config_check_refuses_what_serve_would(tmp_path, mistake):
    authority().issue(tmp_path / "certificate.pem", tmp_path / "key.pem")
    authority().issue(tmp_path / "other-certificate.pem", tmp_path / "other-key.pem")
    for name in ["garbled", "garbled-key/secrets/master_key", "keyless/catalog.db"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("" if name.endswith(".db") else "garbled")
    path, port = tmp_path / "anabranch.toml", str(free_port())

    def check(text, env):
        defaults = {"data": "data", "listen": "127.0.0.1:0", "admin_listen": "127.0.0.1:0"}
        for key, value in defaults.items():
            text = text if re.search(f"^{key} =", text, re.MULTILINE) else f'{key} = "{value}"\n{text}'
        path.write_text(text.replace("PORT", port).replace("HERE", str(tmp_path)))
        env = {name: value and value.replace("HERE", str(tmp_path)) for name, value in env.items()}
        before = files(tmp_path)
        done = anabranch("config", "check", path, env=SECRETS | env)
        assert files(tmp_path) == before
        return done

    sound = tls(certificate="certificate.pem", key="key.pem", node_ca=authority().ca)
    done = check("replicas = 1\n" + sound + node_entry("a", "a") + bucket_node() + account(), {})
    assert done.returncode == 0, done.stderr
    done = check(*REFUSED[mistake])
    assert done.returncode == 1, done.stdout


def test_a_master_key_that_turns_up_opens_its_objects_beside_the_newer_ones(new_cluster, tmp_path):
    cluster = new_cluster(tls=False)
    gateway = cluster.gateway
    stored = fill(gateway) | put(gateway, objects("before", 4), ServerSideEncryption="AES256")
    assert gateway.stop() == 0
    gateway.env |= NO_MASTER_KEY
    place = ["--data", gateway.data, *(["--catalog", cluster.catalog] if cluster.catalog else [])]
    assert anabranch("catalog", "new-master-key", *place, "--yes", env=gateway.env).returncode == 0
    stored |= put(gateway.start(), objects("after", 3), ServerSideEncryption="AES256")
    [problem] = problems(gateway, "4 objects", "master-key recover")
    assert problem["severity"] == "critical"

    (tmp_path / "key").write_text("00" * 32)
    assert "0 objects can be read again, and 4" in gateway.command("master-key", "recover", tmp_path / "key")
    (tmp_path / "key").write_text(MASTER_KEY + "\n")
    assert "4 objects can be read again, and 0" in gateway.command("master-key", "recover", tmp_path / "key")
    assert lost(gateway.restart(), stored) == {} and problems(gateway, "given up") == []


def test_the_only_node_is_restored_from_though_it_has_lost_its_identity(new_cluster, tmp_path):
    gateway = new_cluster(postgres=None, tls=False, **pool("directories", tmp_path, 1)).gateway
    stored = fill(gateway)
    assert gateway.stop() == 0
    shutil.rmtree(gateway.data)
    (tmp_path / "node1/identity.json").unlink()
    message = refusal_to_start(gateway)
    assert "keep its files" in message and "move that away" not in message
    shutil.rmtree(gateway.data)

    (tmp_path / "node1/identity.json").write_text(re.search(r"write (\{.*?\})", restore(gateway).stderr)[1])
    assert restore(gateway).returncode == 0
    assert lost(gateway.start(), stored) == {}


def test_blocks_that_were_written_under_a_mount_point_can_be_taken_in(new_cluster, tmp_path):
    gateway = new_cluster(tls=False, postgres=None, **pool("directories", tmp_path, 1)).gateway
    stored, node = fill(gateway), tmp_path / "node1"
    assert gateway.stop() == 0
    node.rename(tmp_path / "disk")
    node.mkdir()
    gateway.start(ready=False).command("node", "replace", "node1", "--yes")
    stored |= put(gateway, objects("meanwhile", 3))
    assert gateway.stop() == 0
    node.rename(tmp_path / "hidden")
    (tmp_path / "disk").rename(node)
    gateway.start()
    assert len(gateway.api("/verify", "POST", {})["findings"]) >= 3

    refusal = gateway.admin("/api/v1/nodes", "POST", {"name": "hidden", "location": str(tmp_path / "hidden")})
    assert "blocks/ and packs/" in str(refusal[1])
    subprocess.run(["cp", "-an", tmp_path / "hidden/blocks", tmp_path / "hidden/packs", node], check=False)
    gateway.command("node", "replace", "node1", "--yes")
    # A repair that has found no copy is put off for ten minutes, or until a start.
    await_whole(gateway.restart())
    assert lost(gateway, stored) == {}
