"""The actions of operations and the condition keys of actions, against AWS's authorisation reference."""

from datetime import UTC, datetime
from pathlib import Path

import pytest
from s3_calls import OPERATIONS, Scene
from s3_wire import etag, new_key

ROWS = [line.split() for line in (Path(__file__).parent / "s3_condition_keys.txt").read_text().splitlines()]
KEYS = {action: set(keys) for action, *keys in ROWS if action != "#"}
ALL_KEYS = set().union(*KEYS.values())
# The operations whose action is not of their own name. A copy also reads.
RENAMED = {
    "DeleteBucketMetadataTableConfiguration": "DeleteBucketMetadataConfiguration",
    "DeleteObject": "DeleteObjects",
    "GetBucketCORS": "GetBucketCors",
    "GetBucketMetadataTableConfiguration": "GetBucketMetadataConfiguration",
    "GetBucketNotification": "GetBucketNotificationConfiguration",
    "GetBucketObjectLockConfiguration": "GetObjectLockConfiguration",
    "GetBucketPublicAccessBlock": "GetPublicAccessBlock",
    "GetObject": "HeadObject",
    "GetObject GetObjectAttributes": "GetObjectAttributes",
    "ListAllMyBuckets": "ListBuckets",
    "ListBucket": "HeadBucket ListObjects ListObjectsV2",
    "ListBucketMultipartUploads": "ListMultipartUploads",
    "ListBucketVersions": "ListObjectVersions",
    "ListMultipartUploadParts": "ListParts",
    "PutBucketCORS": "PutBucketCors DeleteBucketCors",
    "PutBucketNotification": "PutBucketNotificationConfiguration",
    "PutBucketObjectLockConfiguration": "PutObjectLockConfiguration",
    "PutBucketOwnershipControls": "DeleteBucketOwnershipControls",
    "PutBucketPublicAccessBlock": "PutPublicAccessBlock DeletePublicAccessBlock",
    "PutBucketTagging": "DeleteBucketTagging",
    "PutObject": "PostObject CreateMultipartUpload UploadPart CompleteMultipartUpload",
    "PutObject GetObject": "CopyObject UploadPartCopy",
    "PutEncryptionConfiguration": "PutBucketEncryption DeleteBucketEncryption",
    "GetEncryptionConfiguration": "GetBucketEncryption",
    "PutLifecycleConfiguration": "PutBucketLifecycleConfiguration DeleteBucketLifecycle",
    "GetLifecycleConfiguration": "GetBucketLifecycleConfiguration",
    "PutReplicationConfiguration": "PutBucketReplication DeleteBucketReplication",
    "GetReplicationConfiguration": "GetBucketReplication",
    "PutAccelerateConfiguration": "PutBucketAccelerateConfiguration",
    "GetAccelerateConfiguration": "GetBucketAccelerateConfiguration",
}
for kind in ["Analytics", "IntelligentTiering", "Inventory", "Metrics"]:
    RENAMED[f"Get{kind}Configuration"] = f"GetBucket{kind}Configuration ListBucket{kind}Configurations"
    RENAMED[f"Put{kind}Configuration"] = f"DeleteBucket{kind}Configuration"
ACTIONS = {operation: [operation] for operation in OPERATIONS}
ACTIONS |= {operation: actions.split() for actions, named in RENAMED.items() for operation in named.split()}
ON_VERSIONS = (
    "GetObject GetObjectAcl GetObjectTagging PutObjectAcl PutObjectTagging DeleteObject DeleteObjectTagging"
)


def statement(effect, actions, **more):
    return {"Effect": effect, "Action": [f"s3:{action}" for action in actions], "Resource": "*"} | more


def client_with(gateway, *statements):
    return gateway.client(new_key(gateway, {"Version": "2012-10-17", "Statement": list(statements)}))


def denial(action, key):
    """Denies a request that has the key, whatever its value."""
    return statement("Deny", [action], Condition={"Null": {key: "false"}})


@pytest.mark.parametrize(
    ("operation", "names_version"),
    [(operation, False) for operation in OPERATIONS]
    + [(operation, True) for operation in ON_VERSIONS.split()],
)
def test_an_operation_needs_its_actions_and_no_others(gateway, s3, operation, names_version):
    scene, actions = Scene(gateway, s3), ACTIONS[operation]
    version = {"VersionId": scene.version} if names_version else {}
    actions = [action.replace("Object", "ObjectVersion") if names_version else action for action in actions]
    for action in actions:
        all_but = client_with(gateway, statement("Allow", ["*"]), statement("Deny", [action]))
        assert not scene.lets_through(operation, all_but, **version), action
    assert scene.lets_through(operation, client_with(gateway, statement("Allow", actions)), **version)


