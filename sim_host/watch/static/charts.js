// Small charts on canvases, in the reports' colours. A series is a list of numbers, with null where none is known.

export const BLUE = "#0072b2", ORANGE = "#d55e00", GREEN = "#009e73", GREY = "#777777", RED = "#c00000";
const GRID = "#e6e9ee", FONT = "11px system-ui, sans-serif";
const LEFT = 52, TOP = 8, BOTTOM = 18; // pixels around a chart with axes

/** Clears a canvas and sizes it for the screen. Returns its context, width and height in CSS pixels. */
export function prepare(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, ratio = window.devicePixelRatio || 1;
  canvas.width = width * ratio;
  canvas.height = height * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = FONT;
  return [pen, width, height];
}

/** The least and the most of all the values, drawn apart if they are equal. Null if there are none. */
function extent(lists, fromZero) {
  const known = lists.flat().filter((value) => value !== null);
  if (!known.length) return null;
  const low = Math.min(...known, fromZero ? 0 : Infinity), high = Math.max(...known);
  const least = 1e-3 * Math.max(Math.abs(high), 1);
  if (high - low > least) return [low, high];
  return fromZero ? [0, Math.max(high, 1)] : [low - least, high + least];
}

/** Each value holds for its whole slot. The last slot ends at the right edge, and `count` fill the width. */
function drawHeld(pen, values, count, left, width, y, colour) {
  const step = width / count, first = left + width - values.length * step;
  pen.beginPath();
  values.forEach((value, n) => {
    if (value === null) return;
    if (n && values[n - 1] !== null) pen.lineTo(first + n * step, y(value));
    else pen.moveTo(first + n * step, y(value));
    pen.lineTo(first + (n + 1) * step, y(value));
  });
  pen.strokeStyle = colour;
  pen.lineWidth = 1.3;
  pen.stroke();
}

/** `lines` are pairs of a series and its colour. */
export function sparkline(canvas, lines, count, fromZero = false) {
  const [pen, width, height] = prepare(canvas), range = extent(lines.map(([values]) => values), fromZero);
  if (!range) return;
  const y = (value) => height - 2 - ((height - 4) * (value - range[0])) / (range[1] - range[0]);
  for (const [values, colour] of lines) drawHeld(pen, values, count, 0, width, y, colour);
}

/** A low green bar where the series is 1, and a high red one where it is 0. */
export function uptime(canvas, values, count) {
  const [pen, width, height] = prepare(canvas), step = width / count;
  values.forEach((up, n) => {
    if (up === null) return;
    const x = width - (values.length - n) * step;
    pen.fillStyle = up ? GREEN : RED;
    pen.fillRect(x, up ? 0.6 * height : 2, Math.max(step, up ? 0 : 1.5) + 0.5, up ? 0.4 * height - 2 : height - 4);
  });
}

/** Draws the grid and its labels. Returns the function from a value to its height. */
function axes(pen, width, height, [low, high], label, [first, last]) {
  const y = (value) => height - BOTTOM - ((height - BOTTOM - TOP) * (value - low)) / (high - low);
  pen.fillStyle = GREY;
  pen.strokeStyle = GRID;
  pen.textAlign = "right";
  for (const value of [low, (low + high) / 2, high]) {
    pen.fillText(label(value), LEFT - 6, y(value) + 4);
    pen.strokeRect(LEFT, Math.round(y(value)) + 0.5, width - LEFT, 0);
  }
  pen.fillText(last, width, height - 3);
  pen.textAlign = "left";
  pen.fillText(first, LEFT, height - 3);
  return y;
}

function nothing(pen, width, height) {
  pen.fillStyle = GREY;
  pen.textAlign = "center";
  pen.fillText("not known", width / 2, height / 2);
}

export function timeChart(canvas, lines, count, began, label, fromZero = false) {
  const [pen, width, height] = prepare(canvas), range = extent(lines.map(([values]) => values), fromZero);
  if (!range) return nothing(pen, width, height);
  const y = axes(pen, width, height, range, label, [began, "now"]);
  for (const [values, colour] of lines) drawHeld(pen, values, count, LEFT, width - LEFT, y, colour);
}

/** `points` are pairs of a round and its residual, which is drawn on a logarithmic scale. */
export function convergence(canvas, points) {
  const [pen, width, height] = prepare(canvas);
  const logs = points.filter(([, residual]) => residual > 0).map(([round, residual]) => [round, Math.log10(residual)]);
  if (!logs.length) return nothing(pen, width, height);
  const powers = logs.map(([, power]) => power), rounds = Math.max(logs.at(-1)[0], 1);
  const low = Math.floor(Math.min(...powers)), decades = Math.max(Math.ceil(Math.max(...powers)) - low, 1);
  const range = [low, low + decades + (decades % 2)]; // so that the middle line is at a whole power too
  const y = axes(pen, width, height, range, (power) => `1e${power}`, ["round 0", String(rounds)]);
  pen.beginPath();
  for (const [round, power] of logs) pen.lineTo(LEFT + ((width - LEFT - 2) * round) / rounds, y(power));
  pen.strokeStyle = BLUE;
  pen.lineWidth = 1.5;
  pen.stroke();
}
