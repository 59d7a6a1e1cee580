// All text goes in through textContent, so names from the site file stay text.
const rows = new Map(), byId = id => document.getElementById(id), part = selector => byId("point").querySelector(selector);
const GRAVITIES = ["good", "warn", "bad", "bad"];
const NAMES = {heat: "Heat", cooling: "Cooling", supply: "Supply", return: "Return"};

let latest = null, heardAt = 0, past = null, askedFor = "", askedAt = 0;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), {textContent: text, className});
}

function fill(table, rows) {
  table.replaceChildren(...rows.map(cells => {
    const row = element("tr");
    row.append(...cells.map(cell => cell instanceof Node ? cell : element("td", cell)));
    return row;
  }));
}

function span(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

const size = bytes => bytes < 2 ** 30 ? `${(bytes / 2 ** 20).toFixed(1)} MiB` : `${(bytes / 2 ** 30).toFixed(1)} GiB`;

async function get(path) {
  const answer = await fetch(new URL(path, location.origin + location.pathname), {cache: "no-store", signal: AbortSignal.timeout(30000)});
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.json();
}

// What is shown stands in the address, so that links, bookmarks and the back button work.
function chosen() {
  const asked = new URLSearchParams(location.hash.slice(1)), names = latest?.order ?? [];
  const name = names.length === 1 ? names[0] : names.find(one => one === asked.get("name"));
  const isYoung = name && !(Date.now() - Date.parse(latest.points[name].since) > 7200e3);
  return {name, range: asked.get("range") ?? (isYoung ? "hour" : "day"), back: Number(asked.get("back")) || 0};
}

const address = view => `#${new URLSearchParams(view)}`;

function figureCell({0: text, 1: time}) {
  const cell = element("td", text, "number");
  if (time) cell.append(element("small", time));
  return cell;
}

// Rows are kept and changed in place, so that the keyboard's focus stays where it is.
function showOverview({points, order}) {
  const body = byId("overview").tBodies[0];
  for (const [name, row] of rows) if (!Object.hasOwn(points, name)) { row.remove(); rows.delete(name); }
  order.forEach((name, place) => {
    if (!rows.has(name)) {
      const row = element("tr"), kinds = ["", "", "live", "live wide", "live wide", "wide", "wide", "", "wide", "wide"];
      row.append(...kinds.map((kind, at) => element("td", "", at > 1 ? `number ${kind}` : "")));
      row.cells[0].append(Object.assign(element("a", name), {href: address({name})}));
      rows.set(name, row);
    }
    const row = rows.get(name), {last, text, gravity} = points[name], month = text.month ?? {};
    [
      text.state, text.power, last?.flow_m3h.toFixed(2), last && `${last.t_supply_c.toFixed(1)}/${last.t_return_c.toFixed(1)}`,
      text.today, month.t_return_mean_c, month.delta_t_mean_k, month.m3_per_mwh, month.peak_60min,
    ].forEach((value, at) => { row.cells[at + 1].textContent = value ?? "–"; });
    row.cells[1].className = GRAVITIES[gravity];
    if (body.rows[place] !== row) body.insertBefore(row, body.rows[place] ?? null);
  });
}

function showPoint({name, range, back}) {
  const isOneOfMany = Boolean(name) && latest.order.length > 1;
  byId("overview").hidden = isOneOfMany;
  byId("all").hidden = !isOneOfMany;
  byId("point").hidden = !name;
  if (!name) return;
  const point = latest.points[name], {last, text} = point;
  part("h2").textContent = name;
  part(".result").textContent = text.power ?? "No valid sample yet";
  part(".water").textContent = last ? `${last.flow_m3h.toFixed(2)} m³/h at ${last.t_supply_c.toFixed(2)}/${last.t_return_c.toFixed(2)} °C` : "";
  Object.assign(part(".state"), {textContent: `State: ${text.state}`, className: `state ${GRAVITIES[point.gravity]}`});
  part(".flags").replaceChildren(...text.flags.map(flag => element("li", `${flag.meaning}. ${flag.remedy}.`, flag.voids ? "bad" : "warn")));
  part(".flags").append(...text.limits.map(message => element("li", `${message}.`, "bad")));
  part(".assumed").replaceChildren(...point.assumed.map(line => element("li", `${line}.`, "warn")));
  part(".calibrations").replaceChildren(...point.calibrations.map(one => element("li", `T${one.text.slice(1)}.`, one.overdue ? "warn" : "soft")));
  part(".events").replaceChildren(...point.events.slice(-3).map(one => element("li", `${one.summary}.`, "soft")));
  const corrected = point.events.some(one => one.kind === "corrected") ? ", corrected" : "";
  fill(byId("periods"), text.periods ? [
    [element("td"), ...["Today", "This month", `Since ${text.since}${corrected}`].map(head => element("th", head, "number"))],
    ...text.periods.map(([label, cells]) => [label, ...cells.map(figureCell)]),
  ] : [[`Heat${corrected}`, element("td", text.heat, "number")]]);
  text.periods?.forEach(([, , isMain], at) => byId("periods").rows[at + 1].classList.toggle("more", !isMain));

  for (const link of document.querySelectorAll("[data-range]")) {
    link.href = address({name, range: link.dataset.range});
    if (link.dataset.range === range) link.setAttribute("aria-current", "true"); else link.removeAttribute("aria-current");
  }
  byId("earlier").href = address({name, range, back: back + 1});
  if (!back && document.activeElement === byId("later")) byId("earlier").focus();
  if (back) byId("later").href = address({name, range, back: back - 1}); else byId("later").removeAttribute("href");
  byId("csv").href = `api/history.csv?${new URLSearchParams({name, range, back})}`;
}

async function showHistory(view) {
  const query = String(new URLSearchParams(view)), isNew = query !== askedFor;
  if (!view.name || !latest.points[view.name].polled || (!isNew && Date.now() - askedAt < (view.range === "hour" ? 4e3 : 60e3))) return;
  [askedFor, askedAt] = [query, Date.now()];
  byId("charts").classList.toggle("loading", isNew);
  try {
    const [answer, {budget}] = await Promise.all([get(`api/history?${query}`), get(`api/point?name=${encodeURIComponent(view.name)}`)]);
    if (query !== askedFor) return;
    past = answer;
    const means = past.source === "samples" ? "" : `, as means of ${past.source}`;
    byId("shown").textContent = `${past.start.slice(0, 16)} to ${past.end.slice(0, 16)}${means}.` + (past.gaps.length ? " Grey marks missing time." : "");
    byId("csv").textContent = `Download the ${past.csv_rows} as CSV`;
    fill(byId("figures"), past.rows.map(([label, [cell]]) => [label, figureCell(cell)]));
    showBudget(budget);
    byId("charts").classList.remove("loading");
    drawCharts();
  } catch (error) {
    if (query === askedFor) [askedFor, byId("shown").textContent] = ["", `The charts could not be loaded: ${error.message}.`];
  }
}

function showBudget(budget) {
  fill(byId("budget"), budget.map(term => {
    const cell = element("td"), bar = element("div", "", "bar");
    bar.style.width = `${100 * term.share / budget[0].share}%`;
    cell.style.width = "30%";
    cell.append(bar);
    return [term.name.replaceAll("_", " "), element("td", `u = ${term.u_percent.toFixed(2)} %`, "number"), cell];
  }));
}

function drawCharts() {
  if (!window.Plotly || !past || byId("point").hidden) return;
  const {runs, quality, daily, start, end} = past, fillcolor = getComputedStyle(document.body).getPropertyValue("--gap");
  const gaps = past.gaps.map(([x0, x1]) => ({type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor, line: {width: 1, color: fillcolor}, layer: "below"}));
  // A point that has only just begun fills the chart.
  const range = past.gaps.length || !runs.length || runs[0].time.length < 2 ? [start, end] : [runs[0].time[0], end];
  const layout = (more = {}) => ({dragmode: false, xaxis: {type: "date", range: [...range]}, shapes: gaps, ...more});
  chart("power", powerTraces(runs), "kW", layout({shapes: [...gaps, ...level(past.capacity_kw)]}));
  chart("temperature", temperatureTraces(runs, NAMES), "°C", layout({showlegend: true}));
  chart("flow", [curve(runs, "flow_m3h", GREY, "m³/h")], "m³/h", layout());
  dailyChart("daily", daily, NAMES, {dragmode: false});
  const none = quality.time.length ? [] : [{text: "The flow meter has not told it", showarrow: false, xref: "paper", yref: "paper"}];
  chart("quality", [curve([quality], "quality", GREY, "Quality")], "on the meter's scale", layout({annotations: none, yaxis: {rangemode: "tozero"}}));
}

function showBalances({balances}) {
  byId("balances").hidden = !Object.keys(balances).length || byId("overview").hidden;
  byId("balances").lastChild.replaceChildren(...Object.entries(balances).flatMap(([name, {error, text, notes}]) =>
    [element("h3", error ? name : `${name}: ${text}`), element("p", error ? `${error}.` : notes.join(" "), "soft")]));
}

function showHealth({points, alarms, alarms_of, titles, devices, health, influx, outputs, backlog, rejected}) {
  const state = (fault, fine) => element("td", fault ?? fine, fault ? "bad" : "good");
  const names = Object.keys(devices), failing = names.filter(name => devices[name]);
  const waiting = `${backlog} samples waiting` + (rejected ? `, ${rejected} lines rejected` : "");
  const others = Object.keys(alarms).filter(key => alarms_of[key] === "site" && key !== "influx" && key !== "store" && !Object.hasOwn(outputs, key));
  fill(byId("health"), [
    ...failing.map(name => [`Device ${name}`, state(devices[name])]),
    ...(failing.length < names.length ? [["Devices", state(null, `${names.length - failing.length} of ${names.length} answering`)]] : []),
    ["InfluxDB", influx ? state(alarms.influx && `${alarms.influx}; ${waiting}`, waiting) : "not set up"],
    ...Object.entries(outputs).map(([key, where]) => [titles[key], state(alarms[key], where)]),
    ["Disk", state(alarms.store, `${size(health.store_bytes)} stored, ${size(health.disk_free_bytes)} free`)],
    ...others.map(key => [key, state(alarms[key])]),
    ["Daemon", `up for ${span(health.uptime_s)}; ${health.polls} polls, ${health.polls_missed} missed`],
  ]);
  const all = Object.values(points), troubled = all.filter(point => point.gravity);
  const own = Object.keys(alarms).filter(key => alarms_of[key] === "site" || !troubled.length).length;
  const said = [
    ...(troubled.length ? [all.length > 1 ? `${troubled.length} of ${all.length} points need${troubled.length > 1 ? "" : "s"} attention` : "The point needs attention"] : []),
    ...(own ? [`${own} alarm${own > 1 ? "s" : ""} under Health`] : []),
  ];
  byId("summary").textContent = said.join("; ") || "All is well";
  byId("summary").className = own || troubled.some(point => point.gravity > 1) ? "bad" : said.length ? "warn" : "good";
}

// Ages go on counting while the daemon is out of reach.
function showAges() {
  if (!latest) return;
  const silent = (Date.now() - heardAt) / 1000, offline = byId("offline");
  offline.hidden = silent < 6;
  offline.textContent = `No answer from the daemon for ${span(silent)}. Everything here is old.`;
  byId("summary").hidden = !offline.hidden;
  for (const [name, row] of rows) {
    const point = latest.points[name], age = point.age_s + silent, isOld = Boolean(point.last) && age > point.old_after_s;
    row.classList.toggle("old", isOld);
    if (name !== chosen().name) continue;
    part(".age").hidden = !isOld;
    part(".age").textContent = `These values are old: the last valid sample was ${span(age)} ago.`;
    byId("point").classList.toggle("old", isOld);
  }
}

function show() {
  showOverview(latest);
  showPoint(chosen());
  showBalances(latest);
  showHealth(latest);
  showAges();
  showHistory(chosen());
}

async function refresh() {
  try {
    latest = await get("api/status");
    heardAt = Date.now();
    show();
  } catch {
    // showAges tells of it.
  }
  setTimeout(refresh, 2000);
}

addEventListener("hashchange", () => {
  if (!latest) return;
  const before = part("h2").textContent, wasHidden = byId("point").hidden;
  show();
  if (byId("point").hidden) rows.get(before)?.querySelector("a").focus();
  else if (wasHidden) { scrollTo(0, 0); part("h2").focus(); drawCharts(); }
});
byId("more").addEventListener("click", () => byId("more").setAttribute("aria-expanded", byId("periods").classList.toggle("whole")));
addEventListener("DOMContentLoaded", () => byId("plotly").addEventListener("load", drawCharts));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawCharts);
refresh();
setInterval(showAges, 1000);
