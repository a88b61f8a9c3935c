"""Moto, an S3 server that is not ours. `python tests/cloud.py run -- COMMAND` runs a command beside one."""

import os
import socket
import subprocess
import sys

import boto3
from botocore.config import Config
from processes import free_port, wait_until


class Moto:
    """A context manager. It takes any key, has a bucket named `test`, and forgets everything when stopped."""

    def __init__(self):
        self.port, self.process = free_port(), None
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(self.port)]
        env = os.environ | {"AWS_EC2_METADATA_DISABLED": "true"}
        self.process = subprocess.Popen(
            command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_until(self._listens, "moto")
        self.client().create_bucket(Bucket="test")
        return self

    def stop(self):
        self.process.kill()
        self.process.wait()

    def client(self):
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        return boto3.client("s3", "us-east-1", endpoint_url=self.url, config=Config(proxies={}), **keys)

    def _listens(self):
        assert self.process.poll() is None, "moto ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


if __name__ == "__main__":
    if sys.argv[1:3] != ["run", "--"]:
        sys.exit(__doc__)
    with Moto() as server:
        sys.exit(subprocess.call(sys.argv[3:], env=os.environ | {"ANABRANCH_TEST_S3": server.url}))
