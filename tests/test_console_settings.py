"""A bucket's settings in the console."""

import json

import pytest
from botocore.exceptions import ClientError
from browsing import click, confirm, faults, log_in, log_in_with_key, visit
from cluster import ROOT
from playwright.sync_api import expect

DENY = {"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject"}
LOCK = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 30}}}
ENCRYPTION = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}
CORS = {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}


def change_everything(gateway, s3, bucket):
    """What someone else does while the page is open."""
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=LOCK)
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=ENCRYPTION)
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration=CORS)
    policy = {"Statement": DENY | {"Resource": f"arn:aws:s3:::{bucket}/hr/*"}}
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps(policy))
    gateway.api(f"/buckets/{bucket}", "PATCH", {"quota_objects": 5})


def everything(gateway, s3, bucket):
    return [
        s3.get_object_lock_configuration(Bucket=bucket)["ObjectLockConfiguration"],
        s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"]["Rules"],
        s3.get_bucket_cors(Bucket=bucket)["CORSRules"],
        json.loads(s3.get_bucket_policy(Bucket=bucket)["Policy"]),
        next(each["quota_objects"] for each in gateway.api("/buckets") if each["name"] == bucket),
    ]


@pytest.fixture
def section(page, gateway, bucket):
    """Opens the bucket's settings, and finds a section by its title."""
    log_in(page, gateway)
    visit(page, gateway, "settings", bucket=bucket)
    yield lambda title: page.get_by_role("region", name=title, exact=True)
    assert [line for line in faults(page) if "status of 40" not in line] == []


def test_a_policy_that_makes_a_bucket_public_marks_it_everywhere(page, gateway, s3, bucket, section):
    mark = page.get_by_text("Public", exact=True)
    click(section("Policy"), "Edit")
    expect(mark).to_have_count(0)
    page.get_by_label("JSON").fill('{"Statement": [{"Effect": "Maybe"}]}')
    click(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("Effect")
    page.get_by_label("JSON").fill("")
    click(page, "Add a statement that lets anyone read")
    confirm(page, "Save")
    expect(section("Policy")).to_contain_text("s3:GetObject")
    expect(mark).to_be_visible()
    assert json.loads(s3.get_bucket_policy(Bucket=bucket)["Policy"])["Statement"][0]["Principal"] == "*"

    click(page, bucket, "link")
    expect(page.get_by_role("heading", level=1)).to_have_text(f"{bucket}Public")
    click(page.get_by_role("navigation"), "Buckets", "link")
    expect(page.get_by_role("row", name=bucket)).to_contain_text("Public")
    click(page, "Log out")
    log_in_with_key(page, gateway, ROOT)
    expect(page.get_by_role("row", name=bucket)).to_contain_text("Public")

    click(page, f"Settings {bucket}", "link")
    click(section("Policy"), "Edit")
    page.get_by_label("JSON").fill("")
    confirm(page, "Save")
    expect(section("Policy")).to_contain_text("There is no policy.")
    expect(mark).to_have_count(0)


def test_the_mark_follows_acls_and_the_public_access_block(gateway, s3, bucket):
    def is_public():
        return next(each["public"] for each in gateway.api("/buckets") if each["name"] == bucket)

    assert not is_public()
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    assert is_public()
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={"IgnorePublicAcls": True})
    assert not is_public()


def test_lifecycle_rules(page, s3, bucket, section):
    def rules():
        return s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]

    click(section("Lifecycle"), "Add rule")
    page.get_by_label("Name").fill("logs")
    page.get_by_label("Prefix").fill("a&b/")
    page.get_by_label("Days until objects expire").fill("30")
    tests = {"And": {"Prefix": " x", "Tags": [{"Key": "k", "Value": "<v>"}], "ObjectSizeGreaterThan": 5}}
    meanwhile = {"ID": "theirs", "Status": "Disabled", "Filter": tests, "Expiration": {"Days": 1}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [meanwhile]})
    confirm(page, "Add")
    expect(section("Lifecycle")).to_contain_text("Expires objects after 30 days")
    added = {"ID": "logs", "Status": "Enabled", "Filter": {"Prefix": "a&b/"}, "Expiration": {"Days": 30}}
    assert rules() == [meanwhile, added]

    click(section("Lifecycle"), "Edit as XML")
    document = page.get_by_role("textbox", name="XML")
    document.fill(document.input_value().replace(">30<", ">45<"))
    confirm(page, "Save")
    click(page.get_by_role("row", name="after 45 days"), "Remove")
    confirm(page, "Remove")
    assert rules() == [meanwhile]


