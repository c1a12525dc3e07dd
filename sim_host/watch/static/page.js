// Asks the server for the state each second, and shows it. It says so when what it shows is no longer fresh.

import { BLUE, ORANGE, convergence, timeChart } from "./charts.js";
import { Feeder } from "./feeder.js";
import { TABLES, duration, fill, fixed, setText } from "./tables.js";

const ASK_EVERY_MS = 1000, PATIENCE_MS = 4000;
const STALE_S = 5;
const LEAST_SLOTS = 12; // that a chart spans

const element = (id) => document.getElementById(id);

/** The last hour of each series. The server sends only the slots from the one that we ask for. */
class Past {
  series = new Map();
  slot = 0;
  count = LEAST_SLOTS;

  take({ slot, slot_s: seconds, slots, series }) {
    const taken = new Map();
    for (const [name, fresh] of Object.entries(series)) {
      const older = this.of(name).slice(0, -1); // the last of ours was still being filled
      const gap = Math.min(Math.max(slot - this.slot + 1 - fresh.length, 0), slots);
      taken.set(name, [...older, ...Array(gap).fill(null), ...fresh].slice(-slots));
    }
    this.series = taken;
    this.slot = slot;
    this.count = Math.min(Math.max(slot + 1, LEAST_SLOTS), slots);
    this.span = duration(this.count * seconds);
  }

  of(name) {
    return (this.series.get(name) ?? []).slice(-this.count);
  }
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function fillList(list, texts) {
  while (list.children.length < texts.length) list.appendChild(document.createElement("li"));
  while (list.children.length > texts.length) list.lastChild.remove();
  texts.forEach((text, n) => setText(list.children[n], text));
}

const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

function showProblems({ asking, problems, remarks, pis }, title) {
  const well = pis.length ? `No problems. ${pis.length === 1 ? "The Pi answers" : `All ${pis.length} Pis answer`}.` : "No problems.";
  setText(element("summary"), problems.length ? counted(problems.length, "problem") : asking ? "Asking the Pis." : well);
  element("verdict").className = problems.length ? "bad" : asking ? "waiting" : "good";
  document.title = problems.length ? `(${problems.length}) ${title}` : title;
  fillList(element("problems"), problems);
  element("remarks-box").hidden = !remarks.length;
  setText(element("remarks-count"), counted(remarks.length, "remark"));
  fillList(element("remarks"), remarks);
}

function showRun({ run, step }) {
  let said = "No run has been seen yet.";
  if (run?.status === "running") said = `${run.algorithm} is running, in round ${run.round}.`;
  else if (run) said = `${run.algorithm}: ${run.status} after ${counted(run.round, "iteration")}, ${duration(run.age_s)} ago.`;
  setText(element("run"), step ? `${said} Latest step: ${step}` : said);
  convergence(element("residuals"), run?.residuals ?? []);
  const isHidden = run && !run.residuals.length && !run.by_host;
  const caption = isHidden ? "Only the source's agent knows the residual, and it has not told it." : "The residual of this run, by round.";
  setText(element("residuals-caption"), caption);
}

function describeGrid(grid) {
  if (!grid) return "No voltages are known.";
  const age = grid.age_s === null ? "" : ` (${duration(grid.age_s)} ago)`;
  const meters = grid.measured ? ` ${counted(grid.measured, "metered voltage")} shown as measured.` : "";
  const loadings = grid.loadings.length ? "A line widens with its loading, and is orange above 90% and red above 100%." : "No line has a limit.";
  return `Drawn as ${grid.origin}${age}.${meters} ${loadings}`;
}

function showCharts(past) {
  const { count, span } = past, began = `${span} ago`;
  const voltages = [[past.of("lowest"), BLUE], [past.of("highest"), ORANGE]];
  timeChart(element("voltages"), voltages, count, began, (vm) => fixed(vm, 4));
  timeChart(element("loading"), [[past.of("loading"), BLUE]], count, began, (share) => fixed(100 * share, 0), true);
  timeChart(element("iterations"), [[past.of("iterations"), BLUE]], count, began, (n) => String(+n.toFixed(1)), true);
  for (const place of document.querySelectorAll(".span")) setText(place, `over the last ${span}`);
}

function showStaleness(freshAt, isAnswering) {
  const seconds = (Date.now() - freshAt) / 1e3, isStale = seconds > STALE_S;
  const why = isAnswering ? "its figures are not being renewed" : "the page's server does not answer";
  element("stale").hidden = !isStale;
  document.body.classList.toggle("is-stale", isStale);
  if (!isStale) return;
  setText(element("stale"), `Stale: ${why}. What is shown is ${duration(seconds)} old.`);
  document.title = "(stale) " + element("title").textContent;
}

async function main() {
  const past = new Past();
  let layout = null, feeder = null, state = null, freshAt = Date.now();
  const showTables = () => {
    for (const [name, table] of Object.entries(state ? TABLES : {})) fill(element(name), table, state[name], past);
  };
  document.addEventListener("scroll", () => requestAnimationFrame(showTables), { capture: true, passive: true });

  for (;;) {
    let fresh = null;
    try {
      layout ??= await get("layout");
      fresh = await get(`state?since=${past.slot}`);
    } catch {
      // The banner says so, and we keep asking.
    }
    if (fresh) {
      if (fresh.started !== layout.started) return location.reload(); // it may be of another testbed now
      state = fresh;
      freshAt = Date.now() - 1e3 * state.age_s;
      past.take(state.history);
      setText(element("title"), `${layout.title}: ${layout.feeder}, live`);
      setText(element("footer"), `${layout.credit} Made by edge-opf ${layout.version}. This page only reads.`);
      showProblems(state, element("title").textContent);
      feeder ??= new Feeder(element("feeder"), element("pointed"), layout);
      feeder.show(state.grid, new Set(state.pis.filter((pi) => !pi.up).map((pi) => pi.name)));
      setText(element("grid-origin"), describeGrid(state.grid));
      showRun(state);
      showCharts(past);
      showTables();
    }
    showStaleness(freshAt, fresh !== null);
    await new Promise((resolve) => setTimeout(resolve, ASK_EVERY_MS));
  }
}

main();
