"use strict";

const COLOURS = { "-1": "#0072B2", 0: "#666666", 1: "#D55E00" };
const SHOWN = {
  micro: "The buckling mode:",
  macro: "A long wave across the band:",
  limit: "The cell as it snaps:",
  strain: "The cell at its greatest strain:",
  none: "The cell:",
};
const REST_MS = 150; // the chart waits until a slider rests, so as not to slow the cell
const CHART = { displaylogo: false, responsive: true, showSendToCloud: false };
const $ = (id) => document.getElementById(id);
const parameters = Object.create(null);
const view = { turn: -0.42, tilt: 0.32 };
let state = null;
let chartTimer = null;

// Names and messages are only ever set as text.
function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function digits(value) {
  return value === null ? "none" : String(Number(value.toPrecision(6)));
}

async function ask(question, request = {}) {
  try {
    const body = JSON.stringify({ parameters, ...request });
    return await (await fetch(question, { method: "POST", body })).json();
  } catch {
    return { error: "The server has stopped. Run `lattice-jax explore` again." };
  }
}

// One run at a time, and one more if it was asked for meanwhile.
function latest(task) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        await task(() => wanted);
      }
    } finally {
      running = false;
    }
  };
}

function projected([x, y, z]) {
  if (z === undefined) return [x, y, 0];
  const away = x * Math.sin(view.turn) + y * Math.cos(view.turn);
  return [
    x * Math.cos(view.turn) - y * Math.sin(view.turn),
    away * Math.sin(view.tilt) + z * Math.cos(view.tilt),
    away * Math.cos(view.tilt) - z * Math.sin(view.tilt),
  ];
}

// Clears a canvas, and gives the means to draw on it in units of its half width.
function cleared(id) {
  const pen = $(id).getContext("2d");
  const half = $(id).width / 2;
  const stroke = (points, colour, width) => {
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(half * (1 + x), half * (1 - y));
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round", lineJoin: "round" });
    pen.stroke();
  };
  const drawRods = (lines, widths, signs) => {
    const rods = lines.map((line, n) => ({ n, points: line.map(projected) }));
    const depth = ({ points }) => points[points.length >> 1][2];
    for (const rod of rods.sort((a, b) => depth(b) - depth(a))) {
      const width = Math.max(half * widths[rod.n], 2);
      // A pale edge shows which of two rods is in front.
      if (lines[0][0].length === 3) stroke(rod.points.slice(2, -2), "#ffffff", width + 5);
      stroke(rod.points, COLOURS[signs[rod.n]], width);
    }
  };
  pen.clearRect(0, 0, 2 * half, 2 * half);
  return { pen, half, stroke, drawRods };
}

function turnOnDrag(id, draw) {
  $(id).onpointermove = (event) => {
    if (!event.buttons || !state) return;
    view.turn += event.movementX / 120;
    view.tilt = Math.max(-1.57, Math.min(1.57, view.tilt + event.movementY / 120));
    draw();
  };
}

function drawCell() {
  const { rest, moved, widths, signs, bands } = state.scene;
  const { pen, half, stroke, drawRods } = cleared("cell");
  const isSpace = rest[0][0].length === 3;
  for (const line of rest) stroke(line.map(projected), "#d4d4d4", 1.5);
  drawRods(moved, widths, signs);
  pen.fillStyle = "#E69F0050";
  for (const band of bands) {
    stroke(band.map(projected), "#E69F0070", isSpace ? 1 : 50);
    pen.fill();
  }
  $("cell").classList.toggle("turns", isSpace);
  Object.assign(pen, { fillStyle: "#222", font: "26px sans-serif", textAlign: "center" });
  for (const [n, name] of [...(isSpace ? "xyz" : "")].entries()) {
    const [x, y] = projected([0, 1, 2].map((axis) => 0.12 * (axis === n)));
    stroke([[-0.8, -0.8], [x - 0.8, y - 0.8]], "#222", 2);
    pen.fillText(name, half * (0.2 + 1.3 * x), half * (1.82 - 1.3 * y));
  }
}

function surfaceChart({ axis, values, layer }) {
  const ticks = { tickvals: [-Math.PI, 0, Math.PI], ticktext: ["−π", "0", "π"], constrain: "domain" };
  const colorbar = { title: { text: "multiplier", side: "right" }, exponentformat: "e", thickness: 14 };
  const traces = [{ type: "heatmap", x: axis, y: axis, z: values, colorscale: "Viridis", colorbar, name: "" }];
  if (state.eta) {
    const marker = { color: "#D55E00", size: 11, symbol: "x" };
    traces.push({ x: [state.eta[0]], y: [state.eta[1]], mode: "markers", marker, name: "critical" });
  }
  const notes = [
    layer.length ? `The layer η₃ = ${digits(layer[0])}.` : "",
    state.eta ? "The cross marks the critical wave." : "",
    values.flat().includes(null) ? "Where it is blank, that wave does not buckle on the cell's path." : "",
  ];
  const range = [-3.3, 3.3];
  const xaxis = { ...ticks, range, title: { text: "η₁" } };
  return [traces, { xaxis, yaxis: { ...ticks, range, title: { text: "η₂" }, scaleanchor: "x" } }, notes.join(" ")];
}

