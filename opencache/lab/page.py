"""A report, as text or as one HTML page that needs nothing else."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from opencache.lab.charts import Chart, to_svg

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>OpenCache: {title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem;
  color: #222; background: #fff; overflow-wrap: anywhere }}
div {{ overflow-x: auto; margin-bottom: 2rem }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }}
td, th {{ padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd }}
td:first-child, th:first-child {{ text-align: left }}
img {{ width: 34rem; max-width: 100%; vertical-align: top; margin-bottom: 1rem }}
</style>
<h1>{title}</h1>
{parts}
</html>
"""


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Points(NamedTuple):
    heading: str
    points: Sequence[str]


Part = str | Table | Points | Chart


def to_html(title: str, parts: Iterable[Part]) -> str:
    return _PAGE.format(title=html.escape(title), parts="\n".join(map(_html, parts)))


def _html(part: Part) -> str:
    match part:
        case Table(headings, rows):
            lines = [_all("th", headings), *(_all("td", row) for row in rows)]
            return f"<div><table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table></div>"
        case Points(heading, points):
            return f"{_all('h2', [heading])}<ul>{_all('li', points)}</ul>"
        case Chart(title=title):
            data = base64.b64encode(to_svg([part])).decode()
            return f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{data}">'
    return _all("p", [part])


def _all(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def format_megabits(rate: float | None) -> str:
    return (
        "-" if rate is None else f"{rate:z,.0f}" if abs(rate) >= 100 else f"{round(rate, 4):z.3g}"
    )
