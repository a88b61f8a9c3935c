"""A client that keeps writing while servers die, and knows what each of its keys may hold."""

import hashlib
import random

from botocore.exceptions import BotoCoreError, ClientError


class Writer:
    """One client with keys of its own, and what each of them may hold: a digest, or None for nothing."""

    def __init__(self, s3, name):
        self.s3, self.name, self.rng = s3, name, random.Random(name)
        self.possible, self.touched, self.acknowledged, self.failed = {}, set(), 0, 0

    def work(self, stop):
        while not stop.is_set():
            # Half of the writes go to a few keys, and half to keys that are never written again.
            key = f"{self.name}/{self.rng.choice([self.rng.randrange(4), self.rng.getrandbits(64)])}"
            data = self.rng.randbytes(self.rng.choice([100, 70_000, 70_000, 2_500_000]))
            change = self.rng.choice([self.put] * 4 + [self.put_in_parts, self.delete])
            outcome = None if change == self.delete else hashlib.sha256(data).digest()
            self.possible.setdefault(key, {None}).add(outcome)
            self.touched.add(key)
            try:
                change({"Bucket": "bucket", "Key": key}, data)
                self.possible[key] = {outcome}
                self.acknowledged += 1
                self.check(key)
            except (BotoCoreError, ClientError) as error:
                assert not isinstance(error, ClientError) or status_of(error) >= 500, error
                self.failed += 1
                stop.wait(0.1)

    def put(self, name, data):
        self.s3.put_object(**name, Body=data)

    def put_in_parts(self, name, data):
        name = name | {"UploadId": self.s3.create_multipart_upload(**name)["UploadId"]}
        part = {"PartNumber": 1, "ETag": self.s3.upload_part(**name, PartNumber=1, Body=data)["ETag"]}
        self.s3.complete_multipart_upload(**name, MultipartUpload={"Parts": [part]})

    def delete(self, name, _):
        self.s3.delete_object(**name)

    def check(self, key):
        try:
            found = hashlib.sha256(self.s3.get_object(Bucket="bucket", Key=key)["Body"].read()).digest()
        except self.s3.exceptions.NoSuchKey:
            found = None
        assert found in self.possible[key], f"{key} is lost, stale or partial"


def status_of(error):
    return error.response["ResponseMetadata"]["HTTPStatusCode"]
