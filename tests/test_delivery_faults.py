"""Under load, with gateways killed and the targets away, every acknowledged change arrives."""

import itertools
import random
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from botocore.exceptions import BotoCoreError, ClientError
from delivering import Receiver, add_site, caught_up, contents, drained, key_of, notify, replicate, versioned
from importing import histories
from load import status_of
from postgres import Postgres
from processes import wait_until


def write(clients, name, acknowledged, stop):
    """Writes to a few keys of its own, through any gateway."""
    rng = random.Random(name)
    while not stop.is_set():
        s3, where = rng.choice(clients), {"Bucket": "bucket", "Key": f"{name}/{rng.randrange(6)}"}
        try:
            if rng.random() < 0.2:
                made = s3.delete_object(**where)
            else:
                made = s3.put_object(**where, Body=rng.randbytes(rng.choice([100, 100, 70_000])))
            acknowledged.append((where["Key"], made["VersionId"]))
        except (BotoCoreError, ClientError) as error:
            assert not isinstance(error, ClientError) or status_of(error) >= 500, error
            stop.wait(0.1)
        stop.wait(0.02)


def delivers(gateway):
    return not next(job for job in gateway.api("/jobs") if job["name"] == "deliver")["elsewhere"]


@pytest.mark.parametrize("catalog", ["sqlite", "postgres"])
def test_every_acknowledged_change_arrives_and_no_other(new_cluster, catalog):
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres()).url if catalog == "postgres" else None
        here, far = (
            new_cluster(postgres=postgres, tls=False),
            new_cluster(nodes=1, postgres=None, tls=False).gateway,
        )
        if postgres:
            here.add_gateway().start()
        receiver, clients, theirs = (
            stack.enter_context(Receiver()),
            [it.client() for it in here.gateways],
            far.client(),
        )
        here.gateway.api("/webhooks/hook", "PUT", {"url": receiver.url})
        add_site(here.gateway, far.endpoint)
        for s3 in [clients[0], theirs]:
            versioned(s3, "bucket")
        notify(clients[0], "bucket", "hook")
        replicate(clients[0], "bucket")

        acknowledged, stop = [], threading.Event()

        def go_on():
            goal = len(acknowledged) + 80
            wait_until(lambda: len(acknowledged) > goal, "more writes")

        def kill_the_deliverer():
            victim = wait_until(lambda: next(filter(delivers, here.gateways), None), "a deliverer")
            victim.kill()
            if postgres:
                go_on()
            victim.start()
            go_on()

        with ThreadPoolExecutor(4) as pool:
            writers = [pool.submit(write, clients, name, acknowledged, stop) for name in "abcd"]
            try:
                wait_until(lambda: receiver.calls and histories(theirs, "bucket"), "deliveries")
                go_on()
                kill_the_deliverer()
                receiver.stop()
                far.kill()
                go_on()
                kill_the_deliverer()
                taken = len(receiver.calls)
                receiver.start()
                far.start()
                wait_until(lambda: len(receiver.calls) > taken, "deliveries")
                kill_the_deliverer()
            finally:
                stop.set()
            for writer in writers:
                writer.result()
        drained(here.gateway)
        caught_up(here.gateway, "bucket")

        made = {
            key: sorted(it["VersionId"] for it in versions + markers)
            for key, (versions, markers) in histories(clients[0], "bucket").items()
        }
        assert all(version in made[key] for key, version in acknowledged)
        announced = defaultdict(list)
        for record in receiver.records():
            announced[key_of(record)].append(record["s3"]["object"]["versionId"])
        assert {key: list(dict.fromkeys(versions)) for key, versions in announced.items()} == made

        def without_repeats(found):
            return {
                key: ([it for it, _ in itertools.groupby(versions)], is_deleted)
                for key, (versions, _, is_deleted) in found.items()
            }

        ours, copies = contents(clients[0], "bucket"), contents(theirs, "bucket")
        assert without_repeats(copies) == without_repeats(ours)
        assert all(copies[key][1] >= markers for key, (_, markers, _) in ours.items())
