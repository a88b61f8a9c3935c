"""What the import's tests share: filling a source, running the command, and comparing two servers."""

import hashlib
import http.client
import http.server
import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

from botocore.exceptions import ClientError
from cluster import ROOT
from processes import StandIn, wait_until

OUR_KEYS = (ROOT.access_key, ROOT.secret_key)
MIB = 1 << 20
ODD_KEYS = ["a b+c%20d&e=f?g#h", "ünï/文字/😀", "trailing ", "<tag>'\"", "tilde~star*", "a.b", "a/b"]
HEADERS = ["ContentType", "CacheControl", "ContentDisposition", "ContentEncoding", "ContentLanguage"]
LOCK = ["ObjectLockMode", "ObjectLockRetainUntilDate"]
LIFECYCLE = {
    "Rules": [{"ID": "old", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 400}}]
}
CORS = {"CORSRules": [{"AllowedOrigins": ["https://example.com"], "AllowedMethods": ["GET"]}]}


def start(gateway, url, keys, *flags, code=0):
    """Runs `admin import`, and returns its report, or its words if it is refused."""
    env = {"ANABRANCH_IMPORT_ACCESS_KEY": keys[0], "ANABRANCH_IMPORT_SECRET_KEY": keys[1]}
    text = gateway.command("import", "--json", "--from", url, *flags, env=env, code=code)
    return json.JSONDecoder().raw_decode(text)[0] if code in (0, 3) else text


def run(gateway, url, keys, *flags):
    """An import to its end: its report, and its notes."""
    start(gateway, url, keys, *flags)
    return finished(gateway)


def finished(gateway):
    report = wait_until(lambda: (it := gateway.api("/import"))["ended_ms"] and it, "the import", timeout=240)
    return report, gateway.api("/import/notes")["notes"]


def public_read(bucket):
    statement = {
        "Effect": "Allow",
        "Principal": {"AWS": ["*"]},
        "Action": ["s3:GetObject"],
        "Resource": [f"arn:aws:s3:::{bucket}/*"],
    }
    return json.dumps({"Version": "2012-10-17", "Statement": [statement]})


def version(s3, bucket, state="Enabled"):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": state})


def upload_in_parts(s3, bucket, key, parts):
    where = {"Bucket": bucket, "Key": key}
    where["UploadId"] = s3.create_multipart_upload(**where, Metadata={"made": "in parts"})["UploadId"]
    listed = [
        {"PartNumber": number, "ETag": s3.upload_part(**where, PartNumber=number, Body=part)["ETag"]}
        for number, part in enumerate(parts, 1)
    ]
    s3.complete_multipart_upload(**where, MultipartUpload={"Parts": listed})


def fill(s3):
    """Gives a server a bucket of each kind, with all that an import is to keep. Returns their names."""
    noise = random.Random(1).randbytes
    s3.create_bucket(Bucket="plain")
    s3.put_bucket_policy(Bucket="plain", Policy=public_read("plain"))
    s3.put_bucket_lifecycle_configuration(Bucket="plain", LifecycleConfiguration=LIFECYCLE)
    s3.put_bucket_cors(Bucket="plain", CORSConfiguration=CORS)
    s3.put_bucket_tagging(Bucket="plain", Tagging={"TagSet": [{"Key": "team", "Value": "red"}]})
    for number, key in enumerate(ODD_KEYS):
        s3.put_object(Bucket="plain", Key=key, Body=noise(number * 3000))
    described = dict(zip(HEADERS, ["text/x-test", "max-age=5", "inline", "br", "de"], strict=True))
    s3.put_object(
        Bucket="plain",
        Key="described",
        Body=b"x",
        Metadata={"colour": "blue"},
        Tagging="a=1&b=2",
        **described,
    )
    s3.put_object(Bucket="plain", Key="whole", Body=noise(9 * MIB))
    upload_in_parts(s3, "plain", "uneven", [noise(5 * MIB + 7), noise(6 * MIB), noise(99)])
    upload_in_parts(s3, "plain", "one-part", [noise(100)])

    s3.create_bucket(Bucket="history")
    s3.put_object(Bucket="history", Key="story", Body=b"before versioning")
    version(s3, "history")
    for step in ["one", "two", None, "three", None, None, "four"]:
        for key in ["story", "ended"] if step != "four" else ["story"]:
            if step:
                s3.put_object(Bucket="history", Key=key, Body=step.encode() * 2000, Tagging=f"step={step}")
            else:
                s3.delete_object(Bucket="history", Key=key)
    # More than a page, which then breaks off within a key. Delete markers are the quickest way there.
    many = [{"Key": f"many/{number}"} for number in range(24)]
    for turn in range(45):
        for key in many if turn in (0, 44) else []:
            s3.put_object(Bucket="history", Body=noise(20_000), **key)
        s3.delete_objects(Bucket="history", Delete={"Objects": many[turn == 44 :: 1 + (turn == 44)]})

    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    until = (datetime.now(UTC) + timedelta(days=3)).replace(microsecond=0)
    s3.put_object(Bucket="locked", Key="kept", Body=b"k", ObjectLockMode="COMPLIANCE", **{LOCK[1]: until})
    s3.put_object(Bucket="locked", Key="held", Body=b"h", ObjectLockLegalHoldStatus="ON")
    s3.put_object(Bucket="locked", Key="free", Body=b"f")

    s3.create_bucket(Bucket="retaining", ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 2}}
    s3.put_object_lock_configuration(
        Bucket="retaining", ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )
    s3.put_object(Bucket="retaining", Key="key", Body=b"r")
    return ["history", "locked", "plain", "retaining"]


