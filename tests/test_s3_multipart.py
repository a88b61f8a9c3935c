"""Multipart uploads."""

import hashlib

import pytest
from s3_wire import KIB, MIB, b64, crc32, etag, keys, noise, read, refused, signed, upload_parts

PARTS = [noise(5 * MIB + 3, 1), noise(100 * KIB, 2)]
WHOLE = b"".join(PARTS)


def without_parts(upload):
    return {name: upload[name] for name in ["Bucket", "Key", "UploadId"]}


def test_an_upload_from_start_to_finish(s3, bucket):
    upload = upload_parts(s3, bucket, "k", [PARTS[0], b"replaced"], {"Metadata": {"a": "b"}})
    again = s3.upload_part(**without_parts(upload), PartNumber=2, Body=PARTS[1])
    upload["MultipartUpload"]["Parts"][1] = {"PartNumber": 2, "ETag": again["ETag"]}
    s3.upload_part(**without_parts(upload), PartNumber=9, Body=b"left out")
    pages = s3.get_paginator("list_parts").paginate(**without_parts(upload), MaxParts=2)
    assert [[part["PartNumber"] for part in page["Parts"]] for page in pages] == [[1, 2], [9]]
    assert keys(s3, bucket) == []

    digests = b"".join(hashlib.md5(part).digest() for part in PARTS)
    for _ in ["first", "repeated"]:
        assert s3.complete_multipart_upload(**upload)["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-2"'
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    assert read(s3, bucket, "k") == WHOLE
    second = s3.get_object(Bucket=bucket, Key="k", PartNumber=2)
    assert (second["Body"].read(), second["PartsCount"], second["Metadata"]) == (PARTS[1], 2, {"a": "b"})
    assert second["ContentRange"] == f"bytes {len(PARTS[0])}-{len(WHOLE) - 1}/{len(WHOLE)}"
    with refused(416, "InvalidPartNumber"):
        s3.get_object(Bucket=bucket, Key="k", PartNumber=3)


def test_ranges_around_every_frame_block_and_part_boundary(s3, bucket):
    s3.complete_multipart_upload(**upload_parts(s3, bucket, "k", PARTS))
    # Blocks are whole frames, counted from the start of their part.
    edges = [*range(64 * KIB, len(PARTS[0]), 64 * KIB), len(PARTS[0]), len(PARTS[0]) + 64 * KIB]
    for edge in edges:
        for start, end in [(edge - 2, edge), (edge - 1, edge + 1), (edge, edge + 2)]:
            assert read(s3, bucket, "k", Range=f"bytes={start}-{end - 1}") == WHOLE[start:end], (start, end)
    assert read(s3, bucket, "k", Range="bytes=-8") == WHOLE[-8:]


def test_whole_object_and_composite_checksums(gateway, s3, bucket):
    def complete(algorithm, **create):
        header = f"x-amz-checksum-{algorithm.lower()}"
        upload = {"Bucket": bucket, "Key": "k"}
        upload["UploadId"] = s3.create_multipart_upload(**upload, ChecksumAlgorithm=algorithm, **create)[
            "UploadId"
        ]
        parts = []
        for number, body in enumerate(PARTS, 1):
            target = f"/{bucket}/k?uploadId={upload['UploadId']}&partNumber={number}"
            reply = signed(gateway, "PUT", target, body=body).headers
            parts.append({"PartNumber": number, "ETag": reply["etag"], f"Checksum{algorithm}": reply[header]})
        done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        stored = signed(gateway, "HEAD", f"/{bucket}/k", {"x-amz-checksum-mode": "ENABLED"}).headers
        assert stored[header] == done[f"Checksum{algorithm}"]
        return stored[header], done["ChecksumType"]

    single = signed(gateway, "PUT", f"/{bucket}/single", {"x-amz-sdk-checksum-algorithm": "CRC64NVME"}, WHOLE)
    assert complete("CRC64NVME") == (single.headers["x-amz-checksum-crc64nvme"], "FULL_OBJECT")
    assert complete("CRC32", ChecksumType="FULL_OBJECT") == (crc32(WHOLE), "FULL_OBJECT")
    digests = b"".join(hashlib.sha256(part).digest() for part in PARTS)
    assert complete("SHA256") == (f"{b64(hashlib.sha256(digests).digest())}-2", "COMPOSITE")
    with refused(400, "InvalidRequest"):
        s3.create_multipart_upload(
            Bucket=bucket, Key="k", ChecksumAlgorithm="SHA1", ChecksumType="FULL_OBJECT"
        )


def test_a_refused_completion_leaves_the_upload_open(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = upload_parts(s3, bucket, "k", [b"one", b"two"], {"ChecksumAlgorithm": "CRC32"})
    one, two = upload["MultipartUpload"]["Parts"]
    for parts, options, status, code in [
        ([], {}, 400, "MalformedXML"),
        ([one, two], {}, 400, "EntityTooSmall"),
        ([two, one], {}, 400, "InvalidPartOrder"),
        ([one, one], {}, 400, "InvalidPartOrder"),
        ([one | {"ETag": two["ETag"]}], {}, 400, "InvalidPart"),
        ([one | {"PartNumber": 3}], {}, 400, "InvalidPart"),
        ([one | {"ChecksumCRC32": two["ChecksumCRC32"]}], {}, 400, "InvalidPart"),
        ([one], {"ChecksumCRC32": crc32(b"other")}, 400, "BadDigest"),
        ([one], {"MpuObjectSize": 4}, 400, "InvalidRequest"),
        ([one], {"IfNoneMatch": "*"}, 412, "PreconditionFailed"),
        ([one], {"Key": "other"}, 404, "NoSuchUpload"),
    ]:
        with refused(status, code):
            s3.complete_multipart_upload(**upload | options | {"MultipartUpload": {"Parts": parts}})
    assert read(s3, bucket, "k") == b"old"
    s3.complete_multipart_upload(**upload | {"MultipartUpload": {"Parts": [two]}}, IfMatch=etag(b"old"))
    assert read(s3, bucket, "k") == b"two"


@pytest.mark.parametrize("number", [0, 10001])
def test_part_numbers_are_bounded(s3, bucket, number):
    with refused(400, "InvalidArgument"):
        s3.upload_part(**without_parts(upload_parts(s3, bucket, "k", [])), PartNumber=number)


def test_an_aborted_upload_is_gone(s3, bucket):
    upload = upload_parts(s3, bucket, "k", [b"data"])
    s3.abort_multipart_upload(**without_parts(upload))
    for call in [
        lambda: s3.complete_multipart_upload(**upload),
        lambda: s3.upload_part(**without_parts(upload), PartNumber=1),
        lambda: s3.list_parts(**without_parts(upload)),
        lambda: s3.abort_multipart_upload(**without_parts(upload) | {"UploadId": "nonsense"}),
    ]:
        with refused(404, "NoSuchUpload"):
            call()


def test_parts_copied_from_another_object(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=WHOLE)
    upload = without_parts(upload_parts(s3, bucket, "k", []))
    copy = upload | {"CopySource": f"{bucket}/source"}
    first = s3.upload_part_copy(**copy, PartNumber=1)["CopyPartResult"]["ETag"]
    second = s3.upload_part_copy(**copy, PartNumber=2, CopySourceRange="bytes=70000-199999")[
        "CopyPartResult"
    ]["ETag"]
    assert (first, second) == (etag(WHOLE), etag(WHOLE[70000:200000]))
    for bad, code in [(f"bytes=0-{len(WHOLE)}", "InvalidRange"), ("bytes=5-", "InvalidArgument")]:
        with refused(400, code):
            s3.upload_part_copy(**copy, PartNumber=3, CopySourceRange=bad)
    s3.delete_object(Bucket=bucket, Key="source")
    parts = [{"PartNumber": 1, "ETag": first}, {"PartNumber": 2, "ETag": second}]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert read(s3, bucket, "k") == WHOLE + WHOLE[70000:200000]


def test_uploads_are_listed_in_pages(s3, bucket):
    started = [
        (key, upload_parts(s3, bucket, key, [])["UploadId"]) for key in ["a", "a", "a", "b/1", "b/2", "c"]
    ]
    paginator = s3.get_paginator("list_multipart_uploads")
    uploads = paginator.paginate(Bucket=bucket, MaxUploads=2).build_full_result()["Uploads"]
    assert sorted((upload["Key"], upload["UploadId"]) for upload in uploads) == sorted(started)
    folded = paginator.paginate(Bucket=bucket, MaxUploads=1, Delimiter="/").build_full_result()
    assert ([upload["Key"] for upload in folded["Uploads"]], folded["CommonPrefixes"]) == (
        ["a", "a", "a", "c"],
        [{"Prefix": "b/"}],
    )
