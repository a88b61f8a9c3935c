"""Listing objects and buckets."""

import random
from urllib.parse import quote
from xml.etree import ElementTree

import pytest
from s3_wire import etag, keys, read, refused, signed

ODD_KEYS = ["a b", "a+b", "100%", "a%2Fb", "/lead", "a//b", "../up", "雪/x"]


def listed(reply):
    return [key.text for key in ElementTree.fromstring(reply.body).findall("{*}Contents/{*}Key")]


def test_odd_keys_are_distinct_and_never_normalised(gateway, s3, bucket):
    for key in ODD_KEYS:
        assert signed(gateway, "PUT", f"/{bucket}/{quote(key)}", body=key.encode()).status == 200
    assert [read(s3, bucket, key).decode() for key in ODD_KEYS] == ODD_KEYS
    assert keys(s3, bucket) == sorted(ODD_KEYS)
    for query in ["", "list-type=2&"]:
        assert listed(signed(gateway, "GET", f"/{bucket}?{query}")) == sorted(ODD_KEYS)
        encoded = signed(gateway, "GET", f"/{bucket}?{query}encoding-type=url")
        assert listed(encoded) == [quote(key) for key in sorted(ODD_KEYS)]


def test_a_carriage_return_survives_xml(gateway, bucket):
    signed(gateway, "PUT", f"/{bucket}/Icon%0D")
    assert listed(signed(gateway, "GET", f"/{bucket}")) == ["Icon\r"]


def test_the_last_page_says_so(gateway, s3, bucket):
    for count in ["0", "1"]:
        page = signed(gateway, "GET", f"/{bucket}?list-type=2&max-keys=1")
        assert (page.field("IsTruncated"), page.field("KeyCount")) == ("false", count)
        assert b"ContinuationToken" not in page.body
        s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    entry = s3.list_objects_v2(Bucket=bucket, FetchOwner=True)["Contents"][0]
    assert (entry["Size"], entry["ETag"], entry["StorageClass"]) == (4, etag(b"data"), "STANDARD")
    assert entry["Owner"] == s3.list_buckets()["Owner"]


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2"])
def test_pages_agree_with_a_model(s3, bucket, operation):
    rng = random.Random(1)
    names = sorted({"".join(rng.choices("a+/é", k=rng.randint(1, 4))) for _ in range(40)})
    for key in names:
        s3.put_object(Bucket=bucket, Key=key)
    for prefix, delimiter, size in [("", "", 7), ("", "/", 2), ("a", "/", 1), ("+", "é", 3), ("", "a/", 5)]:
        rests = [key.removeprefix(prefix) for key in names if key.startswith(prefix)]
        cut = {prefix + ("".join(rest.partition(delimiter)[:2]) if delimiter else rest) for rest in rests}
        found = []
        query = {"Bucket": bucket, "Prefix": prefix, "Delimiter": delimiter, "MaxKeys": size}
        for page in s3.get_paginator(operation).paginate(**query):
            entries = [entry["Key"] for entry in page.get("Contents", [])]
            entries += [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]
            assert 0 < len(entries) <= size
            found += sorted(entries)
        assert found == sorted(cut), query
    assert s3.list_objects_v2(Bucket=bucket, StartAfter=names[-2])["Contents"][0]["Key"] == names[-1]


@pytest.mark.parametrize(
    "query",
    ["max-keys=-1", "max-keys=many", "encoding-type=hex", "list-type=3", "list-type=2&continuation-token=!"],
)
def test_bad_listing_parameters(gateway, bucket, query):
    assert signed(gateway, "GET", f"/{bucket}?{query}").outcome == (400, "InvalidArgument")


def test_buckets_are_listed_in_pages(s3, bucket):
    names = [f"{bucket}-{number}" for number in range(3)]
    for name in names:
        s3.create_bucket(Bucket=name)
    pages = s3.get_paginator("list_buckets").paginate(Prefix=f"{bucket}-", MaxBuckets=2)
    assert [[entry["Name"] for entry in page["Buckets"]] for page in pages] == [names[:2], names[2:]]
    assert s3.list_buckets(BucketRegion="eu-west-1")["Buckets"] == []
    with refused(400, "InvalidArgument"):
        s3.list_buckets(MaxBuckets=10001)
