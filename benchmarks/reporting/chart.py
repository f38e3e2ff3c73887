"""The ratios as a bar chart in SVG."""

from collections.abc import Iterator
from html import escape

from benchmarks.reporting.ratios import Ratio
from benchmarks.reporting.report import times

_WIDTH, _LABELS_WIDTH, _BARS_WIDTH = 640, 190, 390
_ROW, _BAR = 22, 14
#: Mid-tones on no background: an image cannot know whether the page around it is light or dark.
_INK, _BETTER, _WORSE = "#7a828c", "#3d8fd9", "#d9822b"
_GROUPS = {
    "requests_per_s": "Requests a second",
    "seconds": "Whole-farm jobs",
    "p99_ms": "Latency under load, p99",
    "p50_ms": "Latency, p50",
}


def svg(ratios: list[Ratio]) -> str:
    unit = _BARS_WIDTH / max(2, *(ratio.median for ratio in ratios))
    shapes, y = (
        [_text(8, 18, "Times faster than the original Roshi", 'font-size="15" font-weight="bold"')],
        22,
    )
    for figure, heading in _GROUPS.items():
        if group := [ratio for ratio in ratios if ratio.figure == figure]:
            y += _ROW + 6
            shapes.append(_text(8, y, heading, 'font-weight="bold"'))
            for ratio in group:
                y += _ROW
                shapes += _bar(y, ratio.workload.title, ratio.median, unit)
    x = _LABELS_WIDTH + unit
    shapes += [
        f'<path d="M{x:.1f} {y + 7}v6" stroke="{_INK}"/>',
        _text(x, y + 26, "the original: 1×", 'text-anchor="middle" font-size="12"'),
    ]
    height = y + 34
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" '
            f'viewBox="0 0 {_WIDTH} {height}" role="img" '
            f'font-family="sans-serif" font-size="13" fill="{_INK}">',
            "<title>Times faster than the original Roshi, by workload</title>",
            *shapes,
            "</svg>\n",
        ]
    )


def _bar(baseline: int, title: str, ratio: float, unit: float) -> Iterator[str]:
    top, colour = baseline - _BAR + 2, _BETTER if ratio >= 1 else _WORSE
    yield _text(20, baseline, title)
    yield f'<rect x="{_LABELS_WIDTH}" y="{top}" width="{ratio * unit:.1f}" height="{_BAR}" fill="{colour}"/>'
    yield f'<path d="M{_LABELS_WIDTH + unit:.1f} {top - 4}v{_ROW}" stroke="{_INK}"/>'
    yield _text(_LABELS_WIDTH + max(ratio, 1) * unit + 6, baseline, times(ratio))


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" {attributes}>{escape(words)}</text>'
