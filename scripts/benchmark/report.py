"""Turns the benchmark's JSON into tables and a chart."""

import math
from collections.abc import Iterator
from html import escape
from typing import Any

Results = dict[str, Any]
# For each case and each filesystem, its figures by name.
Samples = dict[str, dict[str, dict[str, float]]]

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


def ratio_rows(results: Results, others: list[str]) -> Iterator[list[str]]:
    """For seconds, space and disk traffic, a ratio is the peer's figure over ours."""
    for name, job in results["jobs"].items():
        for measure, qualifier in QUALIFIERS.items():
            cells = [figure(advantage(results, name, peer, measure)) for peer in others]
            if any(cells) and (measure != "disk_read_ratio" or name == "rebuild"):
                yield [job["title"] + qualifier, *cells]


def tables(results: Results) -> str:
    peers, jobs = results["peers"], results["jobs"]
    disk = [[job["title"], *(traffic(results, name, peer) for peer in peers)] for name, job in jobs.items()]
    found = [
        table(["Work", *peers], list(speed_rows(results))),
        table(["Disk bytes read / written per user byte", *peers], disk),
    ]
    others = [peer for peer in peers if peer != "mubfs"]
    if ratios := list(ratio_rows(results, others)):
        found.append(table(["Times as good as", *others], ratios))
    return "\n\n".join(found)


def sample_tables(results: Samples) -> str:
    def one(case: str, samples: dict[str, dict[str, float]]) -> str:
        measures = list(dict.fromkeys(key for sample in samples.values() for key in sample))
        rows = [[name, *(figure(sample.get(key)) for key in measures)] for name, sample in samples.items()]
        return table([case, *measures], rows)

    return "\n\n".join(one(case, samples) for case, samples in results.items())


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
