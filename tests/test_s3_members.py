"""Each member of each supported operation in botocore's model is enforced, kept, or refused by name."""

import hashlib
import re
from datetime import UTC, datetime

import pytest
from cluster import OTHER
from s3_calls import SUPPORTED, Scene
from s3_documents import DOCUMENTS, leaves_of_shape, leaves_of_value
from s3_wire import MIB, b64, etag, upload_parts

PAST, FUTURE = datetime(2001, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC)
BODY = b"0123456789"
SSE_C = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": b64(b"k" * 32)}
SSE_C["SSECustomerKeyMD5"] = b64(hashlib.md5(b"k" * 32).digest())
LOCK = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": FUTURE}
CREATING = {"PutObject", "CopyObject", "CreateMultipartUpload"}


class Trial(Scene):
    """One member of one operation, in a bucket of its own."""

    def __init__(self, gateway, s3, operation, member, **create):
        super().__init__(gateway, s3, BODY, **create)
        self.operation, self.member = operation, member
        self.shape = s3.meta.service_model.operation_model(operation).input_shape.members[member]

    def send(self, value, **more):
        return self.call(self.operation, **more | {self.member: value})

    def succeed(self, value, **more):
        response = self.send(value, **more)
        assert response["status"] < 300, response
        return response

    def store(self, value, **more):
        """Writes an object with the member, and returns the arguments that name it."""
        if self.operation == "CopyObject":
            more = {"MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"} | more
        response = self.succeed(value, **more)
        place = {"Bucket": self.bucket, "Key": self.last["Key"]}
        if self.operation == "CreateMultipartUpload":
            upload = place | {"UploadId": response["UploadId"]}
            part = self.s3.upload_part(**upload, PartNumber=1, Body=b"", **self.checksum_of(self.last))
            parts = [{"PartNumber": 1, "ETag": part["ETag"]}]
            self.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        return place

    @staticmethod
    def checksum_of(arguments):
        return {name: value for name, value in arguments.items() if name == "ChecksumAlgorithm"}

    def anew(self, **create):
        return Trial(self.gateway, self.s3, self.operation, self.member, **create)


def refused(value):
    def check(trial):
        response = trial.send(value)
        message = response["Error"]["Message"]
        assert response["status"] == 501 and trial.operation in message, response
        assert trial.shape.serialization["name"].lower() in message

    return check


def enforced(value, *statuses, **more):
    """With this value the call fails, and without it the call would not."""

    def check(trial):
        assert trial.send(value, **more)["status"] in statuses
        assert trial.call(trial.operation)["status"] not in statuses

    return check


def kept(value, field=None, **more):
    def check(trial):
        head = trial.s3.head_object(**trial.store(value, **more), ChecksumMode="ENABLED")
        assert head[field or trial.member] == value

    return check


def shows(value, judge, **more):
    """The answer differs by it."""

    def check(trial):
        fill(trial)
        assert judge(trial.succeed(value, **more)) and not judge(trial.call(trial.operation, **more))

    return check


def vacuous(value):
    """It is about a feature that is always off, and so is satisfied by doing nothing."""

    def check(trial):
        assert trial.send(value)["status"] == trial.anew().call(trial.operation)["status"]

    return check


def fill(trial):
    if trial.operation.startswith("List"):
        for key in ["a/1 x", "z"]:
            trial.s3.put_object(Bucket=trial.bucket, Key=key)
            trial.s3.create_multipart_upload(Bucket=trial.bucket, Key=key)
        trial.s3.upload_part(**trial.arguments("UploadPart"))


def names(response):
    lists = [response.get(kind, []) for kind in ["Contents", "Versions", "Uploads", "Parts", "Buckets"]]
    return [entry.get("Key") or entry.get("Name") or entry["PartNumber"] for each in lists for entry in each]


def grant(permission, value=f"id={OTHER.id}"):
    def check(trial):
        if trial.operation in CREATING:
            acl = trial.s3.get_object_acl(**trial.store(value))
        else:
            method = trial.s3.meta.method_to_api_mapping
            [call] = [name for name, operation in method.items() if operation == trial.operation]
            arguments = {
                name: given for name, given in trial.arguments(trial.operation).items() if name != "ACL"
            }
            getattr(trial.s3, call)(**arguments, **{trial.member: value})
            acl = (trial.s3.get_object_acl if "Key" in arguments else trial.s3.get_bucket_acl)(**arguments)
        assert acl["Grants"][0]["Permission"] == permission

    return check


def checksum(size):
    def check(trial):
        response = trial.send(b64(bytes([1]) * size))
        assert response["status"] == 400 and re.search("checksum|SHA", response["Error"]["Message"], re.I), (
            response
        )

    return check


