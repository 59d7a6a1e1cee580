const WORDS = JSON.parse(byId("words").textContent), LANGUAGE = document.documentElement.lang;
const rows = new Map(), part = selector => byId("point").querySelector(selector);
const GRAVITIES = ["good", "warn", "bad", "bad"];
const NAMES = {heat: word("heat"), cooling: word("cooling name"), supply: word("supply"), return: word("return")};
const RANGES = [...document.querySelectorAll("[data-range]")].map(link => [link.dataset.range, Number(link.dataset.ms)]);

let latest = null, heardAt = 0, past = null, askedFor = "", askedAt = 0, isAskingDetail = false;

const fixed = (value, places) => value.toFixed(places).replace(".", IS_GERMAN ? "," : ".");
// Times on the site's clock are reckoned as if they were UTC, since the phone may be in another zone.
const msOf = text => Date.parse(`${text.replace(" ", "T").slice(0, 16)}Z`), textOf = ms => new Date(ms).toISOString().slice(0, 16);
const spelt = text => text.slice(0, 16).replace(/(\d+)-(\d+)-(\d+)/, IS_GERMAN ? "$3.$2.$1" : "$&");
const size = bytes => bytes < 2 ** 30 ? `${fixed(bytes / 2 ** 20, 1)} MiB` : `${fixed(bytes / 2 ** 30, 1)} GiB`;

async function get(path) {
  const url = new URL(path, location.origin + location.pathname);
  if (IS_GERMAN) url.searchParams.set("lang", LANGUAGE);
  const answer = await fetch(url, {cache: "no-store", signal: AbortSignal.timeout(30000)});
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.json();
}

// What is shown stands in the address, so that links, bookmarks and the back button work.
function chosen() {
  const asked = new URLSearchParams(location.hash.slice(1)), names = latest?.order ?? [];
  const name = names.length === 1 ? names[0] : names.find(known => known === asked.get("name"));
  const isYoung = name && !(Date.now() - Date.parse(latest.points[name].since) > 7200e3);
  const until = asked.has("until") && {until: asked.get("until")};
  return {name, range: asked.get("range") ?? (isYoung ? "hour" : "day"), back: Number(asked.get("back")) || 0, ...until};
}

// The shortest range that holds this much time, around its middle.
function zoomed(name, startMs, endMs) {
  const [range, lengthMs] = RANGES.find(([, ms]) => ms >= 0.8 * (endMs - startMs)) ?? RANGES.at(-1);
  return {name, range, until: textOf((startMs + endMs + lengthMs) / 2)};
}

function link(id, view) {
  if (!view && document.activeElement === byId(id)) byId("earlier").focus();
  if (view) byId(id).href = address(view); else byId(id).removeAttribute("href");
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
  const headers = byId("overview").tHead.rows[1].cells;
  for (const name of order) {
    if (!rows.has(name)) {
      const row = body.insertRow();
      row.append(...[...headers].map((header, at) => element("td", "", header.className + (at > 1 && at < 5 ? " live" : ""))));
      [...row.cells].slice(2).forEach(cell => { cell.dataset.label = headers[cell.cellIndex].textContent; });
      row.cells[0].append(Object.assign(element("a", name), {href: address({name})}));
      rows.set(name, row);
    }
    const row = rows.get(name), {last, text, gravity, today, this_month} = points[name], month = text.month ?? {};
    [
      [text.state, -gravity], [text.power, last?.power_kw], [last && fixed(last.flow_m3h, 2), last?.flow_m3h],
      [last && `${fixed(last.t_supply_c, 1)}/${fixed(last.t_return_c, 1)}`, last?.t_return_c], [text.today, today && today.heat_kwh + today.cooling_kwh],
      ...["t_return_mean_c", "delta_t_mean_k", "m3_per_mwh"].map(key => [month[key], this_month?.[key]]), [month.peak_60min, this_month?.peak_60min_kw],
    ].forEach(([value, key], at) => { [row.cells[at + 1].textContent, row.cells[at + 1].dataset.key] = [value ?? "–", key ?? ""]; });
    row.cells[1].className = GRAVITIES[gravity];
  }
  const inOrder = byId("overview").querySelector("[aria-sort]") ? sortedRows(byId("overview")) : order.map(name => rows.get(name));
  inOrder.forEach((row, place) => { if (body.rows[place] !== row) body.insertBefore(row, body.rows[place] ?? null); });
}

