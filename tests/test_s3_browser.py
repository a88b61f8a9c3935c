"""What browsers use: CORS, and uploads from forms."""

import pytest
from s3_wire import KIB, MIB, crc32, etag, keys, noise, post_form, read, refused, send

RULES = [
    {
        "AllowedOrigins": ["https://*.example"],
        "AllowedMethods": ["GET", "PUT"],
        "AllowedHeaders": ["x-amz-*"],
        "ExposeHeaders": ["ETag"],
        "MaxAgeSeconds": 60,
    },
    {"AllowedOrigins": ["*"], "AllowedMethods": ["HEAD"]},
]


def test_cors(gateway, s3, bucket):
    def preflight(origin, method, headers=""):
        asked = {"Access-Control-Request-Method": method, "Access-Control-Request-Headers": headers}
        return send(gateway, "OPTIONS", f"/{bucket}/k", {"Origin": origin} | asked)

    assert preflight("https://a.example", "PUT").status == 403
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": RULES})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == RULES
    allowed = preflight("https://a.example", "PUT", "X-Amz-Date, x-amz-acl").headers
    assert [allowed[f"access-control-{name}"] for name in ["allow-origin", "allow-methods", "max-age"]] == [
        "https://a.example",
        "GET, PUT",
        "60",
    ]
    assert preflight("https://b.test", "HEAD").headers["access-control-allow-origin"] == "*"
    for asked in [
        ("https://a.example.test", "PUT"),
        ("https://a.example", "DELETE"),
        ("https://a.example", "PUT", "x"),
    ]:
        assert preflight(*asked).outcome == (403, "AccessForbidden")
    denied = send(gateway, "GET", f"/{bucket}/k", {"Origin": "https://a.example"})
    assert (denied.status, denied.headers["access-control-expose-headers"]) == (403, "ETag")
    with refused(400, "InvalidRequest"):
        s3.put_bucket_cors(
            Bucket=bucket, CORSConfiguration={"CORSRules": [RULES[1] | {"AllowedMethods": ["PATCH"]}]}
        )
    s3.delete_bucket_cors(Bucket=bucket)
    with refused(404, "NoSuchCORSConfiguration"):
        s3.get_bucket_cors(Bucket=bucket)


@pytest.mark.parametrize("version", [None, "s3v4", "s3"])
def test_a_form_works_and_expires(gateway, s3, bucket, version):
    client, data = gateway.client(signature_version=version), noise(3 * MIB) + b"\r\n--edg\r\n"
    fields = {"Content-Type": "text/x-test", "x-amz-meta-colour": "red", "acl": "public-read"}
    conditions = [{name: value} for name, value in fields.items()]
    form = client.generate_presigned_post(bucket, "up/${filename}", fields, conditions)
    reply = post_form(gateway, form, data, "a b.txt")
    assert (reply.status, reply.headers["etag"]) == (204, etag(data))
    stored = send(gateway, "GET", reply.headers["location"])
    assert (stored.body, stored.headers["content-type"], stored.headers["x-amz-meta-colour"]) == (
        data,
        "text/x-test",
        "red",
    )
    assert post_form(gateway, client.generate_presigned_post(bucket, "k", ExpiresIn=-1), b"").status == 403
    assert keys(s3, bucket) == ["up/a b.txt"]


def test_a_form_must_keep_to_its_policy(gateway, s3, bucket):
    client = gateway.client(signature_version="s3v4")
    conditions = [["content-length-range", 2, 4], ["starts-with", "$Content-Type", "image/"]]
    form = client.generate_presigned_post(bucket, "k", {"Content-Type": "image/png"}, conditions)
    for content, changes, outcome in [
        (b"1", {}, (400, "EntityTooSmall")),
        (b"12345", {}, (400, "EntityTooLarge")),
        (b"123", {"key": "other"}, (403, "AccessDenied")),
        (b"123", {"acl": "public-read"}, (403, "AccessDenied")),
        (b"123", {"Content-Type": "image/png, text/html"}, (403, "AccessDenied")),
        (b"123", {"x-amz-signature": "0" * 64}, (403, "SignatureDoesNotMatch")),
        (b"123", {"x-amz-checksum-crc32": crc32(b"other")}, (400, "BadDigest")),
        (b"123", {"x-ignore-padding": "x" * 65 * KIB}, (400, "MaxPostPreDataLengthExceededError")),
    ]:
        assert post_form(gateway, form, content, **changes).outcome == outcome, changes
    assert post_form(gateway, {"url": f"/{bucket}", "fields": {"key": "k"}}, b"123").status == 403
    cut = send(
        gateway, "POST", f"/{bucket}", {"Content-Type": "multipart/form-data; boundary=edge"}, b"--edge\r\n"
    )
    assert (cut.outcome, keys(s3, bucket)) == ((400, "MalformedPOSTRequest"), [])
    assert post_form(gateway, form, b"123").status == 204
    assert read(s3, bucket, "k") == b"123"


def test_a_form_chooses_its_answer(gateway, s3, bucket):
    def post(fields):
        return post_form(gateway, s3.generate_presigned_post(bucket, "k", dict(fields), [fields]), b"")

    created = post({"success_action_status": "201"})
    assert (created.status, created.field("Key")) == (201, "k")
    moved = post({"success_action_redirect": "https://site.example/done?a=1"})
    assert moved.status == 303
    assert moved.headers["location"].startswith(
        f"https://site.example/done?a=1&bucket={bucket}&key=k&etag=%22"
    )
