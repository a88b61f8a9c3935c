"""A bucket's events, and the webhooks that get them."""

import json
import threading
from datetime import UTC, datetime

import minio
import pytest
from aws_lambda_powertools.utilities.parser.models import S3Model
from botocore.exceptions import ClientError
from cluster import OTHER, ROOT, SECRETS, Cluster, anabranch
from delivering import Receiver, drained, key_of, notify, warnings, webhook
from importing import ODD_KEYS, upload_in_parts, version
from minio.notificationconfig import NotificationConfig, PrefixFilterRule, QueueConfig
from processes import free_port, wait_until
from s3_wire import b64, etag, post_form
from standardwebhooks import Webhook, WebhookVerificationError

SECRET = f"whsec_{b64(b'the secret of these tests')}"


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("events"), nodes=1, tls=False) as cluster:
        yield cluster.gateway


@pytest.fixture(scope="module")
def s3(gateway):
    return gateway.client()


@pytest.fixture
def hook(gateway):
    with Receiver() as receiver:
        gateway.api("/webhooks/hook", "PUT", {"url": receiver.url})
        yield receiver
        for each in gateway.api("/delivery")["webhooks"]:
            gateway.api(f"/webhooks/{each['name']}?force=true", "DELETE")


def test_each_change_is_announced_once_as_aws_would(gateway, s3, bucket, hook):
    events = ["s3:ObjectCreated:*", "s3:ObjectRemoved:*", "s3:ObjectTagging:*", "s3:ObjectAcl:Put"]
    notify(s3, bucket, {"Id": "all", "Events": events})
    where = {"Bucket": bucket, "Key": "k"}
    put = s3.put_object(**where, Body=b"one")
    with pytest.raises(ClientError, match="PreconditionFailed"):
        s3.put_object(**where, IfNoneMatch="*")
    s3.copy_object(**where, CopySource=f"{bucket}/k", MetadataDirective="REPLACE")
    assert post_form(gateway, s3.generate_presigned_post(**where), b"form").status == 204
    upload_in_parts(s3, bucket, "k", [b"part"])
    s3.put_object_tagging(**where, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    s3.delete_object_tagging(**where)
    s3.put_object_acl(**where, ACL="private")
    s3.delete_object(**where)
    s3.delete_object(**where)
    version(s3, bucket)
    made = s3.put_object(**where)["VersionId"]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}]})
    s3.delete_object(**where, VersionId=made)
    assert drained(gateway)["delivered"] == 11

    records = [S3Model.model_validate_json(body).Records[0] for _, body in hook.calls]
    created = [f"ObjectCreated:{how}" for how in ["Put", "Copy", "Post", "CompleteMultipartUpload"]]
    changed = ["ObjectTagging:Put", "ObjectTagging:Delete", "ObjectAcl:Put", "ObjectRemoved:Delete"]
    in_versions = ["ObjectCreated:Put", "ObjectRemoved:DeleteMarkerCreated", "ObjectRemoved:Delete"]
    assert [record.eventName for record in records] == created + changed + in_versions
    sequencers = [record.s3.object.sequencer for record in records]
    assert sequencers == sorted(set(sequencers))
    first = records[0]
    assert (first.s3.object.size, f'"{first.s3.object.eTag}"', first.s3.object.versionId) == (
        3,
        etag(b"one"),
        None,
    )
    assert (first.s3.bucket.arn, first.s3.configurationId) == (f"arn:aws:s3:::{bucket}", "all")
    assert first.responseElements.x_amz_request_id == put["ResponseMetadata"]["RequestId"]
    assert records[8].s3.object.versionId == records[10].s3.object.versionId == made


def test_what_lifecycle_rules_do_has_events_of_its_own(gateway, s3, bucket, hook):
    for key in ["gone", "moved"]:
        s3.put_object(Bucket=bucket, Key=key, Body=bytes(200_000))
    notify(
        s3, bucket, {"Events": ["s3:LifecycleExpiration:*", "s3:LifecycleTransition", "s3:ObjectRemoved:*"]}
    )
    past = datetime(2001, 1, 1, tzinfo=UTC)
    actions = {
        "gone": {"Expiration": {"Date": past}},
        "moved": {"Transitions": [{"Date": past, "StorageClass": "GLACIER"}]},
    }
    rules = [{"Status": "Enabled", "Filter": {"Prefix": key}} | action for key, action in actions.items()]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    wait_until(lambda: len(hook.calls) == 2, "the events")
    assert sorted(hook.seen()) == [("LifecycleExpiration:Delete", "gone"), ("LifecycleTransition", "moved")]
    assert all(S3Model.model_validate_json(body).Records for _, body in hook.calls)


