"""`anabranch admin` and the other commands, beyond the procedures in test_operations.py."""

import json
import os
import pty
import re
import subprocess
import uuid

import pytest
from botocore.exceptions import ClientError
from cluster import (
    ADMIN_TOKEN,
    BINARY,
    SECRETS,
    Account,
    Gateway,
    anabranch,
    environment,
    free_port,
    wait_until,
)


@pytest.mark.parametrize(
    "command, in_table",
    [
        ("traffic", "Requests"),
        ("node list", "node3"),
        ("node history node1", "FORECAST"),
        ("bucket list", "{bucket}"),
        ("object explain {bucket} key", "node2"),
        ("object trace {bucket} key", "finished"),
        ("object share {bucket} key --expires 1h", "X-Amz-Expires=3600"),
        ("account list", "other@example.com"),
        ("key list", "OTHERACCESSKEY"),
        ("job list", "repair"),
        ("decisions", "DECISION"),
        ("profiles", "standard"),
    ],
)
def test_people_get_a_table_and_scripts_get_json(gateway, s3, bucket, command, in_table):
    s3.put_object(Bucket=bucket, Key="key", Body=bytes(100_000))
    words = command.format(bucket=bucket).split()
    assert in_table.format(bucket=bucket) in gateway.command(*words)
    assert isinstance(json.loads(gateway.command(*words, "--json")), dict | list)


def test_it_finds_the_gateway_and_its_token_by_the_data_directory(tmp_path, started):
    gateway = started(Gateway(tmp_path, env=dict.fromkeys(SECRETS)))
    assert "local" in anabranch("admin", "node", "list", "--data", gateway.data).stdout
    refused = anabranch("admin", "status", "--data", gateway.data, env={"ANABRANCH_ADMIN_TOKEN": "wrong"})
    assert refused.returncode == 1 and "refuses the token" in refused.stderr


def test_exit_codes_tell_failures_apart(gateway):
    assert "no node named absent" in gateway.command("node", "drain", "absent", code=1)
    gateway.command("node", "drain", code=2)
    for url, code in [(f"http://127.0.0.1:{free_port()}", 4), (gateway.endpoint, 1)]:
        done = anabranch("admin", "status", "--url", url, env={"ANABRANCH_ADMIN_TOKEN": ADMIN_TOKEN})
        assert done.returncode == code and url in done.stderr


def test_accounts_keys_and_quotas(gateway, tmp_path):
    name = f"user-{uuid.uuid4().hex[:8]}"
    first = json.loads(gateway.command("account", "create", name, "--json"))
    owner = gateway.client(Account(name, first["access_key"], first["secret_key"]))
    owner.create_bucket(Bucket=name)
    policy = {"Statement": [{"Effect": "Allow", "Action": "s3:ListBucket", "Resource": "*"}]}
    (tmp_path / "policy.json").write_text(json.dumps(policy), encoding="utf-16")
    printed = gateway.command("key", "create", name, "--policy", tmp_path / "policy.json", "--expires", "1h")
    reader = gateway.client(Account(name, *re.findall(r"key +(\w+)$", printed, re.MULTILINE)))
    assert reader.list_objects_v2(Bucket=name)["KeyCount"] == 0
    with pytest.raises(ClientError, match="AccessDenied"):
        reader.put_object(Bucket=name, Key="key")

    gateway.command("bucket", "set", name, "--quota-bytes", "1 kB")
    with pytest.raises(ClientError, match="Quota"):
        owner.put_object(Bucket=name, Key="key", Body=bytes(1001))
    gateway.command("bucket", "set", name, "--quota-bytes", "none")
    owner.put_object(Bucket=name, Key="key", Body=bytes(1001))
    assert "[[profiles]]" in gateway.command("account", "sla", name, "gold", code=1)
    assert "owns buckets" in gateway.command("account", "delete", name, "--yes", code=1)


def test_a_profile_that_an_account_is_given_outlasts_a_restart(new_cluster):
    gateway = new_cluster(nodes=0, config='[[profiles]]\nname = "gold"\n').gateway
    gateway.command("account", "sla", "root", "gold")
    gateway.restart()
    profiles = {account["name"]: account["sla"] for account in gateway.api("/accounts")}
    assert profiles == {"root": "gold", "other": None, "third": None}
    assert "in the settings" in gateway.command("account", "sla", "other", "gold", code=1)


@pytest.mark.parametrize("answer, is_revoked", [(b"\n", False), (b"y\n", True)])
def test_a_terminal_is_asked_before_something_destructive(new_cluster, answer, is_revoked):
    gateway = new_cluster(nodes=0, tls=False).gateway
    keyboard, terminal = pty.openpty()
    os.write(keyboard, answer)
    command = [BINARY, "admin", "--url", gateway.admin_url, "key", "revoke", "OTHERACCESSKEY"]
    done = subprocess.run(command, stdin=terminal, env=environment(SECRETS), capture_output=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert b"Go on?" in done.stderr and (done.returncode == 0) == is_revoked
    assert ("OTHERACCESSKEY" not in gateway.command("key", "list")) == is_revoked


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completions_know_the_subcommands(shell):
    assert "undrain" in anabranch("completions", shell).stdout


def test_the_demo_has_traffic_and_leaves_nothing_behind(tmp_path, started):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    demo = Gateway(tmp_path, env={"TMPDIR": scratch})
    demo.args = ["demo", *demo.args[-4:]]
    started(demo)
    token = re.search(r"Admin token +(\w+)", demo.log())[1]
    assert demo.admin_url in demo.log()
    wait_until(lambda: demo.admin("/api/v1/status", token=token)[1]["activity"]["read_bytes"], "reads", 180)
    assert any(scratch.glob("*/cabin/identity.json"))
    assert demo.stop() == 0 and list(scratch.iterdir()) == []
