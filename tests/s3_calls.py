"""A call of each operation that is answered, and a bucket in which they all can be made."""

import json
import uuid

from botocore import UNSIGNED, xform_name
from botocore.exceptions import ClientError
from s3_wire import etag, post_form, upload_parts

B = {"Bucket": "BUCKET"}
K = B | {"Key": "k"}
U = K | {"UploadId": "UPLOAD"}
TAGS = {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}}
POLICY = {"Statement": {"Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::*/x"}}
SITE = "arn:aws:iam:::role/site"
IDLE_RULE = {"Status": "Disabled", "Filter": {}, "Destination": {"Bucket": "arn:aws:s3:::there"}}
# The arguments of each operation. None may be refused to the bucket's owner.
READS = {
    "GetBucketAcl": B,
    "GetBucketCors": B,
    "GetBucketEncryption": B,
    "GetBucketLifecycleConfiguration": B,
    "GetBucketLocation": B,
    "GetBucketNotificationConfiguration": B,
    "GetBucketOwnershipControls": B,
    "GetBucketPolicy": B,
    "GetBucketPolicyStatus": B,
    "GetBucketReplication": B,
    "GetBucketTagging": B,
    "GetBucketVersioning": B,
    "GetBucketWebsite": B,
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
    "DeleteBucketReplication": B,
    "DeleteBucketTagging": B,
    "DeleteBucketWebsite": B,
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
    "PutBucketNotificationConfiguration": B | {"NotificationConfiguration": {}},
    "PutBucketOwnershipControls": B | {"OwnershipControls": {"Rules": [{"ObjectOwnership": "ObjectWriter"}]}},
    "PutBucketPolicy": B | {"Policy": json.dumps(POLICY)},
    "PutBucketReplication": B | {"ReplicationConfiguration": {"Role": SITE, "Rules": [IDLE_RULE]}},
    "PutBucketTagging": B | TAGS,
    "PutBucketVersioning": B | {"VersioningConfiguration": {"Status": "Enabled"}},
    "PutBucketWebsite": B | {"WebsiteConfiguration": {"IndexDocument": {"Suffix": "index.html"}}},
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
# Of features that are always off.
OFF_READS = {
    "GetBucketAbac": B,
    "GetBucketAccelerateConfiguration": B,
    "GetBucketDefaultStorageClass": B,
    "GetBucketLogging": B,
    "GetBucketMetadataConfiguration": B,
    "GetBucketMetadataTableConfiguration": B,
    "GetBucketRequestPayment": B,
    "GetBucketAnalyticsConfiguration": B | {"Id": "a"},
    "ListBucketAnalyticsConfigurations": B,
    "GetBucketIntelligentTieringConfiguration": B | {"Id": "a"},
    "ListBucketIntelligentTieringConfigurations": B,
    "GetBucketInventoryConfiguration": B | {"Id": "a"},
    "ListBucketInventoryConfigurations": B,
    "GetBucketMetricsConfiguration": B | {"Id": "a"},
    "ListBucketMetricsConfigurations": B,
    "GetObjectAnnotation": K | {"AnnotationName": "a"},
    "ListObjectAnnotations": K,
}
OFF_WRITES = {
    "DeleteBucketAnalyticsConfiguration": B | {"Id": "a"},
    "DeleteBucketIntelligentTieringConfiguration": B | {"Id": "a"},
    "DeleteBucketInventoryConfiguration": B | {"Id": "a"},
    "DeleteBucketMetricsConfiguration": B | {"Id": "a"},
    "DeleteBucketMetadataConfiguration": B,
    "DeleteBucketMetadataTableConfiguration": B,
    "PutBucketAbac": B | {"AbacStatus": {"Status": "Disabled"}},
    "PutBucketAccelerateConfiguration": B | {"AccelerateConfiguration": {"Status": "Suspended"}},
    "PutBucketDefaultStorageClass": B
    | {"DefaultStorageClassConfiguration": {"DefaultStorageClass": "STANDARD"}},
    "PutBucketLogging": B | {"BucketLoggingStatus": {}},
    "PutBucketRequestPayment": B | {"RequestPaymentConfiguration": {"Payer": "BucketOwner"}},
}
SUPPORTED = READS | WRITES
OFF = OFF_READS | OFF_WRITES
OPERATIONS = SUPPORTED | OFF


class Scene:
    """A new bucket with Object Lock, the object `k`, and an open upload of that key with one empty part."""

    def __init__(self, gateway, s3, body=b"", **create):
        self.gateway, self.s3, self.bucket = gateway, s3, f"scene-{uuid.uuid4().hex[:16]}"
        s3.create_bucket(Bucket=self.bucket, ObjectLockEnabledForBucket=True)
        self.version = s3.put_object(Bucket=self.bucket, Key="k", Body=body, **create)["VersionId"]
        each = {name: value for name, value in create.items() if name.startswith("SSECustomer")}
        self.upload = upload_parts(s3, self.bucket, "k", [b""], create, each)

    def arguments(self, operation):
        text = json.dumps(OPERATIONS[operation]).replace("-new", f"-{uuid.uuid4().hex[:8]}")
        arguments = json.loads(text.replace("BUCKET", self.bucket).replace("UPLOAD", self.upload["UploadId"]))
        return self.upload if operation == "CompleteMultipartUpload" else arguments

    def call(self, operation, client=None, **changes):
        """The response of a success or of an error, with the HTTP status as `status`."""
        client, self.last = client or self.s3, self.arguments(operation) | changes
        if operation == "PostObject":
            is_anonymous = client.meta.config.signature_version is UNSIGNED
            unsigned = {"url": f"/{self.bucket}", "fields": {"key": "k"}}
            form = unsigned if is_anonymous else client.generate_presigned_post(**self.last)
            return {"status": post_form(self.gateway, form, b"").status}
        try:
            response = getattr(client, xform_name(operation))(**self.last)
        except ClientError as error:
            response = error.response
        return response | {"status": response["ResponseMetadata"]["HTTPStatusCode"]}

    def lets_through(self, operation, client, **changes):
        status = self.call(operation, client, **changes)["status"]
        # A setting that was never made is 404, and a bucket that is not empty is 409.
        assert status in {200, 204, 403, 404, 409}
        return status != 403
