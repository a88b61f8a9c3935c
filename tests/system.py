"""Finds the system's Chromium and PostgreSQL. As a script, it installs them where that is allowed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

NO_CHROMIUM = (
    "CHROMIUM IS MISSING, SO THE CONSOLE WAS NOT TESTED. Install it, or name it in ANABRANCH_TEST_CHROMIUM."
)
NO_POSTGRES = "PostgreSQL's server is missing. Install it, or put the folder of its initdb on the PATH."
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


def install(packages):
    if packages and os.geteuid() == 0 and shutil.which("apt-get"):
        env = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
        for words in [["update"], ["install", "--yes", "--no-install-recommends", *packages]]:
            subprocess.run(["apt-get", "-qq", *words], env=env, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    browser = [] if chromium() else ["chromium", "fonts-dejavu-core"]
    install(browser + ([] if postgres_programs() else ["postgresql"]))
    if not chromium():
        print(f"\n*** {NO_CHROMIUM} ***\n", file=sys.stderr)
    if not postgres_programs():
        sys.exit(NO_POSTGRES)
