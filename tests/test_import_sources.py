"""An import from three kinds of server, killed halfway, resumed and repeated."""

import importing
import pytest
import seaweed
from cloud import Moto
from importing import OUR_KEYS, differences, fill, finished, run, start
from processes import wait_until


@pytest.fixture(params=["anabranch", "moto", "seaweedfs"])
def source(request, new_cluster, tmp_path_factory):
    """Its URL, its keys, and a client."""
    if request.param == "anabranch":
        gateway = new_cluster(nodes=1, tls=False, postgres=None).gateway
        yield gateway.endpoint, OUR_KEYS, gateway.client()
    elif request.param == "moto":
        with Moto() as server:
            server.client().delete_bucket(Bucket="test")
            yield server.url, ("test", "test"), server.client()
    else:
        with seaweed.Seaweed(tmp_path_factory.mktemp("weed")) as server:
            yield server.url, seaweed.KEYS, server.client()


def test_both_sides_are_the_same_after_a_kill_and_after_a_second_run(source, new_cluster):
    (url, keys, theirs), gateway = source, new_cluster().gateway
    buckets, ours = fill(theirs), gateway.client()

    dry = start(gateway, url, keys, "--dry-run")
    assert dry["copied"] == dry["total"] and dry["total"]["versions"] > 1000
    assert ours.list_buckets()["Buckets"] == []

    start(gateway, url, keys, "--rate", "2 MB/s")
    for part in [0.01, 0.3]:
        least = part * dry["total"]["bytes"]
        wait_until(
            lambda least=least: gateway.api("/import")["done"]["bytes"] > least, "progress", timeout=240
        )
        assert gateway.api("/import")["state"] == "running"
        gateway.kill()
        gateway.start()
    report, notes = finished(gateway)
    assert (report["done"], notes) == (dry["total"], [])
    assert differences(theirs, ours, buckets) == {}

    theirs.put_object(Bucket="plain", Key="described", Body=b"replaced")
    theirs.put_object(Bucket="plain", Key="new", Body=b"new")
    theirs.delete_object(Bucket="plain", Key="a.b")
    theirs.put_object_tagging(Bucket="plain", Key="whole", Tagging={"TagSet": [{"Key": "c", "Value": "3"}]})
    theirs.put_object(Bucket="history", Key="ended", Body=b"again")
    theirs.delete_object(Bucket="history", Key="story")
    theirs.put_object_legal_hold(Bucket="locked", Key="free", LegalHold={"Status": "ON"})
    theirs.put_bucket_cors(Bucket="history", CORSConfiguration=importing.CORS)
    report, notes = run(gateway, url, keys)
    assert (report["copied"]["versions"], report["updated"]) == (4, 2)
    assert [(note["kind"], note["bucket"], note["key"]) for note in notes] == [("kept", "plain", "a.b")]
    found = differences(theirs, ours, buckets)
    assert found.pop(("plain", "a.b"))[0] is None
    assert found == {}

    report, again = run(gateway, url, keys, "--quick")
    assert (report["copied"]["versions"], report["present"], again) == (0, report["total"], notes)