function showPoint(view) {
  const {name, range, back, until} = view;
  const isOneOfMany = Boolean(name) && latest.order.length > 1;
  byId("overview").hidden = isOneOfMany;
  byId("all").hidden = !isOneOfMany;
  byId("point").hidden = !name;
  if (!name) return;
  const point = latest.points[name], {last, text} = point;
  part("h2").textContent = name;
  part(".result").textContent = text.power ?? word("no sample");
  part(".water").textContent = last ? word("water", {flow: fixed(last.flow_m3h, 2), supply: fixed(last.t_supply_c, 2), back: fixed(last.t_return_c, 2)}) : "";
  Object.assign(part(".state"), {textContent: `${word("state")}: ${text.state}`, className: `state ${GRAVITIES[point.gravity]}`});
  part(".flags").replaceChildren(...text.flags.map(flag => element("li", flag.text, flag.voids ? "bad" : "warn")));
  part(".flags").append(...text.limits.map(message => element("li", `${message}.`, "bad")));
  part(".assumed").replaceChildren(...text.assumed.map(line => element("li", `${line}.`, "warn")));
  part(".calibrations").replaceChildren(...point.calibrations.map(calibration => element("li", `T${calibration.text.slice(1)}.`, calibration.overdue ? "warn" : "soft")));
  part(".events").replaceChildren(...point.events.slice(-3).map(event => element("li", `${event.summary}.`, "soft")));
  const corrected = point.events.some(event => event.kind === "corrected") ? `, ${word("corrected")}` : "";
  fill(byId("periods"), text.periods ? [
    [element("td"), ...[word("today"), word("this month"), word("since", {day: text.since}) + corrected].map(head => element("th", head, "number"))],
    ...text.periods.map(([label, cells]) => [label, ...cells.map(figureCell)]),
  ] : [[word("heat") + corrected, element("td", text.heat, "number")]]);
  text.periods?.forEach(([, , isMain], at) => byId("periods").rows[at + 1].classList.toggle("more", !isMain));

  for (const link of document.querySelectorAll("[data-range]")) {
    link.href = address({name, range: link.dataset.range, ...until && {until}});
    if (link.dataset.range === range) link.setAttribute("aria-current", "true"); else link.removeAttribute("aria-current");
  }
  link("earlier", {...view, back: back + 1});
  const lengthMs = Object.fromEntries(RANGES)[range], isPast = until && msOf(until) < Date.now() + 14 * 3600e3 && past && msOf(past.end) >= msOf(until) - 60e3;
  link("later", back ? {...view, back: back - 1} : isPast && {...view, until: textOf(msOf(until) + lengthMs)});
  byId("csv").href = `api/history.csv?${new URLSearchParams(view)}`;
}

// Often, since a fitter may be moving the transducers.
async function showDetail({name}) {
  if (!name || isAskingDetail) return;
  isAskingDetail = true;
  try {
    const {budget, signal} = await get(`api/point?name=${encodeURIComponent(name)}`);
    showBudget(budget);
    showSignal(byId("signal"), signal, past?.weak_below ?? null);
  } catch {
    // showAges tells of it.
  }
  isAskingDetail = false;
}

