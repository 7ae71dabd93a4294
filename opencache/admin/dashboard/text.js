// Figures as text, and text as elements. Nothing here or elsewhere parses a string as HTML.

export const NONE = "–";

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function swatch(colour) {
  const made = element("i", "swatch");
  made.style.background = colour;
  return made;
}

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const count = (value) => whole.format(value);
export const brief = (value) => (value < 100 ? threeDigits : whole).format(value);
export const percent = (part, all) => (all ? `${((100 * part) / all).toFixed(1)}%` : NONE);

function scaled(value, base, units) {
  let power = 0;
  while (value >= base ** (power + 1) && power < units.length - 1) power++;
  return `${brief(value / base ** power)} ${units[power]}`;
}

export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
export const bitRate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);

export function duration(seconds) {
  if (seconds < 120) return `${count(seconds)} s`;
  if (seconds < 7200) return `${count(seconds / 60)} min`;
  return seconds < 172800 ? `${count(seconds / 3600)} h` : `${count(seconds / 86400)} days`;
}

export function timeOfDay(time, withSeconds = true) {
  return new Date(time * 1000).toTimeString().slice(0, withSeconds ? 8 : 5);
}
