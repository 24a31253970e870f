"""One HTML page that needs nothing else: no script, no font, no network."""

import io
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np
import pyarrow as pa

from dgs.report.documents import MARKS
from dgs.report.markup import BLUE, FAINT, FONT, INK, MUTED, Figure, clipped, counted, data_url, figures, tag
from dgs.report.picks import geojson, picks_table
from dgs.report.places import coordinate_kind
from dgs.report.quality import Quality, is_constrained
from dgs.store.run import Record
from dgs.store.tables import inert

UNITS = {
    "smooth": "in standard deviations of the signal",
    "history": "in the units of the history",
    "bandlimited": "in the units of the prior",
}
_MODELS = {
    "smooth": "The model assumes that neighbours have similar values; it has seen no data.",
    "history": "The model was learned from past signals.",
    "bandlimited": "The model assumes that the signal lies in the span of the basis, with the prior given.",
}
_SETTINGS = (
    "graph node_table weights largest_component operator support support_signals directed k tol "
    "history prior prior_variance noise noise_variance "
    "method target_error require forbid cost budget groups quota spacing importance mse mse_lower_bound seed "
    "dgs_version"
)
_MOST_ROWS, _MOST_ATTRIBUTES, _MOST_DOWNLOAD = 1000, 6, 200_000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = f"""
body {{ margin: 0 auto; padding: 32px 20px 48px; max-width: 900px; font: 15px/1.5 {FONT}; color: {INK};
  background: #fff; overflow-wrap: break-word }}
h1 {{ margin: 0; font-size: 28px; line-height: 1.2 }}
h2 {{ margin: 40px 0 4px; font-size: 19px; break-after: avoid }}
p {{ margin: 4px 0 12px; color: {MUTED} }}
a {{ color: {BLUE}; margin-right: 16px }}
svg {{ display: block; width: 100%; height: auto }}
figure {{ margin: 0; break-inside: avoid }}
.cards {{ display: flex; flex-wrap: wrap; gap: 12px; margin: 20px 0 12px }}
.cards div {{ flex: 1 1 170px; padding: 12px 16px; border-radius: 8px; background: #f1f5fa; font-size: 13px }}
.cards b {{ display: block; font-size: 24px; color: {BLUE} }}
.warnings {{ margin: 16px 0; padding: 10px 16px; border-left: 4px solid #d99114; background: #fdf6e7 }}
.warnings ul {{ margin: 4px 0; padding-left: 20px }}
.wide {{ overflow-x: auto }}
table {{ width: 100%; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }}
th, td {{ padding: 4px 10px; border-bottom: 1px solid {FAINT}; text-align: left; white-space: pre-wrap }}
thead th {{ border-color: {MUTED} }}
tbody th {{ width: 11em; font-weight: normal; color: {MUTED} }}
.number {{ text-align: right }}
@media print {{ a {{ display: none }} }}
"""


def page(record: Record, pictures: Iterable[Figure], quality: Quality | None) -> str:
    summary = record.summary
    nodes = counted(summary["nodes"], "node")
    title = f"{summary['m']:,} of {nodes} to measure" if quality else f"A basis of {counted(record.k, 'vector')}"
    sections = [
        tag("figure", tag("h2", picture.title), tag("p", picture.caption), picture._root) for picture in pictures
    ]
    if quality is None:
        lead = [tag("p", "No nodes are picked yet: `dgs sample` picks them on this basis.")]
    else:
        lead = _findings(summary, quality)
        sections.insert(3, _picks(record))
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    body = tag("body", tag("h1", title), _subject(summary), *lead, *_warnings(summary), *sections, _settings(summary))
    return MARKS["a report"] + tostring(tag("html", head, body, lang="en"), "unicode", method="html") + "\n"


def _subject(summary: dict[str, Any]) -> Element:
    nouns = ("node", "edge", "component") if summary["operator"] else ("node",)
    sizes = ", ".join(counted(summary[f"{noun}s"], noun) for noun in nouns)
    return tag("p", f"{clipped(summary['graph'].rstrip('/').rpartition('/')[2], 100)}: {sizes}")


