"""Fixtures shared by the black-box tests."""

import os
import uuid
from contextlib import ExitStack

import pytest
from browsing import browser, page  # noqa: F401
from cluster import OTHER, Cluster
from moving import move, sides  # noqa: F401
from processes import free_port

# boto3 must find neither the user's profiles nor a metadata service.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull
)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Three nodes and a gateway that many tests share, and that none may disturb."""
    with Cluster(tmp_path_factory.mktemp("shared"), config='domains = ["s3.test"]\n') as shared:
        # For rules to name. Nothing listens there, so such a rule must match no object.
        nowhere = {"url": f"http://127.0.0.1:{free_port()}"}
        shared.gateway.api("/webhooks/hook", "PUT", nowhere)
        shared.gateway.api("/sites/site", "PUT", nowhere | {"access_key": "a", "secret_key": "b"})
        yield shared


@pytest.fixture(scope="session")
def gateway(cluster):
    return cluster.gateway


@pytest.fixture(scope="session")
def s3(gateway):
    """A client of the root account."""
    return gateway.client()


@pytest.fixture(scope="session")
def other(gateway):
    """A client of a second account."""
    return gateway.client(OTHER)


@pytest.fixture
def bucket(s3):
    """The name of a new, empty bucket of the root account."""
    name = f"test-{uuid.uuid4().hex[:16]}"
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture
def new_cluster(tmp_path_factory):
    """Starts a cluster for this test alone; takes the options of Cluster."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Cluster(tmp_path_factory.mktemp("own"), **options))


@pytest.fixture
def started():
    """Starts a Node or Gateway, and kills it when the test ends."""
    with ExitStack() as stack:

        def start(server, **options):
            stack.callback(server.kill)
            return server.start(**options)

        yield start