function bandChart({ distance, omega, labels, corners }) {
  const line = { color: COLOURS[-1] };
  const traces = omega.map((y, n) => ({ x: distance, y, mode: "lines", line, name: `band ${n + 1}` }));
  const xaxis = { tickvals: corners.map((at) => distance[at]), ticktext: labels };
  return [traces, { xaxis, yaxis: { title: { text: "angular frequency" }, exponentformat: "e" } }, ""];
}

const refreshChart = latest(async (isOutdated) => {
  const [choice, asked] = [$("choice").value, state];
  const request = { parameters: state.parameters, eta: state.eta, load: choice * state.multiplier };
  const answer = await ask(choice === "surface" ? "surface" : "bands", request);
  if (isOutdated() || asked !== state) return;
  const chart = choice === "surface" ? surfaceChart : bandChart;
  const [traces, axes, note] = answer.error ? [[], {}, answer.error] : chart(answer);
  const layout = { ...axes, showlegend: false, margin: { l: 60, r: 10, t: 25, b: 45 } };
  await Plotly.react("chart", traces, layout, CHART);
  $("chart-note").textContent = note;
  $("chart").classList.remove("stale");
});

function chartSoon() {
  $("chart").classList.add("stale");
  $("chart-note").textContent = "Computing…";
  clearTimeout(chartTimer);
  if (state) chartTimer = setTimeout(refreshChart, REST_MS);
}

function showError(message) {
  Object.assign($("error"), { textContent: message ?? "", hidden: !message });
  $("results").classList.toggle("stale", Boolean(message));
}

function showInfinite() {
  $("critical").textContent =
    state.kind === "none"
      ? "No rod is compressed: it never buckles"
      : `Critical multiplier ${digits(state.multiplier)} (${state.kind})`;
  const turns = state.scene.rest[0][0].length === 3 ? "Drag to turn. " : "";
  $("shown").textContent = turns + SHOWN[state.kind];
  $("loads").replaceChildren();
  for (const [name, load, what] of state.loads) {
    const row = add($("loads"), "tr");
    for (const textContent of [name, digits(load), what]) add(row, "td", { textContent });
  }
  drawCell();
  chartSoon();
}

const refresh = latest(async () => {
  const answer = await ask("state");
  showError(answer.error);
  if (answer.error) return;
  state = answer;
  $("model").textContent = state.model;
  $("warnings").replaceChildren();
  for (const note of state.warnings) add($("warnings"), "li", { textContent: `Warning: ${note}` });
  if (!$("infinite").hidden) showInfinite();
  if (!$("test").hidden) testSoon();
});

function addSlider({ name, value, low, high }, number) {
  const row = add($("sliders"), "div", { className: "parameter" });
  add(row, "label", { textContent: name, htmlFor: `slider${number}` });
  const box = add(row, "input", { type: "text", value, ariaLabel: `value of ${name}` });
  const slider = add(row, "input", { type: "range", id: `slider${number}`, step: "any", min: low, max: high, value });
  parameters[name] = value;
  slider.oninput = () => {
    box.value = parameters[name] = Number(slider.valueAsNumber.toPrecision(4));
    refresh();
  };
  box.onchange = () => {
    parameters[name] = box.value;
    const typed = Number(box.value);
    if (Number.isFinite(typed)) {
      Object.assign(slider, { min: Math.min(low, typed), max: Math.max(high, typed), value: typed });
    }
    refresh();
  };
}

async function start() {
  const { name, sliders, hasTest, isPart, error } = await ask("sliders");
  if (error) return showError(error);
  document.title = $("name").textContent = name;
  $("reset").onclick = () => {
    $("sliders").textContent = sliders.length ? "" : "This file has no [parameters] to slide.";
    sliders.forEach(addSlider);
    refresh();
  };
  $("save").onclick = async () => {
    const { text, error } = await ask("cell");
    if (error) return showError(error);
    const href = URL.createObjectURL(new Blob([text], { type: "application/toml" }));
    Object.assign(document.createElement("a"), { href, download: `${name}.toml` }).click();
  };
  $("choice").onchange = chartSoon;
  turnOnDrag("cell", drawCell);
  $("test").hidden = !hasTest;
  $("infinite").hidden = isPart;
  $("reset").onclick();
}

addEventListener("DOMContentLoaded", start);
