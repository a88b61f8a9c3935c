"""Samples that use every element of each request's XML document, each with what must follow from it."""

from datetime import UTC, datetime

from cluster import OTHER
from s3_calls import IDLE_RULE, SITE
from s3_wire import b64, etag

DAY = datetime(2100, 1, 1, tzinfo=UTC)
TAG = {"Key": "a", "Value": "b"}


def leaves_of_shape(shape, path=()):
    if shape.type_name == "list":
        return leaves_of_shape(shape.member, path)
    if shape.type_name != "structure":
        return {path}
    return set().union(*(leaves_of_shape(member, (*path, name)) for name, member in shape.members.items()))


def leaves_of_value(value, path=()):
    if isinstance(value, list):
        return set().union(*(leaves_of_value(item, path) for item in value))
    if not isinstance(value, dict):
        return {path}
    return set().union(*(leaves_of_value(member, (*path, name)) for name, member in value.items()))


def reads_back(trial, value):
    trial.succeed(value)
    found = trial.call(trial.operation.replace("Put", "Get"))
    found = found.get(trial.member, found)
    assert {name: found.get(name) for name in value} == value


def refused(name):
    def check(trial, value):
        response = trial.send(value)
        message = response["Error"]["Message"]
        assert response["status"] == 501 and trial.operation in message and name in message, response

    return check


def fails(code):
    def check(trial, value):
        response = trial.send(value)
        assert response.get("Errors", [response.get("Error")])[0]["Code"] == code, response

    return check


def acl(trial, value):
    place = {name: given for name, given in trial.arguments(trial.operation).items() if name != "ACL"}
    put, get = (
        getattr(trial.s3, f"{verb}_{'object' if 'Key' in place else 'bucket'}_acl") for verb in ["put", "get"]
    )
    owner = get(**place)["Owner"]
    put(**place, AccessControlPolicy=value | {"Owner": owner})
    everyone, by_id, _ = value["Grants"]
    # An address reads back as its account.
    assert get(**place)["Grants"] == [everyone, by_id, by_id | {"Permission": "READ_ACP"}]


def another_owner(trial, value):
    place = {name: given for name, given in trial.arguments(trial.operation).items() if name != "ACL"}
    trial.arguments = lambda _: place
    assert trial.send(value)["status"] == 403


def bucket_tags(trial, value):
    trial.succeed(value)
    assert trial.s3.get_bucket_tagging(Bucket=trial.last["Bucket"])["TagSet"] == value["Tags"]


def deletes_quietly(trial, value):
    response = trial.succeed({"Objects": [{"Key": "k", "VersionId": trial.version}], "Quiet": value["Quiet"]})
    assert "Deleted" not in response and "Versions" not in trial.call("ListObjectVersions")


def part(**more):
    return {"Parts": [{"PartNumber": 1, "ETag": etag(b"")} | more]}


def rules(*rules):
    return {"Rules": [{"ID": str(number), "Status": "Enabled"} | rule for number, rule in enumerate(rules)]}


def lock(**retention):
    return {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "COMPLIANCE"} | retention}}


