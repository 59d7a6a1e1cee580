// All text goes in through textContent, so names from the site file stay text.
const sections = new Map();
let latest = null, heardAt = 0;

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
  const answer = await fetch(new URL(path, location.origin + location.pathname), {cache: "no-store", signal: AbortSignal.timeout(8000)});
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.json();
}

function showPoint(name, point) {
  if (!sections.has(name)) {
    const section = document.getElementById("point").content.firstElementChild.cloneNode(true);
    section.querySelector("h2").textContent = name;
    section.querySelector("details").open = sections.size < 4;
    document.getElementById("points").append(section);
    sections.set(name, section);
  }
  const part = selector => sections.get(name).querySelector(selector), {last, text} = point;
  part(".result").textContent = text.power ?? "No valid sample yet";
  part(".water").textContent = last ? `${last.flow_m3h.toFixed(2)} m³/h at ${last.t_supply_c.toFixed(2)}/${last.t_return_c.toFixed(2)} °C` : "";
  part(".flags").replaceChildren(...text.flags.map(flag => element("li", `${flag.meaning}. ${flag.remedy}.`, flag.voids ? "bad" : "warn")));
  part(".assumed").replaceChildren(...point.assumed.map(line => element("li", `${line}.`, "warn")));
  part(".calibrations").replaceChildren(...point.calibrations.map(one => element("li", `T${one.text.slice(1)}.`, one.overdue ? "warn" : "soft")));
  part(".events").replaceChildren(...point.events.slice(-3).map(one => element("li", `${one.summary}.`, "soft")));
  fill(part(".totals"), [
    [point.events.some(one => one.kind === "corrected") ? "Heat, corrected" : "Heat", text.heat],
    ...(point.cooling_kwh ? [["Cooling", text.cooling]] : []),
    ...(point.estimated_kwh ? [["Estimated in gaps", text.estimated]] : []),
    ["Volume", `${point.volume_m3.toFixed(3)} m³`],
    ["Missing", text.missing],
  ]);
}

async function showDetail(name, section) {
  const {runs, budget} = await get(`api/point?name=${encodeURIComponent(name)}`);
  if (window.Plotly) chart(section.querySelector(".chart"), powerTraces(runs), "kW", {dragmode: false});
  fill(section.querySelector(".budget"), budget.map(term => {
    const cell = element("td"), bar = element("div", "", "bar");
    bar.style.width = `${100 * term.share / budget[0].share}%`;
    cell.style.width = "30%";
    cell.append(bar);
    return [term.name.replaceAll("_", " "), element("td", `u = ${term.u_percent.toFixed(2)} %`, "number"), cell];
  }));
}

function showHealth({points, alarms, devices, health, influx, backlog, rejected}) {
  const state = (fault, fine) => element("td", fault ?? fine, fault ? "bad" : "good");
  const names = Object.keys(devices), failing = names.filter(name => devices[name]);
  const waiting = `${backlog} samples waiting` + (rejected ? `, ${rejected} lines rejected` : "");
  const others = Object.keys(alarms).filter(key => !/^(device |point |influx$|store$)/.test(key));
  fill(document.getElementById("health"), [
    ...failing.map(name => [`Device ${name}`, state(devices[name])]),
    ...(failing.length < names.length ? [["Devices", state(null, `${names.length - failing.length} of ${names.length} answering`)]] : []),
    ["InfluxDB", influx ? state(alarms.influx && `${alarms.influx}; ${waiting}`, waiting) : "not set up"],
    ["Disk", state(alarms.store, `${size(health.store_bytes)} stored, ${size(health.disk_free_bytes)} free`)],
    ...others.map(key => [key, state(alarms[key])]),
    ["Daemon", `up for ${span(health.uptime_s)}; ${health.polls} polls, ${health.polls_missed} missed`],
  ]);
  const overdue = Object.values(points).flatMap(point => point.calibrations).filter(one => one.overdue);
  const count = Object.keys(alarms).length + overdue.length, summary = document.getElementById("summary");
  summary.textContent = count ? `${count} ${count > 1 ? "things need" : "thing needs"} attention` : "All is well";
  summary.className = count ? "bad" : "good";
}

// Ages go on counting while the daemon is out of reach.
function showAges() {
  if (!latest) return;
  const silent = (Date.now() - heardAt) / 1000, offline = document.getElementById("offline");
  offline.hidden = silent < 6;
  offline.textContent = `No answer from the daemon for ${span(silent)}. Everything here is old.`;
  document.getElementById("summary").hidden = !offline.hidden;
  for (const [name, section] of sections) {
    const point = latest.points[name], age = point.age_s + silent, notice = section.querySelector(".age");
    notice.hidden = !point.last || age <= point.old_after_s;
    notice.textContent = `These values are old: the last valid sample was ${span(age)} ago.`;
    section.classList.toggle("old", !notice.hidden);
  }
}

async function refresh() {
  try {
    latest = await get("api/status");
    heardAt = Date.now();
    for (const [name, section] of sections) if (!Object.hasOwn(latest.points, name)) { section.remove(); sections.delete(name); }
    for (const [name, point] of Object.entries(latest.points)) showPoint(name, point);
    showHealth(latest);
    showAges();
    const open = [...sections].filter(([, section]) => section.querySelector("details").open).slice(0, 8);
    await Promise.all(open.map(([name, section]) => showDetail(name, section)));
  } catch {
    // showAges tells of it.
  }
  setTimeout(refresh, 2000);
}

refresh();
setInterval(showAges, 1000);
