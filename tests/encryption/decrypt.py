"""Decrypts one file of an encrypted pool, by docs/format*.md and with none of mubfs's code.

usage: decrypt.py KEY_FILE PATH OUTPUT BACKEND...

The pool must be whole, cleanly unmounted and never reshaped, since this reads no log and no parity.
"""

import struct
import subprocess
import sys
import tempfile
from io import BytesIO
from pathlib import Path

from argon2.low_level import Type, hash_secret_raw
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

PAGE = 4096
TAG = 16
ROOT = 1


def take(stream: BytesIO, layout: str) -> tuple:
    return struct.unpack("<" + layout, stream.read(struct.calcsize("<" + layout)))


def take_count(stream: BytesIO) -> int:
    return take(stream, "I")[0]


def b3sum(stdin: bytes, *flags: str) -> bytes:
    return subprocess.run(["b3sum", "--raw", *flags], input=stdin, capture_output=True, check=True).stdout


class Backend:
    def __init__(self, directory: str) -> None:
        self.directory = Path(directory)
        body = BytesIO((self.directory / "superblock.0").read_bytes()[24:])
        self.column, self.columns, self.parity = take(body, "24xBBB2x")
        self.block_bytes, self.group_stripes, self.segment_groups = take(body, "III8x32x8x16x")
        body.read(16 * take_count(body))  # The earlier epochs.
        for _ in range(take_count(body)):  # The seats.
            take(body, "10x")
            body.read(take_count(body) + 17)
        take(body, "32x")  # What is folded.
        body.read(8 * take(body, "B")[0] + 8)  # The fold under way, and the mark.
        body.read(16 * take(body, "B")[0] + 1)  # How far behind it is, and whether it has the metadata.
        self.runs = [take(body, "QQ20x") for _ in range(take_count(body))]

    def records(self) -> dict[bytes, bytes]:
        found = {}
        for number, table_offset in self.runs:
            run = (self.directory / f"metadata.{number:08}").read_bytes()
            table, end = BytesIO(run[table_offset:]), 0
            for _ in range(take_count(table)):
                table.read(take_count(table))
                end += take(table, "I16x")[0]
            batches = BytesIO(run)
            while batches.tell() < end:
                key_bytes, value_bytes = take(batches, "HI")
                key = batches.read(key_bytes)
                found[key] = None if value_bytes == 0xFFFFFFFF else batches.read(value_bytes)
        return {key: value for key, value in found.items() if value is not None}

    def page(self, group: int, stripe: int, place: int) -> bytes:
        def padded(length: int) -> int:
            return -(-length // PAGE) * PAGE

        pages = self.group_stripes * self.block_bytes // PAGE
        page_parity = PAGE * self.parity // (self.columns - self.parity)
        entries_bytes = padded(32 * pages * (1 + padded(page_parity) // PAGE))
        group_bytes = entries_bytes + pages * PAGE + padded(pages * page_parity)
        with (self.directory / f"segment.{group // self.segment_groups:08}").open("rb") as segment:
            start = PAGE + group % self.segment_groups * group_bytes + entries_bytes
            segment.seek(start + stripe * self.block_bytes + place * PAGE)
            return segment.read(PAGE)


class Pool:
    def __init__(self, secret: bytes, directories: list[str]) -> None:
        self.backends = sorted(map(Backend, directories), key=lambda backend: backend.column)
        self.records = self.backends[0].records()
        slots = BytesIO(self.records[b"\x0a" + bytes(8)])
        fingerprint, _, memory, passes, lanes, salt, wrapped = take(slots, "32sI2xIII16s48s")
        slot_key = hash_secret_raw(secret, salt, passes, memory, lanes, 64, Type.ID)
        master = AESSIV(slot_key).decrypt(wrapped, [b"mubfs 1 key slot"])

        def derive(use: str, length: int) -> bytes:
            return b3sum(master, "--derive-key", f"mubfs 1 {use}", "--length", str(length))

        assert derive("key fingerprint", 32) == fingerprint
        self.page_key, self.name_key = derive("page key", 64), derive("name key", 32)
        self.record_cipher = AESSIV(derive("record key", 64))

    def decrypt(self, key: bytes, clear_bytes: int) -> bytes:
        clear, rest = self.records[key][:clear_bytes], self.records[key][clear_bytes:]
        secret = self.record_cipher.decrypt(rest, [key, clear] if clear else [key])
        return clear + secret.rstrip(b"\0")[:-1]

    def look_up(self, directory: int, name: bytes) -> int:
        prefix = struct.pack(">BQ", 0x12, directory)
        with tempfile.NamedTemporaryFile() as message:
            Path(message.name).write_bytes(prefix + name)
            hidden = b3sum(self.name_key, "--keyed", "--length", "16", message.name)
        inode, position = struct.unpack("<QQ", self.records[prefix + hidden][:-TAG])
        assert self.decrypt(struct.pack(">BQQ", 0x13, directory, position), 8)[9:] == name
        return inode

    def page(self, address: int) -> bytes:
        first = self.backends[0]
        block, place = divmod(address, first.block_bytes // PAGE)
        group, block = divmod(block, first.group_stripes * first.columns)
        record = BytesIO(self.records[struct.pack(">BQ", 1, group)])
        (mask,) = take(record, "I")
        allocations = take(record, f"{take_count(record)}Q")
        bearing = [backend for backend in self.backends if mask >> backend.column & 1]
        stripe, owner = divmod(block, len(bearing))
        tweak = struct.pack("<QQ", address, allocations[stripe])
        cipher = Cipher(algorithms.AES(self.page_key), modes.XTS(tweak))
        return cipher.decryptor().update(bearing[owner].page(group, stripe, place))

    def contents(self, inode: int) -> bytes:
        (size,) = struct.unpack_from("<Q", self.decrypt(struct.pack(">BQ", 0x11, inode), 0), 19)
        contents = bytearray(size + PAGE)
        for key, value in self.records.items():
            if key.startswith(struct.pack(">BQ", 0x14, inode)):
                (end,), (address, pages) = struct.unpack(">Q", key[9:]), struct.unpack("<QQ", value[:-TAG])
                extent = b"".join(map(self.page, range(address, address + pages)))
                contents[(end - pages) * PAGE : end * PAGE] = extent
        return bytes(contents[:size])


def main(key_file: str, path: str, output: str, *backends: str) -> None:
    pool, inode = Pool(Path(key_file).read_bytes(), list(backends)), ROOT
    for name in path.encode().split(b"/"):
        inode = pool.look_up(inode, name)
    Path(output).write_bytes(pool.contents(inode))


if __name__ == "__main__":
    main(*sys.argv[1:])
