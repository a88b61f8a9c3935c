"""Upgrades real processes under load: `python tests/rolling_upgrade.py OLD_BINARY NEW_BINARY [SCENARIO...]`.

OLD_BINARY keeps a catalog of format 1, and NEW_BINARY a later one. Exits with 1 if a promise is broken,
and then keeps the processes' files and logs.
"""

import itertools
import math
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from botocore.exceptions import BotoCoreError, ClientError
from cluster import Cluster, anabranch
from postgres import Postgres, sql
from processes import wait_until
from s3_wire import noise, read

BUCKET = "bucket"
SIZES = [0, 100, 4096, 70_000, 300_000]


def body_of(number):
    return noise(SIZES[number % len(SIZES)], number)


class Load:
    """A client for each gateway, which writes new objects and reads those that any client has written."""

    def __init__(self, gateways):
        self.acknowledged, self.failures, self.outages = [], [], []
        self.numbers, self.ending = itertools.count(), threading.Event()
        self.rounds = [0] * len(gateways)
        clients = enumerate(gateway.client() for gateway in gateways)
        self.threads = [threading.Thread(target=self._work, args=client) for client in clients]

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self.ending.set()
        for thread in self.threads:
            thread.join()

    def advance(self):
        """Waits until every client has written and read some more."""
        marks = [count + 2 * len(SIZES) for count in self.rounds]
        wait_until(lambda: all(map(int.__ge__, self.rounds, marks)), "the clients to get on")

    @contextmanager
    def outage(self):
        """Requests that overlap this may fail."""
        span = [time.monotonic(), math.inf]
        self.outages.append(span)
        yield
        span[1] = time.monotonic()

    def _work(self, index, s3):
        while not self.ending.wait(0.01):
            began, number = time.monotonic(), next(self.numbers)
            try:
                s3.put_object(Bucket=BUCKET, Key=str(number), Body=body_of(number))
                self.acknowledged.append(number)
                for earlier in [number, random.choice(self.acknowledged)]:
                    if read(s3, BUCKET, str(earlier)) != body_of(earlier):
                        self.failures.append(f"object {earlier} has wrong bytes")
                self.rounds[index] += 1
            except Exception as error:
                # An answer such as NoSuchKey is wrong at any time.
                unavailable = isinstance(error, BotoCoreError) or (
                    isinstance(error, ClientError)
                    and error.response["ResponseMetadata"]["HTTPStatusCode"] == 503
                )
                if not (unavailable and any(began <= end for _, end in self.outages)):
                    self.failures.append(f"in round {number}: {error!r}")


class Trial:
    """What one scenario runs in. A broken promise is noted and the scenario goes on, to show all of them."""

    def __init__(self, old, new, directory, stack):
        self.old, self.new, self.dir, self.stack, self.broken = old, new, directory, stack, []

    def expect(self, kept, promise):
        print(f"  {'ok    ' if kept else 'FAILED'} {promise}", flush=True)
        if not kept:
            self.broken.append(promise)

    def eventually(self, condition, promise):
        with suppress(AssertionError):
            wait_until(condition, promise, timeout=20)
        self.expect(condition(), promise)

    def cluster(self, gateway_binary, postgres=False, gateways=1, config=""):
        """Three old node servers, and gateways with an empty bucket."""
        url = self.stack.enter_context(Postgres()).url if postgres else None
        cluster = Cluster(self.dir, config=config, postgres=url, tls=False)
        for node in cluster.nodes:
            node.binary = self.old
        cluster.gateway.binary = gateway_binary
        self.stack.enter_context(cluster)
        for _ in range(1, gateways):
            self.add_gateway(cluster, gateway_binary).start()
        cluster.gateway.client().create_bucket(Bucket=BUCKET)
        return cluster

    def add_gateway(self, cluster, binary):
        gateway = cluster.add_gateway()
        gateway.binary = binary
        return gateway

    @contextmanager
    def load(self, gateways):
        """Runs clients meanwhile, and then reads all that they were told is stored."""
        with Load(gateways) as load:
            load.advance()
            yield load
            load.advance()
        self.expect(not load.failures, f"no request fails while its gateway runs {load.failures[:3] or ''}")
        objects = {str(number): body_of(number) for number in load.acknowledged}
        for gateway in gateways:
            self.expect_whole(gateway, objects)

    def expect_whole(self, gateway, objects):
        s3, lost = gateway.client(), []
        for key, body in objects.items():
            with suppress(BotoCoreError, ClientError):
                if read(s3, BUCKET, key) == body:
                    continue
            lost.append(key)
        self.expect(not lost, f"{gateway.data.name} reads all {len(objects)} objects {lost[:5] or ''}")
        self.eventually(lambda: verifies(gateway), f"{gateway.data.name} verifies every replica")

    def upgrade_node(self, node, gateways, load):
        assert node.stop() == 0, node.log()
        load.advance()
        written = [report_of(gateway, node)["write"]["bytes"] for gateway in gateways]
        node.binary = self.new
        node.start()
        # A write needs two nodes, so the next may go only when every gateway uses this one again.
        for gateway, before in zip(gateways, written, strict=True):

            def in_use(gateway=gateway, before=before):
                report = report_of(gateway, node)
                return report["health"] == "up" and report["write"]["bytes"] > before

            wait_until(in_use, f"{gateway.data.name} to write to {node.name}")
        load.advance()

    def upgrade_gateways(self, gateways, load):
        with load.outage():
            for gateway in gateways:
                assert gateway.stop() == 0, gateway.log()
            for gateway in gateways:
                gateway.binary = self.new
                gateway.start()
        load.advance()


