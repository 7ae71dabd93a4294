// The tiles, notices and table: all that comes from /api/status.

import { NONE, bitRate, brief, count, duration, element, percent, size, swatch } from "./text.js";

const MAX_ROWS = 50;
const MAX_CERTIFICATE_NOTICES = 3;
const EXPIRY_WARNING = 14 * 86400;

const byId = (id) => document.getElementById(id);
const sum = (providers, read) => providers.reduce((total, each) => total + read(each), 0);
const perSecond = (status, amount) => (status.recent_seconds ? amount / status.recent_seconds : 0);

export function showFigures(status, colourOf) {
  const { policy, objective } = status.allocator;
  byId("about").textContent = [
    `${count(status.slots)} slots of ${size(status.slot_size)}${status.operator ? " from the operator" : ""}`,
    policy === "sdcp" ? `saving ${objective}` : `${policy} shares`,
    `up ${duration(status.time - status.started)}`,
  ].join(" · ");
  showTiles(status);
  byId("notices").replaceChildren(
    ...notices(status).map(([kind, text]) => element("p", `notice ${kind}`, text)),
  );
  showProviders(status, colourOf);
}

function showTiles(status) {
  const recent = (field) => sum(status.providers, (provider) => provider.recent[field]);
  const tile = (id, figure, note) => {
    byId(id).textContent = figure;
    byId(`${id}-note`).textContent = note;
  };
  const requests = recent("hits") + recent("misses");
  const bytes = recent("hit_bytes") + recent("miss_bytes");
  const capacity = status.slots * status.slot_size;
  const saved = sum(status.providers, (provider) => provider.saved_bytes);
  tile("saved", bitRate(8 * perSecond(status, recent("saved_bytes"))), `${size(saved)} since start`);
  tile(
    "ratio",
    percent(recent("hits"), requests),
    bytes ? `${percent(recent("hit_bytes"), bytes)} by bytes` : "no recent traffic",
  );
  tile("rate", `${brief(perSecond(status, requests))}/s`, `${count(status.connections)} connections`);
  tile("fill", percent(status.used_bytes, capacity), `${size(status.used_bytes)} of ${size(capacity)}`);
}

function notices({ reload, disk, allocator, certificates, time, operator, providers }) {
  const found = [];
  if (reload.error) found.push(["bad", `The last reload was refused: ${reload.error}`]);
  if (reload.needs_restart.length) {
    found.push(["", `Restart the node to apply: ${reload.needs_restart.join(", ")}`]);
  }
  if (disk?.failing) found.push(["bad", "The disk is failing. See the node's log."]);
  if (disk?.loading) found.push(["", "The store is still loading from disk."]);
  if (allocator.faults) found.push(["bad", `Failed allocator steps: ${count(allocator.faults)}`]);
  if (operator?.error) {
    found.push(["bad", `The operator gives no share: ${operator.error}`]);
  }
  const lapsed = providers.filter(({ sealed }) => sealed?.lapsed).map(({ name }) => name);
  if (lapsed.length) found.push(["bad", `Lapsed leases: ${lapsed.join(", ")}`]);
  const expiring = certificates.filter(({ expires }) => expires - time < EXPIRY_WARNING);
  expiring.sort((a, b) => a.expires - b.expires);
  for (const { use, provider, expires } of expiring.slice(0, MAX_CERTIFICATE_NOTICES)) {
    const subject = `The certificate for ${provider ?? use}`;
    if (expires <= time) found.push(["bad", `${subject} has expired.`]);
    else found.push(["", `${subject} expires in ${duration(expires - time)}.`]);
  }
  if (expiring.length > MAX_CERTIFICATE_NOTICES) {
    found.push(["", `${count(expiring.length)} certificates in all need renewing.`]);
  }
  return found;
}