async function showHistory(view) {
  const query = String(new URLSearchParams(view)), isNew = query !== askedFor;
  if (!view.name || !latest.points[view.name].polled || (!isNew && Date.now() - askedAt < (view.range === "hour" ? 4e3 : 60e3))) return;
  [askedFor, askedAt] = [query, Date.now()];
  byId("charts").classList.toggle("loading", isNew);
  try {
    const answer = await get(`api/history?${query}`);
    if (query !== askedFor) return;
    past = answer;
    const means = past.source === "samples" ? "" : word(`means of ${past.source}`), [startMs, endMs] = [past.start, past.end].map(msOf);
    byId("shown").textContent = word("shown", {start: spelt(past.start), end: spelt(past.end), means}) + (past.gaps.length ? ` ${word("grey")}` : "");
    byId("csv").textContent = word(`download ${past.csv_rows}`);
    if (document.activeElement !== byId("date")) byId("date").value = textOf(endMs - 60e3).slice(0, 10);
    const at = RANGES.findIndex(([name]) => name === view.range), middleMs = (startMs + endMs) / 2;
    for (const [id, other] of [["closer", RANGES[at - 1]], ["wider", RANGES[at + 1]]]) link(id, other && zoomed(view.name, middleMs - other[1] / 2, middleMs + other[1] / 2));
    fill(byId("figures"), past.rows.map(([label, [cell]]) => [label, figureCell(cell)]));
    showPoint(view);
    showDetail(view);
    byId("charts").classList.remove("loading");
    drawCharts();
  } catch (error) {
    if (query === askedFor) [askedFor, byId("shown").textContent] = ["", word("no charts", {cause: error.message})];
  }
}

function showBudget(budget) {
  fill(byId("budget"), budget.map(term => {
    const cell = element("td"), bar = element("div", "", "bar");
    bar.style.width = `${100 * term.share / budget[0].share}%`;
    cell.style.width = "30%";
    cell.append(bar);
    return [term.title, element("td", `u = ${fixed(term.u_percent, 2)} %`, "number"), cell];
  }));
}

function drawCharts() {
  if (!window.Plotly || !past || byId("point").hidden) return;
  const {runs, quality, outdoor, daily, start, end} = past, fillcolor = getComputedStyle(document.body).getPropertyValue("--gap");
  const gaps = past.gaps.map(([x0, x1]) => ({type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor, line: {width: 1, color: fillcolor}, layer: "below"}));
  // A point that has only just begun fills the chart.
  const range = past.gaps.length || !runs.length || runs[0].time.length < 2 ? [start, end] : [runs[0].time[0], end];
  // A finger must scroll the page, so it zooms with the buttons.
  const dragmode = matchMedia("(pointer: fine)").matches && "zoom";
  const draw = (id, traces, unit, {line, yaxis, ...more} = {}) => {
    // Unseen points bring the line and its label into view.
    const reach = line?.length ? [{x: [end, end], y: [line[0].y0, line[0].y0 - 0.08 * Math.abs(line[0].y0)], mode: "markers", opacity: 0, hoverinfo: "skip", showlegend: false}] : [];
    const layout = {dragmode, xaxis: {type: "date", range: [...range]}, yaxis: {fixedrange: true, ...yaxis}, shapes: [...gaps, ...line ?? []], ...more};
    chart(id, [...traces, ...reach], unit, layout).then(zoomsIn);
  };
  draw("power", powerTraces(runs), "kW", {line: level(signOf(runs) * past.capacity_kw)});
  draw("temperature", temperatureTraces(runs, NAMES), "°C", {showlegend: true});
  draw("delta", [curve(runs, "delta_t_k", HEAT, "K")], "K", {line: level(signOf(runs) * past.target_delta_t_k, word("target"))});
  draw("flow", [curve(runs, "flow_m3h", GREY, "m³/h")], "m³/h");
  byId("outdoor").parentNode.hidden = !outdoor.time.length;
  if (outdoor.time.length) draw("outdoor", [curve([outdoor], "outdoor", COLD, "°C")], "°C");
  dailyChart("daily", daily, NAMES, {dragmode: false});
  const none = quality.time.length ? [] : [{text: word("not told"), showarrow: false, xref: "paper", yref: "paper"}];
  draw("quality", [curve([quality], "quality", GREY, word("signal"))], word("scale"), {line: level(past.weak_below, word("weak")), annotations: none, yaxis: {rangemode: "tozero"}});
}

