"""Finds Chromium, PostgreSQL, PgBouncer and the container tools. As a script, it installs them if it may."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

NO_CHROMIUM = (
    "CHROMIUM IS MISSING, SO THE CONSOLE WAS NOT TESTED. Install it, or name it in ANABRANCH_TEST_CHROMIUM."
)
NO_POSTGRES = "PostgreSQL's server is missing. Install it, or put the folder of its initdb on the PATH."
NO_CONTAINERS = "THE CONTAINER IMAGE WAS NOT RUN. That needs root, and skopeo, umoci and runc."
CONTAINER_TOOLS = ["skopeo", "umoci", "runc"]
CHROMIUM_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-proxy-server"]


def chromium():
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    return os.environ.get("ANABRANCH_TEST_CHROMIUM") or next(found, None)


def postgres_programs():
    """The folder of the server and its tools. Debian keeps it off the PATH."""
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    versions = [initdb.parent for initdb in Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    return max(versions, key=lambda folder: float(folder.parent.name), default=None)


def pgbouncer():
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


def runs_containers():
    return os.geteuid() == 0 and all(map(shutil.which, CONTAINER_TOOLS))


def install(packages):
    if packages and os.geteuid() == 0 and shutil.which("apt-get"):
        env = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
        for words in [["update"], ["install", "--yes", "--no-install-recommends", *packages]]:
            subprocess.run(["apt-get", "-qq", *words], env=env, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    browser = [] if chromium() else ["chromium", "fonts-dejavu-core"]
    tools = [tool for tool in CONTAINER_TOOLS if not shutil.which(tool)]
    pooler = [] if pgbouncer() else ["pgbouncer"]
    install(browser + tools + pooler + ([] if postgres_programs() else ["postgresql"]))
    if not runs_containers():
        print(f"\n*** {NO_CONTAINERS} ***\n", file=sys.stderr)
    if not chromium():
        print(f"\n*** {NO_CHROMIUM} ***\n", file=sys.stderr)
    if not postgres_programs():
        sys.exit(NO_POSTGRES)
