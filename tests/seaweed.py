"""SeaweedFS, an S3 server that is not ours: one process on loopback, without telemetry."""

import json
import subprocess
import sys
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from processes import free_port, wait_until

KEYS = ("seaweed-key", "seaweed-secret")


class Seaweed:
    """A context manager."""

    def __init__(self, parent):
        self.dir, self.port, self.process = parent, free_port(), None
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        credentials = [{"accessKey": KEYS[0], "secretKey": KEYS[1]}]
        identity = {"name": "test", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]}
        (self.dir / "s3.json").write_text(json.dumps({"identities": [identity]}))
        flags = {"ip": "127.0.0.1", "ip.bind": "127.0.0.1", "dir": ".", "master.telemetry": "false"}
        flags |= {"master.peers": "none", "master.volumeSizeLimitMB": 64, "volume.max": 100}
        flags |= {"s3": "true", "s3.config": "s3.json", "s3.port": self.port, "s3.port.grpc": free_port()}
        flags |= {"s3.port.iceberg": 0, "s3.port.lance": 0}
        flags |= {"s3.localSocket": "s3.sock", "filer.localSocket": "filer.sock"}
        for role in ["master", "volume", "filer"]:
            flags |= {f"{role}.port": free_port(), f"{role}.port.grpc": free_port()}
        command = [Path(sys.executable).with_name("weed"), "-logtostderr=true", "server"]
        command += [f"-{name}={value}" for name, value in flags.items()]
        with open(self.dir / "weed.log", "wb") as log:
            self.process = subprocess.Popen(
                command,
                cwd=self.dir,
                env={"HOME": self.dir},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            wait_until(self._answers, "SeaweedFS", timeout=120)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def client(self, **options):
        config = Config(proxies={}, s3={"addressing_style": "path"}, max_pool_connections=16, **options)
        keys = {"aws_access_key_id": KEYS[0], "aws_secret_access_key": KEYS[1]}
        return boto3.client("s3", "us-east-1", endpoint_url=self.url, config=config, **keys)

    def _answers(self):
        assert self.process.poll() is None, (self.dir / "weed.log").read_text()[-2000:]
        try:
            return self.client(retries={"total_max_attempts": 1}, read_timeout=2).list_buckets()
        except (BotoCoreError, ClientError):
            return False
