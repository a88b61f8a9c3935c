"""Finds the system's Chromium, and installs it where that is allowed."""

import os
import shutil
import subprocess
import sys

NAMES = ["chromium", "chromium-browser", "google-chrome"]
MISSING = (
    "CHROMIUM IS MISSING, SO THE CONSOLE WAS NOT TESTED. Install it, or name it in ANABRANCH_TEST_CHROMIUM."
)
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-proxy-server"]


def chromium():
    return os.environ.get("ANABRANCH_TEST_CHROMIUM") or next(filter(None, map(shutil.which, NAMES)), None)


if __name__ == "__main__":
    if not chromium() and os.geteuid() == 0 and shutil.which("apt-get"):
        env = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
        for words in ["update", "install --yes --no-install-recommends chromium fonts-dejavu-core"]:
            subprocess.run(["apt-get", "-qq", *words.split()], env=env, stdout=subprocess.DEVNULL)
    if not chromium():
        print(f"\n*** {MISSING} ***\n", file=sys.stderr)