def differences(left, right, buckets):
    """What two servers do not agree on, as {(bucket, key or setting): (the left's, the right's)}."""
    ours, theirs = [{k: v for bucket in buckets for k, v in picture(s3, bucket)} for s3 in (left, right)]
    return {at: (ours.get(at), theirs.get(at)) for at in ours | theirs if ours.get(at) != theirs.get(at)}


def histories(s3, bucket):
    """Each key's versions, and its delete markers: both newest first."""
    found = {}
    for page in s3.get_paginator("list_object_versions").paginate(Bucket=bucket):
        for place, kind in enumerate(["Versions", "DeleteMarkers"]):
            for entry in page.get(kind, []):
                found.setdefault(entry["Key"], ([], []))[place].append(entry)
    return found


def picture(s3, bucket):
    def setting(call, member):
        try:
            return call(Bucket=bucket).get(member)
        except ClientError as error:
            assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 404, error
            return None

    yield (bucket, "?versioning"), setting(s3.get_bucket_versioning, "Status")
    yield (bucket, "?policy"), json.loads(setting(s3.get_bucket_policy, "Policy") or "null")
    yield (bucket, "?lifecycle"), setting(s3.get_bucket_lifecycle_configuration, "Rules")
    yield (bucket, "?cors"), setting(s3.get_bucket_cors, "CORSRules")
    yield (bucket, "?tags"), setting(s3.get_bucket_tagging, "TagSet")
    lock = setting(s3.get_object_lock_configuration, "ObjectLockConfiguration") or {}
    default = lock.get("Rule", {}).get("DefaultRetention", {})
    # Moto gives the unit that is not used as 0.
    yield (bucket, "?lock"), (lock.get("ObjectLockEnabled"), {k: v for k, v in default.items() if v})

    def listed(entry):
        return [entry["LastModified"].replace(microsecond=0), entry["IsLatest"], entry["VersionId"] == "null"]

    def whole(entry):
        where = {"Bucket": bucket, "Key": entry["Key"], "VersionId": entry["VersionId"]}
        got = s3.get_object(**where)
        tags = {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(**where)["TagSet"]}
        metadata = {name.lower(): value for name, value in got["Metadata"].items()}
        facts = [got["ETag"], entry["Size"], hashlib.sha256(got["Body"].read()).hexdigest(), metadata, tags]
        is_held = got.get("ObjectLockLegalHoldStatus") == "ON"
        return [*listed(entry), *facts, *map(got.get, HEADERS + LOCK), is_held]

    def key(item):
        name, (versions, markers) = item
        return (bucket, name), ([whole(entry) for entry in versions], [listed(entry) for entry in markers])

    with ThreadPoolExecutor(4) as pool:
        yield from pool.map(key, histories(s3, bucket).items())


class Between(StandIn):
    """A proxy before a source. `meddle(request, status, headers, body)` may return another such answer.

    An answer whose body is shorter than its Content-Length ends the connection.
    """

    def __init__(self, port):
        self.requests, self.meddle = [], lambda *_: None
        proxy = self

        class Handler(http.server.BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def relay(self):
                proxy.requests.append((self.command, self.path))
                upstream = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
                upstream.request(self.command, self.path, headers=dict(self.headers))
                got = upstream.getresponse()
                answer = (got.status, {name.lower(): value for name, value in got.getheaders()}, got.read())
                upstream.close()
                status, headers, body = proxy.meddle(self, *answer) or answer
                headers = {"content-length": len(body)} | headers
                self.send_response_only(status)
                for name, value in headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else body)
                self.close_connection = self.command != "HEAD" and len(body) < int(headers["content-length"])

            do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

        super().__init__(Handler)
