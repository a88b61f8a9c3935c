"""A throwaway PostgreSQL server on loopback. `python tests/postgres.py run -- COMMAND` runs one beside it."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from processes import free_port, wait_until
from system import NO_POSTGRES, postgres_programs

NOBODY = 65534


def program(name):
    folder = postgres_programs()
    assert folder, NO_POSTGRES
    return folder / name


def sql(url, statement):
    """The rows of a statement, as text."""
    command = [program("psql"), "--no-psqlrc", "-At", "--command", statement, url]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def new_database(server_url):
    """The URL of an empty database."""
    name = f"test_{uuid.uuid4().hex}"
    sql(f"{server_url}/postgres", f"CREATE DATABASE {name} TEMPLATE template0")
    return f"{server_url}/{name}"


class Postgres:
    """A context manager. `settings` are further lines of postgresql.conf.

    With a `primary`, it is its standby.
    """

    def __init__(self, settings=(), primary=None):
        self.primary = primary
        self.port, self.settings, self.process = free_port(), settings, None
        self.url = f"postgres://test@127.0.0.1:{self.port}"

    def __enter__(self):
        self.dir = Path(tempfile.mkdtemp(prefix="anabranch-postgres-"))
        self.owner = {}
        if os.geteuid() == 0:
            # The server refuses root.
            self.owner = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
            os.chown(self.dir, NOBODY, NOBODY)
        options = ["--username=test", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"]
        if self.primary:
            options = [
                "--write-recovery-conf",
                "--checkpoint=fast",
                "--no-sync",
                "--dbname",
                self.primary.url,
            ]
        assert self._run("pg_basebackup" if self.primary else "initdb", *options).wait() == 0, self.log()
        return self.start()

    def __exit__(self, *_):
        self.stop(crash=True)
        shutil.rmtree(self.dir)

    def start(self):
        settings = [f"port={self.port}", "listen_addresses=127.0.0.1", "unix_socket_directories="]
        settings += ["max_connections=500", *self.settings]
        self.process = self._run("postgres", *(f"--{setting}" for setting in settings))
        wait_until(lambda: self.answers(self.url), "PostgreSQL")
        return self

    def stop(self, crash=False):
        """With `crash` there is no checkpoint, so the next start recovers from the log."""
        self.process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
        self.process.wait(60)

    def restart(self, crash=False):
        self.stop(crash)
        return self.start()

    def put(self, name, content):
        """Writes a file of its data directory, which only it may read."""
        file = self.dir / "data" / name
        file.write_text(content)
        file.chmod(0o600)
        shutil.chown(file, self.owner.get("user", os.geteuid()))

    def log(self):
        return (self.dir / "log").read_text(errors="replace")

    def _run(self, name, *args):
        with open(self.dir / "log", "ab") as log:
            command = [program(name), "-D", self.dir / "data", *args]
            return subprocess.Popen(command, cwd=self.dir, stdout=log, stderr=log, **self.owner)

    def answers(self, url):
        assert self.process.poll() is None, self.log()
        probe = [program("pg_isready"), "--quiet", "--dbname", f"{url}/postgres"]
        return subprocess.run(probe).returncode == 0


if __name__ == "__main__":
    if sys.argv[1:3] != ["run", "--"]:
        sys.exit(__doc__)
    with Postgres() as server:
        sys.exit(subprocess.call(sys.argv[3:], env=os.environ | {"ANABRANCH_TEST_POSTGRES": server.url}))
