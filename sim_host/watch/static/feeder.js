// The feeder on a canvas, which stays quick at ten thousand buses: voltages as colours, loadings as widths.

import { GREY, ORANGE, RED, prepare } from "./charts.js";

const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const LINE = "#9aa3af", INK = "#1c2430";
const TOLERANCE = 1e-4; // p.u. beyond a limit, as in the AC check
const MOST_NAMES = 40, MANY = 1500; // buses
const MARGIN = 24, LEGEND = 30; // pixels

function colour(share) {
  const place = Math.min(Math.max(share, 0), 1) * (VIRIDIS.length - 1);
  const below = Math.min(Math.floor(place), VIRIDIS.length - 2), part = place - below;
  return `rgb(${VIRIDIS[below].map((low, n) => Math.round(low + part * (VIRIDIS[below + 1][n] - low)))})`;
}

const ends = (a, b) => (a < b ? `${a} ${b}` : `${b} ${a}`);
const shortened = (name) => (name.length > 18 ? `${name.slice(0, 17)}…` : name);

export class Feeder {
  constructor(canvas, caption, layout) {
    Object.assign(this, { canvas, caption, layout, grid: null, down: new Set(), loadings: new Map() });
    const range = (axis) => layout.places.reduce(
      ([low, high], place) => [Math.min(low, place[axis]), Math.max(high, place[axis])], [Infinity, -Infinity]);
    this.ranges = [range(0), range(1)];
    const rows = this.ranges[1][1] - this.ranges[1][0];
    canvas.style.height = `${layout.square ? Math.min(Math.max(110 + 17 * rows, 130), 560) : 520}px`;
    this.view = { zoom: 1, x: 0, y: 0 };
    this.listen();
  }

  /** `down` has the names of the Pis that do not answer. */
  show(grid, down) {
    this.grid = grid;
    this.down = down;
    this.loadings = new Map(); // the highest of the lines between two buses, with its name
    for (const [line, loading] of grid?.loadings ?? []) {
      const [name, a, b] = this.layout.lines[line], known = this.loadings.get(ends(a, b));
      if (!known || loading > known.loading) this.loadings.set(ends(a, b), { name, loading });
    }
    this.draw();
  }

