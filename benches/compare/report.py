"""Readings as Markdown tables and as a chart."""

from math import comb
from statistics import median

# By measure, then work, then proxy: one value for each round.
Results = dict[str, dict[str, dict[str, list[float]]]]
Row = dict[str, list[float]]

RIVALS = ["HAProxy", "nginx", "nginx 1.31"]
RATIO_TITLES = {"Ringbolt": "Ratio", "Profiled": "Profiled ratio", "Baseline": "Baseline ratio"}
COLOURS = {
    "Ringbolt": "#0b63ce",
    "Profiled": "#6aa5ee",
    "HAProxy": "#e08a00",
    "nginx": "#1a8a5a",
    "nginx 1.31": "#5cb88f",
    "Envoy": "#9a9aa6",
}


def tables(results: Results, higher_is_better: str) -> str:
    """Each cell is a median. A ratio also has its confidence interval."""
    lines = []
    for measure, rows in results.items():
        proxies = list(dict.fromkeys(proxy for row in rows.values() for proxy in row))
        ours = [proxy for proxy in proxies if proxy in RATIO_TITLES]
        titles = [*proxies, *(RATIO_TITLES[proxy] for proxy in ours)]
        lines += [f"| {measure} | {' | '.join(titles)} |", "|---|" + "---:|" * len(titles)]
        for title, row in rows.items():
            cells = [figure(median(row[proxy])) if proxy in row else "" for proxy in proxies]
            rival = better_rival(row, measure == higher_is_better)
            cells += [ratio(row[proxy], rival) if rival else "" for proxy in ours]
            lines.append(f"| {title} | {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


def better_rival(row: Row, higher_is_better: bool = False) -> list[float] | None:
    ranked = sorted((row[rival] for rival in RIVALS if rival in row), key=median, reverse=higher_is_better)
    return ranked[0] if ranked else None


def ratio(values: list[float], others: list[float]) -> str:
    """Round by round, since readings that are close in time share the machine's drift."""
    ratios = [value / other for value, other in zip(values, others, strict=True)]
    low, high = interval(ratios)
    return f"{median(ratios):.2f} ({low:.2f}-{high:.2f})"


def interval(values: list[float]) -> tuple[float, float]:
    """A 95% confidence interval for the median, by the sign test. Under six values it is their range."""
    ordered, count = sorted(values), len(values)
    outside = 0
    while 2 * sum(comb(count, below) for below in range(outside + 2)) <= 0.05 * 2**count:
        outside += 1
    return ordered[outside], ordered[-1 - outside]


def figure(value: float) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def chart(measure: str, rows: dict[str, Row]) -> str:
    """A group of bars for each work, of medians. The dotted line is at the better rival."""
    left, unit, longest, top = 90, 220, 2.5, 50
    shapes = [f'<text x="16" y="28" font-size="16" font-weight="bold">{measure} (shorter is better)</text>']
    for title, row in rows.items():
        best = median(better_rival(row) or min(row.values(), key=median))
        shapes.append(f'<text x="16" y="{top + 10}" font-weight="bold">{title}</text>')
        top += 18
        shapes.append(f'<path d="M{left + unit} {top - 2}v{16 * len(row) + 2}" stroke="#888" stroke-dasharray="2"/>')
        for proxy, values in row.items():
            length = median(values) / best
            width = unit * min(length, longest)
            label = f"{median(values):,.1f}{', bar cut short' * (length > longest)}"
            shapes += [
                f'<text x="{left - 6}" y="{top + 10}" text-anchor="end">{proxy}</text>',
                f'<rect x="{left}" y="{top}" width="{width:.0f}" height="12" fill="{COLOURS.get(proxy, "#555")}"/>',
                f'<text x="{left + max(width, unit) + 6:.0f}" y="{top + 10}">{label}</text>',
            ]
            top += 16
        top += 10
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="840" height="{top}" font-family="sans-serif" font-size="12">\n'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(shapes) + "\n</svg>\n"
    )