// A stretch that is dragged out in one chart is fetched anew, in more detail, for all.
function zoomsIn(plot) {
  plot.removeAllListeners("plotly_relayout");
  plot.on("plotly_relayout", ({"xaxis.range[0]": start, "xaxis.range[1]": end}) => {
    if (!start) return;
    const view = zoomed(chosen().name, ...[start, end].map(text => msOf(text + " 00:00".slice(text.length - 10))));  // Plotly leaves out zeros at the end
    if (view.range !== chosen().range) location.hash = address(view);
  });
}

function showBalances({balances}) {
  byId("balances").hidden = !Object.keys(balances).length || byId("overview").hidden;
  byId("balances").lastChild.replaceChildren(...Object.entries(balances).flatMap(([name, {error, text, notes}]) =>
    [element("h3", error ? name : `${name}: ${text}`), element("p", error ? `${error}.` : notes.join(" "), "soft")]));
}

function showHealth({points, alarms, alarms_of, titles, devices, health, influx, outputs, backlog, rejected}) {
  const state = (fault, fine) => element("td", fault ?? fine, fault ? "bad" : "good");
  const names = Object.keys(devices), failing = names.filter(name => devices[name]);
  const waiting = word("waiting", {count: backlog}) + (rejected ? word("rejected", {count: rejected}) : "");
  const others = Object.keys(alarms).filter(key => alarms_of[key] === "site" && key !== "influx" && key !== "store" && !Object.hasOwn(outputs, key));
  fill(byId("health"), [
    ...failing.map(name => [word("device", {name}), state(devices[name])]),
    ...(failing.length < names.length ? [[word("devices"), state(null, word("answering", {count: names.length - failing.length, all: names.length}))]] : []),
    ["InfluxDB", influx ? state(alarms.influx && `${alarms.influx}; ${waiting}`, waiting) : word("not set up")],
    ...Object.entries(outputs).map(([key, where]) => [titles[key], state(alarms[key], where)]),
    [word("disk"), state(alarms.store, word("stored", {stored: size(health.store_bytes), free: size(health.disk_free_bytes)}))],
    ...others.map(key => [key, state(alarms[key])]),
    [word("daemon"), word("up", {length: span(health.uptime_s), polls: health.polls, missed: health.polls_missed})],
  ]);
  const all = Object.values(points), troubled = all.filter(point => point.gravity);
  const siteAlarms = Object.keys(alarms).filter(key => alarms_of[key] === "site" || !troubled.length).length;
  const needs = all.length === 1 ? "the point needs" : troubled.length > 1 ? "points need" : "point needs";
  const said = [
    ...(troubled.length ? [word(needs, {count: troubled.length, all: all.length})] : []),
    ...(siteAlarms ? [word(siteAlarms > 1 ? "alarms" : "alarm", {count: siteAlarms})] : []),
  ];
  byId("summary").textContent = said.join("; ") || word("well");
  byId("summary").className = siteAlarms || troubled.some(point => point.gravity > 1) ? "bad" : said.length ? "warn" : "good";
}

// Ages go on counting while the daemon is out of reach.
function showAges() {
  if (!latest) return;
  const silent = (Date.now() - heardAt) / 1000, offline = byId("offline");
  offline.hidden = silent < 6;
  offline.textContent = word("offline", {length: span(silent)});
  byId("summary").hidden = !offline.hidden;
  for (const [name, row] of rows) {
    const point = latest.points[name], age = point.age_s + silent, isOld = Boolean(point.last) && age > point.old_after_s;
    row.classList.toggle("old", isOld);
    if (name !== chosen().name) continue;
    part(".age").hidden = !isOld;
    part(".age").textContent = word("old", {length: span(age)});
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
  showDetail(chosen());
  byId("language").hash = location.hash;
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
byId("date").addEventListener("change", ({target: {value}}) => {
  const {name, range} = chosen();
  if (value > "1981") location.hash = address({name, range: range === "hour" ? "day" : range, until: textOf(msOf(`${value} 00:00`) + 86400e3)});
});
makeSortable(byId("overview"));
byId("more").addEventListener("click", () => byId("more").setAttribute("aria-expanded", byId("periods").classList.toggle("whole")));
addEventListener("DOMContentLoaded", () => byId("plotly").addEventListener("load", drawCharts));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawCharts);
refresh();
setInterval(showAges, 1000);
