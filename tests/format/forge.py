"""Add a commit with right tags to a volume: forge.py FEATURES HEX_ENTRIES DIR..."""

import struct
import sys
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from recover import BLOCK, Cursor, Nodes, combine


def uint(value: int) -> bytes:
    return b"\xfd" + struct.pack("<Q", value)


def main(features: bytes, added: bytes, directories: list[Path]) -> None:
    nodes = Nodes(directories)
    head, data = nodes.newest_commit()
    layout = nodes.layout(head.layout)

    # The new commit has the chain and the entries of the newest, and more entries after them.
    old = Cursor(data[-4 - int.from_bytes(data[-4:], "little") : -4])
    old.blob()
    start = old.position
    old.uints(9 * old.uint() + 1)
    inline = old.uint()
    kept, entries = old.data[start : old.position], old.uint()
    root = uint(len(features)) + features + kept + uint(entries + len(added))
    root += old.data[old.position :]
    body, size = data[: inline + entries] + added, layout.code.k_d * BLOCK
    data = body + bytes(-(len(body) + len(root) + 4) % size) + root + struct.pack("<I", len(root))

    name = head._replace(serial=head.serial + 1, floor=head.serial)
    cipher = AESGCM(layout.object_key(b"o", name))
    note = struct.pack("<7Q", *head[:3], *head[:3], (1 << layout.n) - 1)
    for directory, node in nodes.node_in.items():
        slot, parts = layout.nodes.index(node), []
        for stripe in range(len(data) // size):
            # The random blocks are all zero.
            blocks = [data[at : at + BLOCK] for at in range(stripe * size, len(data), BLOCK)]
            column = layout.code.columns[(slot + name.serial + stripe) % layout.n]
            parts.append(combine(column[: layout.code.k_d], blocks[: layout.code.k_d]))
        path = f"{layout.id:016x}/{name.serial // 2048:06x}/c-{name.serial:08x}-{name.floor:x}"
        with (directory / f"{path}-{name.epoch:x}-{name.writer:x}").open("xb") as file:
            for index, part in enumerate([*parts, note]):
                nonce = struct.pack("<BBxxQ", part is note, slot, index)
                file.write(part + cipher.encrypt(nonce, b"", part))


main(sys.argv[1].encode(), bytes.fromhex(sys.argv[2]), [Path(word) for word in sys.argv[3:]])
