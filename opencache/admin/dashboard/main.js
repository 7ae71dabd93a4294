// Polls the node and keeps the page up to date.

import { StackedChart } from "./chart.js";
import { showFigures } from "./figures.js";
import { bitRate, count, timeOfDay } from "./text.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
const SMOOTHING_POINTS = 5;
const OTHERS = "var(--others)";
// The node renders every provider for each poll, so a large one is asked less often.
const POLL_MS_PER_PROVIDER = 5;

const byId = (id) => document.getElementById(id);
const allocation = new StackedChart(byId("allocation"), count);
const traffic = new StackedChart(byId("traffic"), bitRate);

let span = "5m";
let latest = null;
let colours = new Map();

async function get(path) {
  // A page opened with a password in its address may not fetch a URL that inherits it.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 401) throw new Error("The node refuses the token. Reload to log in.");
  if (!response.ok) throw new Error(`The node answers with status ${response.status}.`);
  return response.json();
}

// A provider keeps its colour for as long as it stays in the chart.
function assignColours(names) {
  const kept = new Map([...colours].filter(([name]) => names.includes(name)));
  const free = [...Array(8).keys()]
    .map((index) => `var(--series-${index})`)
    .filter((colour) => ![...kept.values()].includes(colour));
  colours = new Map(names.map((name) => [name, kept.get(name) ?? free.shift()]));
}

const colourOf = (name) => colours.get(name) ?? OTHERS;

function smoothed(values) {
  return values.map((_, index) => {
    const recent = values.slice(Math.max(0, index + 1 - SMOOTHING_POINTS), index + 1);
    return recent.reduce((sum, value) => sum + value) / recent.length;
  });
}

function showCharts(history) {
  assignColours(history.providers.map(({ name }) => name));
  const bands = history.providers.map(({ name, slots }) => ({
    name,
    colour: colourOf(name),
    values: slots,
  }));
  if (history.other_slots.some(Boolean)) {
    bands.push({ name: "all others", colour: OTHERS, values: history.other_slots });
  }
  allocation.show(history.times, bands);
  const bits = (rates) => smoothed(rates.slice(1)).map((bytes) => 8 * bytes);
  traffic.show(history.times.slice(1), [
    { name: "cache", colour: "var(--cached)", values: bits(history.hit_bytes_per_second) },
    { name: "origins", colour: OTHERS, values: bits(history.miss_bytes_per_second) },
  ]);
}

// Screen readers announce every change to these elements, so an equal text is left alone.
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function showState(state, problem = "") {
  document.body.dataset.state = state.toLowerCase();
  say("state", state);
  say("unreachable", problem);
  byId("unreachable").hidden = !problem;
}

async function refresh() {
  const asked = span;
  let history;
  try {
    [latest, history] = await Promise.all([get("api/status"), get(`api/history?span=${asked}`)]);
  } catch (error) {
    const cause = error.name === "Error" ? error.message : "The node is unreachable.";
    const age = latest ? ` These figures are from ${timeOfDay(latest.time)}.` : "";
    return showState("Unreachable", `${cause}${age} Trying again.`);
  }
  showState(latest.draining ? "Draining" : "Live");
  if (asked === span) showCharts(history);
  // Redrawing would drop the text that someone is about to copy.
  if (getSelection().isCollapsed) showFigures(latest, colourOf);
}

async function poll() {
  try {
    if (!document.hidden || !latest) await refresh();
  } finally {
    setTimeout(poll, Math.max(POLL_MS, POLL_MS_PER_PROVIDER * (latest?.providers.length ?? 0)));
  }
}

for (const button of byId("spans").children) {
  button.addEventListener("click", () => {
    span = button.value;
    for (const each of byId("spans").children) each.setAttribute("aria-pressed", each === button);
    refresh();
  });
}
byId("filter").addEventListener("input", () => showFigures(latest, colourOf));
poll();