  listen() {
    const { canvas, view } = this;
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      const zoom = Math.min(Math.max(view.zoom * Math.exp(-event.deltaY / 300), 1), 500), by = zoom / view.zoom;
      view.x = event.offsetX - by * (event.offsetX - view.x);
      view.y = event.offsetY - by * (event.offsetY - view.y);
      view.zoom = zoom;
      this.draw();
    }, { passive: false });
    canvas.addEventListener("pointermove", (event) => {
      if (!(event.buttons & 1)) return this.point(event.offsetX, event.offsetY);
      view.x += event.movementX;
      view.y += event.movementY;
      this.draw();
    });
    canvas.addEventListener("dblclick", () => {
      Object.assign(view, { zoom: 1, x: 0, y: 0 });
      this.draw();
    });
  }

  /** Puts the figures of the nearest bus in the caption. */
  point(x, y) {
    const { layout, spots } = this;
    if (!spots) return;
    const distance = (bus) => Math.hypot(spots[bus][0] - x, spots[bus][1] - y);
    const bus = spots.reduce((nearest, _, other) => (distance(other) < distance(nearest) ? other : nearest), 0);
    const vm = this.grid?.voltages[bus] ?? null, [low, high] = layout.limits[bus];
    const said = [`Bus ${layout.buses[bus]}: ${vm === null ? "no voltage is known" : `${vm.toFixed(4)} p.u.`}`];
    if (high < 9) said.push(`limits ${low} to ${high}`);
    for (const [above, below] of layout.branches) {
      const line = below === bus && this.loadings.get(ends(above, below));
      if (line) said.push(`line ${line.name} at ${(100 * line.loading).toFixed(1)}%`);
    }
    for (const [name, buses] of layout.pis) if (buses.includes(bus)) said.push(`on Pi ${name}`);
    this.caption.textContent = said.join(", ");
  }

  draw() {
    const [pen, width, height] = prepare(this.canvas), { layout, view, ranges } = this;
    const share = (value, [low, high]) => (high > low ? (value - low) / (high - low) : 0.5);
    this.spots = layout.places.map(([x, y]) => [
      view.x + view.zoom * (MARGIN + (width - 3 * MARGIN) * share(x, ranges[0])),
      view.y + view.zoom * (LEGEND + MARGIN + (height - LEGEND - 2 * MARGIN) * (1 - share(y, ranges[1]))),
    ]);
    const voltages = this.grid?.voltages ?? layout.buses.map(() => null), known = voltages.filter((vm) => vm !== null);
    const low = known.reduce((a, b) => Math.min(a, b), Infinity), high = known.reduce((a, b) => Math.max(a, b), 0);
    const tint = (bus) => (voltages[bus] === null ? GREY : colour((voltages[bus] - low) / Math.max(high - low, 1e-3)));
    const crowd = layout.buses.length / view.zoom ** 2;
    this.drawLines(pen, crowd > MANY ? tint : () => LINE);
    this.drawBuses(pen, voltages, tint, crowd);
    pen.clearRect(0, 0, width, LEGEND);
    this.drawLegend(pen, width, known.length ? [low, high] : null);
  }

  drawLines(pen, tint) {
    const { layout, spots } = this;
    for (const [pairs, isTie] of [[layout.branches, false], [layout.ties, true]]) {
      pen.setLineDash(isTie ? [4, 3] : []);
      for (const [a, b] of pairs) {
        const loading = this.loadings.get(ends(a, b))?.loading ?? 0;
        pen.strokeStyle = loading > 1.001 ? RED : loading > 0.9 ? ORANGE : tint(b);
        pen.lineWidth = (isTie ? 0.6 : 1) + 3 * Math.min(loading, 1.2);
        pen.beginPath();
        pen.moveTo(...spots[a]);
        if (layout.square && !isTie) pen.lineTo(spots[a][0], spots[b][1]);
        pen.lineTo(...spots[b]);
        pen.stroke();
      }
    }
    pen.setLineDash([]);
  }

  drawBuses(pen, voltages, tint, crowd) {
    const { layout, spots } = this, radius = Math.min(Math.max(50 / Math.sqrt(crowd), 0.7), 5);
    spots.forEach(([x, y], bus) => {
      const vm = voltages[bus], [low, high] = layout.limits[bus];
      pen.fillStyle = tint(bus);
      pen.beginPath();
      pen.arc(x, y, radius, 0, 2 * Math.PI);
      pen.fill();
      if (vm !== null && low < high && Math.max(low - vm, vm - high) > TOLERANCE) mark(pen, "outside", x, y, radius + 2);
    });
    const size = (count) => Math.min(Math.max(60 / Math.sqrt(count) * this.view.zoom, 2), 8);
    for (const bus of layout.sources) mark(pen, "source", ...spots[bus], 9);
    for (const bus of layout.generators) mark(pen, "generator", ...spots[bus], size(layout.generators.length) + 1);
    const onPis = layout.pis.flatMap(([name, buses]) => buses.map((bus) => [name, bus]));
    for (const [name, bus] of onPis) mark(pen, this.down.has(name) ? "down" : "Pi", ...spots[bus], size(onPis.length));

    pen.fillStyle = INK;
    const few = (buses) => (buses.length <= MOST_NAMES / 2 ? buses : []);
    const named = crowd <= MOST_NAMES ? spots.keys() : [...few(layout.sources), ...few(onPis.map(([, bus]) => bus))];
    for (const bus of named) pen.fillText(shortened(layout.buses[bus]), spots[bus][0] + 9, spots[bus][1] - 5);
  }

  drawLegend(pen, width, range) {
    let x = 10;
    for (const [kind, text] of Object.entries(MARKS)) {
      mark(pen, kind, x, 12, 6);
      pen.fillStyle = INK;
      pen.fillText(text, x + 11, 16);
      x += pen.measureText(text).width + 32;
    }
    if (!range) return;
    const left = Math.max(x + 50, width - 250);
    for (let n = 0; n < 160; n++) {
      pen.fillStyle = colour(n / 160);
      pen.fillRect(left + n, 7, 1.5, 10);
    }
    pen.fillStyle = INK;
    pen.fillText(`${Math.max(range[1], range[0] + 1e-3).toFixed(4)} p.u.`, left + 166, 16);
    pen.textAlign = "right";
    pen.fillText(range[0].toFixed(4), left - 6, 16);
  }
}

const MARKS = { source: "source", generator: "generator", Pi: "Pi", down: "silent Pi", outside: "outside its limits" };
const CORNERS = {
  source: [[0, -1], [1, 0], [0, 1], [-1, 0]],
  generator: [[0, -1.1], [1, 0.7], [-1, 0.7]],
  Pi: [[-1, -1], [1, -1], [1, 1], [-1, 1]],
  down: [[-1, -1], [1, 1], [1, -1], [-1, 1], [-1, -1], [1, -1], [1, 1], [-1, 1]], // a square with a cross
};

function mark(pen, kind, x, y, size) {
  pen.beginPath();
  if (kind === "outside") pen.arc(x, y, size, 0, 2 * Math.PI);
  else for (const [across, down] of CORNERS[kind]) pen.lineTo(x + size * across, y + size * down);
  pen.closePath();
  pen.strokeStyle = { Pi: ORANGE, down: RED, outside: RED }[kind] ?? INK;
  pen.lineWidth = kind === "down" ? 2 : Math.min(size / 6, 1.2);
  pen.stroke();
}
