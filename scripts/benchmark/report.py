"""Turns the benchmark's JSON into tables and a chart."""

import math
from collections.abc import Iterator
from html import escape
from typing import Any

Results = dict[str, Any]

# The job, the measure, what it is compared with, and the ratio to reach. Ratios are "times as
# good", so for seconds, space and disk traffic they are the peer's figure over ours.
TARGETS = [
    ("write", "value", "btrfs", 0.9),
    ("read", "value", "passthrough", 1.2),
    ("read-4k", "value", "passthrough", 0.9),
    ("write-64k", "value", "btrfs", 1.0),
    ("write-64k", "settled", "btrfs", 0.5),
    ("write-4k", "value", "btrfs", 1.0),
    ("write-4k", "settled", "btrfs", 0.5),
    ("fsync", "value", "btrfs", 5.0),
    ("untar", "value", "passthrough", 1.0),
    ("untar", "space_mib", "btrfs", 1 / 1.1),
    ("rebuild", "value", "btrfs", 1.0),
    ("rebuild", "disk_read_ratio", "btrfs", 1.0),
    ("lost-1", "value", "btrfs", 3.0),
    ("lost-2", "value", "btrfs", 3.0),
]
QUALIFIERS = {
    "value": "",
    "settled": ", settled",
    "space_mib": ", space added",
    "disk_read_ratio": ", disk reads",
}
COLOURS = {"btrfs": "#1f6fb2", "passthrough": "#8a8f98", "gluster": "#e08a1e"}


def figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def median(results: Results, job: str, peer: str, measure: str) -> float | None:
    value: float | None = results["jobs"].get(job, {}).get("medians", {}).get(peer, {}).get(measure)
    return value


def advantage(results: Results, job: str, peer: str, measure: str = "value") -> float | None:
    ours, theirs = (median(results, job, name, measure) for name in ("mubfs", peer))
    if not ours or not theirs:
        return None
    less_is_better = measure not in ("value", "settled") or results["jobs"][job]["unit"] == "s"
    return theirs / ours if less_is_better else ours / theirs


def ratios(results: Results) -> list[dict[str, Any]]:
    gluster = [(job, "value", "gluster", 2.0) for job in results["jobs"]]
    found = [
        {
            "work": results["jobs"][job]["title"] + QUALIFIERS[measure],
            "against": peer,
            "ratio": ratio,
            "target": target,
        }
        for job, measure, peer, target in TARGETS + gluster
        if (ratio := advantage(results, job, peer, measure)) is not None
    ]
    for job in ("fsync-4", "fsync-4-files"):
        one, four = (median(results, name, "mubfs", "value") for name in ("fsync", job))
        if one and four:
            title = results["jobs"][job]["title"]
            found.append({"work": title, "against": "one job", "ratio": four / one, "target": 2.0})
    return found


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def speed_rows(results: Results) -> Iterator[list[str]]:
    for name, job in results["jobs"].items():
        labels = {
            "value": f"{job['title']}, {job['unit']}",
            "settled": "… settled",
            "space_mib": "… space added, MiB",
        }
        for measure, label in labels.items():
            cells = [figure(median(results, name, peer, measure)) for peer in results["peers"]]
            if any(cells):
                yield [label, *cells]
    yield [
        "Peak memory of daemons, MiB",
        *(figure(results["peak_mib"][peer] or None) for peer in results["peers"]),
    ]


def traffic(results: Results, job: str, peer: str) -> str:
    read, written = (median(results, job, peer, f"disk_{side}_ratio") for side in ("read", "write"))
    return "" if read is None else f"{figure(read)} / {figure(written)}"


def tables(results: Results) -> str:
    peers, jobs = results["peers"], results["jobs"]
    disk = [[job["title"], *(traffic(results, name, peer) for peer in peers)] for name, job in jobs.items()]
    verdicts = [
        [
            row["work"],
            row["against"],
            f"{row['ratio']:.2f}",
            f"{row['target']:.2f}",
            "" if row["ratio"] >= row["target"] else "**missed**",
        ]
        for row in results["ratios"]
    ]
    return "\n\n".join(
        [
            table(["Work", *peers], list(speed_rows(results))),
            table(["Disk bytes read / written per user byte", *peers], disk),
            table(["Work", "Against", "Times as good", "Target", ""], verdicts),
        ]
    )


def chart(results: Results) -> str:
    """Bars on a logarithmic scale: mubfs over each peer, to the right of the line where it wins."""
    peers = [peer for peer in COLOURS if peer in results["peers"]]
    rows = [(name, "value") for name in results["jobs"]]
    for name in ("write-64k", "write-4k"):
        if name in results["jobs"]:
            rows.insert(rows.index((name, "value")) + 1, (name, "settled"))
    row_height, top, origin = 13 * len(peers) + 10, 64, 400
    bottom = top + row_height * len(rows)

    def x_of(ratio: float) -> float:
        return origin + 50 * min(max(math.log2(ratio), -3), 7)

    def text(x: float, y: float, words: str, anchor: str = "start") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'

    parts = [
        '<rect width="100%" height="100%" fill="white"/>',
        text(16, 22, "mubfs's speed as a multiple of:"),
    ]
    for place, peer in enumerate(peers):
        x = 220.0 + 120 * place
        parts += [
            f'<rect x="{x}" y="12" width="12" height="12" fill="{COLOURS[peer]}"/>',
            text(x + 17, 22, peer),
        ]
    for tick in (0.25, 1, 4, 16, 64):
        x, colour = x_of(tick), "#222" if tick == 1 else "#ddd"
        parts += [
            f'<path d="M{x} {top - 6}V{bottom}" stroke="{colour}"/>',
            text(x, top - 12, f"{tick:g}×", "middle"),
        ]
    for number, (name, measure) in enumerate(rows):
        y = top + number * row_height
        parts.append(
            text(200, y + row_height / 2, results["jobs"][name]["title"] + QUALIFIERS[measure], "end")
        )
        for place, peer in enumerate(peers):
            if (ratio := advantage(results, name, peer, measure)) is None:
                continue
            x, bar = x_of(ratio), y + 13 * place
            size = f'width="{abs(x - origin):.0f}" height="11"'
            parts.append(f'<rect x="{min(x, origin):.0f}" y="{bar}" {size} fill="{COLOURS[peer]}"/>')
            parts.append(
                text(x + 4, bar + 10, figure(ratio))
                if ratio >= 1
                else text(x - 4, bar + 10, figure(ratio), "end")
            )
    attributes = f'width="800" height="{bottom + 10}" font-family="sans-serif" font-size="12"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {attributes}>\n' + "\n".join(parts) + "\n</svg>\n"
