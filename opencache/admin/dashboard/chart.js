// A stacked area chart. Its legend gives the latest values, or those under the pointer.

import { element, swatch, timeOfDay } from "./text.js";

const TOP = 10;
const BOTTOM = 24;
const MAX_LEVELS = 6;
const CHARACTER_WIDTH = 6.6;
const TIME_LABEL_WIDTH = 90;
const TIME_STEPS = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function roundStep(top) {
  const power = 10 ** Math.floor(Math.log10(top / MAX_LEVELS));
  return Math.max(1, power * [1, 2, 5, 10].find((factor) => factor * power * MAX_LEVELS >= top));
}

export class StackedChart {
  #svg;
  #legend;
  #format;
  #times = [];
  #series = [];
  #pointer = null;

  constructor(figure, format) {
    this.#svg = figure.querySelector("svg");
    this.#legend = figure.querySelector("figcaption");
    this.#format = format;
    this.#svg.addEventListener("pointermove", (event) => {
      this.#pointer = event.clientX - this.#svg.getBoundingClientRect().left;
      this.#draw();
    });
    this.#svg.addEventListener("pointerleave", () => {
      this.#pointer = null;
      this.#draw();
    });
    window.addEventListener("resize", () => this.#draw());
  }

  // Each series has a name, a colour, and a value for each time. The first is at the bottom.
  show(times, series) {
    this.#times = times;
    this.#series = series;
    this.#draw();
  }

  #draw() {
    const times = this.#times;
    const { width, height } = this.#svg.getBoundingClientRect();
    if (times.length < 2) {
      const middle = { x: width / 2, y: height / 2, "text-anchor": "middle" };
      this.#svg.replaceChildren(shape("text", middle, "Collecting the first samples"));
      return;
    }
    const edges = [times.map(() => 0)];
    for (const { values } of this.#series) edges.push(edges.at(-1).map((sum, i) => sum + values[i]));
    const top = Math.max(1, ...edges.at(-1));
    const step = roundStep(top);
    const levels = Array.from({ length: Math.floor(top / step) + 1 }, (_, i) => i * step);
    const left = 10 + CHARACTER_WIDTH * Math.max(...levels.map((v) => this.#format(v).length));
    const x = (time) => left + ((time - times[0]) / (times.at(-1) - times[0])) * (width - left);
    const y = (value) => TOP + (1 - value / top) * (height - TOP - BOTTOM);

    const line = (edge) => edge.map((value, i) => `${x(times[i]).toFixed(1)},${y(value).toFixed(1)}`);
    const bands = this.#series.map(({ colour }, i) => {
      const points = [...line(edges[i + 1]), ...line(edges[i]).reverse()].join(" ");
      const band = shape("polygon", { points });
      band.style.fill = colour;
      return band;
    });
    const grid = levels.flatMap((level) => [
      shape("line", { x1: left, x2: width, y1: y(level), y2: y(level) }),
      shape("text", { x: left - 8, y: y(level) + 4, "text-anchor": "end" }, this.#format(level)),
    ]);
    this.#svg.replaceChildren(...grid, ...bands, ...this.#timeLabels(x, width, height));

    if (this.#pointer === null) return this.#label(times.length - 1);
    const distances = times.map((time) => Math.abs(x(time) - this.#pointer));
    const nearest = distances.indexOf(Math.min(...distances));
    const at = x(times[nearest]);
    this.#svg.append(shape("line", { class: "cursor", x1: at, x2: at, y1: TOP, y2: y(0) }));
    this.#label(nearest, element("span", "", `at ${timeOfDay(times[nearest])}`));
  }

  #timeLabels(x, width, height) {
    const [start, end] = [this.#times[0], this.#times.at(-1)];
    const fits = (step) => x(start + step) - x(start) >= TIME_LABEL_WIDTH;
    const step = TIME_STEPS.find(fits) ?? TIME_STEPS.at(-1);
    const zone = new Date().getTimezoneOffset() * 60;
    const labels = [];
    for (let time = Math.ceil((start - zone) / step) * step + zone; time <= end; time += step) {
      const place = { x: x(time), y: height - 6, "text-anchor": "middle" };
      if (place.x < width - 28) labels.push(shape("text", place, timeOfDay(time, step < 60)));
    }
    return labels;
  }

  #label(index, ...extra) {
    const entries = this.#series.map(({ name, colour, values }) => {
      const value = element("b", "", this.#format(values[index]));
      return element("span", "", swatch(colour), element("bdi", "", name), value);
    });
    this.#legend.replaceChildren(...entries, ...extra);
  }
}
