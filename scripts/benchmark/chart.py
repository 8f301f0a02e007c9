"""Draws a comparison as SVG: a panel of bars for each kind of work."""

from html import escape
from typing import TypedDict

PANELS = [
    "1 writer",
    "64 writers",
    "bulk",
    "bulk, 64 partitions",
    "consume",
    "latency, p99",
]
COLOURS = {"kafka": "#0b6e8a", "http": "#4db3cc"}
PEER_COLOUR = "#a4abb3"
PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, ROW_HEIGHT, MARGIN = 440, 175, 190, 22, 20


class Figure(TypedDict):
    work: str
    broker: str
    name: str
    value: float
    unit: str


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2f}"


def panel(figures: list[Figure], x: int, y: int) -> list[str]:
    work, unit = figures[0]["work"], figures[0]["unit"]
    note = f"{unit}, less is better" if unit == "ms" else unit
    title = f'<tspan font-weight="600">{escape(work.capitalize())}</tspan> ({note})'
    parts = [f'<text x="{x}" y="{y + 14}" font-size="14">{title}</text>']
    longest = max(figure["value"] for figure in figures)
    for row, figure in enumerate(figures, 1):
        top, left = y + row * ROW_HEIGHT + 4, x + LABEL_WIDTH
        width = round(BAR_WIDTH * figure["value"] / longest)
        colour = COLOURS.get(figure["broker"], PEER_COLOUR)
        parts += [
            f'<text x="{x}" y="{top + 12}">{escape(figure["name"])}</text>',
            f'<rect x="{left}" y="{top}" width="{width}" height="16" rx="2" fill="{colour}"/>',
            f'<text x="{left + width + 6}" y="{top + 12}">{number(figure["value"])}</text>',
        ]
    return parts


def draw(figures: list[Figure], caption: str) -> str:
    panels = [
        found
        for work in PANELS
        if (found := [it for it in figures if it["work"] == work])
    ]
    panel_height = (max(map(len, panels), default=0) + 2) * ROW_HEIGHT
    width = 2 * PANEL_WIDTH + MARGIN
    height = (len(panels) + 1) // 2 * panel_height + 2 * MARGIN + 4
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}"',
        ' font-family="system-ui, sans-serif" font-size="12" fill="#1f2933">',
        f'<rect width="{width}" height="{height}" rx="8" fill="#fff"/>',
    ]
    for place, bars in enumerate(panels):
        parts += panel(
            bars, MARGIN + place % 2 * PANEL_WIDTH, MARGIN + place // 2 * panel_height
        )
    parts.append(
        f'<text x="{MARGIN}" y="{height - 16}" fill="#616e7c">{escape(caption)}</text>'
    )
    return "\n".join([*parts, "</svg>\n"])
