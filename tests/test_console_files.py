"""The console as a file manager: finding, selecting, deleting and restoring."""

from concurrent.futures import ThreadPoolExecutor

from browsing import click, confirm, faults, log_in, names, visit
from playwright.sync_api import expect


def put(s3, bucket, keys):
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda key: s3.put_object(Bucket=bucket, Key=key, Body=b"x"), keys))


def stored(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def test_searching_sorting_and_deleting_a_selection(page, gateway, s3, bucket):
    for key, size in [("d/cherry", 2), ("d/apple", 30), ("d/apricot", 100), ("d/box/in", 1), ("apex", 1)]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"x" * size)
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket, prefix="d/")
    expect(names(page)).to_have_text(["box/", "apple", "apricot", "cherry"])
    click(page, "Size")
    expect(names(page)).to_have_text(["box/", "cherry", "apple", "apricot"])
    click(page, "Size")
    expect(names(page)).to_have_text(["box/", "apricot", "apple", "cherry"])

    page.get_by_label("Search by prefix").fill("ap")
    page.keyboard.press("Enter")
    expect(names(page)).to_have_text(["apple", "apricot"])
    page.get_by_label("Search by prefix").fill("")
    click(page, "Search")
    expect(names(page)).to_have_count(4)

    page.get_by_label("Select all on this page").check()
    page.get_by_label("Select d/apple").uncheck()
    expect(page.get_by_text("3 selected")).to_be_visible()
    click(page, "Delete the selection")
    expect(page.get_by_role("dialog")).to_contain_text("Delete 1 folder and 2 objects?")
    confirm(page, "Delete")
    expect(names(page)).to_have_text(["apple"])
    assert stored(s3, bucket) == ["apex", "d/apple"]

    click(page, "New folder")
    page.get_by_role("dialog").get_by_label("Name").fill("fresh")
    confirm(page, "Create")
    expect(page.get_by_text("Nothing is here yet.")).to_be_visible()
    assert stored(s3, bucket) == ["apex", "d/apple", "d/fresh/"]
    assert page.complaints == []


def test_a_folder_of_several_pages_is_sorted_and_deleted_whole(page, gateway, s3, bucket):
    odd = ["a/", "a/ spaced ", "a/<&>", "a/line\r\nbreak", "a/\x01", "a/../ab", "a/deep/er"]
    put(s3, bucket, [*(f"a/{number:04}" for number in range(1010)), *odd, "a", "ab", "ab/c"])
    s3.put_object(Bucket=bucket, Key="a/zz-largest", Body=b"x" * 100)
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket, prefix="a/")
    expect(page.get_by_text("the folder has more")).to_be_visible()
    click(page, "Next")
    expect(page.get_by_text("201 to 400 of 1,000")).to_be_visible()
    click(page, "Size")
    expect(page.get_by_text("1 to 200 of 1,018")).to_be_visible()
    click(page, "Size")
    expect(names(page).nth(2)).to_have_text("zz-largest")

    click(page, bucket, "link")
    click(page, "Delete a/")
    confirm(page, "Delete")
    expect(names(page)).to_have_text(["ab/", "a", "ab"])
    assert stored(s3, bucket) == ["a", "ab", "ab/c"]
    assert page.complaints == []


def test_a_folder_s_versions_are_deleted_but_for_those_that_are_held(page, gateway, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    put(s3, bucket, ["f/one", "f/one", "f/two"])
    s3.delete_object(Bucket=bucket, Key="f/two")
    s3.put_object(Bucket=bucket, Key="f/held", Body=b"x", ObjectLockLegalHoldStatus="ON")
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket, versions="all")
    click(page, "Delete f/")
    expect(page.get_by_role("dialog")).to_contain_text("every version")
    click(page.get_by_role("dialog"), "Delete")
    expect(page.get_by_role("alert")).to_contain_text("1 could not be deleted. f/held")
    left = s3.list_object_versions(Bucket=bucket)
    assert [entry["Key"] for entry in left["Versions"] + left.get("DeleteMarkers", [])] == ["f/held"]


def test_a_restored_version_is_as_it_was_and_the_others_stay(page, gateway, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    name = {"Bucket": bucket, "Key": "a+b ?雪"}
    kept = {"ContentType": "text/csv", "Metadata": {"by": "ann"}, "ServerSideEncryption": "AES256"}
    s3.put_object(**name, **kept, Body=b"first", Tagging="stage=draft")
    s3.put_object(**name, Body=b"the second")
    s3.delete_object(**name)
    log_in(page, gateway)
    visit(page, gateway, "browse", bucket=bucket, versions="all")
    click(page.get_by_role("row").filter(has=page.get_by_role("cell", name="5 B")), f"Restore {name['Key']}")
    confirm(page, "Restore")
    expect(names(page)).to_have_count(4)
    current = s3.get_object(**name)
    assert current["Body"].read() == b"first" and {field: current[field] for field in kept} == kept
    assert s3.get_object_tagging(**name)["TagSet"] == [{"Key": "stage", "Value": "draft"}]
    assert faults(page) == []