def _findings(summary: dict[str, Any], quality: Quality) -> list[Element]:
    kind, m = summary["model"]["kind"], summary["m"]
    weighted = ", weighted by importance" * (summary["importance"] is not None)
    cards = [(figures(summary["rmse"]), f"expected error at a node, {UNITS[kind]}{weighted}")]
    if summary["held_out_rmse"] is not None:
        cards.append((figures(summary["held_out_rmse"]), "error measured on past signals kept out of the learning"))
    match = quality.random_match()
    rivals = "nodes placed at random" + ", free of the constraints," * is_constrained(summary)
    worth = f"over {max(quality.random):,}" if match is None else f"about {match:,}"
    if m < summary["nodes"]:
        cards.append((worth, f"{rivals} would be needed to do as well as {'this one' if m == 1 else f'these {m:,}'}"))
    if summary["total_cost"] is not None:
        budget = "" if summary["budget"] is None else f", of a budget of {figures(summary['budget'], 6)}"
        cards.append((figures(summary["total_cost"], 6), f"total cost{budget}"))
    return [
        tag("div", *(tag("div", tag("b", value), meaning) for value, meaning in cards), class_="cards"),
        tag("p", f"{_MODELS[kind]} Error of the picks: {summary['certificate']}."),
    ]


def _warnings(summary: dict[str, Any]) -> list[Element]:
    items = [tag("li", clipped(message, 1000)) for message in summary["warnings"] or []]
    return [tag("div", tag("b", "Warnings of this run"), tag("ul", *items), class_="warnings")] if items else []


def _picks(record: Record) -> Element:
    table = picks_table(record)
    shown = table.slice(0, _MOST_ROWS)
    columns = {name: shown[name] for name in ("rank", "node", *table.column_names[4:][:_MOST_ATTRIBUTES])}
    texts = {name: [_cell(value) for value in column.to_pylist()] for name, column in columns.items()}
    texts["node"] = [clipped(node) for node in shown["node"].to_pylist()]
    geographic = {"x": "longitude", "y": "latitude"} if coordinate_kind(record) == "geographic" else {}
    headings = [clipped(geographic.get(name, name), 30) for name in texts] + ["error removed", "error left"]
    numeric = [name != "node" and column.type != pa.string() for name, column in columns.items()] + [True, True]
    gain, mse = np.array(shown["gain"]), np.array(shown["mse"])
    shares = [[_percent(value / (gain[0] + mse[0])) for value in values] for values in (gain, mse)]

    def row(name: str, cells: Iterable[str]) -> Element:
        pairs = zip(cells, numeric, strict=True)
        return tag("tr", *(tag(name, cell, **({"class_": "number"} if right else {})) for cell, right in pairs))

    rows = (row("td", cells) for cells in zip(*texts.values(), *shares, strict=True))
    note = "In order of rank: if only some can be measured, take them from the top."
    if len(table) > _MOST_ROWS:
        note += f" These are the first {_MOST_ROWS:,}; `dgs report RUN -o picks.csv` writes all {len(table):,}."
    grid = tag("table", tag("thead", row("th", headings)), tag("tbody", *rows), id="picks")
    return tag(
        "section", tag("h2", "The picks"), tag("p", note), _downloads(record, table), tag("div", grid, class_="wide")
    )


def _percent(share: float) -> str:
    return f"{share:.2%}" if share >= 1e-3 else f"{100 * share:.2g}%"


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.8g}" if isinstance(value, float) else clipped(value, 40)


def _downloads(record: Record, table: pa.Table) -> Element:
    from pyarrow import csv

    stream = io.BytesIO()
    csv.write_csv(inert(table), stream)
    links = [("Download as CSV", "picks.csv", "text/csv", stream.getvalue())]
    if kind := coordinate_kind(record):
        text = "Download as GeoJSON" + " (plane coordinates)" * (kind == "plane")
        links.append((text, "picks.geojson", "application/geo+json", geojson(record).encode()))
    return tag(
        "p",
        *(
            tag("a", text, href=data_url(media, content), download=name)
            for text, name, media, content in links
            if len(content) <= _MOST_DOWNLOAD
        ),
    )


def _settings(summary: dict[str, Any]) -> Element:
    given = {name: summary[name] for name in _SETTINGS.split() if summary.get(name) is not None}
    if given.get("spacing") == 1:
        del given["spacing"]
    rows = [
        tag("tr", tag("th", name.replace("_", " ")), tag("td", _setting(value)))
        for name, value in given.items()
        if value is not False
    ]
    return tag("section", tag("h2", "How this was made"), tag("div", tag("table", tag("tbody", *rows)), class_="wide"))


def _setting(value: Any) -> str:
    if isinstance(value, dict):  # quotas
        value = [f"{group}: {least} to {'any' if most is None else most}" for group, (least, most) in value.items()]
    if isinstance(value, float):
        return figures(value, 6)
    return clipped(", ".join(map(str, value)) if isinstance(value, list) else "yes" if value is True else value, 300)
