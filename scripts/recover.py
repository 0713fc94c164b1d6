#!/usr/bin/env python3
"""Copy the files out of a secfs volume without secfs.

This follows docs/format.md and docs/format-tree.md, and writes to no node. It needs Python 3.10.
Shares are checked by their tags if the `cryptography` package is installed, and otherwise only
against each other. A compact volume needs that package, and a passphrase its version 44.
Exit codes: 0 done, 1 error or refusal, 2 wrong usage, 4 files were left out.
"""

import argparse
import codecs
import getpass
import hashlib
import hmac
import os
import re
import shutil
import stat
import struct
import sys
import tempfile
import unicodedata
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timezone
from functools import cache, cached_property, lru_cache
from itertools import chain, combinations, islice
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

try:
    from cryptography.exceptions import InvalidSignature, InvalidTag
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    CHECKS_TAGS = True
except ImportError:
    CHECKS_TAGS = False

BLOCK, RECORD, NOTE = 4096, 4112, 56
COMMIT, SALTED = 2, 3
COMPACT, PASSPHRASE = 1, 2
FEATURES = (b"double-commits", b"journal-files", b"signed-locks", b"compact", b"passphrase")
ALL_COMMITS = (1 << 62) - 1
SERIAL_GAP = 1 << 32  # by which a rewind skips ahead
NEWEST = 0  # in place of the number of a state
MAX_OBJECT_BYTES = 256 << 20
MAX_JOURNAL_BYTES = 4 << 20
MAX_SUBSETS = 5000  # of headers or shares, tried in search of the wrong ones
MAX_SHOWN_NAMES = 200  # a deeper path is abridged in messages
HEX = "([0-9a-f]{1,16})"
HEADER_NAME = re.compile(f"secfs-{HEX}-{HEX}(?:-{HEX})?\\.header")
CLAIM_NAME = re.compile(f"claim-{HEX}-{HEX}-([0-9a-f]{{32}})(?:-{HEX})?")
JOURNAL_NAME = re.compile(f"journal-{HEX}-{HEX}-{HEX}(?:-{HEX})?")
SALT = "(?:\\.([0-9a-f]{32}))?"
OBJECT_PATH = re.compile(f"{HEX}/{HEX}/([dkc])-{HEX}-{HEX}-{HEX}-{HEX}{SALT}(?:-{HEX})?")
OLD_LOCK = "warning: the lock is of the old kind, which anyone with enough nodes could have made"
T = TypeVar("T")


class VolumeError(Exception):
    """The volume cannot be read as asked."""


class SharesError(VolumeError):
    """Too many shares are missing or wrong."""


class OutdatedError(VolumeError):
    """The newest state cannot be had from these nodes, but an earlier one may."""


def shown(name: bytes | Path) -> str:
    """Make a name safe to print."""
    return repr(os.fsencode(name))[2:-1]


class ObjectId(NamedTuple):
    epoch: int
    writer: int
    serial: int
    floor: int
    kind: int
    layout: int
    salt: bytes


class Copy(NamedTuple):
    """Where a node has an object: in a file, or in one half of a commit's file or record."""

    path: Path
    start: int
    size: int


