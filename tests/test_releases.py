"""Whatever a release in tests/releases stored opens whole, and none of the names that it knew is gone."""

import json
import shutil

import pytest
from cluster import BINARY, Account, anabranch
from postgres import Postgres, new_database
from release import NODES, ORIGIN, RELEASES, await_whole, gateway_of, interface, observe, unpack
from s3_wire import keys, noise, read, refused, send, sha256

# Listed here so that an empty folder is an error, where pytest would skip.
FOLDERS = sorted(folder for folder in RELEASES.iterdir() if folder.is_dir())
assert FOLDERS


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def release(request):
    return request.param


def differences(then, now, place=""):
    """Where `now` does not say what `then` said. It may have more fields, but not more entries in a list."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name, value in then.items():
            if name in now:
                yield from differences(value, now[name], f"{place}/{name}")
            else:
                yield f"{place}/{name} is gone"
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{place}/{index}")
    elif then != now:
        yield f"{place} was {then!r}, and is {now!r}"


def check_reads(gateway, facts, answers):
    found = list(differences(answers, observe(gateway, facts)))
    assert not found, "\n".join(found)
    assert "Verified" in gateway.command("verify")
    status = gateway.api("/status")
    assert (status["deletes_held"], status["quarantined_bytes"]) == (False, 0)


def check_rules(gateway, facts):
    s3 = gateway.client()
    clients = {role: gateway.client(Account(**key)) for role, key in facts["keys"].items()}
    for key, version in facts["locked"].items():
        with refused(403, "AccessDenied"):
            s3.delete_object(
                Bucket="locked", Key=key, VersionId=version, BypassGovernanceRetention=key != "governance"
            )
    with refused(404, "NoSuchKey"):
        read(s3, "versioned", "deleted")
    assert keys(s3, "versioned") == ["key"] and len(read(s3, "versioned", "key")) == 20
    for key in ["customer small", "customer large"]:
        with refused(400, "InvalidRequest"):
            read(s3, "plain", key)

    with refused(403, "InvalidAccessKeyId"):
        clients["revoked"].list_buckets()
    assert keys(clients["extra"], "plain") == keys(s3, "plain")
    assert len(read(clients["reader"], "plain", "size 1")) == 1
    with refused(403, "AccessDenied"):
        clients["reader"].delete_object(Bucket="plain", Key="size 1")
    with refused(403, "AccessDenied"):
        read(clients["second"], "plain", "size 1")

    page = send(gateway, "GET", "/settings/public/page", {"Origin": ORIGIN})
    assert (page.status, page.headers["Access-Control-Allow-Origin"]) == (200, ORIGIN)
    assert send(gateway, "GET", "/settings/private").status == 403
    with refused(403, "QuotaExceeded"):
        s3.put_object(Bucket="settings", Key="too large", Body=bytes(10_000))


def check_pool(gateway, facts):
    """Checks all that the release left, changes the pool, and checks it again after a restart."""
    check_reads(gateway, facts, facts["answers"])
    check_rules(gateway, facts)
    locations = [node["location"] for node in gateway.api("/nodes")["nodes"]]
    assert sorted(locations) == [str(gateway.data.parent / name) for name in NODES]

    s3, body = gateway.client(), noise(200_000)
    s3.complete_multipart_upload(**facts["upload"])
    assert s3.put_object(Bucket="settings", Key="new", Body=b"new")["ServerSideEncryption"] == "AES256"
    version = s3.put_object(Bucket="locked", Key="compliance", Body=body)["VersionId"]
    assert version not in facts["locked"].values()
    # The copy shares its blocks with this object.
    shared = read(s3, "plain", "size 200000")
    s3.delete_object(Bucket="plain", Key="size 200000")
    await_whole(gateway)
    changed = observe(gateway, facts)

    gateway.restart()
    check_reads(gateway, facts, changed)
    check_rules(gateway, facts)
    s3 = gateway.client()
    completed = s3.get_object(Bucket="plain", Key="open")
    assert sha256(completed["Body"].read()) == facts["upload_sha256"]
    assert completed["Metadata"] == {"begun": "before"}
    assert read(s3, "locked", "compliance") == body and read(s3, "plain", "copy") == shared
    assert read(s3, "settings", "new") == b"new"
    assert s3.head_object(Bucket="locked", Key="compliance")["ObjectLockMode"] == "GOVERNANCE"
    assert gateway.stop() == 0 and "panicked at" not in gateway.log(), gateway.log()


def test_a_sqlite_pool_opens(release, started, tmp_path):
    facts = unpack(release / "sqlite.tar.xz", tmp_path)
    check_pool(started(gateway_of(tmp_path, master_key=facts["master_key"])), facts)


def test_a_postgres_pool_opens(release, started, tmp_path):
    with Postgres() as postgres:
        catalog = new_database(postgres.url)
        facts = unpack(release / "postgres.tar.xz", tmp_path, catalog)
        check_pool(started(gateway_of(tmp_path, catalog, facts["master_key"])), facts)


def test_a_snapshot_restores(release, started, tmp_path):
    facts = unpack(release / "sqlite.tar.xz", tmp_path)
    gateway = gateway_of(tmp_path, master_key=facts["master_key"])
    shutil.rmtree(gateway.data)
    done = anabranch("restore", "--data", gateway.data, "--config", gateway.config_path, env=gateway.env)
    assert done.returncode == 0, done.stderr
    check_pool(started(gateway), facts)


def test_an_upgraded_pool_loses_nothing_with_its_gateway(release, started, tmp_path):
    facts = unpack(release / "sqlite.tar.xz", tmp_path)
    gateway = started(gateway_of(tmp_path, master_key=facts["master_key"]))
    gateway.client().put_object(Bucket="settings", Key="last", Body=b"words")
    answers = observe(gateway, facts)
    gateway.kill()
    shutil.rmtree(gateway.data)
    done = anabranch("restore", "--data", gateway.data, "--config", gateway.config_path, env=gateway.env)
    assert done.returncode == 0, done.stderr
    check_reads(gateway.start(), facts, answers)
    assert read(gateway.client(), "settings", "last") == b"words"


def test_no_name_is_gone(release, tmp_path):
    then, now = json.loads((release / "interface.json").read_text()), interface(BINARY, tmp_path)
    gone = [f"{kind}: {name}" for kind, names in then.items() for name in names if name not in now[kind]]
    assert not gone, "\n".join(gone)
