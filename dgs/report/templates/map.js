// The controls, legend and details of the interactive map. Users' text reaches the page only as text nodes.
"use strict";

const EARTH_RADIUS = 6378137, MAX_OTHERS = 12;
const byId = id => document.getElementById(id);

class Explorer {
  constructor(data) {
    Object.assign(this, {data, chosen: null});
    this.picks = data.picks?.nodes ?? new Int32Array(0);
    this.view = new MapView(byId("map"), new Shapes(data), data.origin, () => this.update());
    if (data.signal) byId("snapshot").max = data.signal.names.length - 1;
    this.listen();
  }

  listen() {
    const {view} = this, on = (id, type, action) => byId(id)?.addEventListener(type, action);
    const step = by => { byId("snapshot").stepUp(by); this.update(); };
    for (const input of document.querySelectorAll(".layers input, #first, #snapshot, #one-scale")) {
      input.addEventListener("input", () => this.update());
    }
    on("previous", "click", () => step(-1));
    on("next", "click", () => step(1));
    on("zoom-in", "click", () => view.moveTo(view.centre, view.unit / 2));
    on("zoom-out", "click", () => view.moveTo(view.centre, view.unit * 2));
    on("zoom-all", "click", () => view.showAll());
    on("close", "click", () => this.choose([]));
    on("search", "submit", event => {
      event.preventDefault();
      this.find(event.target.querySelector("input").value);
    });
    on("streets", "change", ({target}) => {
      view.showStreets(this.data.tiles, target.checked);
      byId("credit").hidden = !target.checked;
    });
    let pressed = null;
    byId("map").addEventListener("pointerdown", event => pressed = event.isPrimary ? event : null, true);
    byId("map").addEventListener("pointerup", ({clientX, clientY}) => {
      if (pressed === null || Math.hypot(clientX - pressed.clientX, clientY - pressed.clientY) > 5) return;
      const {left, top} = byId("map").getBoundingClientRect();
      this.choose(view.nodesAt(clientX - left, clientY - top));
    }, true);
  }

  get snapshot() {
    const {signal, ids} = this.data, index = byId("snapshot").valueAsNumber;
    return {
      index,
      title: signal.names[index],
      values: signal.values.subarray(index * ids.length, (index + 1) * ids.length),
      scale: byId("one-scale").checked ? signal.scale : signal.scales[index],
    };
  }

  update() {
    const {error, signal, noun} = this.data, name = document.querySelector(".layers :checked").value;
    const first = byId("first")?.valueAsNumber ?? 0;
    let layer = null;
    if (name === "signal") layer = this.snapshot;
    if (name === "error") layer = {...error, title: `Expected error with all picks ${error.units && `(${error.units})`}`};
    const thinned = this.view.draw(layer, this.picks.subarray(0, first), this.chosen);
    byId("thinned").textContent = thinned ? "This view is too crowded to draw everything: zoom in for more." : "";
    byId("snapshots").hidden = name !== "signal" || signal.names.length < 2;
    if (name === "signal") {
      byId("snapshot-name").textContent = `Snapshot ${thousands(layer.index + 1)} of ${thousands(signal.names.length)}: ${layer.title}`;
    }
    if (this.picks.length) {
      const left = formatNumber(100 * (first ? this.data.picks.left[first - 1] : 1), 3);
      byId("first-count").textContent = `First ${thousands(first)} of ${thousands(this.picks.length)} picks: `
        + `${left}% of ${this.data.picks.inBand ? "in-band" : "the"} error left`;
    }
    byId("plain-key").hidden = layer !== null && !layer.values.some(Number.isNaN);
    byId("plain-key").firstChild.style.background = layer ? PALE : GREY;
    byId("plain-key").lastChild.textContent = layer ? "no value" : noun;
    document.querySelector(".key.ring")?.style.setProperty("border-color", layer ? INK : BLUE);
    this.showColours(layer);
    this.showScaleBar();
    this.showDetails();
  }

  showColours(layer) {
    byId("colours").hidden = layer === null;
    if (layer === null) return;
    const {low, high, palette} = layer.scale;
    const digits = clamp(2 + Math.ceil(Math.log10(Math.max(-low, high) / (high - low))), 3, 7);
    const ticks = [["≤ ", low], ["", (low + high) / 2], ["≥ ", high]];
    byId("colours-title").textContent = layer.title;
    byId("ramp").style.background = `linear-gradient(to right, ${palette})`;
    byId("ticks").replaceChildren(...ticks.map(([sign, value]) => element("span", sign + formatNumber(value, digits))));
  }

