"""Seeded round trips through every parser, and damaged files that must fail cleanly or not at all."""

import csv
import io
import random
from collections import Counter
from contextlib import suppress
from datetime import date, timedelta

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
import scipy.io

from dgs.core.errors import InputError
from dgs.io.ids import TEXT
from dgs.io.signals import read_signals
from dgs.io.values import read_ids, read_matrix, read_node_values

WORDS = ["007", "7", "NA", "null", "=1+1", "<b>", "Zoë", "Ann B", 'a "b"', "x,y", "p;q", "#tag", "1.5", "€", "source"]


def as_people_save(rows, rng):
    """The rows, of which the first is a header, in a random dialect."""
    delimiter = rng.choice(",;\t|")
    decimal = rng.choice(".,") if delimiter in ";\t" else "."
    rows = [[repr(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row] for row in rows]
    width = len(rows[0])
    rows.insert(rng.randint(1, len(rows)), rng.choice([[], [""] * width, ["  "]]))
    title = rng.choice(
        [[], [["Survey, spring 2024"], []], [["Export"] + [""] * (width - 1)], [["Date", "2024-01-31"], []]]
    )
    out = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n", "\r"])).writerows(
        title + rows
    )
    return out.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))


def any_case(word, rng):
    return rng.choice([str.lower, str.upper, str.title])(word)


def any_ids(rng):
    return (rng.sample(WORDS, 5), TEXT) if rng.random() < 0.5 else (rng.sample(range(-5, 10**6), 5), pa.int64())


def edge_list(rng):
    ids, _ = any_ids(rng)
    rows = [(*rng.sample(ids, 2), rng.randint(1, 10**6) / 100) for _ in range(rng.randint(8, 15))]
    order = rng.sample(range(3), 3)
    header = [any_case(word, rng) for word in ("source", "target", "weight")]
    return as_people_save([[row[at] for at in order] for row in [header, *rows]], rng), rows


def readings(rng):
    ids, id_type = any_ids(rng)
    values = {id: [rng.choice([None, rng.randint(-9999, 9999) / 100]) for _ in range(3)] + [0.5] for id in ids}
    layout = rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"])
    days = [(date(2023, 12, 20) + timedelta(9 * step)).strftime(layout) for step in range(4)]
    header, rows = rng.choice(
        [
            ([any_case("node", rng), *"abcd"], [[id, *values[id]] for id in ids]),
            ([any_case("date", rng), *ids], [[day, *(values[id][at] for id in ids)] for at, day in enumerate(days)]),
            (["Time", "NODE", "value"], [[day, id, values[id][at]] for at, day in enumerate(days) for id in ids]),
        ]
    )
    rng.shuffle(rows)
    return as_people_save([header, *rows], rng), id_type, values


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def in_every_format(rng):
    """One weighted graph on the nodes 1 to n, and its files by name."""
    graph = nx.convert_node_labels_to_integers(nx.gnm_random_graph(rng.randint(4, 9), rng.randint(1, 6), rng), 1)
    nx.set_edge_attributes(graph, {edge: 2.0 ** rng.randint(-3, 3) for edge in graph.edges}, "weight")
    n, rows = len(graph), list(graph.edges(data="weight"))
    matrix = io.BytesIO()
    scipy.io.mmwrite(matrix, nx.to_scipy_sparse_array(graph), symmetry=rng.choice(["general", "symmetric"]))
    neighbours = [[cell for other, data in graph[node].items() for cell in (other, data["weight"])] for node in graph]
    branches = lines([a, b, 0, 1 / w, *[0] * 6, "1;"] for a, b, w in rows)
    return graph, {
        "g.mtx": matrix.getvalue().decode(),
        "g.gr": f"c note\np sp {n} {len(rows)}\n" + lines(["a", a, b, 1 / w] for a, b, w in rows),
        "g.graph": f"{n} {len(rows)} 1\n" + lines(neighbours),
        "out.g": f"% sym posweighted\n% {len(rows)} {n} {n}\n" + lines(rows),
        "g.e": lines(rows),
        "g.txt": "# Nodes and edges\n" + lines(rows).replace(" ", "\t"),
        "g.edgelist": "\n".join(nx.generate_edgelist(graph)) + "\n",
        "g.graphml": "\n".join(nx.generate_graphml(graph)),
        "g.inp": "[JUNCTIONS]\n"
        + lines([node, 0] for node in graph)
        + "[PIPES]\n"
        + lines(["P", a, b, 1 / w] for a, b, w in rows),
        "g.m": "mpc.bus = [\n" + lines([node, "1;"] for node in graph) + f"];\nmpc.branch = [\n{branches}];\n",
    }


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        junk = rng.choice([b"", b"\n", b" ", b",", b'"', b"-", b"#", b"%", b"x", b"0", b"9" * 25, b"\xff", b";", b"]"])
        data = data[:at] + junk + data[at + rng.choice([0, 1, 1, 5, 10**6]) :]
    return data


@pytest.mark.parametrize("seed", range(4))
def test_edge_lists_in_any_dialect(save, edges, seed):
    rng = random.Random(seed)
    for _ in range(60):
        content, rows = edge_list(rng)
        assert edges(save(content)) == rows, content


@pytest.mark.parametrize("seed", range(4))
def test_readings_in_any_dialect_layout_and_order(save, seed):
    rng = random.Random(seed)
    for _ in range(60):
        content, id_type, values = readings(rng)
        signals = read_signals(save(content), id_type)
        assert signals.ids.to_pylist() == sorted(values), content
        np.testing.assert_array_equal(signals.values, np.array([values[id] for id in sorted(values)], float), content)


@pytest.mark.parametrize("seed", range(10))
def test_every_format_gives_the_same_graph(save, edges, seed):
    rng = random.Random(seed)
    graph, files = in_every_format(rng)
    expected = {(min(a, b), max(a, b), w) for a, b, w in graph.edges(data="weight")}
    for name, text in files.items():
        content = text.replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(rng.choice(["utf-8-sig", "utf-16"]))
        assert {(min(a, b), max(a, b), w) for a, b, w in edges(save(content, name))} == expected, name


@pytest.mark.filterwarnings("ignore::dgs.core.errors.DgsWarning")
@pytest.mark.parametrize("seed", range(4))
def test_damage_gives_a_message_or_sound_values(save, edges, seed):
    rng, read = random.Random(seed), Counter()
    for _ in range(15):
        files = {name: text.encode() for name, text in in_every_format(rng)[1].items()} | {"g.csv": edge_list(rng)[0]}
        for name, content in files.items():
            with suppress(InputError):
                for src, dst, weight in edges(save(damaged(content, rng), name)):
                    assert src not in (None, "") and dst not in (None, "") and 0 <= weight < np.inf
                read[name] += 1
        content, id_type, _ = readings(rng)
        path = save(damaged(content, rng))
        with suppress(InputError):
            assert not np.isinf(read_signals(path, id_type).values).any()
        with suppress(InputError):
            assert np.isfinite(read_node_values(path, id_type, "cost").values).all()
        with suppress(InputError):
            assert read_ids(path, id_type).null_count == 0
        with suppress(InputError):
            assert np.isfinite(read_matrix(path)).all()
    assert 0 < read.total() < 15 * len(files)
