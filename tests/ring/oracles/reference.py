"""Prints data/vectors.tsv from the formulas that docs/placement.md gives or links to, sharing no code with Ringbolt."""

import binascii
import hashlib
import math
import re

from cassandra.metadata import Murmur3Token
from xxhash import xxh3_64_intdigest as xxh3

WEIGHTS = {"app-0": 1, "app-1": 0.5, "app-2": 2.5, "app-3": 1}
HASHES = ["xxh3", "murmur3", "md5", "sha1", "sha256"]
KEYS = [
    "42",
    "user-1",
    "user-2",
    "/img/logo.png",
    "naïve-ключ",
    "{cart}.7",
    "app-1#3",
    "k" * 40,
]


def hashed(name, text):
    data = text.encode()
    if name == "xxh3":
        return xxh3(data)
    if name == "murmur3":
        return Murmur3Token.from_key(data).value
    return int.from_bytes(hashlib.new(name, data).digest()[:8], "big")


def clockwise(points, position, size):
    return sorted(
        points,
        key=lambda name: (min((p - position) % size for p in points[name]), name),
    )


def rendezvous(weights, cell):
    def cost(name):
        draw = ((xxh3(f"{name}#{cell}".encode()) >> 12) + 0.5) / 2**52
        return -math.log(draw) / weights[name], name

    return sorted(weights, key=cost)


def slot(key):
    tag = re.match(r"[^{]*\{([^}]+)\}", key)
    return binascii.crc_hqx((tag[1] if tag else key).encode(), 0) % 16384


def rows():
    for name in HASHES:
        lowest = -(2**63) if name == "murmur3" else 0
        vnodes = {
            member: [
                hashed(name, f"{member}#{i}")
                for i in range(math.floor(4096 * weight + 0.5))
            ]
            for member, weight in WEIGHTS.items()
        }
        tokens = {member: [lowest + i * 2**62] for i, member in enumerate(WEIGHTS)}
        small = {member: [25 * i] for i, member in enumerate(WEIGHTS)}
        for key in KEYS:
            at = hashed(name, key)
            yield "vnodes", name, at, clockwise(vnodes, at, 2**64), key
            yield "tokens", name, at, clockwise(tokens, at, 2**64), key
            yield "space", name, at % 100, clockwise(small, at % 100, 100), key
            yield (
                "partitions",
                name,
                at,
                rendezvous(WEIGHTS, (at - lowest) * 271 >> 64),
                key,
            )
    for key in KEYS:
        at = slot(key)
        yield "redis_slots", "-", at, rendezvous(WEIGHTS, at), key
        owner = f"app-{at // 4096}"
        others = {member: 1 for member in WEIGHTS if member != owner}
        yield "listed_slots", "-", at, [owner, *rendezvous(others, at)], key


print(
    "# Printed by oracles/reference.py. Released mappings never change, so no row here may."
)
print("# ring\thash\tposition\tpreference list\tkey")
for ring, name, at, members, key in sorted(rows(), key=lambda row: row[:2]):
    print(ring, name, at, " ".join(members), key, sep="\t")
