"""Raw S3 requests, for what no SDK will send, and the helpers that the S3 tests share."""

import base64
import hashlib
import hmac
import http.client
import random
import re
import zlib
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qsl, quote, urlsplit

import pytest
from botocore.exceptions import ClientError
from cluster import REGION, ROOT, Account

KIB, MIB = 1 << 10, 1 << 20
EMPTY_SHA256 = hashlib.sha256().hexdigest()


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def field(self, name):
        found = re.search(f"<{name}>(.*?)</{name}>", self.body.decode(errors="replace"), re.S)
        return found and found[1]

    @property
    def outcome(self):
        return self.status, self.field("Code")


class Signer:
    """Signature V4 for one request and the chunks of its body."""

    def __init__(self, account=ROOT, age=timedelta(), region=REGION):
        self.account = account
        self.time = f"{datetime.now(UTC) - age:%Y%m%dT%H%M%SZ}"
        self.scope = f"{self.time[:8]}/{region}/s3/aws4_request"
        self.key = f"AWS4{account.secret_key}".encode()
        for part in self.scope.split("/"):
            self.key = hmac.digest(self.key, part.encode(), "sha256")

    def headers(self, gateway, method, target, payload, headers=None):
        """All the headers of a request whose x-amz-content-sha256 is `payload`."""
        own = {
            "host": urlsplit(gateway.endpoint).netloc,
            "x-amz-date": self.time,
            "x-amz-content-sha256": payload,
        }
        signed = dict(
            sorted((own | {name.lower(): value for name, value in (headers or {}).items()}).items())
        )
        path, _, query = target.partition("?")
        pairs = sorted((quote(name, ""), quote(value, "")) for name, value in parse_qsl(query, True))
        lines = [method, path, "&".join(map("=".join, pairs))]
        lines += [*(f"{name}:{value}" for name, value in signed.items()), "", ";".join(signed), payload]
        self._sign("AWS4-HMAC-SHA256", sha256("\n".join(lines).encode("latin-1")))
        fields = f"Credential={self.account.access_key}/{self.scope}, SignedHeaders={';'.join(signed)}"
        return signed | {"authorization": f"AWS4-HMAC-SHA256 {fields}, Signature={self.signature}"}

    def chunks(self, pieces, trailer=None):
        """The signed aws-chunked form of `pieces`. Call after `headers`."""
        wire = b""
        for piece in [*pieces, b""]:
            self._sign("AWS4-HMAC-SHA256-PAYLOAD", self.signature, EMPTY_SHA256, sha256(piece))
            wire += f"{len(piece):x};chunk-signature={self.signature}\r\n".encode()
            wire += piece and piece + b"\r\n"
        if trailer:
            self._sign("AWS4-HMAC-SHA256-TRAILER", self.signature, sha256(f"{trailer}\n".encode()))
            wire += f"{trailer}\r\nx-amz-trailer-signature:{self.signature}\r\n".encode()
        return wire + b"\r\n"

    def _sign(self, algorithm, *lines):
        text = "\n".join([algorithm, self.time, self.scope, *lines])
        self.signature = hmac.digest(self.key, text.encode(), "sha256").hex()


def send(gateway, method, target, headers=None, body=None):
    """Sends a request as it is. `target` may be a whole URL; an iterator as `body` goes without a length."""
    with closing(gateway.connect()) as connection:
        connection.request(method, target.removeprefix(gateway.endpoint), body, headers or {})
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())


def signed(gateway, method, target, headers=None, body=b"", payload=None, **signer):
    """Signs a request and sends it."""
    headers = Signer(**signer).headers(gateway, method, target, payload or sha256(body), headers)
    return send(gateway, method, target, headers, body)


def post_form(gateway, form, content, filename="file.txt", **changes):
    """Posts what `generate_presigned_post` returned, as a browser would."""
    body = b""
    for name, value in (form["fields"] | changes).items():
        body += f'--edge\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n'.encode()
    body += f'--edge\r\nContent-Disposition: form-data; name="file"; filename="{filename}"\r\n\r\n'.encode()
    headers = {"Content-Type": "multipart/form-data; boundary=edge"}
    return send(gateway, "POST", form["url"], headers, body + content + b"\r\n--edge--\r\n")


@contextmanager
def refused(status, code=None):
    """Expects a boto3 call to fail. A HEAD has no body, and so no code."""
    with pytest.raises(ClientError) as caught:
        yield
    response = caught.value.response
    assert (response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]) == (
        status,
        code or str(status),
    )


def new_key(gateway, policy=None, expires=None):
    """A further access key of the root account."""
    limits = {"policy": policy, "expires_ms": expires and int(expires.timestamp() * 1000)}
    key = gateway.api("/keys", "POST", {"account": ROOT.name} | limits)
    return Account(ROOT.name, key["access_key"], key["secret_key"])


def read(client, bucket, key, **options):
    return client.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def keys(client, bucket):
    return [entry["Key"] for entry in client.list_objects_v2(Bucket=bucket).get("Contents", [])]


def upload_parts(client, bucket, key, bodies, create=None, each=None):
    """Starts an upload and sends its parts. Returns the arguments that complete it."""
    upload = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = client.create_multipart_upload(**upload, **create or {})["UploadId"]
    parts = []
    for number, body in enumerate(bodies, 1):
        part = client.upload_part(**upload, PartNumber=number, Body=body, **each or {})
        kept = {name: value for name, value in part.items() if name.startswith(("ETag", "Checksum"))}
        parts.append({"PartNumber": number} | kept)
    return upload | {"MultipartUpload": {"Parts": parts}}


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def b64(data):
    return base64.b64encode(data).decode()


def crc32(data):
    return b64(zlib.crc32(data).to_bytes(4))


def etag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'