def test_cors_rules(page, s3, bucket, section):
    click(section("CORS"), "Add rule")
    page.get_by_label("Origins").fill("https://a.example, https://b.example")
    page.get_by_label("Methods").fill("get, patch")
    click(page, "Add")
    expect(page.get_by_role("alert")).to_contain_text("PATCH")
    page.get_by_label("Methods").fill("get, put")
    confirm(page, "Add")
    expect(section("CORS")).to_contain_text("GET, PUT")
    [rule] = s3.get_bucket_cors(Bucket=bucket)["CORSRules"]
    assert rule["AllowedOrigins"] == ["https://a.example", "https://b.example"]
    click(section("CORS"), "Remove")
    confirm(page, "Remove")
    with pytest.raises(ClientError, match="NoSuchCORSConfiguration"):
        s3.get_bucket_cors(Bucket=bucket)


def test_object_lock(page, s3, bucket, section):
    click(section("Object Lock"), "Change")
    page.get_by_role("combobox", name="Default retention").select_option("GOVERNANCE")
    page.get_by_label("Period").fill("7")
    click(page, "Turn on")
    expect(page.get_by_role("alert")).to_contain_text("needs versioning")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    confirm(page, "Turn on")
    expect(section("Object Lock")).to_contain_text("Governance, 7 days")
    lock = s3.get_object_lock_configuration(Bucket=bucket)["ObjectLockConfiguration"]
    assert lock["Rule"] == {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 7}}


def test_encryption(page, s3, bucket, section):
    def encryption_of_new_object():
        return s3.put_object(Bucket=bucket, Key="k", Body=b"x").get("ServerSideEncryption")

    click(section("Encryption"), "Change")
    page.get_by_label("By default").select_option("AES256")
    page.get_by_label("Customers' keys").select_option("SSE-C")
    confirm(page, "Save")
    expect(section("Encryption")).to_contain_text("On (SSE-S3)")
    assert encryption_of_new_object() == "AES256"
    click(section("Encryption"), "Change")
    page.get_by_label("By default").select_option("")
    confirm(page, "Save")
    expect(section("Encryption").get_by_role("definition")).to_have_text(["Off", "Refused"])
    assert encryption_of_new_object() is None


def test_a_form_keeps_what_was_set_after_the_page_loaded(page, gateway, s3, bucket, section):
    expect(section("Policy")).to_contain_text("There is no policy.")
    change_everything(gateway, s3, bucket)
    before = everything(gateway, s3, bucket)
    for title, name in [("Policy", "Edit"), ("Object Lock", "Change"), ("Limits", "Change")]:
        click(section(title), name)
        confirm(page, "Save")
    assert everything(gateway, s3, bucket) == before


@pytest.mark.parametrize("title", ["Versioning", "Limits", "Object Lock", "Encryption", "Policy", "CORS"])
def test_a_form_whose_setting_changed_meanwhile_is_refused(page, gateway, s3, bucket, section, title):
    click(section(title), {"Policy": "Edit", "CORS": "Edit as XML"}.get(title, "Change"))
    expect(page.get_by_role("dialog")).to_be_visible()
    change_everything(gateway, s3, bucket)
    before = everything(gateway, s3, bucket)
    click(page.get_by_role("dialog"), "Turn on" if title == "Object Lock" else "Save")
    expect(page.get_by_role("alert")).to_contain_text("changed meanwhile")
    assert everything(gateway, s3, bucket) == before
