const WORDS = JSON.parse(byId("words").textContent), LANGUAGE = document.documentElement.lang;
const rows = new Map(), part = selector => byId("point").querySelector(selector);
const GRAVITIES = ["good", "warn", "bad", "bad"];

let latest = null, heardAt = 0, shownName = null, isAskingDetail = false;

const fixed = (value, places) => value.toFixed(places).replace(".", IS_GERMAN ? "," : ".");
const size = bytes => bytes < 2 ** 30 ? `${fixed(bytes / 2 ** 20, 1)} MiB` : `${fixed(bytes / 2 ** 30, 1)} GiB`;

async function get(path) {
  const url = new URL(path, location.origin + location.pathname);
  if (IS_GERMAN) url.searchParams.set("lang", LANGUAGE);
  const answer = await fetch(url, {cache: "no-store", signal: AbortSignal.timeout(30000)});
  if (!answer.ok) throw new Error(await answer.text());
  return answer.json();
}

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
      row.append(...[...headers].map((header, at) => element("td", "", header.className + (at >= 5 ? " slow" : at > 1 ? " live" : ""))));
      [...row.cells].slice(2).forEach(cell => { cell.dataset.label = headers[cell.cellIndex].textContent; });
      row.cells[0].append(Object.assign(element("a", name), {href: address({name})}));
      rows.set(name, row);
    }
    const row = rows.get(name), {last, text, today, this_month} = points[name], month = text.month ?? {};
    [
      [text.power, last?.power_kw], [last && fixed(last.flow_m3h, 2), last?.flow_m3h],
      [last && `${fixed(last.t_supply_c, 1)}/${fixed(last.t_return_c, 1)}`, last?.t_return_c], [text.today, today && today.heat_kwh + today.cooling_kwh],
      ...["t_return_mean_c", "delta_t_mean_k", "m3_per_mwh"].map(key => [month[key], this_month?.[key]]), [month.peak_60min, this_month?.peak_60min_kw],
    ].forEach(([value, key], at) => { [row.cells[at + 2].textContent, row.cells[at + 2].dataset.key] = [value ?? "–", key ?? ""]; });
    row.cells[1].dataset.key = -points[name].gravity;
  }
  const inOrder = byId("overview").querySelector("[aria-sort]") ? sortedRows(byId("overview")) : order.map(name => rows.get(name));
  inOrder.forEach((row, place) => { if (body.rows[place] !== row) body.insertBefore(row, body.rows[place] ?? null); });
}

function showPoint(name) {
  if (name !== shownName) forgetPoint();
  shownName = name;
  const isOneOfMany = Boolean(name) && latest.order.length > 1;
  byId("overview").hidden = isOneOfMany;
  byId("all").hidden = !isOneOfMany;
  byId("point").hidden = !name;
  if (!name) return;
  const point = latest.points[name], {last, text} = point;
  part("h2").textContent = name;
  part(".result").textContent = text.power ?? word("no sample");
  part(".water").textContent = last ? word("water", {flow: fixed(last.flow_m3h, 2), supply: fixed(last.t_supply_c, 2), back: fixed(last.t_return_c, 2)}) : "";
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
}

// Nothing of the last point may stay under the next one's name, even if no answer comes for that.
function forgetPoint() {
  forgetHistory();
  showBudget([]);
  byId("signal").hidden = true;
}

// Often, since a fitter may be moving the transducers.
async function showDetail(name) {
  if (!name || isAskingDetail) return;
  isAskingDetail = true;
  try {
    const {budget, signal} = await get(`api/point?name=${encodeURIComponent(name)}`);
    if (name === shownName) {
      showBudget(budget);
      showSignal(byId("signal"), signal, past?.weak_below ?? null);
    }
  } catch {
    // showAges tells of it.
  }
  isAskingDetail = false;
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

// Ages go on counting while the daemon is out of reach, and then no state is shown as the present one.
function showAges() {
  if (!latest) return;
  const silent = (Date.now() - heardAt) / 1000, isOffline = silent >= 6;
  byId("offline").hidden = !isOffline;
  byId("offline").textContent = word("offline", {length: span(silent)});
  byId("summary").hidden = byId("health").parentNode.hidden = part(".flags").hidden = isOffline;
  byId("old-figures").hidden = isOffline || !latest.old_figures_s;
  byId("old-figures").textContent = word("old figures", {length: span(latest.old_figures_s + silent)});
  document.body.classList.toggle("old-figures", isOffline || Boolean(latest.old_figures_s));
  for (const [name, row] of rows) {
    const point = latest.points[name], age = point.age_s + silent, isOld = Boolean(point.last) && age > point.old_after_s;
    const [state, className] = isOffline ? [word("state unknown"), "soft"] : [point.text.state, GRAVITIES[point.gravity]];
    row.classList.toggle("old", isOld || isOffline);
    Object.assign(row.cells[1], {textContent: state, className});
    if (name !== shownName) continue;
    Object.assign(part(".state"), {textContent: `${word("state")}: ${state}`, className: `state ${className}`});
    part(".age").hidden = !isOld;
    part(".age").textContent = word("old", {length: span(age)});
    byId("point").classList.toggle("old", isOld || isOffline);
  }
}

function show() {
  const view = chosen();
  showOverview(latest);
  showPoint(view.name);
  showBalances(latest);
  showHealth(latest);
  showAges();
  showHistory(view);
  showDetail(view.name);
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
listenForPeriods();
makeSortable(byId("overview"));
byId("more").addEventListener("click", () => byId("more").setAttribute("aria-expanded", byId("periods").classList.toggle("whole")));
addEventListener("DOMContentLoaded", () => byId("plotly").addEventListener("load", drawCharts));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawCharts);
refresh();
setInterval(showAges, 1000);
