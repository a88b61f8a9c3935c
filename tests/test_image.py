"""The container image that packaging/build makes, and the Dockerfile and compose file that go with it."""

import fcntl
import json
import os
import re
import shutil
import ssl
from contextlib import ExitStack
from pathlib import Path

import boto3
import pytest
import trustme
import yaml
from botocore.config import Config
from cluster import BINARY, NODE_SECRET, REGION, REPOSITORY, ROOT, SECRETS
from container import Container, Image, output
from system import NO_CONTAINERS, runs_containers

NO_VOLUME = "/data is not a named volume"


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Is made once, by whichever worker comes first."""
    if not runs_containers():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(NO_CONTAINERS)
    base = tmp_path_factory.getbasetemp()
    directory = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "image"
    directory.mkdir(exist_ok=True)
    with open(directory / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (directory / "dist").exists():
            env = os.environ | {"CARGO_TARGET_DIR": str(directory)}
            output(REPOSITORY / "packaging/build", BINARY, env=env)
        [archive] = directory.glob("dist/anabranch-*-image.tar")
        return Image(archive, directory)


@pytest.fixture
def run(image, tmp_path):
    with ExitStack() as stack:

        def start(mounts, command=None, env=None):
            container = Container(image, tmp_path, mounts, command, env)
            stack.callback(container.remove)
            return container

        yield start


@pytest.fixture
def volume(image, tmp_path):
    return image.new_volume(tmp_path / "volumes/anabranch/_data")


@pytest.fixture
def settings(tmp_path):
    """A directory to mount, with a certificate that names no loopback address and that nobody trusts."""
    directory, issued = tmp_path / "settings", trustme.CA().issue_cert("s3.test")
    directory.mkdir()
    issued.private_key_pem.write_to_path(directory / "key.pem")
    issued.cert_chain_pems[0].write_to_path(directory / "certificate.pem")
    (directory / "anabranch.toml").write_text('[tls]\ncertificate = "certificate.pem"\nkey = "key.pem"\n')
    output("chown", "-R", "900:900", directory)
    return directory


def client(access_key, secret_key):
    return boto3.client(
        "s3",
        endpoint_url="http://127.0.0.1:9000",
        region_name=REGION,
        aws_access_key_id=access_key,
        aws_secret_access_key=secret_key,
        config=Config(proxies={}, retries={"total_max_attempts": 1}),
    )


def test_an_object_outlives_its_container(run, volume):
    first, body = run({"/data": volume}), os.urandom(3 << 20)
    assert "gateway at http://127.0.0.1:9001" in first.wait_until_healthy()
    status = Path(f"/proc/{first.pid()}/status").read_text()
    assert "Uid:\t900\t900" in status and "Gid:\t900\t900" in status
    assert re.search(r"^NSpid:.*\t1$", status, re.MULTILINE)
    keys = [re.search(rf"{name} key +(\S+)", first.log())[1] for name in ["Access", "Secret"]]

    def put():
        client(*keys).create_bucket(Bucket="photos")
        client(*keys).put_object(Bucket="photos", Key="cat", Body=body)

    def get():
        return client(*keys).get_object(Bucket="photos", Key="cat")["Body"].read()

    first.in_network(put)
    assert first.in_network(get) == body
    done = first.execute("anabranch", "admin", "status")
    assert "All nodes are up" in done.stdout and "master-key export" in done.stdout, done.stdout + done.stderr
    assert first.stop() == 0
    assert "the gateway has stopped" in first.log() and NO_VOLUME not in first.log()

    second = run({"/data": volume})
    second.wait_until_healthy()
    assert second.in_network(get) == body


def test_the_check_follows_flags_that_it_cannot_see(run, volume, settings):
    flags = ["--config", "/etc/anabranch/anabranch.toml", "--admin-listen", ":9443"]
    container = run({"/data": volume, "/etc/anabranch": settings}, ["serve", *flags])
    assert "gateway at https://127.0.0.1:9443" in container.wait_until_healthy()


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_it_runs_a_node_server(run, volume, settings, scheme):
    tls = ["--tls-certificate", "/tls/certificate.pem", "--tls-key", "/tls/key.pem"]
    env = {"ANABRANCH_NODE_SECRET": NODE_SECRET, "ANABRANCH_NODE_LISTEN": ":9200"}
    container = run({"/data": volume, "/tls": settings}, ["node", *(tls if scheme == "https" else [])], env)
    assert f"node server at {scheme}://127.0.0.1:9200" in container.wait_until_healthy()
    assert container.stop() == 0


@pytest.mark.parametrize("command", ["serve", "node"])
def test_a_directory_of_root_is_refused_with_a_remedy_that_works(run, tmp_path, command):
    directory = tmp_path / "of-root"
    directory.mkdir()
    refused = run({"/data": directory}, [command], SECRETS)
    assert refused.process.wait(60) == 1
    assert "cannot write to /data" in refused.log() and not list(directory.iterdir())
    output(*re.search("`(chown .*)`", refused.log())[1].split(), directory)
    run({"/data": directory}, [command], SECRETS).wait_until_healthy()


@pytest.mark.parametrize("anonymous", [False, True])
def test_a_missing_volume_is_warned_of(run, image, tmp_path, anonymous):
    mounts = {"/data": image.new_volume(tmp_path / ("5e" * 32) / "_data")} if anonymous else {}
    container = run(mounts, env=SECRETS)
    container.wait_until_healthy()
    assert NO_VOLUME in container.log()
    s3 = client(ROOT.access_key, ROOT.secret_key)
    assert container.in_network(s3.list_buckets)["Buckets"] == []


def test_it_has_public_authorities_and_no_other_program(image):
    context = ssl.create_default_context(cafile=image.root / "etc/ssl/certs/ca-certificates.crt")
    assert len(context.get_ca_certs()) > 50
    assert [path.name for path in image.root.glob("**/*bin/*")] == ["anabranch"]


def test_the_dockerfile_agrees_with_it(image):
    text = (REPOSITORY / "Dockerfile").read_text().replace("\\\n", " ").split("\nFROM ")[-1]
    lines = [line.split(" ", 1) for line in text.splitlines()[1:] if line and not line.startswith("#")]
    said = dict(lines)
    assert len(said) == len(lines)
    options, check = said.pop("HEALTHCHECK").split(" CMD ")
    options = dict(re.findall(r"--(\S+)=(\d+)", options))
    times = {"Interval": "interval", "Timeout": "timeout", "StartPeriod": "start-period"}
    user, group = image.config["User"].split(":")
    assert f"--uid {user} --gid {group}" in said["RUN"] and "ca-certificates" in said.pop("RUN")
    assert shutil.which("anabranch", path=image.root / said["COPY"].split()[-1].lstrip("/"))
    assert {
        "User": said.pop("USER"),
        "Env": [f"PATH={said.pop('COPY').split()[-1].rstrip('/')}", *said.pop("ENV").split()],
        "Volumes": {said.pop("VOLUME"): {}},
        "ExposedPorts": {f"{port}/tcp": {} for port in said.pop("EXPOSE").split()},
        "Healthcheck": {"Test": ["CMD", *json.loads(check)], "Retries": int(options["retries"])}
        | {field: int(options[option]) * 10**9 for field, option in times.items()},
        "Entrypoint": json.loads(said.pop("ENTRYPOINT")),
        "Cmd": json.loads(said.pop("CMD")),
    } == {name: value for name, value in image.config.items() if name != "Labels"}
    assert not said


def test_the_compose_file_agrees_with_it(image):
    compose = yaml.safe_load((REPOSITORY / "compose.yaml").read_text())
    [service] = compose["services"].values()
    assert service["image"] == "anabranch:latest" and service["pull_policy"] == "never"
    assert not {"user", "entrypoint", "command", "healthcheck"} & set(service)
    variables = dict(pair.split("=") for pair in image.config["Env"])
    ports = [variables[name].split(":")[1] for name in ["ANABRANCH_LISTEN", "ANABRANCH_ADMIN_LISTEN"]]
    assert service["ports"] == [f"127.0.0.1:{port}:{port}" for port in ports]
    [(name, place)] = [mount.split(":") for mount in service["volumes"]]
    assert name in compose["volumes"] and [place] == list(image.config["Volumes"])
    assert set(service["environment"]) <= set(SECRETS)
