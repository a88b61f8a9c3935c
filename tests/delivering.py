"""What the tests of events and replication share: a receiver, rules, and comparing two buckets."""

import hashlib
import http.server
import json
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote_plus

from importing import HEADERS, LOCK, OUR_KEYS, histories, version
from processes import StandIn, free_port, wait_until

EVERYTHING = ["s3:ObjectCreated:*", "s3:ObjectRemoved:*", "s3:ObjectTagging:*"]


class Receiver:
    """Keeps the calls that it takes, as (headers, body). `answer(message)` gives each one's status."""

    def __init__(self):
        self.calls, self.refused, self.answer, self.server = [], 0, lambda _: 200, None
        self.port, self.location = free_port(), ""
        self.url = f"http://127.0.0.1:{self.port}/events?a=b"

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        receiver = self

        class Handler(http.server.BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self):
                size = int(self.headers["Content-Length"])
                body = self.rfile.read(size)
                if receiver.server is not self.server or len(body) < size:
                    self.close_connection = True
                    return
                status = receiver.answer(json.loads(body)) if self.path == "/events?a=b" else 404
                if status < 300:
                    receiver.calls.append((dict(self.headers), body))
                else:
                    receiver.refused += 1
                self.send_response_only(status)
                self.send_header("Location", receiver.location)
                self.send_header("Content-Length", "0")
                self.end_headers()

        self.server = StandIn(Handler, self.port)
        return self

    def stop(self):
        server, self.server = self.server, None
        if server:
            server.stop()

    def records(self):
        return [record for _, body in self.calls for record in json.loads(body).get("Records", [])]

    def seen(self):
        return [(record["eventName"], key_of(record)) for record in self.records()]


def key_of(record):
    return unquote_plus(record["s3"]["object"]["key"])


def notify(s3, bucket, *rules):
    """Each rule is the name of a webhook, or what differs from a rule for everything to `hook`."""
    rules = [{"QueueArn": f"arn:aws:sqs:::{rule}"} if isinstance(rule, str) else rule for rule in rules]
    queues = [{"QueueArn": "arn:aws:sqs:::hook", "Events": EVERYTHING} | rule for rule in rules]
    s3.put_bucket_notification_configuration(
        Bucket=bucket, NotificationConfiguration={"QueueConfigurations": queues}
    )


def webhook(gateway, name="hook"):
    return next(each for each in gateway.api("/delivery")["webhooks"] if each["name"] == name)


def drained(gateway, name="hook"):
    return wait_until(
        lambda: (it := webhook(gateway, name))["backlog"] == 0 and it, "the events", timeout=120
    )


def add_site(gateway, url, keys=OUR_KEYS, name="site", **more):
    gateway.api(f"/sites/{name}", "PUT", {"url": url, "access_key": keys[0], "secret_key": keys[1]} | more)


def versioned(s3, bucket, **options):
    s3.create_bucket(Bucket=bucket, **options)
    version(s3, bucket)


def replicate(s3, bucket, destination=None, site="site", **changes):
    rule = {
        "Status": "Enabled",
        "Priority": 1,
        "Filter": {},
        "DeleteMarkerReplication": {"Status": "Enabled"},
    }
    rule |= {"Destination": {"Bucket": f"arn:aws:s3:::{destination or bucket}"}} | changes
    configuration = {"Role": f"arn:aws:iam:::role/{site}", "Rules": [rule]}
    s3.put_bucket_replication(Bucket=bucket, ReplicationConfiguration=configuration)


def replication(gateway, bucket):
    return next(each for each in gateway.api("/delivery")["replication"] if each["bucket"] == bucket)


def caught_up(gateway, bucket, failed=0):
    def report():
        it = replication(gateway, bucket)
        return (it["backlog"], it["is_catching_up"], it["failed"]) == (0, False, failed) and it

    try:
        return wait_until(report, "the replication", timeout=120)
    except AssertionError as error:
        raise AssertionError(
            replication(gateway, bucket), gateway.api(f"/replication/{bucket}/failures")
        ) from error


def warnings(gateway):
    return " ".join(problem["message"] for problem in gateway.api("/status")["problems"])


def contents(s3, bucket):
    """For each key: its versions, newest first; its count of delete markers; whether it ends in one."""

    def whole(entry):
        where = {"Bucket": bucket, "Key": entry["Key"], "VersionId": entry["VersionId"]}
        got = s3.get_object(**where)
        tags = {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(**where)["TagSet"]}
        facts = [got["ETag"], hashlib.sha256(got["Body"].read()).hexdigest(), got["Metadata"], tags]
        is_held = got.get("ObjectLockLegalHoldStatus") == "ON"
        return [*facts, *map(got.get, [*HEADERS, *LOCK, "ServerSideEncryption"]), is_held]

    def key(item):
        name, (versions, markers) = item
        return name, (
            [whole(entry) for entry in versions],
            len(markers),
            any(it["IsLatest"] for it in markers),
        )

    with ThreadPoolExecutor(4) as pool:
        return dict(pool.map(key, histories(s3, bucket).items()))
