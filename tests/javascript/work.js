// Everyday work with the JavaScript SDK, in the bucket that the argument names. The environment names the endpoint.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { GetObjectCommand, PutObjectCommand, S3, paginateListObjectsV2 } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const Bucket = process.argv[2];
const endpoint = process.env.AWS_ENDPOINT_URL;
assert(endpoint, "AWS_ENDPOINT_URL is not set");
const client = new S3({ endpoint, region: "us-east-1", forcePathStyle: true, maxAttempts: 1 });
const read = async (Key) => Buffer.from(await (await client.getObject({ Bucket, Key })).Body.transformToByteArray());

// A stream goes as aws-chunked, with a checksum in its trailer.
const data = randomBytes(11 << 20);
const pieces = [data.subarray(0, 70000), data.subarray(70000, 90000)];
await client.putObject({ Bucket, Key: "stream", Body: Readable.from(pieces), ContentLength: 90000 });
assert.deepEqual(await read("stream"), Buffer.concat(pieces));

await new Upload({ client, params: { Bucket, Key: "parts/雪 +", Body: data } }).done();
assert(data.equals(await read("parts/雪 +")));

// The presigner puts the checksum of an empty body, and the metadata, into the query.
const put = await getSignedUrl(client, new PutObjectCommand({ Bucket, Key: "presigned", Metadata: { a: "b" } }));
assert.equal((await fetch(put, { method: "PUT", body: "hello" })).status, 200);
const got = await fetch(await getSignedUrl(client, new GetObjectCommand({ Bucket, Key: "presigned" })));
assert.deepEqual([await got.text(), got.headers.get("x-amz-meta-a")], ["hello", "b"]);

const { url, fields } = await createPresignedPost(client, { Bucket, Key: "form/${filename}" });
const form = new FormData();
Object.entries(fields).forEach(([name, value]) => form.append(name, value));
form.append("file", new Blob(["posted"]), "note.txt");
assert.equal((await fetch(url, { method: "POST", body: form })).status, 204);

const keys = [];
for await (const page of paginateListObjectsV2({ client, pageSize: 3 }, { Bucket })) {
  keys.push(...page.Contents.map(({ Key }) => Key));
}
assert.deepEqual(keys, ["form/note.txt", "parts/雪 +", "presigned", "stream"]);
await client.deleteObjects({ Bucket, Delete: { Objects: keys.slice(1).map((Key) => ({ Key })) } });
await assert.rejects(read("stream"), { name: "NoSuchKey" });