def test_filters_pick_keys_and_odd_keys_arrive_whole(gateway, s3, bucket, hook):
    filters = [{"Name": "prefix", "Value": "in/"}, {"Name": "suffix", "Value": ".jpg"}]
    notify(s3, bucket, {"Events": ["s3:ObjectCreated:Put"], "Filter": {"Key": {"FilterRules": filters}}})
    wanted = [f"in/{key}.jpg" for key in ODD_KEYS]
    for key in [*wanted, "in/a.png", "out/a.jpg"]:
        s3.put_object(Bucket=bucket, Key=key)
        s3.delete_object(Bucket=bucket, Key=key)
    drained(gateway)
    assert sorted(hook.seen()) == sorted(("ObjectCreated:Put", key) for key in wanted)


def test_minio_py_sets_reads_and_removes_the_rules(gateway, s3, bucket, hook):
    client = minio.Minio(f"127.0.0.1:{gateway.port}", ROOT.access_key, ROOT.secret_key, secure=False)
    queue = QueueConfig(
        queue="arn:aws:sqs:::hook",
        events=["s3:ObjectCreated:*"],
        config_id="1",
        prefix_filter_rule=PrefixFilterRule("a"),
    )
    client.set_bucket_notification(bucket, NotificationConfig(queue_config_list=[queue]))
    [read] = client.get_bucket_notification(bucket).queue_config_list
    assert (read.queue, read.events, read.prefix_filter_rule.value) == (queue.queue, queue.events, "a")
    s3.put_object(Bucket=bucket, Key="a1")
    client.delete_bucket_notification(bucket)
    s3.put_object(Bucket=bucket, Key="a2")
    drained(gateway)
    assert hook.seen() == [("ObjectCreated:Put", "a1")]


def test_calls_carry_the_token_and_a_signature_and_neither_is_shown(gateway, s3, bucket, hook):
    secrets = {"ANABRANCH_WEBHOOK_TOKEN": "the-token", "ANABRANCH_WEBHOOK_SECRET": SECRET}
    gateway.command("webhook", "add", "hook", hook.url, "--with-token", "--signed", "--yes", env=secrets)
    gateway.command("webhook", "test", "hook")
    notify(s3, bucket, "hook")
    s3.put_object(Bucket=bucket, Key="k")
    drained(gateway)
    test, event = (Webhook(SECRET).verify(body, headers) for headers, body in hook.calls)
    assert (test["Event"], key_of(event["Records"][0])) == ("s3:TestEvent", "k")
    headers, body = hook.calls[1]
    assert headers["authorization"] == "Bearer the-token"
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(body + b" ", headers)
    shown = [gateway.command("webhook", "list"), json.dumps(gateway.api("/status")), gateway.log()]
    stored = [file.read_bytes().decode("latin-1") for file in gateway.data.glob("catalog.db*")]
    assert not [text for text in shown + stored for secret in secrets.values() if secret in text]


def test_a_user_can_only_name_a_webhook_that_is_defined_for_them(gateway, s3, bucket, hook):
    gateway.api("/webhooks/private", "PUT", {"url": hook.url, "accounts": ["root"]})
    other = gateway.client(OTHER)
    other.create_bucket(Bucket=f"{bucket}-other")
    for queue in ["arn:aws:sqs:::private", "arn:aws:sqs:::unknown", hook.url, f"arn:aws:sqs:::{hook.url}"]:
        with pytest.raises(ClientError, match="InvalidArgument"):
            notify(other, f"{bucket}-other", {"QueueArn": queue})
    notify(other, f"{bucket}-other", "hook")
    gateway.api("/webhooks/hook", "PUT", {"url": hook.url, "accounts": ["root"]})
    other.put_object(Bucket=f"{bucket}-other", Key="k")
    assert drained(gateway)["delivered"] == 0
    assert f"Bucket {bucket}-other sends no events to webhook hook" in warnings(gateway)


def test_no_redirect_is_followed(gateway, s3, bucket, hook):
    with Receiver() as elsewhere:
        hook.answer, hook.location = lambda _: 307, elsewhere.url
        notify(s3, bucket, "hook")
        s3.put_object(Bucket=bucket, Key="k")
        wait_until(lambda: "no redirect is followed" in warnings(gateway), "the warning")
        assert "307" in gateway.command("webhook", "test", "hook", code=1)
        assert (elsewhere.calls, webhook(gateway)["backlog"]) == ([], 1)
    hook.answer = lambda _: 204
    assert drained(gateway)["error"] is None


