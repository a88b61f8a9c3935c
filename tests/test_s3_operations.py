"""Every operation in the router's table, tried by callers who should and should not get through."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest
from botocore import UNSIGNED, xform_name
from botocore.exceptions import ClientError
from cluster import OTHER, REPOSITORY, ROOT, wait_until
from s3_wire import etag, new_key, post_form, signed, upload_parts

B = {"Bucket": "BUCKET"}
K = B | {"Key": "k"}
U = K | {"UploadId": "UPLOAD"}
TAGS = {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}}
POLICY = {"Statement": {"Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::*/x"}}
# The arguments of each operation. None may be refused to the bucket's owner.
READS = {
    "GetBucketAcl": B,
    "GetBucketCors": B,
    "GetBucketEncryption": B,
    "GetBucketLifecycleConfiguration": B,
    "GetBucketLocation": B,
    "GetBucketOwnershipControls": B,
    "GetBucketPolicy": B,
    "GetBucketPolicyStatus": B,
    "GetBucketTagging": B,
    "GetBucketVersioning": B,
    "GetObject": K,
    "GetObjectAcl": K,
    "GetObjectAttributes": K | {"ObjectAttributes": ["ETag"]},
    "GetObjectLegalHold": K,
    "GetObjectLockConfiguration": B,
    "GetObjectRetention": K,
    "GetObjectTagging": K,
    "GetPublicAccessBlock": B,
    "HeadBucket": B,
    "HeadObject": K,
    "ListBuckets": {},
    "ListMultipartUploads": B,
    "ListObjectVersions": B,
    "ListObjects": B,
    "ListObjectsV2": B,
    "ListParts": U,
}
WRITES = {
    "AbortMultipartUpload": U,
    "CompleteMultipartUpload": U | {"MultipartUpload": {"Parts": [{"PartNumber": 1, "ETag": etag(b"")}]}},
    "CopyObject": B | {"Key": "copy", "CopySource": "BUCKET/k"},
    "CreateBucket": {"Bucket": "BUCKET-new"},
    "CreateMultipartUpload": K,
    "DeleteBucket": B,
    "DeleteBucketCors": B,
    "DeleteBucketEncryption": B,
    "DeleteBucketLifecycle": B,
    "DeleteBucketOwnershipControls": B,
    "DeleteBucketPolicy": B,
    "DeleteBucketTagging": B,
    "DeleteObject": K,
    "DeleteObjectTagging": K,
    "DeleteObjects": B | {"Delete": {"Objects": [{"Key": "k"}]}},
    "DeletePublicAccessBlock": B,
    "PostObject": K,
    "PutBucketAcl": B | {"ACL": "private"},
    "PutBucketCors": B
    | {"CORSConfiguration": {"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}]}},
    "PutBucketEncryption": B
    | {
        "ServerSideEncryptionConfiguration": {
            "Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]
        }
    },
    "PutBucketLifecycleConfiguration": B
    | {"LifecycleConfiguration": {"Rules": [{"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}]}},
    "PutBucketOwnershipControls": B | {"OwnershipControls": {"Rules": [{"ObjectOwnership": "ObjectWriter"}]}},
    "PutBucketPolicy": B | {"Policy": json.dumps(POLICY)},
    "PutBucketTagging": B | TAGS,
    "PutBucketVersioning": B | {"VersioningConfiguration": {"Status": "Enabled"}},
    "PutObject": K,
    "PutObjectAcl": K | {"ACL": "private"},
    "PutObjectLegalHold": K | {"LegalHold": {"Status": "OFF"}},
    "PutObjectLockConfiguration": B | {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}},
    "PutObjectRetention": K | {"Retention": {"Mode": "GOVERNANCE", "RetainUntilDate": "2100-01-01"}},
    "PutObjectTagging": K | TAGS,
    "PutPublicAccessBlock": B | {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}},
    "UploadPart": U | {"PartNumber": 2},
    "UploadPartCopy": U | {"PartNumber": 2, "CopySource": "BUCKET/k"},
}
OPERATIONS = READS | WRITES
# These act on the caller's own account, whoever that is.
OWN_ACCOUNT = {"ListBuckets", "CreateBucket"}


@pytest.fixture(scope="module")
def callers(gateway):
    reading = {"Statement": {"Effect": "Allow", "Action": ["s3:Get*", "s3:List*"], "Resource": "*"}}
    expired = new_key(gateway, expires=datetime.now(UTC) + timedelta(seconds=2))
    wait_until(lambda: signed(gateway, "GET", "/", account=expired).status != 200, "the key to expire")
    return {
        "anonymous": gateway.client(signature_version=UNSIGNED),
        "expired": gateway.client(expired),
        "other": gateway.client(OTHER),
        "read-only": gateway.client(new_key(gateway, policy=reading)),
        "owner": gateway.client(ROOT),
    }


def is_let_through(gateway, client, operation, arguments):
    if operation == "PostObject":
        is_anonymous = client.meta.config.signature_version is UNSIGNED
        unsigned = {"url": f"/{arguments['Bucket']}", "fields": {"key": "k"}}
        status = post_form(
            gateway, unsigned if is_anonymous else client.generate_presigned_post(**arguments), b""
        ).status
    else:
        try:
            status = getattr(client, xform_name(operation))(**arguments)["ResponseMetadata"]["HTTPStatusCode"]
        except ClientError as error:
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
    # A setting that was never made is 404, and a bucket that is not empty is 409.
    assert status in {200, 204, 403, 404, 409}
    return status != 403


@pytest.mark.parametrize("operation", OPERATIONS)
def test_who_gets_through(gateway, s3, callers, bucket, operation):
    bucket += "-locked"
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket=bucket, Key="k")
    upload = upload_parts(s3, bucket, "k", [b""])["UploadId"]
    passed = set()
    for name, client in callers.items():
        text = json.dumps(OPERATIONS[operation]).replace("-new", f"-{name}")
        if is_let_through(
            gateway, client, operation, json.loads(text.replace("BUCKET", bucket).replace("UPLOAD", upload))
        ):
            passed.add(name)
    expected = {"owner": True, "read-only": operation in READS, "other": operation in OWN_ACCOUNT}
    assert passed == {name for name, passes in expected.items() if passes}


def test_no_operation_is_missing_from_the_table():
    routes = (REPOSITORY / "gateway/src/s3/route.rs").read_text()
    assert set(re.findall(r"^ +(\w+): [A-Z]+ (?:Service|Bucket|Object) ", routes, re.M)) == set(OPERATIONS)


def test_the_manual_lists_every_operation_of_s3(s3):
    manual = (REPOSITORY / "docs/s3.md").read_text()
    supported, _, rest = manual.partition("## Supported")[2].partition("## Not supported")
    known = {*s3.meta.service_model.operation_names, "PostObject"}
    assert known & set(re.findall(r"\w+", supported)) - {"GetBucketLifecycle", "PutBucketLifecycle"} == set(
        OPERATIONS
    )
    assert known - set(re.findall(r"\w+", supported + rest.partition("\n## ")[0])) == set()
