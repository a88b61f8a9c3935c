"""The progress of long work, in the command, the metrics and the console."""

import re

from browsing import faults, log_in, visit
from cluster import wait_until
from playwright.sync_api import expect
from test_packs import fill


def test_a_drain_that_waits_for_repair_shows_its_work_and_no_time(page, new_cluster):
    cluster = new_cluster(nodes=4, tls=False, config='erasure = "off"\n')
    gateway = cluster.gateway
    fill(gateway, {f"object {number}": bytes(100_000) for number in range(12)})
    if cluster.catalog:
        gateway = cluster.add_gateway()
        gateway.start()
    name = max(gateway.api("/nodes")["nodes"], key=lambda node: node["stored_bytes"])["name"]
    gateway.command("job", "pause", "repair")
    gateway.command("node", "drain", name)

    def working():
        return {job["name"] for job in gateway.api("/jobs") if job["progress"]}

    wait_until(lambda: working() >= {"repair", "census"}, "the drain's progress")
    assert re.search(r"repair +paused +\d+% of \d+ blocks +Rebuilds", gateway.command("job", "list"))
    assert re.search(rf"^Draining {name}: \d+% of [\d.]+ .B$", gateway.command("node", "list"), re.M)
    metrics = gateway.admin("/metrics")[1]
    assert 'anabranch_job_progress_ratio{name="repair"}' in metrics
    assert f'anabranch_node_drain_progress_ratio{{node="{name}"}}' in metrics
    assert "remaining_seconds{" not in metrics

    log_in(page, gateway)
    visit(page, gateway, "activity")
    expect(page.get_by_role("progressbar", name="Progress of repair")).to_be_visible()
    expect(page.get_by_text(re.compile(r"^\d+% of \d+ blocks$"))).to_be_visible()
    visit(page, gateway, "nodes")
    bar = page.get_by_role("progressbar", name=f"Drain of {name}")
    expect(bar).to_be_visible()

    gateway.command("job", "resume", "repair")
    expect(bar).to_have_count(0)
    wait_until(lambda: not working(), "the end of all work")
    assert not faults(page)
