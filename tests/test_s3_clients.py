"""Real clients at real work. boto3 drives the other S3 tests, and curl is with the signatures."""

import os
import subprocess
import sys
from pathlib import Path

import botocore.session
import pyarrow
import pyarrow.dataset
import pyarrow.fs
import pytest
from authority import authority
from awscrt.auth import AwsCredentialsProvider
from cluster import REGION, REPOSITORY, ROOT, environment
from s3_wire import MIB, keys, noise, read
from s3transfer.crt import BotocoreCRTRequestSerializer, CRTTransferManager, create_s3_crt_client

FILES = {"empty": b"", "a b/雪+%.txt": b"small", "a b/c/large": noise(11 * MIB)}


@pytest.fixture
def tree(tmp_path):
    for name, data in FILES.items():
        (tmp_path / "up" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "up" / name).write_bytes(data)
    return tmp_path / "up"


def files_in(directory):
    return {
        str(path.relative_to(directory)): path.read_bytes() for path in directory.rglob("*") if path.is_file()
    }


def run(gateway, tool, *args, env=None):
    """Runs a tool that was installed beside this Python."""
    command = [Path(sys.executable).with_name(tool), *map(str, args)]
    env = environment(gateway.aws_environment() | (env or {}))
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_aws_cli(gateway, s3, bucket, tree):
    gateway.aws("s3", "sync", tree, f"s3://{bucket}/first")
    gateway.aws("s3", "mv", "--recursive", f"s3://{bucket}/first", f"s3://{bucket}/second")
    gateway.aws("s3", "sync", f"s3://{bucket}/second", tree.with_name("down"))
    assert files_in(tree.with_name("down")) == FILES
    assert keys(s3, bucket) == [f"second/{name}" for name in sorted(FILES)]


def test_crt_transfer_client(gateway, s3, bucket, tree):
    """What version 2 of the aws cli runs under `preferred_transfer_client = crt`; PyPI has only version 1."""
    credentials = AwsCredentialsProvider.new_static(ROOT.access_key, ROOT.secret_key)
    security = {"use_ssl": gateway.tls, "verify": str(authority().ca)}
    client = create_s3_crt_client(REGION, credentials, num_threads=1, part_size=5 * MIB, **security)
    options = {"region_name": REGION, "endpoint_url": gateway.endpoint}
    with CRTTransferManager(
        client, BotocoreCRTRequestSerializer(botocore.session.Session(), options)
    ) as transfers:
        for name, data in FILES.items():
            transfers.upload(str(tree / name), bucket, name).result()
            transfers.download(bucket, name, str(tree.with_name("down"))).result()
            assert tree.with_name("down").read_bytes() == read(s3, bucket, name) == data


def test_rclone(gateway, s3, bucket, tree):
    settings = {
        "TYPE": "s3",
        "PROVIDER": "Other",
        "ENV_AUTH": "true",
        "ENDPOINT": gateway.endpoint,
        "UPLOAD_CUTOFF": "5M",
    }
    env = {f"RCLONE_CONFIG_STORE_{name}": value for name, value in settings.items()}
    env |= {"RCLONE_CONFIG": os.devnull, "RCLONE_RETRIES": 1, "RCLONE_LOW_LEVEL_RETRIES": 1}
    run(gateway, "rclone", "sync", tree, f"store:{bucket}/first", env=env)
    run(gateway, "rclone", "move", f"store:{bucket}/first", f"store:{bucket}/second", env=env)
    run(gateway, "rclone", "check", tree, f"store:{bucket}/second", env=env)
    run(gateway, "rclone", "sync", f"store:{bucket}/second", tree.with_name("down"), env=env)
    assert files_in(tree.with_name("down")) == FILES
    assert (
        tree.with_name("down").joinpath("empty").stat().st_mtime_ns
        == tree.joinpath("empty").stat().st_mtime_ns
    )
    run(gateway, "rclone", "purge", f"store:{bucket}", env=env)
    assert bucket not in [entry["Name"] for entry in s3.list_buckets()["Buckets"]]


def test_s5cmd(gateway, s3, bucket, tree):
    s5cmd = ["s5cmd", "--endpoint-url", gateway.endpoint, "--retry-count", 0]
    run(gateway, *s5cmd, "cp", "--part-size", 5, f"{tree}/", f"s3://{bucket}/first/")
    run(gateway, *s5cmd, "cp", f"s3://{bucket}/first/*", f"s3://{bucket}/second/")
    run(gateway, *s5cmd, "sync", "--part-size", 5, f"s3://{bucket}/second/*", f"{tree.with_name('down')}/")
    assert files_in(tree.with_name("down")) == FILES
    run(gateway, *s5cmd, "rm", f"s3://{bucket}/*")
    assert keys(s3, bucket) == []


def test_javascript_sdk(gateway, s3, bucket):
    run(gateway, "node", REPOSITORY / "tests/javascript/work.js", bucket)
    assert (keys(s3, bucket), read(s3, bucket, "form/note.txt")) == (["form/note.txt"], b"posted")


def test_pyarrow_writes_and_queries_partitioned_parquet(gateway, s3, bucket):
    store = pyarrow.fs.S3FileSystem(
        endpoint_override=gateway.endpoint,
        tls_ca_file_path=str(authority().ca),
        region=REGION,
        access_key=ROOT.access_key,
        secret_key=ROOT.secret_key,
    )
    rows = range(60_000)
    table = pyarrow.table(
        {"year": [2020 + row % 3 for row in rows], "row": rows, "text": [noise(9, row) for row in rows]}
    )
    where = {"filesystem": store, "format": "parquet"}
    pyarrow.dataset.write_dataset(
        table, f"{bucket}/sales", partitioning=["year"], partitioning_flavor="hive", **where
    )
    assert "sales/year=2021/part-0.parquet" in keys(s3, bucket)
    sales, field = (
        pyarrow.dataset.dataset(f"{bucket}/sales", partitioning="hive", **where),
        pyarrow.dataset.field,
    )
    found = sales.to_table(columns=["row"], filter=(field("year") == 2021) & (field("row") < 10))
    assert (sorted(found["row"].to_pylist()), sales.count_rows()) == ([1, 4, 7], len(rows))
    store.delete_dir(f"{bucket}/sales")
    assert keys(s3, bucket) == []