def test_a_refused_event_holds_up_only_its_own_key(gateway, s3, bucket, hook):
    hook.answer = lambda message: 500 if message["Records"][0]["s3"]["object"].get("size") == 6 else 200
    notify(s3, bucket, "hook")
    s3.put_object(Bucket=bucket, Key="bad", Body=b"poison")
    s3.delete_object(Bucket=bucket, Key="bad")
    s3.put_object(Bucket=bucket, Key="good")
    wait_until(lambda: hook.refused >= 3 and hook.calls, "retries")
    assert hook.seen() == [("ObjectCreated:Put", "good")]
    hook.answer = lambda _: 200
    drained(gateway)
    assert hook.seen()[1:] == [("ObjectCreated:Put", "bad"), ("ObjectRemoved:Delete", "bad")]


def test_a_key_keeps_its_order_when_its_bucket_is_made_again(gateway, s3, bucket, hook):
    hook.answer = lambda message: 500 if message["Records"][0]["s3"]["object"].get("size") == 3 else 200
    for body in [b"old", b"newer"]:
        s3.create_bucket(Bucket=bucket)
        notify(s3, bucket, "hook")
        s3.put_object(Bucket=bucket, Key="k", Body=body)
        s3.delete_object(Bucket=bucket, Key="k")
        s3.delete_bucket(Bucket=bucket)
    refused = hook.refused
    wait_until(lambda: hook.refused > refused + 1, "retries")
    hook.answer = lambda _: 200
    drained(gateway)
    assert [record["s3"]["object"].get("size") for record in hook.records()] == [3, None, 5, None]


def test_a_target_that_hangs_delays_no_other(gateway, s3, bucket, hook):
    with Receiver() as slow:
        release = threading.Event()
        slow.answer = lambda _: release.wait(120) and 200
        gateway.api("/webhooks/slow", "PUT", {"url": slow.url})
        notify(s3, bucket, "slow", "hook")
        for number in range(40):
            s3.put_object(Bucket=bucket, Key=str(number))
        assert (drained(gateway)["delivered"], webhook(gateway, "slow")["backlog"]) == (40, 40)
        release.set()
        assert drained(gateway, "slow")["delivered"] == 40


def test_a_full_backlog_drops_the_oldest_and_says_so(gateway, s3, bucket, hook):
    gateway.api("/webhooks/hook", "PUT", {"url": f"http://127.0.0.1:{free_port()}", "backlog_limit": 5})
    notify(s3, bucket, "hook")
    for number in range(12):
        s3.put_object(Bucket=bucket, Key=f"{number:02}")
    wait_until(lambda: (it := webhook(gateway))["dropped"] == 7 and it["error"], "the drops")
    assert "Webhook hook has lost 7 events" in warnings(gateway)
    assert 'anabranch_webhook_dropped_events{webhook="hook"} 7' in gateway.admin("/metrics")[1]
    assert "in use" in gateway.command("webhook", "remove", "hook", code=1)
    gateway.api("/webhooks/hook", "PUT", {"url": hook.url})
    drained(gateway)
    assert sorted(key for _, key in hook.seen()) == ["07", "08", "09", "10", "11"]
    gateway.command("webhook", "acknowledge", "hook")
    assert "has lost" not in warnings(gateway)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"url": "ftp://127.0.0.1/"}, "url"),
        ({"url": "http://a:b@127.0.0.1/"}, "credentials"),
        ({"token": "two\nlines"}, "token"),
        ({"secret": "short"}, "16 bytes"),
        ({"ca": "no certificate"}, "ca"),
        ({"accounts": ["nobody"]}, "nobody"),
        ({"backlog_limit": 0}, "backlog_limit"),
    ],
)
def test_a_bad_definition_is_refused(gateway, given, words):
    status, answer = gateway.admin("/api/v1/webhooks/bad", "PUT", {"url": "http://127.0.0.1:1/"} | given)
    assert 400 <= status < 500 and words in answer["message"]
    assert gateway.api("/delivery")["webhooks"] == []


def test_a_declared_webhook_is_the_files_to_change(new_cluster, tmp_path):
    with Receiver() as receiver:
        config = f'[[webhooks]]\nname = "hook"\nurl = "{receiver.url}"\ntoken = "declared"\n'
        gateway = new_cluster(nodes=1, config=config).gateway
        s3 = gateway.client()
        s3.create_bucket(Bucket="bucket")
        notify(s3, "bucket", "hook")
        s3.put_object(Bucket="bucket", Key="k")
        drained(gateway)
        assert receiver.calls[0][0]["authorization"] == "Bearer declared"
    assert "declared in the settings" in gateway.command(
        "webhook", "remove", "hook", "--force", "--yes", code=1
    )
    (tmp_path / "bad.toml").write_text(config.replace("http:", "gopher:"))
    done = anabranch("config", "check", tmp_path / "bad.toml", "--data", tmp_path, env=SECRETS)
    assert done.returncode != 0 and "the declared webhook hook" in done.stdout + done.stderr
