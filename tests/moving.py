"""A bucket on its way from one Anabranch to another, through a proxy that can meddle."""

import uuid
from datetime import UTC, datetime

import pytest
from cluster import Cluster
from importing import OUR_KEYS, Between, finished, histories, start

EXPIRE_ALL = {
    "Rules": [
        {
            "ID": "all",
            "Status": "Enabled",
            "Filter": {},
            "Expiration": {"Date": datetime(2020, 1, 1, tzinfo=UTC)},
        }
    ]
}


class Move:
    """A bucket at a source, a proxy before that, and a gateway to import it into."""

    def __init__(self, source, gateway, proxy):
        self.source, self.gateway, self.proxy = source, gateway, proxy
        self.theirs, self.ours, self.bucket = source.client(), gateway.client(), f"b-{uuid.uuid4().hex[:12]}"
        self.theirs.create_bucket(Bucket=self.bucket)

    def start(self, *flags, keys=OUR_KEYS, **options):
        return start(self.gateway, self.proxy.url, keys, "--bucket", self.bucket, *flags, **options)

    def run(self, *flags, **options):
        """The report, and the reason of each note by its key."""
        self.start(*flags, **options)
        report, notes = finished(self.gateway)
        return report, {note["key"]: f"{note['kind']}: {note['reason']}" for note in notes}

    def put(self, s3, key, body, **options):
        return s3.put_object(Bucket=self.bucket, Key=key, Body=body, **options)

    def read(self, key, **options):
        return self.ours.get_object(Bucket=self.bucket, Key=key, **options)["Body"].read()

    def listed(self):
        return [entry["Key"] for entry in self.ours.list_objects_v2(Bucket=self.bucket).get("Contents", [])]

    def history(self, key):
        return [self.read(key, VersionId=it["VersionId"]) for it in histories(self.ours, self.bucket)[key][0]]

    def on_get(self, key, meddle):
        """Has `meddle` change the answers that carry the key's bytes."""

        def on_all(request, *answer):
            path, _, query = request.path.partition("?")
            is_content = request.command == "GET" and not query.rpartition("&")[0] and "tagging" not in query
            return meddle(request, *answer) if is_content and path == f"/{self.bucket}/{key}" else None

        self.proxy.meddle = on_all


@pytest.fixture(scope="session")
def sides(tmp_path_factory):
    source = Cluster(tmp_path_factory.mktemp("source"), nodes=1, tls=False, postgres=None)
    with source, Cluster(tmp_path_factory.mktemp("target")) as target:
        yield source.gateway, target.gateway


@pytest.fixture
def move(sides):
    with Between(sides[0].port) as proxy:
        yield Move(*sides, proxy)
        sides[1].admin("/api/v1/import/cancel", "POST")
        sides[1].api("/import", "DELETE")
        assert {method for method, _ in proxy.requests} <= {"GET", "HEAD"}