def checksum_algorithm(trial):
    if trial.operation in CREATING:
        assert "ChecksumSHA1" in trial.s3.head_object(**trial.store("SHA1"), ChecksumMode="ENABLED")
        return

    if trial.operation == "UploadPart":
        assert trial.succeed("SHA1", Body=BODY)["ChecksumSHA1"] == b64(hashlib.sha1(BODY).digest())
        return
    client = trial.gateway.client()
    client.meta.events.register(
        "before-call.s3",
        lambda params, **_: params["headers"].update({"x-amz-checksum-sha1": b64(bytes(20))}),
    )
    assert trial.call(trial.operation, client, ChecksumAlgorithm="SHA1")["Error"]["Code"] == "BadDigest"


def checksum_type(trial):
    if trial.operation == "CreateMultipartUpload":
        return kept("FULL_OBJECT", ChecksumAlgorithm="CRC32")(trial)
    upload = upload_parts(trial.s3, trial.bucket, "k", [b"a"], {"ChecksumAlgorithm": "CRC32"})
    assert trial.send("FULL_OBJECT", **upload)["status"] == 400
    trial.succeed("COMPOSITE", **upload)


def customer_key(trial):
    prefix = "CopySource" * trial.member.startswith("CopySource")
    right = {prefix + name: value for name, value in SSE_C.items()}
    wrong = {"Algorithm": "DES", "Key": b64(b"x" * 32), "KeyMD5": b64(hashlib.md5(b"x").digest())}
    wrong = wrong[trial.member.removeprefix(f"{prefix}SSECustomer")]
    if trial.operation in CREATING and trial.member == "SSECustomerKey":
        trial.succeed(SSE_C["SSECustomerKey"], **right)
        reading = {
            "UploadId": trial.s3.list_multipart_uploads(Bucket=trial.bucket)["Uploads"][-1]["UploadId"]
        }
        later = (
            ("UploadPart", reading)
            if "Multipart" in trial.operation
            else ("GetObject", {"Key": trial.last["Key"]})
        )
        assert trial.call(later[0], **later[1])["status"] == 400
        return
    sealed = trial.anew(**SSE_C) if prefix or trial.operation not in CREATING else trial
    others = {}
    if trial.operation == "UploadPartCopy":
        others = SSE_C if prefix else {"CopySource": f"{trial.bucket}/k"}
    assert sealed.send(wrong, **right | others)["status"] == 400
    assert (
        sealed.call(trial.operation, **{prefix + name: value for name, value in SSE_C.items()} | others)[
            "status"
        ]
        == 200
    )


def version(trial):
    trial.s3.put_object(Bucket=trial.bucket, Key="k")
    if trial.operation == "DeleteObject":
        trial.succeed(trial.version)
        assert trial.call("GetObject", VersionId=trial.version)["status"] == 404
    else:
        assert trial.send("0123456789abcdef")["status"] == 404
        assert trial.send(trial.version).get("Error", {}).get("Code") in {
            None,
            "NoSuchObjectLockConfiguration",
        }


def bypass(trial):
    locked = trial.anew(**LOCK)
    named = {"Key": "k", "VersionId": locked.version}
    more = {
        "DeleteObject": named,
        "DeleteObjects": {"Delete": {"Objects": [named]}},
        "PutObjectRetention": {"Retention": {}},
    }[trial.operation]
    assert "AccessDenied" in str(locked.send(False, **more)) and "AccessDenied" not in str(
        locked.send(True, **more)
    )


def part_number(trial):
    if trial.operation.startswith("Upload"):
        trial.succeed(7)
        assert names(trial.call("ListParts")) == [1, 7]
    else:
        assert trial.send(2)["status"] == 416 and trial.send(1)["status"] == 206


def part_pages(judge):
    def check(trial):
        if trial.operation == "ListParts":
            fill(trial)
            parts = trial.succeed(1)["Parts"]
        else:
            trial.s3.complete_multipart_upload(
                **upload_parts(trial.s3, trial.bucket, "k", [bytes(5 * MIB), b"a"])
            )
            parts = trial.succeed(1, ObjectAttributes=["ObjectParts"])["ObjectParts"]["Parts"]
        assert [part["PartNumber"] for part in parts] == judge

    return check


def continuation(trial):
    fill(trial)
    trial.s3.create_bucket(Bucket=f"{trial.bucket}-2")
    of_buckets = trial.operation == "ListBuckets"
    page = {"MaxBuckets": 1, "Prefix": trial.bucket} if of_buckets else {"MaxKeys": 1}
    token = trial.call(trial.operation, **page)[
        "ContinuationToken" if of_buckets else "NextContinuationToken"
    ]
    assert names(trial.succeed(token, **page)) == [f"{trial.bucket}-2" if of_buckets else "k"]