class Cursor:
    """Reads the types of the format."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def take(self, count: int) -> bytes:
        self.position += count
        if self.position > len(self.data):
            raise VolumeError("a record is cut short")
        return self.data[self.position - count : self.position]

    def fixed(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def uint(self) -> int:
        first = self.fixed(1)
        return first if first < 251 else self.fixed(2 << (first - 251))

    def uints(self, count: int) -> list[int]:
        return [self.uint() for _ in range(count)]

    def blob(self) -> bytes:
        return self.take(self.uint())

    def nanoseconds(self) -> int:
        zigzag, fraction = self.uints(2)
        return (zigzag >> 1 ^ -(zigzag & 1)) * 10**9 + min(fraction, 10**9 - 1)

    def object_id(self) -> ObjectId:
        epoch, writer, serial, floor, kind = self.uints(5)
        kind, salt = (self.uint(), self.take(16)) if kind == SALTED else (kind, b"")
        return ObjectId(epoch, writer, serial, floor, kind, self.uint(), salt)


def refuse_features(features: bytes) -> None:
    for name in features.split(b","):
        if name and name not in FEATURES and not name.startswith(b"+"):
            raise VolumeError(f'the volume needs the feature "{shown(name)}". Get a newer reader.')


# Arithmetic in GF(2^8)


@cache
def times(factor: int) -> bytes:
    """Return the products of `factor` with every byte."""
    products = [0]
    for _ in range(8):
        products += [product ^ factor for product in products]
        factor = factor << 1 ^ (0x11D if factor & 0x80 else 0)
    return bytes(products)


def inverse(element: int) -> int:
    return times(element).index(1)


def combine(factors: Iterable[int], vectors: list[bytes]) -> bytes:
    total = 0
    for factor, vector in zip(factors, vectors, strict=True):
        if factor:
            total ^= int.from_bytes(vector.translate(times(factor)), "little")
    return total.to_bytes(len(vectors[0]), "little")


def unit(index: int, length: int) -> bytes:
    return bytes(index) + b"\1" + bytes(length - index - 1)


@lru_cache(maxsize=4096)
def solve(columns: tuple[bytes, ...], blocks: int) -> tuple[list[bytes], list[bytes]]:
    """Return the sums of columns that give each data block, and those that must give zero."""
    height = len(columns[0])
    pivots: dict[int, bytes] = {}

    def eliminate(vector: bytes) -> bytes:
        for row, pivot in pivots.items():
            vector = combine([1, vector[row]], [vector, pivot])
        return vector

    checks = []
    for index, column in enumerate(columns):
        # The tail of each vector says which sum of columns its head is.
        vector = eliminate(column + unit(index, len(columns)))
        if any(vector[:height]):
            row = next(row for row in range(height) if vector[row])
            pivots[row] = vector.translate(times(inverse(vector[row])))
        else:
            checks.append(vector[height:])
    solutions = [eliminate(unit(block, height + len(columns))) for block in range(blocks)]
    if any(any(solution[:height]) for solution in solutions):
        raise SharesError("too many shares are missing or damaged")
    return [solution[height:] for solution in solutions], checks


def subsets(shares: dict[int, bytes], most_left_out: int) -> Iterator[dict[int, bytes]]:
    sizes = range(len(shares), max(len(shares) - most_left_out, 1) - 1, -1)
    kept = chain.from_iterable(combinations(shares.items(), size) for size in sizes)
    return map(dict, islice(kept, MAX_SUBSETS))


class Code(NamedTuple):
    """Shares are given by slot."""

    columns: list[bytes]
    k_d: int
    rotation: int

    def decode(self, shares: dict[int, bytes], turn: int, *, compare: bool) -> bytes:
        places = [slot ^ turn if self.rotation else slot + turn for slot in shares]
        columns = tuple(self.columns[place % len(self.columns)] for place in places)
        solutions, checks = solve(columns, self.k_d)
        if compare and any(any(combine(check, [*shares.values()])) for check in checks):
            raise SharesError("shares contradict each other")
        return b"".join(combine(solution, [*shares.values()]) for solution in solutions)


def compact_code(n: int, k: int) -> Code:
    parity = [bytes(inverse(row ^ column) for row in range(k)) for column in range(k, n)]
    return Code([unit(column, k) for column in range(k)] + parity, k, 0)


# Passphrases


def mac(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")


def normalized(typed: bytes) -> bytes:
    is_wide = typed.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = typed.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        return typed
    return unicodedata.normalize("NFC", text.rstrip("\r\n")).replace("\r\n", "\n").encode()


@cache
def passphrase_in(file: str | None) -> bytes:
    if file is not None:
        return normalized(sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes())
    if not sys.stdin.isatty():
        raise VolumeError("the volume has a passphrase. Add --passphrase-file FILE.")
    return normalized(getpass.getpass("Passphrase or recovery key: ").encode())


def hpke_open(private: bytes, sender: bytes, sealed: bytes, context: bytes) -> bytes:
    """Open a message by RFC 9180, in its base mode with X25519, HKDF-SHA256 and AES-256-GCM."""

    def extract(suite: bytes, salt: bytes, label: bytes, material: bytes) -> bytes:
        return mac(salt, b"HPKE-v1" + suite + label + material)

    def expand(suite: bytes, key: bytes, label: bytes, info: bytes, size: int) -> bytes:
        return mac(key, bytes([0, size]) + b"HPKE-v1" + suite + label + info + b"\1")[:size]

    kem, suite = b"KEM\0\x20", b"HPKE\0\x20\0\1\0\2"
    ours = X25519PrivateKey.from_private_bytes(private)
    agreed = extract(kem, b"", b"eae_prk", ours.exchange(X25519PublicKey.from_public_bytes(sender)))
    shared = expand(kem, agreed, b"shared_secret", sender + public_key(private), 32)
    secret = extract(suite, shared, b"secret", b"")
    schedule = b"\0" + extract(suite, b"", b"psk_id_hash", b"")
    schedule += extract(suite, b"", b"info_hash", b"secfs")
    key = expand(suite, secret, b"key", schedule, 32)
    return AESGCM(key).decrypt(expand(suite, secret, b"base_nonce", schedule, 12), sealed, context)


def public_key(private: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


class Lock:
    """What holds the second secret of a layout with a passphrase."""

    def __init__(self, content: Cursor) -> None:
        self.serial, self.memory, self.passes, self.lanes = content.uints(4)
        self.salt, self.keys = content.take(16), [content.take(32), content.take(32)]
        self.bound = content.data[: content.position]
        self.sealed = [(content.blob(), content.blob()) for _ in self.keys]
        self.verifying, self.signatures = [b"", b""], [b"", b""]
        if (start := content.position) < len(content.data):
            self.verifying = [content.take(32 * content.fixed(1)) for _ in self.keys]
            self.bound += content.data[start : content.position]
            self.signed = content.data[: content.position]
            self.signatures = [content.blob() for _ in self.keys]

    def private_keys(self, typed: bytes) -> Iterator[bytes]:
        if spelt := re.fullmatch(b"secfs([0-9a-f]{64})", re.sub(rb"[-\s]", b"", typed.lower())):
            yield bytes.fromhex(spelt[1].decode())
        if self.memory > 1 << 20 or self.memory * self.passes > 4 << 20 or self.lanes > 16:
            raise VolumeError("the stored cost of the passphrase is out of bounds")
        from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

        cost = {"memory_cost": self.memory, "iterations": self.passes, "lanes": self.lanes}
        yield Argon2id(salt=self.salt, length=32, ad=None, secret=None, **cost).derive(typed)

    def open_as(self, index: int, identity: bytes, layout: "Layout") -> bytes:
        if self.verifying[index]:
            ours = Ed25519PrivateKey.from_private_bytes(mac(identity, b"sign")).public_key()
            message = layout.descriptor + layout.mac(b"f")[:16] + self.signed
            ours.verify(self.signatures[index], message)
            identity = mac(identity, b"seal")
        context = struct.pack("<Q", layout.id) + self.bound
        second = hpke_open(identity, *self.sealed[index], context)[:32]
        if not self.verifying[index]:
            print(OLD_LOCK, file=sys.stderr)
        return second

    def open(self, layout: "Layout", typed: bytes) -> bytes:
        try:
            for identity in self.private_keys(typed):
                for index, key in enumerate(self.keys):
                    if key in (public_key(identity), public_key(mac(identity, b"seal"))):
                        return self.open_as(index, identity, layout)
        except (AttributeError, ImportError) as error:
            raise VolumeError("a passphrase needs `cryptography` 44. Upgrade it.") from error
        except (InvalidSignature, InvalidTag, ValueError) as error:
            raise VolumeError("the lock in the headers was made without the passphrase") from error
        if len(re.findall(rb"\b[0-9a-f]{8}\b", typed.lower())) >= 4:
            raise VolumeError("the recovery key is wrong. Check each of its 64 digits.")
        raise VolumeError("the passphrase is wrong. Try again, or give the recovery key.")


class Layout:
    """A descriptor and its keys."""

    def __init__(self, cursor: Cursor, passphrase_file: str | None = None) -> None:
        self.descriptor = cursor.data
        self.volume, self.id, _generation = cursor.take(16), cursor.uint(), cursor.uint()
        self.nodes = cursor.uints(cursor.uint())
        code = Cursor(cursor.blob())
        self.flags = code.take(2)[1] if code.data.startswith(b"\0") else 0
        _family = code.take(code.fixed(1))
        self.n, k_d, k_s, _t, _r, self.d, rotation = code.take(7)
        if self.n != len(self.nodes) or not k_d or not 0 < self.d <= self.n:
            raise VolumeError("a layout is malformed")
        generator = code.take((k_d + k_s) * self.n)
        self.key_code = Code([generator[at :: self.n] for at in range(self.n)], k_d, rotation)
        is_compact = self.flags & COMPACT
        self.code = compact_code(self.n, self.n - self.d + 1) if is_compact else self.key_code
        self.key = self.shared = b""
        self.stored_locks: list[bytes] = []
        self.passphrase_file = passphrase_file

    def mac(self, message: bytes) -> bytes:
        return mac(self.key, message)

    def find_key(self, headers: dict[int, bytes]) -> bool:
        """A header ends in its key share, tag and checksum."""
        for some in subsets(headers, self.n):
            with suppress(SharesError):
                shares = {slot: header[-80:-48] for slot, header in some.items()}
                blocks = self.key_code.decode(shares, 0, compare=False)
                self.key, self.shared = hashlib.sha256(blocks).digest(), mac(blocks, b"s")
                if all(self.mac(b"h" + it[:-48])[:16] == it[-48:-32] for it in some.values()):
                    return True
        return False

    def locks(self) -> Iterator[Lock]:
        for stored in self.stored_locks:
            with suppress(InvalidTag, ValueError, VolumeError):
                yield Lock(Cursor(AESGCM(self.mac(b"l")).decrypt(stored[:12], stored[12:], b"")))

    @cached_property
    def secret(self) -> bytes:
        """What the keys of objects are made from."""
        if not self.flags:
            return self.key
        if not self.flags & PASSPHRASE:
            return self.shared
        lock = max(self.locks(), key=lambda lock: lock.serial, default=None)
        if lock is None:
            raise SharesError("no header has the lock of the passphrase")
        return mac(self.shared, b"p" + lock.open(self, passphrase_in(self.passphrase_file)))

    def object_key(self, purpose: bytes, name: ObjectId) -> bytes:
        numbers = struct.pack("<6Q", self.id, *name[:5])
        return mac(self.secret, purpose + self.volume + name.salt + numbers)

    def decrypt(self, name: ObjectId, offset: int, data: bytes) -> bytes:
        if not self.flags:
            return data
        counter = modes.CTR((offset // 16).to_bytes(16, "big"))
        return Cipher(algorithms.AES(self.object_key(b"e", name)), counter).decryptor().update(data)


def read_file(path: Path, offset: int, count: int) -> bytes:
    """Return what there is of these bytes. A node's error is a missing share."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(offset)
        return file.read(count)
    return b""


