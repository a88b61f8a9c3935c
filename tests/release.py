"""Pins a release: `python tests/release.py record NAME BINARY` fills tests/releases/NAME.

The binary writes one small pool on SQLite and one on PostgreSQL. Each archive holds the pool's files and
`facts.json`: its keys, and what the release answered about it. `interface.json` lists every name that a
script may rely on. test_releases.py holds the binary under test to all three, so a recording is never redone.
"""

import hashlib
import json
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from botocore.exceptions import ClientError
from cluster import MASTER_KEY, REPOSITORY, ROOT, SECRETS, Account, Gateway, anabranch
from postgres import Postgres, new_database, program
from processes import wait_until
from s3_wire import KIB, MIB, b64, new_key, read, sha256, upload_parts

RELEASES = REPOSITORY / "tests/releases"
# The catalog records where its nodes are, so the pool is written at a path that says nothing of the machine.
NEUTRAL = Path("/tmp/pool")
NODES = ["node1", "node2", "node3"]
# Both are large, and hold nothing.
LEFT_OUT = {"catalog.reserve", "probe.bin"}
MANAGED = {"ServerSideEncryption": "AES256"}
# Encoded here, since boto3 does not do it for GetObjectAttributes.
CUSTOMER = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": b64(b"k" * 32)}
CUSTOMER["SSECustomerKeyMD5"] = b64(hashlib.md5(b"k" * 32).digest())
ORIGIN = "https://app.example.com"
BUCKET_READS = [
    "get_bucket_acl",
    "get_bucket_cors",
    "get_bucket_encryption",
    "get_bucket_lifecycle_configuration",
    "get_bucket_ownership_controls",
    "get_bucket_policy",
    "get_bucket_tagging",
    "get_bucket_versioning",
    "get_object_lock_configuration",
    "get_public_access_block",
    "list_multipart_uploads",
    "list_object_versions",
]


