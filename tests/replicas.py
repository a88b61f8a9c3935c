"""Finds the replicas in a node's directory, in files of their own and in packs, so as to harm them."""

import contextlib
import os
from dataclasses import dataclass, field
from pathlib import Path

PAGE, HEAD = 4096, 56
CROCKFORD = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"


@dataclass(frozen=True, order=True)
class Replica:
    """Equal to another of the same name, wherever compaction has moved it."""

    block: str
    generation: str
    file: Path = field(compare=False)
    start: int = field(compare=False)
    length: int = field(compare=False)

    def read_bytes(self) -> bytes:
        with self.file.open("rb") as file:
            return os.pread(file.fileno(), self.length, self.start)

    def write_bytes(self, content: bytes) -> None:
        """Zeros take the place of what `content` lacks."""
        with self.file.open("r+b") as file:
            os.pwrite(file.fileno(), bytes(content).ljust(self.length, b"\0"), self.start)


def replicas_in(directory: Path, block: str | None = None) -> list[Replica]:
    found = []
    for file in [*directory.glob("blocks/*/*/*.*"), *directory.glob("packs/*.pack")]:
        # The node may be deleting it.
        with contextlib.suppress(FileNotFoundError):
            if file.suffix == ".pack":
                found += packed(file)
            else:
                found.append(Replica(file.stem, file.suffix[1:], file, 0, file.stat().st_size))
    return sorted(replica for replica in found if block in (None, replica.block))


def packed(file: Path) -> list[Replica]:
    content, found = file.read_bytes(), []
    for offset in range(0, len(content), PAGE):
        head = content[offset : offset + HEAD]
        if head.startswith(b"ANPK") and (length := int.from_bytes(head[8:12])):
            number = int.from_bytes(head[16:32])
            block = "".join(CROCKFORD[number >> shift & 31] for shift in range(125, -1, -5))
            found.append(Replica(block, head[32:40].hex(), file, offset + HEAD, length))
    return found


def lose(directory: Path, block: str) -> None:
    """Takes a block's replicas from a node that is stopped."""
    for replica in replicas_in(directory, block):
        if replica.start == 0:
            replica.file.unlink()
            continue
        with replica.file.open("r+b") as file:
            os.pwrite(file.fileno(), bytes(HEAD + replica.length), replica.start - HEAD)
        (directory / "packs/anabranch-index").unlink(missing_ok=True)