GRANTS = [
    {
        "Grantee": {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"},
        "Permission": "READ",
    },
    {
        "Grantee": {"Type": "CanonicalUser", "ID": OTHER.id, "DisplayName": OTHER.name},
        "Permission": "WRITE_ACP",
    },
    {"Grantee": {"Type": "AmazonCustomerByEmail", "EmailAddress": OTHER.email}, "Permission": "READ_ACP"},
]
ACLS = [
    ({"Grants": GRANTS}, acl),
    ({"Grants": GRANTS, "Owner": {"ID": OTHER.id, "DisplayName": "x"}}, another_owner),
]
SIZES = {"ObjectSizeGreaterThan": 1, "ObjectSizeLessThan": 9}
NONCURRENT = {"NoncurrentDays": 1, "NewerNoncurrentVersions": 2}
AES = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
KMS = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms", "KMSMasterKeyID": "key"}}
CORS = {"AllowedHeaders": ["a"], "AllowedMethods": ["GET"], "AllowedOrigins": ["*"], "ExposeHeaders": ["b"]}
BLOCKS = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"]
HOLD = {"Days": 1, "Years": 1}


def replication(*changes, **destination):
    rule = IDLE_RULE | {"Destination": IDLE_RULE["Destination"] | destination}
    rules = [rule | {"ID": str(number)} | change for number, change in enumerate(changes or [{}])]
    return {"Role": SITE, "Rules": [{k: v for k, v in rule.items() if v is not None} for rule in rules]}


ON = {"Status": "Enabled"}
NEGATION = {"Not": {"Prefix": "a", "Tag": TAG, "Or": {"Prefixes": ["a"], "Tags": [TAG]}}}
EVENTS = {
    "Id": "a",
    "Events": ["s3:ObjectCreated:*", "s3:ObjectRemoved:Delete"],
    "Filter": {"Key": {"FilterRules": [{"Name": "prefix", "Value": "a"}, {"Name": "Suffix", "Value": "b"}]}},
}
ROUTING = [
    {
        "Condition": {"KeyPrefixEquals": "a"},
        "Redirect": {"ReplaceKeyPrefixWith": "b", "HttpRedirectCode": "302"},
    },
    {"Condition": {"HttpErrorCodeReturnedEquals": "404"}, "Redirect": {"ReplaceKeyWith": "c"}},
    {"Redirect": {"HostName": "example.com", "Protocol": "http"}},
]

DOCUMENTS = {
    "CompleteMultipartUpload": [
        (part(ETag='"0"'), fails("InvalidPart")),
        (part(PartNumber=2), fails("InvalidPart")),
        *(
            (part(**{f"Checksum{name}": b64(b"wrong")}), fails("InvalidPart"))
            for name in ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"]
        ),
        *(
            (part(**{f"Checksum{name}": "AAAA"}), refused(name))
            for name in ["MD5", "SHA512", "XXHASH3", "XXHASH64", "XXHASH128"]
        ),
    ],
    "CreateBucket": [
        ({"Tags": [TAG, {"Key": "empty", "Value": ""}, {"Key": "space", "Value": " a & b "}]}, bucket_tags),
        ({"LocationConstraint": "eu-west-1"}, fails("InvalidLocationConstraint")),
        ({"Location": {"Type": "AvailabilityZone", "Name": "a"}}, refused("Location")),
        ({"Bucket": {"Type": "Directory", "DataRedundancy": "SingleLocalZone"}}, refused("directory")),
    ],
    "DeleteObjects": [
        ({"Objects": [{"Key": "k", "VersionId": ""}], "Quiet": True}, deletes_quietly),
        ({"Objects": [{"Key": "k", "ETag": '"0"'}]}, fails("PreconditionFailed")),
        ({"Objects": [{"Key": "k", "LastModifiedTime": DAY}]}, fails("PreconditionFailed")),
        ({"Objects": [{"Key": "k", "Size": 1}]}, fails("PreconditionFailed")),
    ],
    "PutBucketAcl": ACLS,
    "PutBucketCors": [({"CORSRules": [CORS | {"ID": "a", "MaxAgeSeconds": 5}]}, reads_back)],
    "PutBucketEncryption": [
        ({"Rules": [AES | {"BucketKeyEnabled": True}]}, reads_back),
        (
            {
                "Rules": [
                    AES | {"BucketKeyEnabled": False, "BlockedEncryptionTypes": {"EncryptionType": ["NONE"]}}
                ]
            },
            reads_back,
        ),
        ({"Rules": [{"BlockedEncryptionTypes": {"EncryptionType": ["SSE-C"]}}]}, reads_back),
        ({"Rules": [KMS]}, refused("KMS")),
    ],
    "PutBucketLifecycleConfiguration": [
        (
            rules(
                {"Prefix": "a", "Expiration": {"Date": DAY}},
                {"Filter": {"Prefix": "a"}, "Expiration": {"ExpiredObjectDeleteMarker": True}},
                {"Filter": {"Tag": TAG}, "Expiration": {"Days": 1}},
                {
                    "Filter": {"ObjectSizeGreaterThan": 1},
                    "Transitions": [{"Date": DAY, "StorageClass": "GLACIER"}],
                },
                {
                    "Filter": {"ObjectSizeLessThan": 9},
                    "Transitions": [{"Days": 30, "StorageClass": "STANDARD_IA"}],
                },
                {
                    "Filter": {"And": {"Prefix": "a", "Tags": [TAG]} | SIZES},
                    "NoncurrentVersionExpiration": NONCURRENT,
                },
                {"Filter": {}, "NoncurrentVersionTransitions": [NONCURRENT | {"StorageClass": "GLACIER_IR"}]},
                {
                    "Filter": {"And": {"Prefix": "a"}},
                    "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
                },
                {
                    "Filter": {"Prefix": ""},
                    "Status": "Disabled",
                    "Expiration": {"ExpiredObjectDeleteMarker": False},
                },
            ),
            reads_back,
        )
    ],
    "PutBucketNotificationConfiguration": [
        ({"QueueConfigurations": [EVENTS | {"QueueArn": "arn:aws:sqs:::hook"}]}, reads_back),
        ({"TopicConfigurations": [EVENTS | {"TopicArn": "arn:aws:sns:::hook"}]}, refused("Topic")),
        ({"LambdaFunctionConfigurations": [EVENTS | {"LambdaFunctionArn": "a"}]}, refused("CloudFunction")),
        ({"EventBridgeConfiguration": {}}, refused("EventBridge")),
    ],
    "PutBucketReplication": [
        (
            replication(
                {"Prefix": "a", "Filter": None},
                {"Filter": {"Prefix": "a"}, "Priority": 1, "DeleteMarkerReplication": ON},
                {"Filter": {"Tag": TAG}, "ExistingObjectReplication": ON},
                {"Filter": {"And": {"Prefix": "a", "Tags": [TAG]}}},
                StorageClass="GLACIER",
            ),
            reads_back,
        ),
        (replication({"Filter": NEGATION}, {"Filter": {"And": NEGATION}}), refused("Not")),
        (
            replication({"SourceSelectionCriteria": {"ReplicaModifications": ON}}),
            refused("ReplicaModifications"),
        ),
        (replication({"SourceSelectionCriteria": {"SseKmsEncryptedObjects": ON}}), refused("SseKms")),
        (replication(Account="1"), refused("Account")),
        (replication(AccessControlTranslation={"Owner": "Destination"}), refused("AccessControlTranslation")),
        (replication(EncryptionConfiguration={"ReplicaKmsKeyID": "a"}), refused("EncryptionConfiguration")),
        (
            replication(EncryptionConfiguration={"UseSourceMultiRegionKey": ON}),
            refused("UseSourceMultiRegionKey"),
        ),
        (replication(Metrics=ON | {"EventThreshold": {"Minutes": 15}}), refused("Metrics")),
        (replication(ReplicationTime=ON | {"Time": {"Minutes": 15}}), refused("ReplicationTime")),
    ],
    "PutBucketOwnershipControls": [({"Rules": [{"ObjectOwnership": "BucketOwnerPreferred"}]}, reads_back)],
    "PutBucketTagging": [({"TagSet": [TAG]}, reads_back)],
    "PutBucketVersioning": [
        ({"Status": "Enabled", "MFADelete": "Disabled"}, reads_back),
        ({"Status": "Enabled", "MFADelete": "Enabled"}, refused("MFA")),
    ],
    "PutBucketWebsite": [
        ({"RedirectAllRequestsTo": {"HostName": "example.com", "Protocol": "https"}}, reads_back),
        (
            {"IndexDocument": {"Suffix": "a"}, "ErrorDocument": {"Key": "b"}, "RoutingRules": ROUTING},
            reads_back,
        ),
    ],
    "PutObjectAcl": ACLS,
    "PutObjectLegalHold": [({"Status": "ON"}, reads_back)],
    "PutObjectLockConfiguration": [
        (lock(Days=1), reads_back),
        (lock(Years=1), reads_back),
        (lock(DefaultEventHold=HOLD), refused("DefaultEventHold")),
    ],
    "PutObjectRetention": [
        ({"Mode": "GOVERNANCE", "RetainUntilDate": DAY}, reads_back),
        ({"EventHold": "ON"}, refused("EventHold")),
        ({"EventHoldDuration": HOLD}, refused("EventHoldDuration")),
    ],
    "PutObjectTagging": [({"TagSet": [TAG]}, reads_back)],
    "PutPublicAccessBlock": [({name: name == on for name in BLOCKS}, reads_back) for on in BLOCKS],
}
