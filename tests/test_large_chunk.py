"""One huge aws-chunked chunk. It is slow, so it stands apart from the S3 tests that run twice."""

import re
import zlib
from pathlib import Path

from s3_wire import KIB, MIB, b64, noise, signed


def test_one_chunk_of_a_gibibyte_streams(new_cluster):
    def body():
        piece, crc = noise(MIB), 0
        yield b"40000000\r\n"
        for _ in range(1024):
            crc = zlib.crc32(piece, crc)
            yield piece
        yield f"\r\n0\r\nx-amz-checksum-crc32:{b64(crc.to_bytes(4))}\r\n\r\n".encode()

    gateway = new_cluster(nodes=0).gateway
    gateway.client().create_bucket(Bucket="large")
    headers = {"x-amz-decoded-content-length": str(1 << 30), "x-amz-trailer": "x-amz-checksum-crc32"}
    assert (
        signed(gateway, "PUT", "/large/k", headers, body(), "STREAMING-UNSIGNED-PAYLOAD-TRAILER").status
        == 200
    )
    assert gateway.client().head_object(Bucket="large", Key="k")["ContentLength"] == 1 << 30
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{gateway.process.pid}/status").read_text())
    assert int(peak[1]) * KIB < 512 * MIB, "the chunk was held in memory"