def stuff(request, **_):
    """Adds whatever could pass for the value of a condition key, and leaves the request valid."""
    if "s3-presign-post-fields" in request.context:
        return
    if "prefix" not in request.url:
        request.url += ("&" if "?" in request.url else "?") + "prefix=k&delimiter=/&max-keys=5"
    stuffing = {
        "x-amz-storage-class": "STANDARD",
        "x-amz-metadata-directive": "COPY",
        "x-amz-object-ownership": "ObjectWriter",
        "x-amz-object-annotation-directive": "COPY",
        "x-amz-bucket-namespace": "global",
        "x-amz-tagging": "a=b",
        "x-amz-acl": "private",
    }
    if request.method != "PUT" or "/k" not in request.url:
        stuffing["x-amz-copy-source"] = "some/thing"
    for name, value in stuffing.items():
        if name not in request.headers:
            request.headers[name] = value


@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_action_has_no_key_that_the_reference_does_not_give_it(gateway, s3, operation):
    scene = Scene(gateway, s3, Tagging="a=b")
    denials = [
        denial(action, key) for action in ACTIONS[operation] for key in ALL_KEYS - KEYS.get(action, set())
    ]
    client = client_with(gateway, statement("Allow", ["*"]), *denials)
    client.meta.events.register("before-sign.s3", stuff)
    assert scene.lets_through(operation, client)


OWNER = "id=" + "0e" * 32
SSE_C = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
LOCK = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": datetime(2100, 1, 1, tzinfo=UTC)}
TAGGED_BUCKET = {"CreateBucketConfiguration": {"Tags": [{"Key": "a", "Value": "b"}]}}
# For each key, a call that has it.
WITNESSES = {
    "aws:RequestTag/a": ("CreateBucket", TAGGED_BUCKET),
    "aws:TagKeys": ("CreateBucket", TAGGED_BUCKET),
    "s3:ExistingObjectTag/a": ("GetObject", {}),
    "s3:ObjectCreationOperation": ("UploadPart", {}),
    "s3:RequestObjectTag/a": ("PutObjectTagging", {}),
    "s3:RequestObjectTagKeys": ("PutObject", {"Tagging": "a=b"}),
    "s3:delimiter": ("ListObjectVersions", {"Delimiter": "/"}),
    "s3:if-match": ("DeleteObjects", {"Delete": {"Objects": [{"Key": "k", "ETag": etag(b"")}]}}),
    "s3:if-none-match": ("PutObject", {"Key": "new", "IfNoneMatch": "*"}),
    "s3:locationconstraint": (
        "CreateBucket",
        {"CreateBucketConfiguration": {"LocationConstraint": "us-east-1"}},
    ),
    "s3:max-keys": ("ListObjects", {"MaxKeys": 1}),
    "s3:object-lock-legal-hold": ("PutObjectLegalHold", {}),
    "s3:object-lock-mode": ("PutObjectRetention", {}),
    "s3:object-lock-remaining-retention-days": ("PutObject", LOCK),
    "s3:object-lock-retain-until-date": ("CreateMultipartUpload", LOCK),
    "s3:prefix": ("ListObjectsV2", {"Prefix": "a"}),
    "s3:x-amz-acl": ("PutBucketAcl", {}),
    "s3:x-amz-bucket-namespace": ("CreateBucket", {"BucketNamespace": "global"}),
    "s3:x-amz-copy-source": ("UploadPartCopy", {}),
    "s3:x-amz-grant-full-control": ("PutObject", {"GrantFullControl": OWNER}),
    "s3:x-amz-grant-read": ("PutObject", {"GrantRead": OWNER}),
    "s3:x-amz-grant-read-acp": ("PutObject", {"GrantReadACP": OWNER}),
    "s3:x-amz-grant-write": ("CreateBucket", {"GrantWrite": OWNER}),
    "s3:x-amz-grant-write-acp": ("PutObject", {"GrantWriteACP": OWNER}),
    "s3:x-amz-metadata-directive": ("CopyObject", {"MetadataDirective": "COPY"}),
    "s3:x-amz-object-annotation-directive": ("CopyObject", {"AnnotationDirective": "COPY"}),
    "s3:x-amz-object-ownership": ("CreateBucket", {"ObjectOwnership": "ObjectWriter"}),
    "s3:x-amz-server-side-encryption": ("PutObject", {"ServerSideEncryption": "AES256"}),
    "s3:x-amz-server-side-encryption-customer-algorithm": ("PutObject", SSE_C),
    "s3:x-amz-storage-class": ("PutObject", {"StorageClass": "STANDARD"}),
    "s3:x-amz-website-redirect-location": ("PutObject", {"WebsiteRedirectLocation": "/a"}),
}
# A request that has one of these is refused before any policy sees it.
NEVER_SEEN = {"s3:x-amz-server-side-encryption-aws-kms-key-id"}


@pytest.mark.parametrize("key", sorted(ALL_KEYS - NEVER_SEEN))
def test_each_key_of_the_reference_reaches_a_policy(gateway, s3, key):
    scene = Scene(gateway, s3, Tagging="a=b")
    operation, changes = (
        ("GetObject", {"VersionId": scene.version}) if key == "s3:versionid" else WITNESSES[key]
    )
    action = "GetObjectVersion" if key == "s3:versionid" else ACTIONS[operation][0]
    assert key in KEYS[action]
    client = client_with(gateway, statement("Allow", ["*"]), denial(action, key))
    assert not scene.lets_through(operation, client, **changes)
    assert scene.lets_through(operation, s3, **changes)
