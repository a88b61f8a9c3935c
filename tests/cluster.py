"""Runs the built binary as gateway and node processes on loopback, and hands out clients for them."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import boto3
from authority import authority
from botocore.config import Config
from postgres import new_database
from processes import free_port, wait_until
from replicas import replicas_in

REPOSITORY = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ.get("ANABRANCH_TEST_BINARY", REPOSITORY / "target/debug/anabranch"))
# With these, every cluster that does not say otherwise runs on that PostgreSQL server, and over HTTPS.
POSTGRES = os.environ.get("ANABRANCH_TEST_POSTGRES")
TLS = bool(os.environ.get("ANABRANCH_TEST_TLS"))
REGION = "us-east-1"
ADMIN_TOKEN = "admin-token-of-the-tests"
NODE_SECRET = "node-secret-of-the-tests"
MASTER_KEY = "5a" * 32


@dataclass(frozen=True)
class Account:
    name: str
    access_key: str
    secret_key: str
    id: str | None = None
    email: str | None = None


ROOT = Account("root", "ROOTACCESSKEY", "root-secret-of-the-tests")
OTHER = Account("other", "OTHERACCESSKEY", "other-secret-of-the-tests", "0e" * 32, "other@example.com")
THIRD = Account("third", "THIRDACCESSKEY", "third-secret-of-the-tests", "3d" * 32, "third@example.com")
SECRETS = {
    "ANABRANCH_ACCESS_KEY": ROOT.access_key,
    "ANABRANCH_SECRET_KEY": ROOT.secret_key,
    "ANABRANCH_ADMIN_TOKEN": ADMIN_TOKEN,
    "ANABRANCH_NODE_SECRET": NODE_SECRET,
    "ANABRANCH_MASTER_KEY": MASTER_KEY,
}


def environment(extra=None):
    """Our environment without the user's own settings, plus `extra`, in which None unsets a name."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("ANABRANCH_", "AWS_")) and not name.lower().endswith("_proxy")
    }
    merged = kept | {"AWS_EC2_METADATA_DISABLED": "true"} | (extra or {})
    return {name: str(value) for name, value in merged.items() if value is not None}


def anabranch(*args, env=None, stdin="", timeout=120, binary=BINARY):
    """Runs a command of the binary to its end."""
    command = [binary, *map(str, args)]
    return subprocess.run(
        command, env=environment(env), input=stdin, capture_output=True, text=True, timeout=timeout
    )


