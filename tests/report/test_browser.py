"""The page in headless Chromium, which can resolve no name. What is drawn is judged from screenshots."""

import io
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread, imsave

import dgs
from dgs.graph.gallery import grid
from tests.report.streets import degrees

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")

BLUE, VIRIDIS_LOW, VIRIDIS_HIGH = "#1257a8", "#440154", "#fde725"
PLOT = "Bokeh.documents[0].get_model_by_name('map')"
CUT_OFF = """[...document.querySelectorAll("svg text, .pick")].filter(part => {
  const box = part.getBoundingClientRect(), frame = part.closest("svg").getBoundingClientRect();
  return !(box.width > 0 && box.left >= frame.left - 1 && box.right <= frame.right + 1
    && box.top >= frame.top - 1 && box.bottom <= frame.bottom + 1);
}).length"""


class Viewer:
    def __init__(self, browser, report, width):
        report.save("page.html")
        self.page = browser.new_page(viewport={"width": width, "height": 700}, has_touch=width < 500)
        self.problems, self.requests = [], []
        self.page.on("console", lambda line: line.type in ("error", "warning") and self.problems.append(line.text))
        self.page.on("pageerror", lambda error: self.problems.append(error.stack))
        self.page.on("request", lambda request: request.url.startswith("http") and self.requests.append(request.url))
        self.page.goto(Path("page.html").resolve().as_uri())
        self.page.wait_for_selector("#explorer[data-ready]")
        self.map = self.page.locator("#map")

    def bounds(self):
        return np.reshape(
            self.page.evaluate(f"['x_range', 'y_range'].flatMap(r => [{PLOT}[r].start, {PLOT}[r].end])"), (2, 2)
        )

    def pixel(self, x, y):
        ((left, right), (bottom, top)), box = self.bounds(), self.map.bounding_box()
        return {"x": box["width"] * (x - left) / (right - left), "y": box["height"] * (top - y) / (top - bottom)}

    def shows(self, colours):
        """Whether the map comes to have each colour at its point."""
        for _ in range(20):
            image = imread(io.BytesIO(self.map.screenshot()))[..., :3]
            pixels = [self.pixel(*point) for point in colours]
            seen = [image[int(pixel["y"]), int(pixel["x"])] for pixel in pixels]
            if np.allclose(seen, [to_rgb(colour) for colour in colours.values()], atol=0.08):
                return True
        return False

    def find(self, text):
        self.page.fill("#search input", text)
        self.page.press("#search input", "Enter")

    def details(self):
        names, values = (self.page.locator(f"#details {cell}").all_text_contents() for cell in ("th", "td"))
        return {"": self.page.text_content("#details h3"), **dict(zip(names, values, strict=True))}


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield driver.chromium.launch(executable_path=CHROMIUM, args=flags)


@pytest.fixture
def view(browser, here):
    viewers = []

    def open_page(report, width=1000):
        viewers.append(Viewer(browser, report, width))
        return viewers[-1]

    yield open_page
    for viewer in viewers:
        viewer.page.close()
        assert viewer.problems == [] and viewer.requests == []


@pytest.fixture
def tile_server(monkeypatch):
    """Black tiles on loopback, in place of the street map's."""

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Access-Control-Allow-Origin", "*")
            self.end_headers()
            self.wfile.write(tile.getvalue())

        def log_message(self, *_):
            pass

    imsave(tile := io.BytesIO(), np.zeros((256, 256, 3)))
    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr("dgs.report.interactive._TILE_ORIGIN", f"http://127.0.0.1:{server.server_port}")
        yield
        server.shutdown()


def mercator(east, north):
    longitude, latitude = np.radians(degrees(east, north))
    return 6_378_137 * longitude, 6_378_137 * np.log(np.tan(np.pi / 4 + latitude / 2))


def grid_report(across, up):
    x, y = np.indices((across, up)).reshape(2, -1)
    ids = np.arange(len(x))
    run = dgs.sample(grid(across, up), 3, 4, nodes=pa.table({"node": ids, "x": x, "y": y, "row": y}), method="greedy")
    signal = pa.table({"node": ids, "east": 7.5 * (x >= across / 2), "north": 7.5 * (y >= up / 2)})
    return run, run.report(signal=signal)


