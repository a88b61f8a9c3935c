"""What S3 does not know is ignored, what is off reads as off, and what we lack is refused by name."""

import re
import signal
from contextlib import closing

import pytest
from cluster import wait_until
from s3_calls import OFF_READS, OFF_WRITES, OPERATIONS, Scene
from s3_wire import KIB, MIB, Signer, etag, keys, noise, read, send, signed, upload_parts


@pytest.mark.parametrize("extra", ["Content-Type=image%2Fpng", "tenant=7"])
def test_a_presigned_put_may_carry_parameters_of_its_own(gateway, s3, bucket, extra):
    client = gateway.client(signature_version="s3v4")
    client.meta.events.register(
        "before-sign.s3", lambda request, **_: setattr(request, "url", f"{request.url}?{extra}")
    )
    url = client.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "k"})
    assert extra in url and send(gateway, "PUT", url, body=b"image").status == 200
    assert read(s3, bucket, "k") == b"image"
    assert send(gateway, "PUT", f"{url}&unsigned=1", body=b"").status == 403


def test_unknown_parameters_and_headers_are_ignored_on_every_method(gateway, bucket):
    unknown = {"x-amz-novelty": "1", "x-amz-grant-novelty": "1"}
    for method, status in [("PUT", 200), ("HEAD", 200), ("GET", 200), ("DELETE", 204)]:
        assert signed(gateway, method, f"/{bucket}/k.png?1700000000&a=b&a=c", unknown).status == status
    assert signed(gateway, "POST", f"/{bucket}/k?uploads&1700000000", unknown).status == 200
    assert (
        signed(gateway, "GET", f"/{bucket}?session=7&torrent=a", {"If-None-Match": '"0"'}).field("Name")
        == bucket
    )


@pytest.mark.parametrize(
    ("method", "query", "headers", "status"),
    [
        ("PUT", "cors", {}, 405),
        ("PUT", "torrent", {}, 405),
        ("PUT", "versioning=1", {}, 405),
        ("PUT", "partNumber=1", {}, 400),
        ("PUT", "versionId=null", {}, 400),
        ("PUT", "acl&tagging", {}, 400),
        ("DELETE", "acl", {}, 405),
        ("DELETE", "retention", {}, 405),
        ("DELETE", "uploads", {}, 405),
        ("DELETE", "partNumber=1", {}, 400),
        ("PUT", "If-None-Match=*", {}, 412),
        ("PUT", "", {"x-amz-server-side-encryption-novelty": "1"}, 501),
        ("PUT", "", {"x-amz-object-lock-novelty": "1"}, 501),
        ("PUT", "", {"content-range": "bytes 0-0/9"}, 501),
        ("DELETE", "", {"x-amz-if-novelty": "1"}, 501),
        ("DELETE", "", {"if-unmodified-since": "Mon, 01 Jan 2001 00:00:00 GMT"}, 501),
    ],
)
def test_what_s3_knows_never_falls_through_to_a_write(gateway, s3, bucket, method, query, headers, status):
    s3.put_object(Bucket=bucket, Key="k", Body=b"mine")
    assert signed(gateway, method, f"/{bucket}/k?{query}", headers).status == status
    assert read(s3, bucket, "k") == b"mine"


def test_each_operation_that_we_lack_is_refused_by_name(gateway, s3, bucket):
    model = s3.meta.service_model
    older = {"GetBucketLifecycle", "PutBucketLifecycle", "GetBucketNotification", "PutBucketNotification"}
    # These go to other hosts of AWS.
    elsewhere = {"ListDirectoryBuckets", "WriteGetObjectResponse"}
    for name in set(model.operation_names) - OPERATIONS.keys() - older - elsewhere:
        http = model.operation_model(name).http
        target = http["requestUri"].replace("{Bucket}", bucket).replace("{Key+}", "k")
        reply = signed(gateway, http["method"], target + "&uploadId=1" * (name == "GetPart"))
        assert reply.status == 501 and reply.field("Message").startswith(name), name
    assert keys(s3, bucket) == []


WHEN_OFF = {
    "GetBucketAbac": {"AbacStatus": {"Status": "Disabled"}},
    "GetBucketDefaultStorageClass": {"DefaultStorageClassConfiguration": {"DefaultStorageClass": "STANDARD"}},
    "GetBucketRequestPayment": {"Payer": "BucketOwner"},
    "GetBucketAccelerateConfiguration": {},
    "GetBucketLogging": {},
    "GetBucketMetadataConfiguration": "MetadataConfigurationNotFound",
    "GetBucketMetadataTableConfiguration": "MetadataTableConfigurationNotFound",
    "GetObjectAnnotation": "NoSuchAnnotation",
}