def content(label, size):
    """Bytes that compress well, and that differ from frame to frame so that a misplaced one shows."""
    pages = (f"{label} {page}\n".encode().ljust(16 * KIB, b".") for page in range(size // (16 * KIB) + 1))
    return b"".join(pages)[:size]


def gateway_of(pool, catalog=None, master_key=MASTER_KEY, config=""):
    """A gateway, yet to be started, whose data directory and nodes are in `pool`."""
    config += "".join(f'[[nodes]]\nname = "{name}"\npath = "{pool / name}"\n' for name in NODES)
    args = ["--catalog", catalog] if catalog else []
    return Gateway(pool, "data", config, {"ANABRANCH_MASTER_KEY": master_key}, args)


@contextmanager
def running(gateway, binary):
    gateway.binary = binary
    try:
        yield gateway.start()
        assert gateway.stop() == 0, gateway.log()
    finally:
        gateway.kill()


def await_whole(gateway):
    wait_until(lambda: gateway.api("/verify", "POST", {})["findings"] == [], "every copy")


def fill(gateway):
    """Stores some of everything. Returns the keys and ids that a reader cannot find out."""
    gateway.api("/replicas", "PUT", {"count": 2})
    gateway.api("/jobs/rebalance/pause", "POST")
    issued = gateway.api("/accounts", "POST", {"name": "second", "email": "second@example.com"})
    reading = {"Effect": "Allow", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::plain/*"}
    keys = {
        "second": Account("second", issued["access_key"], issued["secret_key"]),
        "extra": new_key(gateway, expires=datetime(2099, 1, 1, tzinfo=UTC)),
        "reader": new_key(gateway, policy={"Version": "2012-10-17", "Statement": [reading]}),
        "revoked": new_key(gateway),
    }
    gateway.api(f"/keys/{keys['revoked'].access_key}", "DELETE")
    s3, second = gateway.client(), gateway.client(keys["second"])

    def put(bucket, key, size, client=s3, **options):
        body = content(key, size)
        version = client.put_object(Bucket=bucket, Key=key, Body=body, **options).get("VersionId")
        assert read(client, bucket, key, **key_for(key)) == body
        return version

    second.create_bucket(Bucket="theirs")
    put("theirs", "object", 5000, second)

    s3.create_bucket(Bucket="plain")
    for size in [0, 1, 4096, 4097, 200_000]:
        put("plain", f"size {size}", size)
    put("plain", "a b+c/../100%/雪?", 10)
    s3.copy_object(Bucket="plain", Key="copy", CopySource="plain/size 200000")
    headers = {"ContentType": "text/plain", "CacheControl": "max-age=60", "ContentLanguage": "en"}
    headers |= {"ContentDisposition": "attachment", "ContentEncoding": "identity"}
    put("plain", "described", 5000, Metadata={"colour": "green"}, Tagging="a=1&b=2", **headers)
    for algorithm in ["CRC32", "SHA1", "SHA256"]:
        put("plain", f"checksum {algorithm}", 100, ChecksumAlgorithm=algorithm)
    # Ciphertext does not compress, so only one object has a second frame.
    for key, size in [("managed small", 100), ("managed large", 66_000)]:
        put("plain", key, size, **MANAGED)
    for key, size in [("customer small", 100), ("customer large", 5000)]:
        put("plain", key, size, **CUSTOMER)
    summed, parts = {"ChecksumAlgorithm": "CRC32"}, [content("first", 5 * MIB), content("second", 1000)]
    s3.complete_multipart_upload(**upload_parts(s3, "plain", "multipart", parts, summed, summed))
    assert read(s3, "plain", "multipart") == b"".join(parts)
    part = content("open", 70_000)
    upload = upload_parts(s3, "plain", "open", [part], summed | {"Metadata": {"begun": "before"}}, summed)

    s3.create_bucket(Bucket="versioned")
    put("versioned", "key", 10)
    s3.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
    for key, size in [("key", 70_000), ("key", 20), ("deleted", 5000)]:
        put("versioned", key, size)
    s3.delete_object(Bucket="versioned", Key="deleted")

    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    until = {"ObjectLockRetainUntilDate": datetime(2099, 1, 1, tzinfo=UTC)}
    locked = {
        "compliance": put("locked", "compliance", 5000, ObjectLockMode="COMPLIANCE", **until),
        "governance": put("locked", "governance", 10, ObjectLockMode="GOVERNANCE", **until),
        "held": put("locked", "held", 10, ObjectLockLegalHoldStatus="ON"),
    }
    # Set last, so that nothing but its legal hold protects "held".
    rule = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}}
    s3.put_object_lock_configuration(Bucket="locked", ObjectLockConfiguration=rule)

    s3.create_bucket(Bucket="settings")
    configure(gateway, "settings")
    put("settings", "public/page", 100)
    put("settings", "private", 100)
    return {
        "keys": {role: vars(key) for role, key in keys.items()},
        "locked": locked,
        "upload": upload,
        "upload_sha256": sha256(part),
    }


def configure(gateway, bucket):
    s3 = gateway.client()
    public = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject"}
    public["Resource"] = f"arn:aws:s3:::{bucket}/public/*"
    block = {"BlockPublicAcls": True, "BlockPublicPolicy": False}
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration=block)
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": [public]}))
    cors = {"AllowedOrigins": [ORIGIN], "AllowedMethods": ["GET"], "MaxAgeSeconds": 600}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [cors]})
    # No key has this prefix, so the pool stays the same however old it gets.
    rule = {"ID": "scratch", "Status": "Enabled", "Filter": {"Prefix": "scratch/"}}
    rule |= {"Expiration": {"Days": 7}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 2}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": [{"Key": "team", "Value": "storage"}]})
    default = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=default)
    gateway.api(f"/buckets/{bucket}", "PATCH", {"quota_bytes": 10_000, "quota_objects": 100})


def key_for(key):
    """The options that reading an object of the pool needs."""
    return CUSTOMER if key.startswith("customer") else {}


def answer(call, **arguments):
    """What an S3 call returns, with a digest for a body; or the code of its refusal."""
    try:
        reply = call(**arguments)
    except ClientError as error:
        return {"Error": error.response["Error"]["Code"]}
    del reply["ResponseMetadata"]
    return reply | ({"Body": sha256(reply["Body"].read())} if "Body" in reply else {})


def observe(gateway, facts):
    """All that clients and operators can read of the pool, as JSON. It changes nothing."""
    status = gateway.api("/status")
    seen = {name: status[name] for name in ["cluster", "replicas", "buckets", "objects", "object_bytes"]}
    seen["nodes"] = {node["name"]: node["state"] for node in gateway.api("/nodes")["nodes"]}
    seen["paused"] = [job["name"] for job in gateway.api("/jobs") if job["paused"]]
    for account in gateway.api("/accounts"):
        # The key from the environment is the settings' to write, at each start.
        account["keys"] = {key["access_key"]: key for key in account["keys"] if not key["configured"]}
        for key in account["keys"].values():
            # These very reads change it.
            key.pop("last_used_ms", None)
        seen[f"account {account['name']}"] = account
    owners = {"root": ROOT, "second": Account(**facts["keys"]["second"])}
    for report in gateway.api("/buckets"):
        bucket, s3 = report["name"], gateway.client(owners[report["owner"]])
        answers = {name: answer(getattr(s3, name), Bucket=bucket) for name in BUCKET_READS}
        seen[f"bucket {bucket}"] = answers | {"report": report}
        for upload in answers["list_multipart_uploads"].get("Uploads", []):
            name = {"Bucket": bucket, "Key": upload["Key"], "UploadId": upload["UploadId"]}
            seen[f"upload {bucket}/{upload['Key']}"] = answer(s3.list_parts, **name)
        for version in answers["list_object_versions"].get("Versions", []):
            key = version["Key"]
            name = {"Bucket": bucket, "Key": key, "VersionId": version["VersionId"]}
            keyed, attributes = name | key_for(key), ["Checksum", "ObjectParts", "ObjectSize"]
            seen[f"object {bucket}/{key} {version['VersionId']}"] = {
                "whole": answer(s3.get_object, **keyed, ChecksumMode="ENABLED"),
                "tail": answer(s3.get_object, **keyed, Range="bytes=-1500"),
                "attributes": answer(s3.get_object_attributes, **keyed, ObjectAttributes=attributes),
                "tags": answer(s3.get_object_tagging, **name),
                "acl": answer(s3.get_object_acl, **name),
            }
    return json.loads(json.dumps(seen, default=lambda moment: moment.astimezone(UTC).isoformat()))


def record_pool(binary, archive, catalog=None):
    NEUTRAL.mkdir()
    try:
        # A restore needs a supplied master key. The other pool pins the file of a generated one.
        master_key = None if catalog else MASTER_KEY
        # Only the snapshot of the clean stop is wanted, since an encrypted one does not compress.
        gateway = gateway_of(NEUTRAL, catalog, master_key, 'snapshot_interval = "1h"\n')
        with running(gateway, binary):
            facts = fill(gateway) | {"master_key": master_key}
            await_whole(gateway)
            facts["answers"] = observe(gateway, facts)
        gateway.config_path.unlink()
        gateway.log_path.unlink()
        (NEUTRAL / "facts.json").write_text(json.dumps(facts, indent=1))
        if catalog:
            dump = [program("pg_dump"), "--no-owner", "--no-privileges", catalog]
            subprocess.run([*dump, "--file", NEUTRAL / "catalog.sql"], check=True)
        # This preset's window spans the pool, so the second replica of a block costs next to nothing.
        with tarfile.open(archive, "w:xz", preset=8) as tar:
            for path in sorted(NEUTRAL.iterdir()):
                tar.add(path, path.name, filter=anonymous)
    finally:
        shutil.rmtree(NEUTRAL)


def anonymous(member):
    if Path(member.name).name not in LEFT_OUT:
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=int(member.mtime), deep=False)


def unpack(archive, pool, catalog=None):
    """Lays a recorded pool out in `pool`, and in the empty database `catalog`. Returns its facts."""
    with tarfile.open(archive) as tar:
        tar.extractall(pool, filter="data")
    if catalog:
        load = [program("psql"), "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--single-transaction"]
        # An older psql does not know the dump's \restrict lines.
        dump = re.sub(rb"(?m)^\\(un)?restrict .*$", b"", (pool / "catalog.sql").read_bytes())
        done = subprocess.run([*load, "--file=-", catalog], input=dump, capture_output=True)
        assert done.returncode == 0, done.stderr
    return json.loads((pool / "facts.json").read_text())


def commands(binary, path=()):
    """Every command with its flags, their variables and their values."""
    done = anabranch(*path, "--help", binary=binary)
    assert done.returncode == 0, done.stderr
    command = " ".join(["anabranch", *path])
    yield command
    for section in re.split(r"\n(?=\S)", done.stdout):
        if section.startswith("Commands:"):
            for name in re.findall(r"^  (?!help\b)(\S+)", section, re.MULTILINE):
                yield from commands(binary, (*path, name))
            continue
        # Help for an entry may follow on further lines, which are indented deeper.
        for place, entry in enumerate(re.split(r"\n {2,6}(?=[-<\[])", section)[1:], 1):
            flags = re.match(r"(?:(-\w)\b,? ?)?(--[\w-]+)?", entry).groups()
            names = [f"{command} {flag}" for flag in flags if flag] or [f"{command} <argument {place}>"]
            yield from names
            yield from (f"{names[-1]} ${variable}" for variable in re.findall(r"\[env: (\w+)", entry))
            for values in re.findall(r"\[possible values: (.*?)\]", entry):
                yield from (f"{names[-1]} = {value}" for value in values.split(", "))


def variables(binary, scratch):
    """No help lists these, nor the log level. A variable is read if a bad value is refused by name."""
    for name in [*SECRETS, *(f"{name}_FILE" for name in SECRETS), "ANABRANCH_LOG"]:
        restore = ["restore", "--data", scratch / name.lower(), "--node", scratch / "empty"]
        refusal = anabranch(*restore, env={name: "two\nlines"}, binary=binary).stderr
        if re.search(rf"\b{name}: ", refusal):
            yield name


def expected(refusal):
    """The names that the refusal of an unknown key or field offers."""
    assert "expected" in refusal, refusal
    return re.findall(r"`(\w+)`", refusal.partition("expected")[2])


def config_keys(binary, scratch):
    file = scratch / "unknown.toml"
    for section in ["", "[tls]", "[[nodes]]", "[[accounts]]", "[[profiles]]"]:
        file.write_text(f"{section}\nunknown = 1\n")
        keys = expected(anabranch("config", "check", file, binary=binary).stderr)
        yield from (f"{section} {key}".strip() for key in keys)


def routes(document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{method.upper()} {path}")
            yield from (f"{route} {one['in']}:{one['name']}" for one in operation.get("parameters", []))


def fields(name, schema, schemas):
    """The fields of a schema, and the values of an enumeration."""
    yield from (f"{name} = {value}" for value in schema.get("enum", []))
    for field, inner in schema.get("properties", {}).items():
        yield f"{name}.{field}"
        yield from fields(f"{name}.{field}", inner, schemas)
    for inner in schema.get("allOf", []):
        yield from fields(name, schemas.get(inner.get("$ref", "").rpartition("/")[2], inner), schemas)
    for inner in [*schema.get("oneOf", []), *schema.get("anyOf", []), schema.get("items")]:
        if inner:
            yield from fields(name, inner, schemas)


def request_fields(gateway):
    """The OpenAPI document need not describe the bodies of requests, but their refusals do."""
    for route in [
        "POST /accounts",
        "PUT /accounts/root/sla",
        "PATCH /buckets/bucket",
        "POST /keys",
        "POST /nodes",
        "POST /object/share?bucket=bucket&key=key",
        "PUT /replicas",
    ]:
        method, path = route.split()
        refusal = gateway.admin(f"/api/v1{path}", method, {"unknown": 1})[1]["message"]
        yield from (f"{route.partition('?')[0]} {field}" for field in expected(refusal))


def metrics(gateway):
    """Every metric with its type and its labels. Some appear only once the nodes have been measured."""
    late = {"node_forecast_bytes_per_second", "node_target_load_bytes_per_second", "snapshot_age_seconds"}
    s3, found, deadline = gateway.client(), set(), time.monotonic() + 60
    while not {f"anabranch_{name}" for name in late} <= found and time.monotonic() < deadline:
        read(s3, "bucket", "key")
        time.sleep(0.2)
        text = gateway.admin("/metrics")[1]
        found.update(f"{name} is a {kind}" for name, kind in re.findall(r"# TYPE (\w+) (\w+)", text))
        for name, labels in re.findall(r"^(\w+)(.*)", text, re.MULTILINE):
            found.update([name, *(f"{name}{{{label}}}" for label in re.findall(r'(\w+)="', labels))])
    return found


def interface(binary, scratch):
    """The names that `binary` answers to, in sorted lists. Each entry stands alone, so additions pass."""
    with running(gateway_of(scratch, config='rebalance_period = "1s"\n'), binary) as gateway:
        s3 = gateway.client()
        s3.create_bucket(Bucket="bucket")
        s3.put_object(Bucket="bucket", Key="key", Body=content("key", MIB))
        gateway.api("/jobs/snapshot/run", "POST")
        document = gateway.api("/openapi.json")
        schemas = document["components"]["schemas"]
        names = {
            "commands": commands(binary),
            "variables": variables(binary, scratch),
            "config_keys": config_keys(binary, scratch),
            "routes": routes(document),
            "json_fields": (field for name in schemas for field in fields(name, schemas[name], schemas)),
            "request_fields": request_fields(gateway),
            "metrics": metrics(gateway),
        }
        return {kind: sorted(set(found)) for kind, found in names.items()}


def record(name, binary):
    folder = RELEASES / name
    if folder.exists():
        sys.exit(f"{folder} exists, and a release is recorded only once")
    with tempfile.TemporaryDirectory() as scratch, Postgres() as postgres:
        draft = Path(scratch) / "draft"
        draft.mkdir()
        record_pool(binary, draft / "sqlite.tar.xz")
        record_pool(binary, draft / "postgres.tar.xz", new_database(postgres.url))
        (draft / "interface.json").write_text(json.dumps(interface(binary, Path(scratch)), indent=1) + "\n")
        shutil.copytree(draft, folder)
    for file in sorted(folder.iterdir()):
        print(f"{file.relative_to(REPOSITORY)}: {file.stat().st_size} bytes")


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] != "record":
        sys.exit(__doc__)
    record(sys.argv[2], Path(sys.argv[3]).resolve())