def test_layers_sliders_zoom_click_and_search(view):
    run, report = grid_report(8, 6)
    viewer = view(report)
    page, picks = viewer.page, [divmod(int(node), 6) for node in run.nodes]
    assert page.locator("#streets").count() == 0
    rims = [(x + 0.06, y + 0.02) for x, y in picks]  # beside the number, and off the edges
    assert viewer.shows(dict.fromkeys(rims, BLUE))
    page.fill("#first", "1")
    assert viewer.shows(dict(zip([(x, y + 0.03) for x, y in rims], [BLUE, "white", "white"], strict=True)))
    expect(page.locator("#first-count")).to_contain_text("First 1 of 3")

    page.check("[value=error]")
    std = np.empty(48)
    std[np.lexsort(report._computed.positions.xy.T[::-1]).argsort()] = report._quality.std
    assert viewer.shows({divmod(int(std.argmax()), 6): "#48125c", divmod(int(std.argmin()), 6): "#b0ded0"})
    expect(page.locator("#colours")).to_contain_text("Expected error")
    page.check("[value=signal]")
    assert viewer.shows({(1, 4): VIRIDIS_LOW, (6, 1): VIRIDIS_HIGH})
    page.click("#next")
    assert viewer.shows({(1, 4): VIRIDIS_HIGH, (6, 1): VIRIDIS_LOW})
    assert page.text_content("#colours").startswith("north") and "7.5" in page.text_content("#ticks")

    viewer.map.click(position=viewer.pixel(2, 4))
    details = viewer.details()
    assert details.items() >= {"": "node 16", "north": "7.5", "row": "4", "x": "2", "y": "4"}.items()
    assert float(details["expected error"]) == pytest.approx(std[16], rel=0.01)

    whole = viewer.bounds()
    page.mouse.wheel(0, -200)
    while (viewer.bounds() == whole).all() and page.evaluate("performance.now()") < 120_000:
        page.wait_for_timeout(50)
    factors = np.ptp(viewer.bounds(), axis=1) / np.ptp(whole, axis=1)
    assert factors[0] < 0.9 and factors[1] == pytest.approx(factors[0], rel=0.01)
    box, before = viewer.map.bounding_box(), viewer.pixel(2, 4)
    page.mouse.move(box["x"] + 200, box["y"] + 200)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 200, steps=4)
    page.mouse.up()
    assert 50 < viewer.pixel(2, 4)["x"] - before["x"] < 101 and viewer.details()[""] == "node 16"
    page.click("#zoom-all")
    page.click("#zoom-in")
    assert np.ptp(viewer.bounds(), axis=1) == pytest.approx(np.ptp(whole, axis=1) / 2)

    viewer.find(" 45 ")
    assert viewer.details()[""] == "node 45" and viewer.bounds().mean(axis=1) == pytest.approx([7, 3])
    viewer.find("48")
    expect(page.locator("#not-found")).to_contain_text("No node")
    expect(page.locator("#details")).to_be_hidden()


def test_text_stays_text_and_the_page_fits_a_phone_and_paper(awkward, view):
    name = "</script><i>\u2028<!--"
    viewer = view(awkward.report(signal=pa.table({"node": list(awkward.nodes), name: range(len(awkward))})), 380)
    page, ids = viewer.page, [node.replace("\x07", r"\x07") for node in awkward.nodes]
    page.check("[value=signal]")
    for rank, node in enumerate(ids, 1):
        viewer.find(node)
        details = viewer.details()
        assert (details[""], details["pick"], details[name.replace("\u2028", r"\u2028")]) == (
            f"node {node}",
            str(rank),
            str(rank - 1),
        )
        assert details["<i>name"] in ids
    page.click("#close")
    viewer.map.tap()
    assert viewer.details()[""] == f"node {ids[-1]}"
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert page.locator("i, table b, #explorer b").count() == 0
    assert page.locator("#picks td:nth-child(2)").all_text_contents() == ids

    page.emulate_media(media="print")
    expect(viewer.map).to_be_hidden()
    assert page.locator("svg:visible").count() == page.locator("figure svg").count() == 4  # three maps and the errors
    assert page.evaluate(CUT_OFF) == 0
    tooltips = page.locator("#fixed-maps figure:first-of-type .pick title").all_text_contents()
    assert tooltips == [f"pick {rank}: {node}" for rank, node in enumerate(ids, 1)]


def test_lines_are_drawn_and_clicked_and_streets_are_asked_for_late(streets, tile_server, view):
    viewer = view(streets.report())
    assert viewer.shows({mercator(1200, 100): BLUE, mercator(900, 800): BLUE, mercator(300, 800): "white"})
    for north, node, ends in ((-8, "eastward", ("0", "1")), (8, "westward", ("1", "0"))):  # each on its right
        viewer.map.click(position=viewer.pixel(*mercator(100, north)))
        details = viewer.details()
        assert (details[""], details["src"], details["dst"]) == (f"link {node}", *ends)
    assert float(details["longitude"]) == pytest.approx(degrees(500, 0)[0], abs=1e-5)
    viewer.map.click(position=viewer.pixel(*mercator(500, 400)))
    expect(viewer.page.locator("#details")).to_be_hidden()

    assert viewer.requests == []
    viewer.page.check("#streets")
    assert viewer.shows({mercator(500, 400): "0.55", mercator(1200, 100): BLUE})
    zoom, column, row = map(int, viewer.requests[0].removesuffix(".png").split("/")[-3:])
    assert ((column + 0.5) / 2**zoom * 360 - 180, (row + 0.5) / 2**zoom) == pytest.approx((9, 0.5), rel=0.01)
    viewer.page.uncheck("#streets")
    assert viewer.shows({mercator(500, 400): "white"})
    viewer.requests.clear()


def test_a_crowded_view_is_an_image_until_the_reader_zooms_in(view):
    viewer = view(grid_report(140, 100)[1])
    viewer.page.check("[value=signal]")
    viewer.page.click("#next")
    assert viewer.shows({(30.5, 20.5): VIRIDIS_LOW, (30.5, 80.5): VIRIDIS_HIGH, (142, 50): "white"})
    expect(viewer.page.locator("#thinned")).to_contain_text("zoom in")
    viewer.find("7020")
    expect(viewer.page.locator("#thinned")).to_be_empty()
    assert viewer.shows({(69, 21): VIRIDIS_LOW, (69.5, 21.5): "white"})