  showScaleBar() {
    if (this.data.kind !== "geographic") return;
    const metres = this.view.unit / Math.cosh((this.data.origin[1] + this.view.centre[1]) / EARTH_RADIUS);  // a pixel's
    const power = 10 ** Math.floor(Math.log10(120 * metres));
    const length = power * ([5, 2].find(step => step * power <= 120 * metres) ?? 1);
    byId("scale-bar").style.width = `${length / metres}px`;
    byId("scale-bar").textContent = length < 1000 ? `${formatNumber(length, 1)} m` : `${thousands(length / 1000)} km`;
  }

  showDetails() {
    const {ids, noun, error, signal, attributes} = this.data, node = this.chosen, details = byId("details");
    details.hidden = node === null;
    if (node === null) return;
    const rank = this.picks.indexOf(node) + 1, rows = [];
    if (rank) rows.push(["pick", thousands(rank)]);
    if (signal) rows.push([this.snapshot.title, formatNumber(this.snapshot.values[node], 7)]);
    if (error) rows.push(["expected error", formatNumber(error.values[node], 3)]);
    rows.push(...attributes.map(({name, cells}) => [name, cells[node]]).filter(([, cell]) => cell !== null));
    rows.push(...this.coordinates(node));
    details.querySelector("h3").textContent = `${noun} ${ids[node]}`;
    details.querySelector("tbody").replaceChildren(
      ...rows.map(([name, value]) => element("tr", element("th", name), element("td", value))));
  }

  coordinates(node) {
    const {kind, origin, xy} = this.data, [x, y] = origin.map((start, axis) => start + xy[2 * node + axis]);
    if (kind === "plane") return [["x", formatNumber(x, 6)], ["y", formatNumber(y, 6)]];
    if (kind !== "geographic") return [];
    const east = x / EARTH_RADIUS * 180 / Math.PI, north = Math.atan(Math.sinh(y / EARTH_RADIUS)) * 180 / Math.PI;
    const beyondMercator = Math.abs(north) > 85.049;
    return [["longitude", (east > 180 ? east - 360 : east).toFixed(5)], ["latitude", beyondMercator ? "polar" : north.toFixed(5)]];
  }

  // The first of `nodes` is shown, and the others, which lie on it, are offered.
  choose(nodes) {
    const buttons = nodes.slice(1, 1 + MAX_OTHERS).map(node => {
      const button = element("button", this.data.ids[node]);
      button.addEventListener("click", () => this.choose([node, ...nodes.filter(other => other !== node)]));
      return button;
    });
    byId("others").replaceChildren(...(buttons.length ? ["Also here:", ...buttons] : []));
    byId("not-found").textContent = "";
    this.chosen = nodes[0] ?? null;
    this.update();
  }

  // The id as typed, or else without regard to case and to spaces around it.
  find(text) {
    const {ids, noun, nodes} = this.data, plain = id => id.trim().toLowerCase();
    const node = ids.includes(text) ? ids.indexOf(text) : ids.findIndex(id => plain(id) === plain(text));
    if (node >= 0) this.view.showNode(node);
    this.choose(node >= 0 ? [node] : []);
    if (node < 0 && text) {
      const held = ids.length < nodes ? ` The map holds ${thousands(ids.length)} of the ${thousands(nodes)} ${noun}s.` : "";
      byId("not-found").textContent = `No ${noun} on the map has the id “${text}”.${held}`;
    }
  }
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function thousands(count) {
  return count.toLocaleString("en-US");
}

function formatNumber(value, digits) {
  if (Number.isNaN(value)) return "no value";
  const size = Math.abs(value), plain = size === 0 || (size >= 1e-4 && size < 1e12);
  return value.toLocaleString("en-US", {maximumSignificantDigits: digits, notation: plain ? "standard" : "scientific"});
}

// Replaces each packed array in the data by its contents.
async function unpack(value) {
  if (value === null || typeof value !== "object") return value;
  if (value.gzip === undefined) {
    for (const key of Object.keys(value)) value[key] = await unpack(value[key]);
    return value;
  }
  const text = atob(value.gzip), packed = new Uint8Array(text.length).map((_, at) => text.charCodeAt(at));
  const content = new Response(new Response(packed).body.pipeThrough(new DecompressionStream("gzip")));
  if (value.type === "JSON") return content.json();
  const planes = new Uint8Array(await content.arrayBuffer()), count = planes.length / 4;
  const {buffer} = planes.map((_, at) => planes[(at & 3) * count + (at >> 2)]);
  return value.type === "Int32" ? new Int32Array(buffer) : new Float32Array(buffer);
}

(async () => {
  const data = await unpack(JSON.parse(byId("map-data").textContent));
  byId("explorer").hidden = false;
  try {
    const explorer = new Explorer(data);
    explorer.update();
    await Bokeh.Plotting.show(explorer.view.plot, byId("map"));
    byId("explorer").dataset.ready = "";
  } catch (error) {
    byId("explorer").hidden = true;  // the fixed pictures show instead
    throw error;
  }
})();