def test_a_feature_that_is_off_reads_as_off_and_can_be_set_so(gateway, s3):
    scene = Scene(gateway, s3)
    for operation in OFF_READS.keys() - {"ListObjectAnnotations"}:
        expected = WHEN_OFF.get(
            operation, {"IsTruncated": False} if "List" in operation else "NoSuchConfiguration"
        )
        response = scene.call(operation)
        status, _ = response.pop("status"), response.pop("ResponseMetadata")
        assert (response if status == 200 else response["Error"]["Code"]) == expected and status in {200, 404}
    assert scene.call("ListObjectAnnotations")["AnnotationCount"] == 0
    for operation in OFF_WRITES:
        assert scene.call(operation)["status"] in {200, 204}
    assert scene.call("GetBucketAccelerateConfiguration")["Status"] == "Suspended"


@pytest.mark.parametrize(
    ("operation", "on"),
    [
        ("PutBucketAbac", {"Status": "Enabled"}),
        ("PutBucketAccelerateConfiguration", {"Status": "Enabled"}),
        ("PutBucketDefaultStorageClass", {"DefaultStorageClass": "INTELLIGENT_TIERING"}),
        ("PutBucketLogging", {"LoggingEnabled": {"TargetBucket": "logs", "TargetPrefix": ""}}),
        ("PutBucketRequestPayment", {"Payer": "Requester"}),
    ],
)
def test_turning_it_on_is_refused_by_name(gateway, s3, operation, on):
    [member] = OFF_WRITES[operation].keys() - {"Bucket"}
    response = Scene(gateway, s3).call(operation, **{member: on})
    assert response["status"] == 501 and operation in response["Error"]["Message"]


@pytest.mark.parametrize("name", ["STANDARD_IA", "REDUCED_REDUNDANCY"])
def test_a_storage_class_without_a_tier_is_kept_and_reported(s3, bucket, name):
    s3.put_object(Bucket=bucket, Key="put", Body=noise(20 * KIB), StorageClass=name)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/put", StorageClass=name)
    upload = upload_parts(s3, bucket, "parts", [b"a"], {"StorageClass": name})
    assert s3.list_multipart_uploads(Bucket=bucket)["Uploads"][0]["StorageClass"] == name
    s3.complete_multipart_upload(**upload)
    assert [entry["StorageClass"] for entry in s3.list_objects(Bucket=bucket)["Contents"]] == [name] * 3
    s3.copy_object(Bucket=bucket, Key="put", CopySource=f"{bucket}/put", StorageClass="STANDARD")
    assert "StorageClass" not in s3.head_object(Bucket=bucket, Key="put")
    assert read(s3, bucket, "copy") == noise(20 * KIB)


def test_a_rule_moves_an_object_to_a_class_without_a_tier(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=noise(200 * KIB))
    rule = {"Status": "Enabled", "Filter": {}, "Transitions": [{"Days": 0, "StorageClass": "GLACIER_IR"}]}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    wait_until(lambda: s3.head_object(Bucket=bucket, Key="k").get("StorageClass") == "GLACIER_IR", "the move")
    assert read(s3, bucket, "k") == noise(200 * KIB)


def test_a_completion_may_have_the_other_root_and_any_document_cdata(gateway, s3, bucket):
    upload = upload_parts(s3, bucket, "a<&>b", [b"a"])["UploadId"]
    part = f"<Part><PartNumber><![CDATA[1]]></PartNumber><ETag><![CDATA[{etag(b'a')}]]></ETag></Part>"
    document = f"<CompletedMultipartUpload>{part}</CompletedMultipartUpload>".encode()
    assert signed(gateway, "POST", f"/{bucket}/a%3C%26%3Eb?uploadId={upload}", {}, document).status == 200
    s3.put_object(Bucket=bucket, Key="a")
    document = b"<Delete><Object><Key>a<![CDATA[<&]]>&gt;<!-- c -->b</Key></Object></Delete>"
    assert signed(gateway, "POST", f"/{bucket}?delete", {}, document).status == 200
    assert keys(s3, bucket) == ["a"]


