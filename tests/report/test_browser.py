"""The page as Chromium shows it. It has no script of its own, so a second page frames it and looks inside."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import dgs
from dgs.graph.gallery import grid

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --allow-file-access-from-files --dump-dom"
)
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre></pre><iframe src="page.html" width="%d" height="800"></iframe>
<script>onload = () => {
  const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
  const inside = part => {
    const box = part.getBoundingClientRect(), frame = part.closest("svg").getBoundingClientRect();
    return box.width > 0 && box.left >= frame.left - 1 && box.right <= frame.right + 1
      && box.top >= frame.top - 1 && box.bottom <= frame.bottom + 1;
  };
  const inked = image => {
    const canvas = new OffscreenCanvas(900, 600).getContext("2d");
    canvas.drawImage(image, 0, 0, canvas.canvas.width, canvas.canvas.height);
    const {data} = canvas.getImageData(0, 0, canvas.canvas.width, canvas.canvas.height);
    return data.filter((value, index) => index %% 4 == 2 && value > 0 && value < 250).length / (data.length / 4);
  };
  document.querySelector("pre").textContent = JSON.stringify({
    pictures: all("svg").filter(svg => svg.getBoundingClientRect().height > 50).length,
    cut: all("svg text, .pick").filter(part => !inside(part)).length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    ids: all("#picks tbody tr").map(row => row.cells[1].textContent),
    tips: all("figure:first-of-type .pick title").map(tip => tip.textContent),
    strays: all("script, i, table b").length,
    addresses: all("a, image, [src]").map(part => (part.href?.baseVal ?? part.href ?? part.src).split(":")[0]),
    inked: all("svg").slice(0, 2).map(svg => [...svg.querySelectorAll("image")].slice(0, 1).map(inked)).flat(),
  });
};</script>"""


def seen(run, width):
    run.report(output="page.html")
    Path("probe.html").write_text(PROBE % width)
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *FLAGS.split(), *as_root, f"--user-data-dir={Path('profile').resolve()}"]
    done = subprocess.run([*command, Path("probe.html").resolve().as_uri()], capture_output=True, timeout=180)
    found = re.search("<pre>(.+?)</pre>", done.stdout.decode(), re.DOTALL)
    assert found, done.stderr.decode()
    facts = json.loads(html.unescape(found[1]))
    assert (facts["pictures"], facts["cut"], facts["overflow"], facts["strays"]) == (4, 0, 0, 0)
    assert set(facts["addresses"]) == {"data"}
    return facts


def test_ids_stay_text_and_the_page_fits_a_phone(awkward):
    facts = seen(awkward, 380)
    ids = [node.replace("\x07", r"\x07") for node in awkward.nodes]
    assert facts["ids"] == ids
    assert facts["tips"] == [f"pick {rank}: {node}" for rank, node in enumerate(ids, 1)]


def test_a_large_graph_shows_as_images(here):
    x, y = np.indices((90, 60)).reshape(2, -1)
    run = dgs.sample(grid(90, 60), 5, 6, nodes=pa.table({"node": np.arange(len(x)), "x": x, "y": y}))
    inked = seen(run, 1200)["inked"]
    assert len(inked) == 2 and all(0.05 < fraction < 0.99 for fraction in inked)