def verifies(gateway):
    cursor = {}
    while cursor is not None:
        page = gateway.api("/verify", "POST", cursor)
        if page["findings"]:
            return False
        cursor = page["next"]
    return True


def report_of(gateway, node):
    return next(report for report in gateway.api("/nodes")["nodes"] if report["name"] == node.name)


def keeps_format_1(cluster):
    if cluster.catalog:
        return sql(cluster.catalog, "SELECT to_regclass('format1_versions') IS NOT NULL") == "t"
    return (cluster.gateway.data / "catalog.db.format-1").exists()


def nodes_first(trial, cluster):
    with trial.load(cluster.gateways) as load:
        for node in cluster.nodes:
            trial.upgrade_node(node, cluster.gateways, load)
        trial.upgrade_gateways(cluster.gateways, load)
    trial.expect(keeps_format_1(cluster), "the catalog of format 1 is kept")


def nodes_first_on_sqlite(trial):
    nodes_first(trial, trial.cluster(trial.old))


def nodes_first_on_postgres(trial):
    nodes_first(trial, trial.cluster(trial.old, postgres=True, gateways=2))


def gateway_first(trial):
    cluster = trial.cluster(trial.old)

    def expect_named(names):
        def named():
            problems = cluster.gateway.api("/status")["problems"]
            messages = " ".join(one["message"] for one in problems if "Upgrade" in one["remedy"])
            return [node.name for node in cluster.nodes if node.name in messages]

        trial.eventually(lambda: named() == names, f"status asks to upgrade {', '.join(names) or 'no node'}")

    with trial.load(cluster.gateways) as load:
        trial.upgrade_gateways(cluster.gateways, load)
        old = [node.name for node in cluster.nodes]
        expect_named(old)
        for node in cluster.nodes:
            trial.upgrade_node(node, cluster.gateways, load)
            old.remove(node.name)
            expect_named(old)


def superseded_gateway_over_old_nodes(trial):
    """A gateway that is left running after a restore must not harm what its successor writes."""
    grace = 0.5
    cluster = trial.cluster(trial.new, config=f'grace_period = "{grace * 1000:.0f}ms"\n')
    first, objects = cluster.gateway, {"before": noise(70_000)}
    first.client().put_object(Bucket=BUCKET, Key="before", Body=objects["before"])
    wait_until(lambda: verifies(first), "every copy")
    asked = time.monotonic()
    first.command("job", "run", "snapshot")

    def snapshotted():
        since = time.monotonic() - asked
        age = first.api("/status")["snapshot_age_seconds"]
        return age is not None and age <= since

    wait_until(snapshotted, "the snapshot")
    # A gateway tells the nodes of its last change within 2 s, and is idle only then.
    time.sleep(3)

    second = trial.add_gateway(cluster, trial.new)
    restore = ["restore", "--data", second.data, "--config", second.config_path]
    done = anabranch(*restore, env=second.env, binary=trial.new)
    assert done.returncode == 0, done.stderr
    s3 = second.start().client()
    for number in range(1, 6):
        objects[f"after {number}"] = noise(70_000, number)
        s3.put_object(Bucket=BUCKET, Key=f"after {number}", Body=objects[f"after {number}"])

    with trial.load([second]):
        # A sweep spares blocks younger than ten grace periods, whoever wrote them.
        time.sleep(11 * grace)
        check = ["admin", "--url", first.admin_url, "job", "run", "check"]
        done = anabranch(*check, env=first.env, binary=trial.new)
        print(f"         the first gateway's check exits with {done.returncode} {done.stderr.strip()}")
        # The command does not wait for the job, nor the job for its deletes.
        time.sleep(5)
        print(f"         the first gateway exits with {first.stop()}")
    trial.expect_whole(second, objects)


def new_gateway_beside_an_old_one(trial):
    cluster = trial.cluster(trial.old, postgres=True)
    with trial.load([cluster.gateway]):
        new = cluster.add_gateway()
        try:
            done = anabranch(*new.args, env=new.env, binary=trial.new, timeout=30)
            code, message = done.returncode, done.stderr.strip()
        except subprocess.TimeoutExpired:
            code, message = None, "it still ran after 30 s"
        trial.expect(code == 1 and "stop" in message, f"the new gateway refuses to start: {message}")
    trial.expect(not keeps_format_1(cluster), "the catalog is not migrated")


SCENARIOS = {
    scenario.__name__: scenario
    for scenario in [
        nodes_first_on_sqlite,
        nodes_first_on_postgres,
        gateway_first,
        superseded_gateway_over_old_nodes,
        new_gateway_beside_an_old_one,
    ]
}


def passes(name, old, new):
    print(name, flush=True)
    trial = Trial(old, new, Path(tempfile.mkdtemp(prefix="anabranch-upgrade-")), ExitStack())
    try:
        with trial.stack:
            SCENARIOS[name](trial)
    except Exception:
        trial.expect(False, f"the scenario runs to its end\n{traceback.format_exc()}")
    if trial.broken:
        print(f"  The logs are in {trial.dir}")
    else:
        shutil.rmtree(trial.dir)
    return not trial.broken


if __name__ == "__main__":
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(SCENARIOS):
        sys.exit(f"{__doc__}\nScenarios: {', '.join(SCENARIOS)}")
    binaries = [Path(path).resolve() for path in sys.argv[1:3]]
    failed = [name for name in sys.argv[3:] or SCENARIOS if not passes(name, *binaries)]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