function showProviders(status, colourOf) {
  const filter = byId("filter");
  filter.hidden = status.providers.length <= 10 && !filter.value;
  const wanted = filter.value.trim().toLowerCase();
  const matching = status.providers.filter(({ name }) => name.toLowerCase().includes(wanted));
  const shown = matching.toSorted((a, b) => b.slots - a.slots).slice(0, MAX_ROWS);
  const best = Math.max(...status.providers.map((provider) => worth(status, provider) ?? 0));
  const headings = [...document.querySelectorAll("thead th")].map((th) => th.textContent);
  const rows = shown.map((provider) => {
    const name = element("th", "", swatch(colourOf(provider.name)), element("bdi", "", provider.name));
    name.scope = "row";
    if (provider.sealed) name.append(sealedNote(provider.sealed));
    const figures = cells(status, provider, best);
    // A narrow screen has no heading row, so each cell carries its own.
    figures.forEach((cell, index) => (cell.dataset.heading = headings[index + 1]));
    return element("tr", "", name, ...figures);
  });
  byId("providers").replaceChildren(...rows);
  byId("explanation").textContent = [
    shown.length < status.providers.length &&
      `Showing ${count(shown.length)} of ${count(status.providers.length)} providers.`,
    status.allocator.policy === "sdcp" && "Space moves to where one more slot saves the most.",
    "Fill above 100% is borrowed space.",
    `Figures cover the last ${duration(status.recent_seconds)}; totals run from the node's start.`,
  ]
    .filter(Boolean)
    .join(" ");
}

function sealedNote({ report_age: age, lapsed }) {
  const heard = age === null ? "no report yet" : `reported ${duration(age)} ago`;
  return element("small", lapsed ? "bad" : "", `sealed · ${heard}`);
}

function worth(status, provider) {
  return provider[`slot_worth_${status.allocator.objective}_per_hour`];
}

function cells(status, provider, best) {
  const { recent, slots, used_bytes: used } = provider;
  const share = slots * status.slot_size;
  const requests = provider.hits + provider.misses;
  const saves = worth(status, provider);
  const amount = status.allocator.objective === "bytes" ? size : (n) => `${brief(n)} misses`;
  return [
    cell([movement(recent.slots_gained), count(slots)], slotsNote(status, provider)),
    cell([bar(share ? used / share : 0), percent(used, share)], size(used)),
    cell([`${brief(perSecond(status, recent.hits + recent.misses))}/s`], `${count(requests)} total`),
    cell(
      [percent(recent.hits, recent.hits + recent.misses)],
      `${percent(provider.hits, requests)} total`,
    ),
    cell([bitRate(8 * perSecond(status, recent.saved_bytes))], `${size(provider.saved_bytes)} total`),
    cell(
      [element("span", recent.origin_errors ? "bad" : "", count(recent.origin_errors))],
      [`${count(provider.origin_errors)} total`, ...originHealth(provider)].join(" · "),
    ),
    saves === null
      ? cell([NONE], "not measured")
      : cell([bar(best ? saves / best : 0), amount(saves)], "an hour"),
  ];
}

function originHealth({ origins }) {
  const down = origins.flatMap(({ up }, index) => (up ? [] : [index + 1]));
  if (!down.length) return origins.length > 1 ? [`all ${origins.length} origins up`] : [];
  return [origins.length > 1 ? `origin ${down.join(", ")} of ${origins.length} down` : "origin down"];
}

function slotsNote(status, { slots, min_slots: least, max_slots: most }) {
  if (slots === most) return "at max_slots";
  if (least && slots === least) return "at min_slots";
  return `${percent(slots, status.slots)} of all`;
}

function cell(figure, note) {
  return element("td", "", element("div", "figure", ...figure), element("small", "", note));
}

function movement(gained) {
  if (!gained) return "";
  const [kind, arrow] = gained > 0 ? ["up", "▲"] : ["down", "▼"];
  return element("span", `movement ${kind}`, `${arrow} ${count(Math.abs(gained))}`);
}

function bar(fraction) {
  const filled = element("i", "");
  filled.style.width = `${100 * Math.min(1, fraction)}%`;
  return element("span", "bar", filled);
}
