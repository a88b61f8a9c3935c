"""Unpacks the image's archive, and runs it under runc as an engine would."""

import ctypes
import json
import os
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor

from processes import wait_until

CLONE_NEWNET = 0x40000000


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Image:
    """skopeo reads the archive with the library that Podman uses, and converts it to the OCI layout."""

    def __init__(self, archive, directory):
        source, layout = f"docker-archive:{archive}:anabranch:latest", f"{directory}/oci:latest"
        self.bundle = directory / "bundle"
        if not self.bundle.exists():
            output("skopeo", "copy", source, f"oci:{layout}")
            output("umoci", "unpack", "--image", layout, self.bundle)
            (directory / "image.json").write_text(output("skopeo", "inspect", "--config", "--raw", source))
        self.root = self.bundle / "rootfs"
        self.config = json.loads((directory / "image.json").read_text())["config"]

    def new_volume(self, path):
        """An engine gives a new volume the owner and mode that its place has in the image."""
        path.parent.mkdir(parents=True, exist_ok=True)
        output("cp", "--archive", self.root / "data", path)
        return path


class Container:
    """Has a network of its own with only loopback, and no capabilities. `mounts` maps places to sources."""

    def __init__(self, image, parent, mounts, command=None, env=None):
        self.image, self.name = image, f"anabranch-test-{uuid.uuid4().hex[:12]}"
        self.dir = parent / self.name
        self.dir.mkdir()
        output("cp", "--archive", "--link", image.root, self.dir / "rootfs")
        spec = json.loads((image.bundle / "config.json").read_text())
        process = spec["process"]
        process.update(terminal=False, capabilities={})
        if command:
            process["args"] = image.config["Entrypoint"] + command
        variables = dict(pair.split("=", 1) for pair in process["env"]) | (env or {})
        process["env"] = [f"{name}={value}" for name, value in variables.items()]
        spec["mounts"] = [mount for mount in spec["mounts"] if mount["destination"] != "/data"]
        for place, source in mounts.items():
            spec["mounts"].append({"destination": place, "source": str(source), "options": ["bind"]})
        assert {"type": "network"} in spec["linux"]["namespaces"]
        (self.dir / "config.json").write_text(json.dumps(spec))
        self._runc = ["runc", "--root", self.dir / "state"]
        with open(self.dir / "log", "wb") as log:
            run = [*self._runc, "run", "--bundle", self.dir, self.name]
            self.process = subprocess.Popen(run, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def log(self):
        return (self.dir / "log").read_text()

    def execute(self, *command):
        """Like `docker exec`."""
        command = [*self._runc, "exec", self.name, *command]
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60)

    def wait_until_healthy(self):
        """Runs the image's own check, and returns what it said."""
        kind, *command = self.image.config["Healthcheck"]["Test"]
        assert kind == "CMD"

        def passes():
            assert self.process.poll() is None, self.log()
            done = "is listening" in self.log() and self.execute(*command)
            return done and done.returncode == 0 and done.stdout

        return wait_until(passes, "the health check to pass")

    def pid(self):
        return json.loads(output(*self._runc, "state", self.name))["pid"]

    def in_network(self, job):
        """Calls `job` on a thread whose loopback is the container's."""

        def enter():
            with open(f"/proc/{self.pid()}/ns/net") as network:
                failed = ctypes.CDLL(None, use_errno=True).setns(network.fileno(), CLONE_NEWNET)
            assert not failed, os.strerror(ctypes.get_errno())
            return job()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter).result()

    def stop(self):
        """Like `docker stop`; returns the exit code."""
        output(*self._runc, "kill", self.name, "TERM")
        return self.process.wait(60)

    def remove(self):
        if self.process.poll() is None:
            subprocess.run([*self._runc, "delete", "--force", self.name], timeout=60)
            self.process.wait(60)