def id_marker(trial):
    of_uploads = trial.operation == "ListMultipartUploads"
    newer = trial.call("CreateMultipartUpload" if of_uploads else "PutObject")
    first = trial.upload["UploadId"] if of_uploads else newer["VersionId"]
    assert names(trial.succeed(first, KeyMarker="k")) == ["k"]
    assert names(trial.call(trial.operation, KeyMarker="k")) == []


def directive(field, **replacement):
    def check(trial):
        for value in ["COPY", "REPLACE"]:
            copy = trial.s3.head_object(**trial.store(value, **replacement))
            assert bool(copy.get(field)) == (value == "REPLACE")

    return check


def tagging(trial):
    assert trial.s3.get_object_tagging(**trial.store("a=b"))["TagSet"] == [{"Key": "a", "Value": "b"}]


def of_new_bucket(value, read):
    def check(trial):
        trial.succeed(value)
        assert read(trial.s3, trial.last["Bucket"])

    return check


def body(trial):
    assert trial.succeed(b"body")["ETag"] == etag(b"body")


def content_length(trial):
    assert trial.succeed(4, Body=b"body")["ETag"] == etag(b"body")


def policy(trial):
    text = trial.arguments("PutBucketPolicy")["Policy"]
    trial.succeed(text)
    assert trial.call("GetBucketPolicy")["Policy"] == text


def copy_range(trial):
    assert trial.succeed("bytes=2-4")["CopyPartResult"]["ETag"] == etag(BODY[2:5])


def checksum_mode(trial):
    client = trial.gateway.client(response_checksum_validation="when_required")
    assert "ChecksumCRC32" in trial.call(trial.operation, client, ChecksumMode="ENABLED")
    assert "ChecksumCRC32" not in trial.call(trial.operation, client)


def if_none_match(trial):
    reads = trial.operation in {"GetObject", "HeadObject"}
    assert trial.send(
        "*", Key="k", **{"MetadataDirective": "REPLACE"} if trial.operation == "CopyObject" else {}
    )["status"] == (304 if reads else 412)


def prefix(trial):
    fill(trial)
    assert names(trial.succeed(trial.bucket if trial.operation == "ListBuckets" else "z")) in (
        ["z"],
        [trial.bucket],
    )


def encoding(trial):
    trial.s3.put_object(Bucket=trial.bucket, Key="a b")
    trial.s3.create_multipart_upload(Bucket=trial.bucket, Key="a b")
    assert names(trial.succeed("url"))[0] in {"a%20b", "a+b"}


def most_buckets(trial):
    trial.anew()
    assert len(names(trial.succeed(1))) == 1


