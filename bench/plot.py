#!/usr/bin/env python3
"""Draw a race's JSON as an SVG: queries a second against recall, one panel for each batch size."""

import argparse
import json
import math
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

# Each engine's color and SVG dash pattern. A family of engines shares a color, and is the same in every figure.
STYLES = {
    "insitu": ("#d1342f", "none"),
    "insitu-flat": ("#d1342f", "6 3"),
    "insitu-pq8": ("#d1342f", "2 3"),
    "symphonyqg": ("#24292f", "none"),
    "faiss-hnsw": ("#24292f", "6 3"),
    "faiss-fastscan": ("#0072b2", "none"),
    "faiss-fastscan-fine": ("#0072b2", "6 3"),
    "faiss-fastscan-residual": ("#0072b2", "2 3"),
    "faiss-flat": ("#8a6fbf", "6 3"),
    "faiss-pq8": ("#8a6fbf", "2 3"),
    "scann": ("#009e73", "none"),
    "scann-soar": ("#009e73", "6 3"),
    "rabitq-ivf": ("#e69f00", "none"),
}
COLUMNS = 3
PANEL_WIDTH, PANEL_HEIGHT = 240, 220
LEFT, TOP, COLUMN_GAP, ROW_GAP = 66, 82, 24, 70
LEGEND_ENTRY, LEGEND_LINE = 186, 19
Row = dict[str, Any]


@dataclass
class Axis:
    """Maps the span of some values, with a margin, onto 0 to 1."""

    low: float
    high: float

    @classmethod
    def around(cls, values: list[float]) -> "Axis":
        margin = max(0.06 * (max(values) - min(values)), 0.1)
        return cls(min(values) - margin, max(values) + margin)

    def __call__(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)


def nines(recall: float) -> float:
    """The x scale: 0.9 becomes 1 and 0.99 becomes 2, which spreads out the high recalls where engines differ."""
    return -math.log10(max(1 - recall, 1e-4))


def decades(rate: float) -> float:
    """The y scale: the base-10 logarithm of queries a second."""
    return math.log10(max(rate, 1))


def text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {extra}>{escape(words)}</text>'


def curve(engine: str, points: list[tuple[float, float]], dots: bool = True) -> str:
    color, dashes = STYLES.get(engine, ("#8c959f", "none"))
    width = 2.5 if engine == "insitu" else 1.4
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    marks = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{width + 0.8:.1f}"/>' for x, y in points if dots)
    stroke = f'stroke="{color}" stroke-width="{width}" stroke-dasharray="{dashes}"'
    return f'<g fill="{color}"><polyline points="{path}" fill="none" {stroke}/>{marks}</g>'


def panel(rows: list[Row], engines: list[str], batch: str, first_in_row: bool) -> list[str]:
    """The SVG elements for one batch size. Every panel has the same axes, so that they can be compared."""
    x_axis = Axis.around([nines(row["recall"]) for row in rows])
    y_axis = Axis.around([decades(rate) for row in rows for rate in row["qps"].values()])

    def to_pixels(recall: float, rate: float) -> tuple[float, float]:
        return PANEL_WIDTH * x_axis(nines(recall)), PANEL_HEIGHT * (1 - y_axis(decades(rate)))

    parts = [text(PANEL_WIDTH / 2, -9, f"Batch {int(batch):,}", extra='font-weight="bold"')]
    labelled: list[float] = []
    for recall in (0.9, 0.99, 0.95, 0.8, 0.5, 0.999, 1, 0.98):  # Where two labels would touch, the earlier wins.
        x = to_pixels(recall, 1)[0]
        if 0 <= x <= PANEL_WIDTH and all(abs(x - other) > 30 for other in labelled):
            labelled.append(x)
            parts.append(f'<path d="M{x:.1f} 0v{PANEL_HEIGHT}" stroke="#e6e8eb"/>')
            parts.append(text(x, PANEL_HEIGHT + 15, f"{recall}"))
    for rate in (step * 10**power for power in range(8) for step in (1, 2, 5)):
        if 0 <= (y := to_pixels(0, rate)[1]) <= PANEL_HEIGHT:
            parts.append(f'<path d="M0 {y:.1f}h{PANEL_WIDTH}" stroke="#e6e8eb"/>')
            if first_in_row:
                parts.append(text(-6, y + 4, f"{rate:,}", "end"))
    parts.append(f'<rect width="{PANEL_WIDTH}" height="{PANEL_HEIGHT}" fill="none" stroke="#afb8c1"/>')
    for engine in reversed(engines):
        points = sorted(to_pixels(row["recall"], row["qps"][batch]) for row in rows if row["engine"] == engine)
        parts.append(curve(engine, points))
    return parts


def figure(report: dict[str, Any], batches: list[str]) -> str:
    rows: list[Row] = report["results"]
    raced = dict.fromkeys(row["engine"] for row in rows)
    engines = [engine for engine in STYLES | raced if engine in raced]
    width = LEFT + max(2, min(COLUMNS, len(batches))) * (PANEL_WIDTH + COLUMN_GAP)
    method = f"Queries a second against Recall@{report['k']}, {report['threads']} threads of {report['machine']}"
    parts = [text(16, 24, report["data"], "start", 'font-size="13" font-weight="bold"'), text(16, 43, method, "start")]
    for number, batch in enumerate(batches):
        line, column = divmod(number, COLUMNS)
        x, y = LEFT + column * (PANEL_WIDTH + COLUMN_GAP), TOP + line * (PANEL_HEIGHT + ROW_GAP)
        parts += [f'<g transform="translate({x} {y})">', *panel(rows, engines, batch, column == 0)]
        parts += [text(PANEL_WIDTH / 2, PANEL_HEIGHT + 32, f"Recall@{report['k']}"), "</g>"]
    legend_top = TOP + math.ceil(len(batches) / COLUMNS) * (PANEL_HEIGHT + ROW_GAP) - 10
    lines = math.ceil(len(engines) / ((width - LEFT) // LEGEND_ENTRY))
    for number, engine in enumerate(engines):
        column, line = divmod(number, lines)
        x, y = LEFT + column * LEGEND_ENTRY, legend_top + line * LEGEND_LINE
        parts += [curve(engine, [(x, y - 4), (x + 24, y - 4)], dots=False), text(x + 30, y, engine, "start")]
    height = legend_top + lines * LEGEND_LINE
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}"',
            ' font-family="sans-serif" font-size="11" fill="#24292f">',
            f"<title>{escape(report['data'])}: {escape(method)}</title>",
            '<rect width="100%" height="100%" fill="#fff"/>',
            *parts,
            "</svg>\n",
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("json", type=Path, help="written by race.py --json")
    parser.add_argument("--out", type=Path, help="default: the JSON's name, ending in .svg")
    parser.add_argument("--batches", nargs="+", help="default: every batch size that was raced")
    args = parser.parse_args()
    report = json.loads(args.json.read_text())
    if not report["results"]:
        raise SystemExit(f"{args.json}: no engine reached a recall target, so there is nothing to draw")
    raced = list(report["results"][0]["qps"])
    if not set(args.batches or raced) <= set(raced):
        parser.error(f"{args.json} holds only the batch sizes {', '.join(raced)}")
    (args.out or args.json.with_suffix(".svg")).write_text(figure(report, args.batches or raced))


if __name__ == "__main__":
    main()
