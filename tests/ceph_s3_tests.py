"""Runs ceph/s3-tests against a cluster of its own, and holds the failures against `ceph_s3_tests.txt`."""

import configparser
import os
import subprocess
import sys
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path
from xml.etree import ElementTree

from cluster import OTHER, REGION, THIRD, Account, Cluster, environment

LEFT_OUT = "fails_on_aws fails_on_rgw bucket_logging cloud_transition cloud_restore appendobject"
LEFT_OUT += " lifecycle_expiration lifecycle_transition"
# In us-east-1 a bucket reports no location, and the suite wants one.
LOCATION = "home"
MAIN = Account("main", "MAINACCESSKEY", "main-secret-of-the-tests", "a1" * 32, "main@example.com")


def write_settings(path, gateway):
    settings = configparser.RawConfigParser({"host": "127.0.0.1", "port": gateway.port, "is_secure": False})
    roles = {
        "s3 main": MAIN,
        "s3 alt": OTHER,
        "s3 tenant": THIRD,
        "iam": THIRD,
        "iam root": THIRD,
        "iam alt root": OTHER,
    }
    for section, account in roles.items():
        names = {
            "display_name": account.name,
            "user_id": account.id,
            "api_name": LOCATION,
            "tenant": account.name,
        }
        settings[section] = vars(account) | names
    with path.open("w") as file:
        settings.write(file)


def run_suite(checkout, arguments, scratch):
    """Returns whether each case passed, by name. A skipped case did not."""
    account = "[[accounts]]\n" + "".join(f'{name} = "{value}"\n' for name, value in vars(MAIN).items())
    with Cluster(scratch, config=f'region = "{LOCATION}"\n{account}', tls=False) as cluster:
        write_settings(scratch / "s3tests.conf", cluster.gateway)
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--tb=no",
            "-p",
            "no:cacheprovider",
            "--disable-warnings",
        ]
        command += ["-m", " and ".join(f"not {marker}" for marker in LEFT_OUT.split())]
        command += ["--junit-xml", scratch / "report.xml", *arguments]
        command += [f"s3tests/functional/{name}.py" for name in ["test_s3", "test_headers"]]
        env = {"S3TEST_CONF": scratch / "s3tests.conf", "AWS_DEFAULT_REGION": REGION}
        env |= {"AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
        # The suite does not expect awscrt, whose signer refuses some of its requests before they are sent.
        env["BOTO_DISABLE_CRT"] = "true"
        subprocess.run(command, cwd=checkout, env=environment(env), check=False)
    cases = ElementTree.parse(scratch / "report.xml").iter("testcase")
    return {
        case.get("name"): not {"failure", "error", "skipped"} & {child.tag for child in case}
        for case in cases
    }


def main(checkout, *arguments):
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = run_suite(checkout, arguments, Path(scratch))
    counted = {name: passed for name, passed in outcomes.items() if "kms" not in name}
    lines = Path(__file__).with_suffix(".txt").read_text().splitlines()
    reasons = dict(line.split(maxsplit=1) for line in lines if line and not line.startswith("#"))
    unexplained = 0
    for name in [name for name, passed in counted.items() if not passed]:
        reason = next((reason for pattern, reason in reasons.items() if fnmatchcase(name, pattern)), None)
        unexplained += reason is None
        print(f"{name}: {reason or 'UNEXPLAINED'}")
    passed = sum(counted.values())
    print(
        f"{passed} of {len(counted)} passed ({passed / max(len(counted), 1):.1%}), {unexplained} unexplained"
    )
    print(f"{len(outcomes) - len(counted)} cases of SSE-KMS were not counted")
    return 1 if unexplained or not counted else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