CHECKS = {
    "ACL": grant("READ", "public-read"),
    "AnnotationDirective": vacuous("EXCLUDE"),
    "Body": body,
    "BucketKeyEnabled": kept(True, ServerSideEncryption="AES256"),
    "BucketNamespace": refused("account-regional"),
    "BucketRegion": shows("eu-west-1", lambda response: names(response) == []),
    "BypassGovernanceRetention": bypass,
    "CacheControl": kept("no-cache"),
    "ChecksumAlgorithm": checksum_algorithm,
    "ChecksumCRC32": checksum(4),
    "ChecksumCRC32C": checksum(4),
    "ChecksumCRC64NVME": checksum(8),
    "ChecksumMode": checksum_mode,
    "ChecksumSHA1": checksum(20),
    "ChecksumSHA256": checksum(32),
    "ChecksumType": checksum_type,
    "ConfirmRemoveSelfBucketAccess": refused(True),
    "ContentDisposition": kept("attachment"),
    "ContentEncoding": kept("gzip"),
    "ContentLanguage": kept("cy"),
    "ContentLength": content_length,
    "ContentMD5": enforced(b64(bytes(16)), 400),
    "ContentType": kept("a/b"),
    "ContinuationToken": continuation,
    "CopySource": enforced("no-such-bucket/k", 404),
    "CopySourceIfMatch": enforced('"0"', 412),
    "CopySourceIfModifiedSince": enforced(FUTURE, 412),
    "CopySourceIfNoneMatch": enforced(etag(BODY), 412),
    "CopySourceIfUnmodifiedSince": enforced(PAST, 412),
    "CopySourceRange": copy_range,
    "Delimiter": shows("/", lambda response: response.get("CommonPrefixes") == [{"Prefix": "a/"}]),
    "EncodingType": encoding,
    "ExpectedBucketOwner": enforced(OTHER.id, 403),
    "ExpectedSourceBucketOwner": enforced(OTHER.id, 403),
    "Expires": kept(FUTURE),
    "FetchOwner": shows(True, lambda response: "Owner" in response["Contents"][0]),
    "GrantFullControl": grant("FULL_CONTROL"),
    "GrantRead": grant("READ"),
    "GrantReadACP": grant("READ_ACP"),
    "GrantWrite": grant("WRITE"),
    "GrantWriteACP": grant("WRITE_ACP"),
    "IfMatch": enforced('"0"', 412, 404),
    "IfMatchInitiatedTime": enforced(PAST, 412),
    "IfMatchLastModifiedTime": enforced(PAST, 412),
    "IfMatchSize": enforced(1, 412),
    "IfModifiedSince": enforced(FUTURE, 304),
    "IfNoneMatch": if_none_match,
    "IfUnmodifiedSince": enforced(PAST, 412),
    "MFA": refused("serial 123456"),
    "MaxBuckets": most_buckets,
    "MaxParts": part_pages([1]),
    "Metadata": kept({"a": "b"}),
    "MetadataDirective": directive("Metadata", Metadata={"a": "b"}),
    "MpuObjectSize": enforced(1, 400),
    "ObjectAttributes": shows(["ObjectSize"], lambda response: "ObjectSize" in response),
    "ObjectLockEnabledForBucket": of_new_bucket(
        True, lambda s3, name: s3.get_object_lock_configuration(Bucket=name)
    ),
    "ObjectLockEventHold": refused("ON"),
    "ObjectLockEventHoldDurationDays": refused(1),
    "ObjectLockEventHoldDurationYears": refused(1),
    "ObjectLockLegalHoldStatus": kept("ON"),
    "ObjectLockMode": kept("GOVERNANCE", ObjectLockRetainUntilDate=FUTURE),
    "ObjectLockRetainUntilDate": kept(FUTURE, ObjectLockMode="GOVERNANCE"),
    "ObjectOwnership": of_new_bucket(
        "ObjectWriter", lambda s3, name: s3.get_bucket_ownership_controls(Bucket=name)
    ),
    "OptionalObjectAttributes": vacuous(["RestoreStatus"]),
    "PartNumber": part_number,
    "PartNumberMarker": part_pages([2]),
    "Policy": policy,
    "Prefix": prefix,
    "Range": shows("bytes=1-2", lambda response: response["ContentLength"] == 2),
    "RequestPayer": vacuous("requester"),
    "ResponseExpires": shows(FUTURE, lambda response: response.get("Expires") == FUTURE),
    "SSEKMSEncryptionContext": refused("e30="),
    "SSEKMSKeyId": refused("key"),
    "ServerSideEncryption": kept("AES256"),
    "SkipDestinationValidation": vacuous(True),
    "StorageClass": kept("ONEZONE_IA"),
    "Tagging": tagging,
    "TaggingDirective": directive("TagCount", Tagging="a=b"),
    "Token": vacuous("token"),
    "TransitionDefaultMinimumObjectSize": refused("varies_by_storage_class"),
    "UploadId": enforced("0" * 48, 404),
    "UploadIdMarker": id_marker,
    "VersionId": version,
    "VersionIdMarker": id_marker,
    "WebsiteRedirectLocation": kept("/elsewhere"),
    "WriteOffsetBytes": refused(10),
}
for name in ["MD5", "SHA512", "XXHASH3", "XXHASH64", "XXHASH128"]:
    CHECKS[f"Checksum{name}"] = refused("AAAA")
for name in ["Algorithm", "Key", "KeyMD5"]:
    CHECKS[f"SSECustomer{name}"] = CHECKS[f"CopySourceSSECustomer{name}"] = customer_key
for name in ["CacheControl", "ContentDisposition", "ContentEncoding", "ContentLanguage", "ContentType"]:
    CHECKS[f"Response{name}"] = shows("x", lambda response, name=name: response.get(name) == "x")
for name in ["KeyMarker", "Marker", "StartAfter"]:
    CHECKS[name] = shows("k", lambda response: names(response) == ["z"])
for name in ["MaxKeys", "MaxUploads"]:
    CHECKS[name] = shows(1, lambda response: response["IsTruncated"])


@pytest.mark.parametrize("operation", sorted(SUPPORTED.keys() - {"PostObject"}))
def test_each_member_is_enforced_kept_or_refused(gateway, s3, operation):
    members, failures = s3.meta.service_model.operation_model(operation).input_shape.members, []
    for member, shape in members.items():
        if shape.type_name == "structure":
            samples = DOCUMENTS[operation]
            assert leaves_of_shape(shape) == set().union(*(leaves_of_value(value) for value, _ in samples))
            checks = [lambda trial, value=value, check=check: check(trial, value) for value, check in samples]
        else:
            # Every test relies on the bucket and the key.
            checks = [] if shape.serialization.get("location") == "uri" else [CHECKS[member]]
        for check in checks:
            try:
                check(Trial(gateway, s3, operation, member))
            except (AssertionError, KeyError) as failure:
                failures.append(f"{member}: {failure!r}")
    assert not failures, "\n".join(failures)
