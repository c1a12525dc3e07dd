// The tables. Rows are changed in place, so that a selection survives, and all that users named is set as text.

import { BLUE, ORANGE, sparkline, uptime } from "./charts.js";

export const fixed = (value, digits) => (value == null ? "-" : value.toFixed(digits).replace(/^-(0\.?0*)$/, "$1"));

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const text = (title, of) => ({ title, of, isText: true });
const number = (title, of) => ({ title, of });
const chart = (title, draw) => ({ title, draw, isText: true });
const listed = (values, digits) => Object.entries(values ?? {}).map(([key, value]) => `${key} ${fixed(value, digits)}`);

function piState(pi) {
  if (!pi.up) return pi.heard_s_ago === null ? "silent" : `silent for ${duration(pi.heard_s_ago)}`;
  return pi.problems.length ? "faulty" : pi.running ? "running" : "idle";
}

function unitState(unit) {
  if (unit.state !== "commanded") return unit.state;
  return unit.following == null ? "written" : unit.following ? "following" : "not following";
}

const linkName = (link) => `${link.pi} ${link.bus} ${link.neighbour}`;
const pair = (set, output) => (canvas, unit, past) =>
  sparkline(canvas, [[past.of(`${set} ${unit.id}`), BLUE], [past.of(`${output} ${unit.id}`), ORANGE]], past.count);

/** By the table's id, which is also its key in the state. */
export const TABLES = {
  pis: {
    isFaulty: (pi) => pi.problems.length > 0,
    columns: [
      text("Pi", (pi) => pi.name),
      text("state", piState),
      text("address", (pi) => pi.address),
      text("buses", (pi) => pi.buses.slice(0, 6).join(", ") + (pi.buses.length > 6 ? ", …" : "")),
      text("version", (pi) => pi.version ?? "-"),
      number("RTT (ms)", (pi) => fixed(pi.up ? pi.rtt_ms : null, 1)),
      number("runs", (pi) => fixed(pi.runs, 0)),
      text("last run", ({ last }) => (last ? `${last.algorithm} ${last.status}, ${duration(last.age_s)} ago` : "-")),
      chart("answering", (canvas, pi, past) => uptime(canvas, past.of(`pi ${pi.name}`), past.count)),
    ],
  },
  units: {
    isFaulty: (unit) => !["computed", "written", "following", "never written", "writes off"].includes(unitState(unit)),
    columns: [
      text("generator", (unit) => unit.id),
      text("Pi", (unit) => unit.pi),
      text("state", unitState),
      number("set kW", (unit) => fixed(unit.p_kw, 2)),
      number("gives kW", (unit) => fixed(unit.output_kw, 2)),
      chart("kW", pair("p_kw", "output_kw")),
      number("set kvar", (unit) => fixed(unit.q_kvar, 2)),
      number("gives kvar", (unit) => fixed(unit.output_kvar, 2)),
      chart("kvar", pair("q_kvar", "output_kvar")),
    ],
  },
  meters: {
    isFaulty: (meter) => meter.ignored || meter.violation,
    columns: [
      text("bus", (meter) => meter.place),
      text("Pi", (meter) => meter.pi),
      text("state", (meter) => (meter.ignored ? "ignored" : meter.violation ? "beyond its limit" : "ok")),
      number("p.u.", (meter) => fixed(meter.vm_pu, 4)),
      chart("voltage", (canvas, meter, past) => sparkline(canvas, [[past.of(`meter ${meter.place}`), BLUE]], past.count)),
    ],
  },
  devices: {
    isFaulty: (device) => device.health !== "ok",
    columns: [
      text("device", (device) => device.device.replace(" device ", " ")),
      text("Pi", (device) => device.pi),
      text("health", (device) => device.health + (device.unprotected ? ", unprotected" : "")),
      text("readings", (device) => listed(device.readings, 2).join(", ") || "-"),
      text("counts", (device) => listed(device.counts, 0).join(", ") || "-"),
      chart("answering", (canvas, device, past) => uptime(canvas, past.of(device.series), past.count)),
    ],
  },
  links: {
    isFaulty: (link) => Boolean(link.problem),
    columns: [
      text("link", (link) => `${link.bus} to ${link.neighbour}`),
      text("Pi", (link) => link.pi),
      text("state", (link) => link.state),
      text("payloads", (link) => (link.encrypted ? "encrypted" : "in the clear")),
      number("RTT (ms)", (link) => fixed(link.rtt_ms, 1)),
      number("loss (%)", (link) => fixed(link.loss === null ? null : 100 * link.loss, 0)),
      chart("loss", (canvas, link, past) =>
        sparkline(canvas, [[past.of(`loss ${linkName(link)}`), ORANGE]], past.count, true)),
      number("kB sent", ({ traffic }) => fixed(traffic && traffic.bytes_sent / 1e3, 1)),
      number("kB received", ({ traffic }) => fixed(traffic && traffic.bytes_received / 1e3, 1)),
      number("B/s", (link, past) => fixed(past.of(`bytes ${linkName(link)}`).at(-2), 0)), // the last whole slot
      chart("traffic", (canvas, link, past) =>
        sparkline(canvas, [[past.of(`bytes ${linkName(link)}`), BLUE]], past.count, true)),
    ],
  },
};

function addRow(table, columns, tag) {
  const row = table.insertRow();
  for (const column of columns) {
    const cell = row.appendChild(document.createElement(tag));
    cell.className = column.isText ? "text" : "";
    if (tag === "th") cell.textContent = column.title;
    else if (column.draw) cell.appendChild(document.createElement("canvas"));
  }
}

/** Rows with a problem come first. A table with no rows is hidden. */
export function fill(table, { columns, isFaulty }, unsorted, past) {
  const rows = [...unsorted.filter(isFaulty), ...unsorted.filter((row) => !isFaulty(row))];
  table.closest("section").hidden = !rows.length;
  if (!table.rows.length) addRow(table, columns, "th");
  while (table.rows.length <= rows.length) addRow(table, columns, "td");
  while (table.rows.length > rows.length + 1) table.deleteRow(-1);
  rows.forEach((row, n) => {
    const { cells, classList } = table.rows[n + 1];
    classList.toggle("faulty", isFaulty(row));
    columns.forEach((column, k) => column.of && setText(cells[k], column.of(row, past)));
  });

  // Drawing costs far more than text, so only the rows in sight get it.
  const box = table.parentElement.getBoundingClientRect();
  const top = Math.max(box.top, 0) - 200, bottom = Math.min(box.bottom, window.innerHeight) + 200;
  const places = rows.map((_, n) => table.rows[n + 1].getBoundingClientRect().top);
  rows.forEach((row, n) => {
    if (places[n] < top || places[n] > bottom) return;
    columns.forEach((column, k) => column.draw?.(table.rows[n + 1].cells[k].firstChild, row, past));
  });
}