def test_a_failed_precondition_is_named(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    copy = {"x-amz-copy-source": f"{bucket}/k"}
    for method, name, value, more in [
        ("PUT", "If-None-Match", "*", {}),
        ("PUT", "If-Match", '"0"', {}),
        ("DELETE", "If-Match", '"0"', {}),
        ("GET", "If-Unmodified-Since", "Mon, 01 Jan 2001 00:00:00 GMT", {}),
        ("PUT", "x-amz-copy-source-If-None-Match", etag(b""), copy),
    ]:
        reply = signed(gateway, method, f"/{bucket}/k", {name: value} | more)
        assert (reply.status, reply.field("Condition")) == (412, name)
        assert "pre-conditions" in reply.field("Message")


def test_a_lock_or_a_key_that_comes_too_late_for_an_upload_is_not_ignored(gateway, s3):
    scene = Scene(gateway, s3)
    target = f"/{scene.bucket}/k?uploadId={scene.upload['UploadId']}"
    for late in [{"x-amz-object-lock-legal-hold": "ON"}, {"x-amz-server-side-encryption": "AES256"}]:
        assert signed(gateway, "PUT", f"{target}&partNumber=2", late).outcome == (400, "InvalidArgument")
        assert signed(gateway, "POST", target, late).outcome == (400, "InvalidArgument")


@pytest.mark.parametrize("fault", ["condition", "quota", "quota of a part"])
def test_a_write_that_is_sure_to_fail_is_refused_before_its_body(gateway, s3, bucket, fault):
    s3.put_object(Bucket=bucket, Key="k", Body=b"a")
    target, headers = f"/{bucket}/k", {"content-length": str(MIB), "expect": "100-continue"}
    if fault == "condition":
        headers["if-none-match"] = "*"
    else:
        gateway.command("bucket", "set", bucket, "--quota-bytes", "1000")
    if "part" in fault:
        target += f"?partNumber=1&uploadId={s3.create_multipart_upload(Bucket=bucket, Key='k')['UploadId']}"
    with closing(gateway.connect()) as connection:
        connection.request(
            "PUT", target, None, Signer().headers(gateway, "PUT", target, "UNSIGNED-PAYLOAD", headers)
        )
        assert connection.sock.recv(12) == (b"HTTP/1.1 412" if fault == "condition" else b"HTTP/1.1 403")


# These hold a copy up by freezing the only node, and commit other writes meanwhile.
COMMITS_WITHOUT_NODES = "commit_log = false\n"


@pytest.mark.parametrize("end", ["result", "error", "part"])
def test_a_slow_copy_answers_early_and_keeps_the_client_waiting(new_cluster, end):
    cluster = new_cluster(nodes=1, config=COMMITS_WITHOUT_NODES)
    gateway, node, s3 = cluster.gateway, cluster.nodes[0].process, cluster.gateway.client()
    s3.create_bucket(Bucket="bucket", ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket="bucket", Key="source", Body=noise(MIB))
    target, headers = "/bucket/copy", {"x-amz-copy-source": "bucket/source"}
    if end == "part":
        target += (
            f"?partNumber=1&uploadId={s3.create_multipart_upload(Bucket='bucket', Key='copy')['UploadId']}"
        )
    else:
        headers["x-amz-server-side-encryption"] = "AES256"
    node.send_signal(signal.SIGSTOP)
    with closing(gateway.connect()) as connection:
        connection.request(
            "PUT", target, b"", Signer().headers(gateway, "PUT", target, "UNSIGNED-PAYLOAD", headers)
        )
        response = connection.getresponse()
        assert response.status == 200 and re.fullmatch(rb"<\?xml [^>]*> ", response.read(39))
        if end == "error":
            s3.put_object(Bucket="bucket", Key="copy", Body=b"newer")
        node.send_signal(signal.SIGCONT)
        document = response.read().lstrip()
    if end == "part":
        assert document.startswith(b"<CopyPartResult")
    elif end == "error":
        assert document.startswith(b"<Error>") and read(s3, "bucket", "copy") == b"newer"
    else:
        assert document.startswith(b"<CopyObjectResult")
        assert response.headers["x-amz-server-side-encryption"] == "AES256"
        assert read(s3, "bucket", "copy", VersionId=response.headers["x-amz-version-id"]) == noise(MIB)


@pytest.mark.parametrize("meanwhile", ["put", "delete"])
def test_a_slow_copy_onto_itself_undoes_no_later_write(new_cluster, meanwhile):
    cluster = new_cluster(nodes=1, config=COMMITS_WITHOUT_NODES)
    gateway, node, s3 = cluster.gateway, cluster.nodes[0].process, cluster.gateway.client()
    s3.create_bucket(Bucket="bucket")
    s3.put_object(Bucket="bucket", Key="k", Body=noise(MIB))
    headers = {"x-amz-copy-source": "bucket/k", "x-amz-server-side-encryption": "AES256"}
    node.send_signal(signal.SIGSTOP)
    with closing(gateway.connect()) as connection:
        headers = Signer().headers(gateway, "PUT", "/bucket/k", "UNSIGNED-PAYLOAD", headers)
        connection.request("PUT", "/bucket/k", b"", headers)
        response = connection.getresponse()
        getattr(s3, f"{meanwhile}_object")(Bucket="bucket", Key="k")
        node.send_signal(signal.SIGCONT)
        assert b"<Code>SlowDown</Code>" in response.read()
    left = [entry["Size"] for entry in s3.list_objects(Bucket="bucket").get("Contents", [])]
    assert left == ([0] if meanwhile == "put" else [])
