"""From the header of any earlier format version to that of the current one.

No version has renamed an array or changed its meaning, so the arrays need no step.
"""

from typing import Any

VERSIONS = {"model": 5, "checkpoint": 5}
# The fields that a version added, with the values under which an earlier file behaves as it did.
ADDED: dict[tuple[str, int], dict[str, Any]] = {
    ("model", 2): {"noise_gain": 1.0, "multiscale": False},
    ("model", 3): {"smoothing": 0.0},
}


def migrated(kind: str, header: dict[str, Any]) -> dict[str, Any]:
    for (own, version), fields in ADDED.items():
        if own == kind and header["version"] < version:
            header = header | fields
    return header | {"version": VERSIONS[kind]}
