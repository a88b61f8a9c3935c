"""The admin port's routes."""

import os
import re
import urllib.parse
import urllib.request

import pytest
from botocore.exceptions import ClientError
from cluster import ADMIN_TOKEN, REPOSITORY, SECRETS, Account, wait_until
from delivering import add_site, replicate, versioned

PUBLIC = {"/healthz", "/readyz", "/metrics", "/api/v1/openapi.json", "/api/v1/session"}


@pytest.fixture(scope="module")
def document(gateway):
    status, document = gateway.admin("/api/v1/openapi.json", token=None)
    assert status == 200
    return document


def query(**parameters):
    return "?" + urllib.parse.urlencode(parameters)


def fetch(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read()


def test_every_route_is_in_the_openapi_document(document):
    """A route gets into the document by `routes!`, so no other way of adding one may be used."""
    source = "".join(path.read_text() for path in (REPOSITORY / "gateway/admin/src").glob("*.rs"))
    assert not re.findall(r"\.(?:route|route_service|nest_service|fallback\w*)\(", source)
    declared = set(re.findall(r'utoipa::path\(\s*(\w+),\s*path = "([^"]+)"', source))
    paths = document["paths"]
    assert {(method, path.removeprefix("/api/v1")) for path in paths for method in paths[path]} == declared
    named = set(re.findall(r"#/components/schemas/(\w+)", str(document)))
    assert named <= set(document["components"]["schemas"])


def test_every_route_but_the_public_ones_needs_the_token(gateway, document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            assert (operation.get("security") == [{}]) == (path in PUBLIC), path
            for token in [None, "wrong", ADMIN_TOKEN[:-1]]:
                status, answer = gateway.admin(re.sub(r"{\w+}", "x", path), method.upper(), token=token)
                if path in PUBLIC:
                    assert status != 401
                else:
                    assert (status, answer["code"]) == (401, "unauthorized"), (method, path)


@pytest.mark.parametrize(
    "method, path, body, status, words",
    [
        ("GET", "/nowhere", None, 404, "no such route"),
        ("DELETE", "/status", None, 405, "method"),
        ("GET", "/object?bucket=only", None, 400, "key"),
        ("GET", "/object?bucket=absent&key=k", None, 404, "bucket"),
        ("PUT", "/replicas", b"{", 400, "JSON"),
        ("PUT", "/replicas", {"count": "two"}, 422, "count"),
        ("PUT", "/replicas", {"count": 4}, 409, "3 nodes"),
        ("POST", "/nodes", {"location": "relative"}, 400, "absolute path"),
        ("POST", "/nodes", {"location": "/mnt/a", "name": "a b"}, 400, "name"),
        ("POST", "/nodes/node1/drain", None, 409, "replicas"),
        ("DELETE", "/nodes/node1", None, 409, "not drained"),
        ("POST", "/jobs/absent/pause", None, 404, "absent"),
        ("POST", "/keys", {"account": "root", "policy": {"Statement": 1}}, 400, "policy"),
        ("POST", "/keys", {"account": "root", "expires_ms": 5}, 400, "past"),
        ("POST", "/accounts", {"name": "other"}, 409, "exists"),
        ("DELETE", "/accounts/other", None, 409, "settings"),
    ],
)
def test_failures_have_one_shape(gateway, method, path, body, status, words):
    got, answer = gateway.admin(f"/api/v1{path}", method, body)
    assert (got, sorted(answer)) == (status, ["code", "message"]) and words in answer["message"]


def test_nodes_show_measurements_forecast_goodness_and_weights(gateway, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=bytes(4 << 20))
    s3.get_object(Bucket=bucket, Key="key")["Body"].read()

    def learnt():
        pool = gateway.api("/nodes")
        return all(node["forecast"]["read_rate"] and node["write"]["rate"] for node in pool["nodes"]) and pool

    pool = wait_until(learnt, "forecasts")
    assert sum(pool["weights"].values()) == pytest.approx(1)
    assert [node["name"] for node in pool["nodes"]] == ["node1", "node2", "node3"]
    assert all(0 < node["goodness"] <= 1.001 and node["free_bytes"] > 0 for node in pool["nodes"])
    wait_until(lambda: gateway.api("/nodes/node1/history"), "a point of history")


def test_an_object_is_explained_traced_and_shared(gateway, s3, bucket):
    key, body = "a b+c/../100%/雪?", os.urandom(5_000_000)
    s3.put_object(Bucket=bucket, Key=key, Body=body)
    name = query(bucket=bucket, key=key)
    blocks = gateway.api(f"/object{name}")["blocks"]
    assert sum(block["length"] for block in blocks) == len(body)
    assert all(len({copy["node"] for copy in block["replicas"]}) == 3 for block in blocks)
    assert all(block["size_reason"] for block in blocks)
    assert sum(fetch["delivered"] for fetch in gateway.api(f"/object/trace{name}", "POST")) == len(body)
    assert fetch(gateway.api(f"/object/share{name}", "POST", {"lifetime_seconds": 60})["url"]) == body

    s3.put_object(Bucket=bucket, Key="empty", Body=b"")
    name = query(bucket=bucket, key="empty")
    assert gateway.api(f"/object{name}")["inline"] and gateway.api(f"/object/trace{name}", "POST") == []
    assert fetch(gateway.api(f"/object/share{name}", "POST", {"lifetime_seconds": 60})["url"]) == b""


def test_the_shipped_rules_and_dashboard_name_only_metrics_that_exist(new_cluster):
    gateway = new_cluster(nodes=2, config='rebalance_period = "1s"\n', postgres=None).gateway
    s3 = gateway.client()
    s3.create_bucket(Bucket="bucket")
    s3.put_object(Bucket="bucket", Key="key", Body=bytes(1 << 20))
    gateway.api("/jobs/snapshot/run", "POST")
    gateway.api("/webhooks/hook", "PUT", {"url": gateway.endpoint})
    add_site(gateway, gateway.endpoint)
    versioned(s3, "replicated")
    replicate(s3, "replicated", "copy")
    shipped = "".join(path.read_text() for path in (REPOSITORY / "monitoring").iterdir())
    missing = set(re.findall(r"anabranch_\w+", shipped))
    assert len(missing) > 20

    def all_seen():
        s3.get_object(Bucket="bucket", Key="key")["Body"].read()
        text = gateway.admin("/metrics", token=None)[1]
        assert "# TYPE anabranch_s3_requests_total counter" in text
        missing.difference_update(re.findall(r"^\w+", text, re.MULTILINE))
        return not missing

    wait_until(all_seen, missing)


def test_a_key_works_until_it_is_revoked(gateway):
    issued = gateway.api("/accounts", "POST", {"name": "temporary"})
    client = gateway.client(Account("temporary", issued["access_key"], issued["secret_key"]))
    assert client.list_buckets()["Buckets"] == []
    assert issued["secret_key"] not in str(gateway.api("/accounts"))
    gateway.api(f"/keys/{issued['access_key']}", "DELETE")
    with pytest.raises(ClientError, match="InvalidAccessKeyId"):
        client.list_buckets()
    gateway.api("/accounts/temporary", "DELETE")
    assert "temporary" not in [account["name"] for account in gateway.api("/accounts")]


def test_a_bucket_change_leaves_alone_what_it_does_not_name(gateway, bucket):
    gateway.api(f"/buckets/{bucket}", "PATCH", {"quota_bytes": 10, "quota_objects": 2})
    gateway.api(f"/buckets/{bucket}", "PATCH", {"quota_bytes": None})
    [report] = [report for report in gateway.api("/buckets") if report["name"] == bucket]
    assert (report["owner"], report["quota_bytes"], report["quota_objects"]) == ("root", None, 2)


def test_a_pause_is_logged_and_outlasts_a_restart(new_cluster):
    gateway = new_cluster(nodes=0).gateway
    gateway.api("/jobs/rebalance/pause", "POST")
    gateway.restart()
    assert [job["name"] for job in gateway.api("/jobs") if job["paused"]] == ["rebalance"]
    gateway.api("/jobs/rebalance/resume", "POST")
    summaries = [decision["summary"] for decision in gateway.api("/decisions?by=operator&limit=2")]
    assert summaries == ["Resumed rebalance", "Paused rebalance"]


def test_readiness_follows_the_write_quorum(new_cluster):
    cluster = new_cluster()
    for node in cluster.nodes[:2]:
        node.kill()
    wait_until(lambda: cluster.gateway.admin("/readyz")[0] == 503, "the gateway to be unready")
    assert cluster.gateway.admin("/healthz")[0] == 200
    assert 'anabranch_node_up{node="node1"} 0' in cluster.gateway.admin("/metrics", token=None)[1]
    cluster.nodes[0].start()
    wait_until(lambda: cluster.gateway.admin("/readyz")[0] == 200, "the gateway to be ready")


@pytest.mark.parametrize("log_format", ["plain", "json"])
def test_the_log_has_request_ids_and_no_secret(new_cluster, log_format):
    cluster = new_cluster(nodes=1, config=f'log_format = "{log_format}"\n', env={"ANABRANCH_LOG": "trace"})
    gateway, s3 = cluster.gateway, cluster.gateway.client()
    request_id = s3.create_bucket(Bucket="logged")["ResponseMetadata"]["RequestId"]
    s3.put_object(Bucket="logged", Key="key", Body=bytes(100_000))
    url = gateway.api("/object/share?bucket=logged&key=key", "POST", {"lifetime_seconds": 60})["url"]
    fetch(url)
    hidden = [url.rpartition("=")[2], gateway.api("/keys", "POST", {"account": "root"})["secret_key"]]
    hidden += [value for name, value in SECRETS.items() if name != "ANABRANCH_ACCESS_KEY"]
    gateway.api("/master-key/export", "POST")
    assert gateway.stop() == 0
    assert request_id in gateway.log()
    assert [secret for secret in hidden if secret in gateway.log() + cluster.nodes[0].log()] == []
