"""Every operation in the router's table, tried by callers who should and should not get through."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from botocore import UNSIGNED
from cluster import OTHER, REPOSITORY, ROOT, wait_until
from s3_calls import OFF, OFF_READS, OPERATIONS, READS, SUPPORTED, Scene
from s3_wire import new_key, signed
from sessions import assume

# These act on the caller's own account, whoever that is.
OWN_ACCOUNT = {"ListBuckets", "CreateBucket"}


@pytest.fixture(scope="module")
def callers(gateway):
    reading = {"Statement": {"Effect": "Allow", "Action": ["s3:Get*", "s3:List*"], "Resource": "*"}}
    expired = new_key(gateway, expires=datetime.now(UTC) + timedelta(seconds=2))
    wait_until(lambda: signed(gateway, "GET", "/", account=expired).status != 200, "the key to expire")
    reader, revoked = new_key(gateway, policy=reading), new_key(gateway)
    ended = assume(gateway, parent=revoked)
    gateway.api(f"/keys/{revoked.access_key}", "DELETE")
    everything = {"Effect": "Allow", "Action": "s3:*", "Resource": "*"}
    return {
        "ended session": gateway.client(ended),
        "narrowed session": gateway.client(assume(gateway, reading["Statement"])),
        "wide session of a reader": gateway.client(assume(gateway, everything, parent=reader)),
        "anonymous": gateway.client(signature_version=UNSIGNED),
        "expired": gateway.client(expired),
        "other": gateway.client(OTHER),
        "read-only": gateway.client(reader),
        "owner": gateway.client(ROOT),
    }


@pytest.mark.parametrize("operation", OPERATIONS)
def test_who_gets_through(gateway, s3, callers, operation):
    scene = Scene(gateway, s3)
    passed = {name for name, client in callers.items() if scene.lets_through(operation, client)}
    readers = ["read-only", "narrowed session", "wide session of a reader"]
    expected = dict.fromkeys(readers, operation in READS | OFF_READS) | {
        "owner": True,
        "other": operation in OWN_ACCOUNT,
    }
    assert passed == {name for name, passes in expected.items() if passes}


def test_no_operation_is_missing_from_the_table():
    routes = (REPOSITORY / "gateway/s3/src/route/operation.rs").read_text()
    assert set(re.findall(r'^ +(\w+): [A-Z]+ \w+ "[^"]*" as ', routes, re.M)) == set(OPERATIONS)


def test_the_manual_lists_every_operation_of_s3(s3):
    manual = (REPOSITORY / "docs/s3.md").read_text()
    sections = {part.partition("\n")[0]: set(re.findall(r"\w+", part)) for part in manual.split("\n## ")}
    older = {"GetBucketLifecycle", "PutBucketLifecycle", "GetBucketNotification", "PutBucketNotification"}
    known = {*s3.meta.service_model.operation_names, "PostObject"} - older
    assert known & sections["Supported"] == set(SUPPORTED)
    assert known & sections["Features that are always off"] == set(OFF)
    assert known & sections["Not supported"] >= known - set(OPERATIONS)