class Server:
    """One restartable process, whose output goes to a file. Each start runs what `binary` then names."""

    def __init__(self, args, env, port, log_path):
        self.args, self.env, self.port, self.log_path = args, env, port, log_path
        self.binary, self.process = BINARY, None

    def start(self):
        with open(self.log_path, "ab") as log:
            self.process = subprocess.Popen(
                [self.binary, *map(str, self.args)],
                env=environment(self.env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        wait_until(self._listens, f"port {self.port}")
        return self

    def stop(self):
        """Sends SIGTERM and returns the exit code."""
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def restart(self):
        assert self.stop() == 0, self.log()
        return self.start()

    def log(self):
        if self.process and self.process.poll() is None:
            # A running server writes its lines out a moment later.
            time.sleep(0.1)
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def _listens(self):
        assert self.process.poll() is None, f"the process ended:\n{self.log()}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Node(Server):
    """An `anabranch node`."""

    def __init__(self, parent, name, args=(), tls=False):
        self.name, self.dir, port = name, parent / name, free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
        if tls:
            args = ["--tls-certificate", authority().certificate, "--tls-key", authority().key, *args]
        args = ["node", "--dir", self.dir, "--listen", f"127.0.0.1:{port}", *args]
        super().__init__(args, {"ANABRANCH_NODE_SECRET": NODE_SECRET}, port, parent / f"{name}.log")

    def replicas(self):
        return replicas_in(self.dir)


class Gateway(Server):
    """An `anabranch serve`. `config` is the text of its file; `env` is laid over SECRETS."""

    def __init__(self, parent, name="gateway", config="", env=None, args=(), tls=False):
        self.tls, scheme = tls, "https" if tls else "http"
        if tls:
            files = {
                "certificate": authority().certificate,
                "key": authority().key,
                "node_ca": authority().ca,
            }
            config += "\n[tls]\n" + "".join(f'{key} = "{path}"\n' for key, path in files.items())
        self.data, self.config_path = parent / name, parent / f"{name}.toml"
        self.config_path.write_text(config)
        port, self.admin_port = free_port(), free_port()
        self.endpoint = f"{scheme}://127.0.0.1:{port}"
        self.admin_url = f"{scheme}://127.0.0.1:{self.admin_port}"
        args = ["serve", "--config", self.config_path, "--data", self.data, *args]
        args += ["--listen", f"127.0.0.1:{port}", "--admin-listen", f"127.0.0.1:{self.admin_port}"]
        super().__init__(args, SECRETS | (env or {}), port, parent / f"{name}.log")

    def start(self, ready=True):
        super().start()
        path = "/readyz" if ready else "/healthz"
        wait_until(lambda: self._listens() and self._answers(path), path)
        return self

    def client(self, account=ROOT, service="s3", **options):
        """A boto3 client that never retries, so that no failure is hidden. `options` go to its Config."""
        defaults = {"retries": {"total_max_attempts": 1}, "s3": {"addressing_style": "path"}, "proxies": {}}
        return boto3.client(
            service,
            endpoint_url=self.endpoint,
            region_name=REGION,
            verify=str(authority().ca) if self.tls else None,
            aws_access_key_id=account.access_key,
            aws_secret_access_key=account.secret_key,
            aws_session_token=getattr(account, "token", None),
            config=Config(**({"max_pool_connections": 64} | defaults | options)),
        )

    def connect(self, port=None):
        """A raw connection, by default to the S3 port."""
        address = {"host": "127.0.0.1", "port": port or self.port, "timeout": 120}
        if self.tls:
            return http.client.HTTPSConnection(**address, context=authority().context())
        return http.client.HTTPConnection(**address)

    def command(self, *args, code=0, env=None, **options):
        """The output of `anabranch admin`, which must exit with `code`."""
        env = {"ANABRANCH_ADMIN_TOKEN": ADMIN_TOKEN} | (env or {})
        env |= authority().environment() if self.tls else {}
        done = anabranch("admin", "--url", self.admin_url, *args, env=env, binary=self.binary, **options)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout if code == 0 else done.stdout + done.stderr

    def aws_environment(self, account=ROOT):
        """Variables that point any AWS tool at this gateway and nowhere else."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": account.access_key,
            "AWS_SECRET_ACCESS_KEY": account.secret_key,
            "AWS_DEFAULT_REGION": REGION,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        } | (authority().environment() if self.tls else {})

    def aws(self, *args, account=ROOT, env=None, check=True):
        """Runs the aws cli."""
        command = [sys.executable, "-m", "awscli", *map(str, args)]
        env = environment(self.aws_environment(account) | (env or {}))
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=600)
        assert not check or done.returncode == 0, done.stderr
        return done

    def admin(self, path, method="GET", body=None, token=ADMIN_TOKEN, headers=None):
        """One request to the admin port: its status, and its body as JSON or else as text."""
        headers = ({"Authorization": f"Bearer {token}"} if token else {}) | (headers or {})
        if body is not None:
            headers.setdefault("Content-Type", "application/json")
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
        with closing(self.connect(self.admin_port)) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            text, kind = response.read().decode(), response.headers.get_content_type()
            return response.status, json.loads(text) if kind == "application/json" else text

    def api(self, path, method="GET", body=None):
        """The answer of a request under /api/v1 that must succeed."""
        status, answer = self.admin(f"/api/v1{path}", method, body)
        assert 200 <= status < 300, answer
        return answer

    def _answers(self, path):
        try:
            return self.admin(path)[0] == 200
        except (OSError, http.client.HTTPException):
            return False


class Cluster:
    """A gateway with node processes and the three accounts. `config` opens the gateway's file.

    `postgres` is the URL of a server on which to make a database, or None for SQLite.
    """

    def __init__(self, parent, nodes=3, config="", env=None, args=(), postgres=POSTGRES, tls=TLS):
        self.dir, self.gateways = parent, []
        self.catalog = postgres and new_database(postgres)
        self.nodes = [Node(parent, f"node{number}", tls=tls) for number in range(1, nodes + 1)]
        for node in self.nodes:
            config += f'\n[[nodes]]\nname = "{node.name}"\nurl = "{node.url}"\n'
        for account in (OTHER, THIRD):
            config += "\n[[accounts]]\n"
            config += "".join(f'{key} = "{value}"\n' for key, value in vars(account).items())
        args = [*args, "--catalog", self.catalog] if self.catalog else args
        self._options = {"config": config, "env": env, "args": args, "tls": tls}
        self.gateway = self.add_gateway()

    def add_gateway(self, **options):
        """One more gateway with the same settings, yet to be started."""
        name = f"gateway{len(self.gateways) + 1}"
        self.gateways.append(Gateway(self.dir, name, **(self._options | options)))
        return self.gateways[-1]

    def __enter__(self):
        try:
            for server in [*self.nodes, self.gateway]:
                server.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        servers = [*self.gateways, *self.nodes]
        for server in servers:
            server.kill()
        for server in servers:
            assert "panicked at" not in server.log(), server.log()