def read_header(path: Path) -> tuple[bytes, bool]:
    """Return a header, and whether its checksum is right. If not, one flipped bit is put back."""
    header = read_file(path, 0, 64 << 10)
    body, checksum = bytearray(header[:-32]), header[-32:]
    if hashlib.sha256(body).digest() == checksum:
        return header, True
    for bit in range(8 * len(body) if len(header) <= 1024 else 0):
        body[bit // 8] ^= 1 << bit % 8
        if hashlib.sha256(body).digest() == checksum:
            break
        body[bit // 8] ^= 1 << bit % 8
    return bytes(body) + checksum, False


def copies_in(path: Path, kind: int) -> list[Copy]:
    with suppress(OSError):
        size = path.stat().st_size
        if kind == COMMIT and size % (2 * BLOCK) == 0:
            return [Copy(path, 0, size // 2), Copy(path, size // 2, size // 2)]
        return [Copy(path, 0, size)]
    return []


def records_in(path: Path, fields: list[str]) -> Iterator[tuple[ObjectId, Copy]]:
    """Yield each half of the records that a journal file has a label of."""
    layout, epoch, writer = (int(field, 16) for field in fields[:3])
    content = read_file(path, 0, MAX_JOURNAL_BYTES)
    for end in range(BLOCK, len(content) + 1, BLOCK):
        label = Cursor(content[end - 64 : end])
        if hashlib.sha256(path.name.encode() + label.data[:40]).digest()[:24] != label.data[40:]:
            continue
        serial, floor, offset, size, is_salted = (label.fixed(it) for it in (8, 8, 4, 3, 1))
        name = ObjectId(epoch, writer, serial, floor, COMMIT, layout, label.take(16 * is_salted))
        if end - offset in (size // 2, size):
            yield name, Copy(path, offset, size // 2)
            yield name, Copy(path, offset + size // 2, size // 2)


def listing(directory: Path, pattern: str, form: re.Pattern[str]) -> list[tuple[Path, list[str]]]:
    """Return the files whose paths have this form, with the fields in those paths."""
    with suppress(OSError):
        paths = [path for path in sorted(directory.glob(pattern)) if path.is_file()]
        matches = [form.fullmatch(path.relative_to(directory).as_posix()) for path in paths]
        return [(path, [*it.groups()]) for path, it in zip(paths, matches, strict=True) if it]
    return []


class Nodes:
    """The given directories: their layouts, and the data of their objects."""

    def __init__(self, directories: list[Path], passphrase_file: str | None = None) -> None:
        self.passphrase_file = passphrase_file
        self.layouts: dict[int, Layout] = {}
        self.node_in: dict[Path, int] = {}
        self.read_headers(directories)
        self.files: dict[ObjectId, list[tuple[int, Copy]]] = defaultdict(list)
        for directory in directories:
            if directory not in self.node_in and not self.identify_by_claim(directory):
                print(f"warning: {shown(directory)} holds no node", file=sys.stderr)
                continue
            for path, fields in listing(directory, "*", JOURNAL_NAME):
                for name, copy in set(records_in(path, fields)):
                    self.files[name].append((self.node_in[directory], copy))
            for path, (layout, _, kind, *fields) in listing(directory, "*/*/*", OBJECT_PATH):
                serial, floor, epoch, writer = (int(field, 16) for field in fields[:4])
                place = ("dkc".index(kind), int(layout, 16), bytes.fromhex(fields[4] or ""))
                name = ObjectId(epoch, writer, serial, floor, *place)
                node = self.node_in[directory]
                self.files[name] += [(node, copy) for copy in copies_in(path, name.kind)]

    def read_headers(self, directories: list[Path]) -> None:
        groups: dict[bytes, dict[int, bytes]] = defaultdict(dict)
        locks: dict[bytes, list[bytes]] = defaultdict(list)
        volumes = set()
        for directory in directories:
            found = [(*read_header(path), path) for path, _ in listing(directory, "*", HEADER_NAME)]
            for header, is_sound, path in found:
                if not header.startswith(b"secfs\0\r\n"):
                    continue
                cursor = Cursor(header[8:])
                try:
                    if (version := cursor.fixed(4)) != 1:
                        message = f"{shown(path)} has format {version}. Get a newer reader."
                        raise VolumeError(message)
                    refuse_features(features := cursor.take(cursor.fixed(2)))
                except VolumeError:
                    if is_sound:
                        raise
                    continue
                with suppress(VolumeError, IndexError, ValueError):
                    has_lock = b"passphrase" in features.split(b",")
                    lock = cursor.take(cursor.fixed(2)) if has_lock else b""
                    descriptor, slot = cursor.data[cursor.position : -81], header[-81]
                    layout = Layout(cursor)
                    locks[descriptor].append(lock)
                    named = f"secfs-{layout.id:016x}-{layout.nodes[slot]:016x}"
                    if is_sound or (path.name.startswith(named) and slot not in groups[descriptor]):
                        self.node_in[directory] = layout.nodes[slot]
                        groups[descriptor][slot] = header
                    if is_sound:
                        volumes.add(layout.volume)
        if len(volumes) > 1:
            raise VolumeError("these are nodes of different volumes. Give those of one only.")
        for descriptor, headers in groups.items():
            layout = Layout(Cursor(descriptor), self.passphrase_file)
            layout.stored_locks = locks[descriptor]
            if headers and layout.find_key(headers):
                self.layouts[layout.id] = layout
            if layout.flags and not CHECKS_TAGS:
                raise VolumeError("the volume is encrypted. Run `pip install cryptography`.")
        if not self.layouts:
            raise VolumeError(f"too few nodes: found {len(self.node_in)}. Give more directories.")

    def identify_by_claim(self, directory: Path) -> bool:
        for _, (epoch, writer, tag, _) in listing(directory, "*", CLAIM_NAME):
            for layout in self.layouts.values():
                for node in layout.nodes:
                    numbers = struct.pack("<3Q", node, int(epoch, 16), int(writer, 16))
                    if layout.mac(b"c" + layout.volume + numbers)[:16].hex() == tag:
                        self.node_in[directory] = node
        return directory in self.node_in

    def layout(self, layout: int) -> Layout:
        if layout not in self.layouts:
            raise SharesError(f"too few nodes of layout {layout:016x} are present")
        return self.layouts[layout]

    def copies(self, name: ObjectId) -> list[tuple[int, Copy]]:
        """Return an object's copies, each with its slot."""
        nodes = self.layout(name.layout).nodes
        return [(nodes.index(at), copy) for at, copy in self.files.get(name, []) if at in nodes]

    def part(self, name: ObjectId, slot: int, copy: Copy, stripe: int, size: int) -> bytes | None:
        """Return a share or a note, unless it is missing or its tag is wrong."""
        record = read_file(copy.path, copy.start + stripe * RECORD, size + 16)
        if len(record) < size + 16:
            return None
        if CHECKS_TAGS:
            key = self.layout(name.layout).object_key(b"o", name)
            nonce = struct.pack("<BBxxQ", size == NOTE, slot, stripe)
            if AESGCM(key).encrypt(nonce, b"", record[:size]) != record[size:]:
                return None
        return record[:size]

    def notes(self, name: ObjectId) -> set[tuple[int, tuple[int, ...]]]:
        """Return a commit's number of stripes and its note; several only if tags are unchecked."""
        found = set()
        for slot, copy in self.copies(name):
            stripes = (copy.size - NOTE - 16) // RECORD
            if stripes > 0 and (note := self.part(name, slot, copy, stripes, NOTE)):
                found.add((stripes, struct.unpack("<7Q", note)))
        return found

    def acknowledged(self, name: ObjectId) -> list[tuple[int, ...]]:
        """Return the commit that each note of this one names as acknowledged."""
        return [note[3:6] for _, note in self.notes(name)]

    def shares(self, name: ObjectId, stripe: int, size: int = BLOCK) -> dict[int, bytes]:
        parts = [(at, self.part(name, at, copy, stripe, size)) for at, copy in self.copies(name)]
        return {slot: part for slot, part in parts if part}

    def stripe(self, name: ObjectId, stripe: int) -> bytes:
        layout, shares = self.layout(name.layout), self.shares(name, stripe)
        # Without tags, a wrong share uses up the redundancy of two missing ones.
        spare = 0 if CHECKS_TAGS else max(len(shares) - (layout.n - layout.d + 1), 0)
        for some in subsets(shares, spare // 2):
            with suppress(SharesError):
                turn = (name.serial + stripe) % layout.n
                data = layout.code.decode(some, turn, compare=not CHECKS_TAGS)
                return layout.decrypt(name, stripe * len(data), data)
        raise SharesError("too many shares are missing or damaged")

    def read(self, name: ObjectId, offset: int, length: int) -> bytes:
        if offset + length > MAX_OBJECT_BYTES:
            raise VolumeError("an object is too large")
        size = self.layout(name.layout).code.k_d * BLOCK
        stripes = range(offset // size, (offset + length + size - 1) // size) if length else []
        return b"".join(self.stripe(name, stripe) for stripe in stripes)[offset % size :][:length]

    def commit(self, name: ObjectId) -> bytes | None:
        """Return a commit's data, if it decodes."""
        for stripes, _ in sorted(self.notes(name), reverse=True):
            with suppress(SharesError):
                return self.read(name, 0, stripes * self.layout(name.layout).code.k_d * BLOCK)
        return None

    def newest_commit(self) -> tuple[ObjectId, bytes]:
        for name in self.commits():
            if data := self.commit(name):
                return name, data
            layout, notes = self.layout(name.layout), self.notes(name)
            for stripes, note in notes:
                intact = set(self.shares(name, stripes, NOTE))
                intact.intersection_update(*(self.shares(name, at) for at in range(stripes)))
                present = {
                    at for at in range(layout.n) if layout.nodes[at] in self.node_in.values()
                }
                if not any(note[6] >> slot & 1 for slot in present - intact):
                    raise OutdatedError("the newest state needs more nodes than these. Give more.")
        raise VolumeError("no commit can be read from these nodes. Give more.")

    def commits(self) -> list[ObjectId]:
        """Return their names, the newest first."""
        names = [name for name in self.files if name.kind == COMMIT and name.layout in self.layouts]
        return sorted(names, reverse=True)


class Ranges(Generic[T]):
    """Disjoint ranges, each of which stands for as many bytes from some offset of a source."""

    def __init__(self) -> None:
        self.rows: list[tuple[int, int, T, int]] = []

    def overlapping(self, start: int, end: int) -> slice:
        first = bisect_right(self.rows, start, key=lambda row: row[1])
        return slice(first, bisect_left(self.rows, end, key=lambda row: row[0]))

    def within(self, start: int, end: int) -> list[tuple[int, int, T, int]]:
        return [
            (max(low, start), min(high, end), source, offset + max(start - low, 0))
            for low, high, source, offset in self.rows[self.overlapping(start, end)]
        ]

    def replace(self, start: int, end: int, target: tuple[T, int] | None) -> None:
        where = self.overlapping(start, end)
        rows = [] if target is None else [(start, end, *target)]
        if old := self.rows[where]:
            (low, _, before, offset), (last, high, after, last_offset) = old[0], old[-1]
            rows = [
                (low, start, before, offset),
                *rows,
                (end, high, after, last_offset + end - last),
            ]
        self.rows[where] = [row for row in rows if row[0] < row[1]]


class Log:
    """One state: the records of the tree, and file data by log address."""

    def __init__(self, nodes: Nodes, head: ObjectId, data: bytes) -> None:
        self.nodes, self.head = nodes, head
        self.records: list[bytes] = []
        self.addresses: Ranges[ObjectId] = Ranges()
        self.lineage: dict[tuple[int, ...], int] = {}
        self.is_rewound = False
        root = Cursor(data[-4 - int.from_bytes(data[-4:], "little") : -4])
        refuse_features(root.blob())
        links = [(root.object_id(), root.uints(3)) for _ in range(root.uint())]
        address, inline, entries, _next_address, layout = root.uints(5)
        nodes.layout(layout)
        if nodes.passphrase_file and not nodes.layout(head.layout).flags & PASSPHRASE:
            print("warning: this state is not under a passphrase", file=sys.stderr)
        for name, (_stripes, offset, length) in links:
            self.replay(Cursor(nodes.read(name, offset, length)))
        self.replay(Cursor(data[inline : inline + entries]))
        if inline:
            self.addresses.replace(address, address + inline, (head, 0))
        self.lineage[head[:2]] = head.serial
        trailer = Cursor(data[inline + entries : -4 - len(root.data)])
        self.time = trailer.uint() if len(trailer.data) > 4 and trailer.fixed(4) else None

    def __str__(self) -> str:
        with suppress(OverflowError, OSError, ValueError):
            if self.time is not None:
                date = datetime.fromtimestamp(self.time, timezone.utc)
                return f"state {self.head.serial} of {date:%Y-%m-%d %H:%M:%S} UTC"
        return f"state {self.head.serial}"

    def replay(self, entries: Cursor) -> None:
        while entries.position < len(entries.data):
            word = entries.fixed(4)
            record = Cursor(entries.take(word // 2))
            if word % 2 == 0:
                self.records.append(record.data)
            elif (tag := record.uint()) == 0:
                name, _ = record.object_id(), record.uints(3)
                for _ in range(record.uint()):
                    address, length, offset = record.uints(3)
                    self.addresses.replace(address, address + length, (name, offset))
            elif tag == 3:
                _current, _fingerprint = record.uint(), record.take(16)
                if record.fixed(1):
                    leaving = Layout(record)
                    leaving.key = record.take(32)
                    if not leaving.flags:
                        self.nodes.layouts.setdefault(leaving.id, leaving)
            elif tag == 4:
                epoch, writer, serial = record.uints(3)
                self.lineage[epoch, writer] = serial

    def is_ours(self, commit: tuple[int, ...]) -> bool:
        if commit[0] < min(self.lineage)[0]:
            return True
        before = max((epoch for epoch in self.lineage if epoch <= commit[:2]), default=None)
        is_given_up = before is not None and self.lineage[before] == ALL_COMMITS
        return is_given_up or commit[2] <= self.lineage.get(commit[:2], -1)

    def refuse_fork(self) -> None:
        for name in self.nodes.commits():
            if self.is_ours(name[:3]) or all(map(self.is_ours, self.nodes.acknowledged(name))):
                continue
            holders = {node for node, _ in self.nodes.files[name]}
            others = sorted(shown(it) for it, node in self.nodes.node_in.items() if node in holders)
            raise VolumeError(f"the volume has forked: {', '.join(others)} hold another history")

    @cached_property
    def earlier(self) -> list["Log"]:
        """The states that this one came from. They may keep data that has moved and been lost."""
        serials = range(self.head.serial - SERIAL_GAP // 2, self.head.serial)
        names = [it for it in self.nodes.commits() if it.serial in serials and self.is_ours(it[:3])]
        return [*states(self.nodes, names)]

    def read(self, address: int, length: int) -> bytes:
        rows = self.addresses.within(address, address + length)
        if sum(end - start for start, end, _, _ in rows) != length:
            raise SharesError("its data is in no object")
        return b"".join(self.read_row(*row) for row in rows)

    def read_row(self, start: int, end: int, name: ObjectId, offset: int) -> bytes:
        try:
            return self.nodes.read(name, offset, end - start)
        except SharesError:
            for log in self.earlier if self.is_rewound else []:
                with suppress(SharesError):
                    return log.read(start, end - start)
            raise


def states(nodes: Nodes, commits: Iterable[ObjectId]) -> Iterator[Log]:
    """Yield the states of those commits whose metadata can be read."""
    for name in commits:
        if data := nodes.commit(name):
            with suppress(SharesError):
                yield Log(nodes, name, data)


def newest_state(nodes: Nodes) -> Log:
    try:
        head, data = nodes.newest_commit()
        if any(name.floor > head.serial for name in nodes.files):
            message = "a newer state is on too few of these nodes, or the volume has forked."
            raise OutdatedError(message)
        log = Log(nodes, head, data)
    except (OutdatedError, SharesError) as error:
        if earlier := next(states(nodes, nodes.commits()), None):
            raise VolumeError(f"{error}\nFailing that, --rewind gives {earlier}.") from error
        raise
    log.refuse_fork()
    return log


def earlier_state(nodes: Nodes, serial: int) -> Log:
    wanted = [name for name in nodes.commits() if serial in (NEWEST, name.serial)]
    log = next(states(nodes, wanted), None)
    if log is None:
        raise VolumeError("these nodes cannot open such a state. Try --list-states.")
    print(f"warning: this is {log}. Later changes are not in it", file=sys.stderr)
    log.is_rewound = True
    return log


class Inode(NamedTuple):
    kind: int
    permissions: int
    uid: int
    gid: int
    size: int
    home: tuple[int, ...]
    times: tuple[int, int]


class Tree:
    """The tree of the snapshot with this generation, or the live one for infinity."""

    def __init__(self, records: list[bytes], generation: float) -> None:
        self.generation, self.frozen = generation, False
        self.snapshots: dict[int, bytes] = {}
        self.inodes: dict[int, Inode] = {}
        self.entries: dict[int, dict[int, tuple[bytes, int]]] = defaultdict(dict)
        self.extents: dict[int, Ranges[None]] = defaultdict(Ranges)
        self.values: dict[int, dict[bytes, bytes]] = defaultdict(dict)
        for record in records:
            self.replay(Cursor(record))

    def replay(self, record: Cursor) -> None:
        restores_ours = None
        for _ in range(record.uint()):
            tag = record.uint()
            if tag == 8:
                generation, name, _created = record.uint(), record.blob(), record.nanoseconds()
                self.snapshots[generation] = name
                self.frozen |= generation == self.generation
            elif tag == 9:
                self.snapshots.pop(record.uint(), None)
            elif tag == 10:
                record.uints(2)
            elif tag == 11:
                born, died = record.uint(), record.uint() if record.fixed(1) else None
                restores_ours = born <= self.generation and (not died or self.generation < died)
            else:
                ours = not self.frozen if restores_ours is None else restores_ours
                # A change to another tree is still read, to find the next one.
                (self if ours else Tree([], 0)).change(tag, record, restores_ours is not None)

    def change(self, tag: int, record: Cursor, restoring: bool) -> None:
        number = record.uint()
        if tag == 0:
            kind, permissions, _links, uid, gid, size, _stored, *home = record.uints(9)
            accessed, modified, _changed, _created = (record.nanoseconds() for _ in range(4))
            times = (accessed, modified)
            self.inodes[number] = Inode(kind, permissions, uid, gid, size, tuple(home), times)
        elif tag == 1:
            for table in (self.inodes, self.extents, self.values):
                table.pop(number, None)
        elif tag == 2:
            position = record.uint()
            self.entries[number][position] = (record.blob(), record.uint())
        elif tag == 3:
            self.entries[number].pop(record.uint(), None)
        elif tag == 4:
            offset, address, length = record.uints(3)
            self.extents[number].replace(offset, offset + length, (None, address))
            if not restoring and (inode := self.inodes.get(number)):
                self.inodes[number] = inode._replace(size=max(inode.size, offset + length))
        elif tag == 5:
            self.extents[number].replace(record.uint(), record.uint(), None)
        elif tag == 6:
            name = record.blob()
            self.values[number][name] = record.blob()
        elif tag == 7:
            self.values[number].pop(record.blob(), None)
        else:
            raise VolumeError(f"the tree has a change of the unknown kind {tag}")

    def children(self, directory: int) -> Iterator[tuple[bytes, int]]:
        for position, (name, number) in self.entries[directory].items():
            if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
                raise VolumeError(f"the tree has the illegal name {shown(name)}")
            inode = self.inodes.get(number)
            if inode and (inode.kind != 1 or inode.home == (directory, position)):
                yield name, number


def create(log: Log, tree: Tree, number: int, path: bytes) -> None:
    """Make a new entry. Each of these calls fails on a name that exists, even a symbolic link."""
    inode = tree.inodes[number]
    if inode.kind == 0:
        with open(path, "xb") as file:
            try:
                for start, end, _, address in tree.extents[number].within(0, inode.size):
                    file.seek(start)
                    file.write(log.read(address, end - start))
                file.truncate(inode.size)
            except BaseException:
                os.unlink(path)
                raise
    elif inode.kind == 1:
        os.mkdir(path)
    elif inode.kind == 2:
        os.symlink(tree.values[number][b""], path)
    else:
        kind = (stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK)[inode.kind - 3]
        os.mknod(path, kind | 0o600, inode.size)


def set_attributes(tree: Tree, number: int, path: bytes) -> None:
    inode = tree.inodes[number]
    permissions = inode.permissions
    try:
        os.chown(path, inode.uid, inode.gid, follow_symlinks=False)
    except OSError:
        permissions &= ~(stat.S_ISUID | stat.S_ISGID)
    try:
        for name, value in tree.values[number].items():
            if name:
                os.setxattr(path, name, value, follow_symlinks=False)
    finally:
        if inode.kind != 2:
            os.chmod(path, permissions)
        os.utime(path, ns=inode.times, follow_symlinks=False)


class Visit(NamedTuple):
    """An entry in the working directory, before or after all that lies in it."""

    directory: int
    names: list[bytes]
    number: int
    is_before: bool

    def __str__(self) -> str:
        names = self.names
        if len(names) > MAX_SHOWN_NAMES:
            names = [names[0], b"[%d directories]" % (len(names) - 2), names[-1]]
        return shown(b"/".join(names))


def walk(tree: Tree, top: bytes, made: Container[int]) -> Iterator[Visit]:
    """Enter each directory that is `made`, so that no path grows with the depth of the tree."""
    names = [top]
    levels = [(1, tree.children(1))]
    while levels:
        directory, children = levels[-1]
        if child := next(children, None):
            name, number = child
            names.append(name)
            yield Visit(directory, names, number, is_before=True)
            if tree.inodes[number].kind == 1 and number in made:
                os.chdir(name)
                levels.append((number, tree.children(number)))
                continue
        else:
            number, _ = levels.pop()
            if not levels:
                return
            os.chdir("..")
        yield Visit(levels[-1][0], names, number, is_before=False)
        names.pop()


def copy_out(log: Log, tree: Tree, destination: Path) -> int:
    """Write the tree into a new directory, and return how many entries were left out."""
    os.umask(0o077)
    destination.mkdir(parents=True)
    os.chdir(destination)
    counts = Counter(number for rows in tree.entries.values() for _, number in rows.values())
    # A file with several names waits here for the later ones.
    staging = os.path.basename(tempfile.mkdtemp(prefix=".links-", dir="."))
    links = os.open(staging, os.O_DIRECTORY)
    made: dict[int, tuple[int, bytes]] = {}
    left_out = 0
    for visit in walk(tree, bytes(destination), made):
        name, number = visit.names[-1], visit.number
        try:
            if visit.is_before and number in made:
                os.link(str(number), name, src_dir_fd=links, follow_symlinks=False)
            elif visit.is_before:
                create(log, tree, number, name)
                made[number] = (visit.directory, name)
                if counts[number] > 1:
                    with suppress(OSError):
                        os.link(name, str(number), dst_dir_fd=links, follow_symlinks=False)
        except (SharesError, OSError) as error:
            print(f"left out {visit}: {error}", file=sys.stderr)
            left_out += 1
    shutil.rmtree(staging)
    # Children first, while their directories are still ours alone. The top stays private.
    for visit in walk(tree, bytes(destination), made):
        name, number = visit.names[-1], visit.number
        try:
            if not visit.is_before and made.get(number) == (visit.directory, name):
                set_attributes(tree, number, name)
        except (OSError, OverflowError) as error:
            print(f"warning: {visit} lacks an attribute: {error}", file=sys.stderr)
    return left_out


def directories(words: list[str]) -> list[Path]:
    """A lone argument is a list with colons, as for secfs, unless it is a directory itself."""
    if len(words) == 1 and not os.path.isdir(words[0]):
        words = [part for part in words[0].split(":") if part]
    tidy = (word if os.path.isdir(word) else word.strip() for word in words)
    return [Path(word).absolute() for word in tidy]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--to", type=Path, metavar="DEST", help="a directory to create and fill")
    action.add_argument("--list-snapshots", action="store_true", help="print their names")
    action.add_argument("--list-states", action="store_true", help="print what --rewind can give")
    parser.add_argument(
        "--rewind",
        type=int,
        metavar="=STATE",
        help="take this state, or without a number the newest that opens, even if it is outdated",
    )
    parser.add_argument("--snapshot", type=os.fsencode, metavar="NAME", help="copy this one")
    parser.add_argument("--passphrase-file", metavar="FILE", help="`-` is standard input")
    parser.add_argument("directories", nargs="+", metavar="DIR", help="the nodes, or DIR:DIR:...")
    arguments = parser.parse_args(
        [f"--rewind={NEWEST}" if word == "--rewind" else word for word in sys.argv[1:]]
    )
    if not CHECKS_TAGS:
        print("warning: install `cryptography`, or damage may go unnoticed", file=sys.stderr)
    nodes = Nodes(directories(arguments.directories), arguments.passphrase_file)
    if arguments.list_states:
        sys.stdout.writelines(f"{log}\n" for log in states(nodes, nodes.commits()))
        return 0
    wanted = arguments.rewind
    log = newest_state(nodes) if wanted is None else earlier_state(nodes, wanted)
    tree = Tree(log.records, float("inf"))
    generations = {name: generation for generation, name in tree.snapshots.items()}
    if arguments.list_snapshots:
        sys.stdout.writelines(f"{shown(name)}\n" for name in generations)
        return 0
    if arguments.snapshot is not None:
        if arguments.snapshot not in generations:
            raise VolumeError("there is no such snapshot. Try --list-snapshots.")
        tree = Tree(log.records, generations[arguments.snapshot])
    return 4 if copy_out(log, tree, arguments.to) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (VolumeError, OSError) as error:
        sys.exit(f"error: {error}")
