// The period that the status page shows: choosing it, and its heat, charts, figures and downloads.
//
// A view is a point's name and a period, and stands in the address, so that links, bookmarks and Back work. Its period is
// one of {range, date} for a day, week, month or year of the calendar, {from, to}, {period} as on the command line, and
// {range: "hour"} for the last hour. The daemon works out where each begins and ends.
const RANGES = ["hour", "day", "week", "month", "year"];
const MINUTE_MS = 60e3, HOUR_MS = 3600e3, DAY_MS = 86400e3;
const MIN_DRAG_PX = 8;

let past = null, askedFor = "", askedAt = 0;

// Times on the site's clock are reckoned as if they were UTC, since the phone may be in another zone.
const msOf = text => Date.parse(`${text.replace(" ", "T")}${text.length > 10 ? "Z" : ""}`);
const textOf = ms => new Date(ms).toISOString().slice(0, 16), dateOf = ms => textOf(ms).slice(0, 10);
const spelt = text => text.slice(0, 16).replace(/(\d+)-(\d+)-(\d+)/, IS_GERMAN ? "$3.$2.$1" : "$&");
const address = view => `#${new URLSearchParams(view)}`;
const between = (name, startMs, endMs) => ({name, from: textOf(startMs), to: textOf(endMs)});

function chosen() {
  const asked = Object.fromEntries(new URLSearchParams(location.hash.slice(1))), names = latest?.order ?? [];
  const name = names.length === 1 ? names[0] : names.find(known => known === asked.name);
  if (!name) return {};
  if (asked.period) return {name, period: asked.period};
  if (asked.from || asked.to) return {name, ...asked.from && {from: asked.from}, ...asked.to && {to: asked.to}};
  const isYoung = !(Date.now() - Date.parse(latest.points[name].since) > 2 * HOUR_MS);
  const range = RANGES.includes(asked.range) ? asked.range : isYoung ? "hour" : "day";
  // A bookmark may also give the range's end as `until`, and a number of ranges to go `back`.
  const lastMs = asked.until ? msOf(asked.until) - MINUTE_MS : NaN, back = Math.min(Number(asked.back) || 0, 1000);
  if (range === "hour") {
    const endMs = (isNaN(lastMs) ? msOf(latest.local_time) : lastMs + MINUTE_MS) - back * HOUR_MS;
    return isNaN(lastMs) && !back ? {name, range} : between(name, endMs - HOUR_MS, endMs);
  }
  const dayMs = [msOf(asked.date ?? ""), lastMs, msOf(latest.local_time)].find(ms => !isNaN(ms));
  return stepped({name, range, date: dateOf(dayMs)}, -back);
}

// The view as a range of the calendar if the daemon has found it to be one, and else with both its ends if they are known.
function resolved(view) {
  if (view.date || (view.from && view.to && !isShown(view))) return view;
  if (!isShown(view)) return view.range ? between(view.name, msOf(latest.local_time) - HOUR_MS, msOf(latest.local_time)) : null;
  return past.range ? {name: view.name, range: past.range, date: past.start.slice(0, 10)} : between(view.name, msOf(past.start), msOf(past.end));
}

const isShown = view => past?.query === String(new URLSearchParams(view));

function stepped(view, steps) {
  if (!steps) return view;
  if (!view.date) {
    const [startMs, endMs] = [view.from, view.to].map(msOf), shiftMs = steps * (endMs - startMs);
    return isNaN(shiftMs) ? null : between(view.name, startMs + shiftMs, endMs + shiftMs);
  }
  const day = new Date(msOf(view.date)), days = {day: 1, week: 7}[view.range];
  if (days) return {...view, date: dateOf(day.getTime() + steps * days * DAY_MS)};
  const month = day.getUTCMonth() + steps * (view.range === "year" ? 12 : 1);
  return {...view, date: dateOf(Date.UTC(day.getUTCFullYear(), month, 1))};
}

// Half as long or twice as long, around the middle of what has passed.
function zoomed(name, factor) {
  const startMs = msOf(past.start), endMs = Math.max(Math.min(msOf(past.end), msOf(latest.local_time)), startMs + MINUTE_MS);
  const middleMs = (startMs + endMs) / 2, halfMs = factor * (endMs - startMs) / 2;
  return halfMs < MINUTE_MS || halfMs > 3660 * DAY_MS ? null : rounded(name, middleMs - halfMs, middleMs + halfMs);
}

// A period with round ends, in steps that suit its length.
function rounded(name, startMs, endMs) {
  const stepMs = [DAY_MS, HOUR_MS, 15 * MINUTE_MS, 5 * MINUTE_MS].find(ms => endMs - startMs >= 12 * ms) ?? MINUTE_MS;
  const [first, last] = [startMs, endMs].map(ms => Math.round(ms / stepMs) * stepMs);
  return between(name, first, Math.max(last, first + stepMs));
}

function link(id, view) {
  if (!view && document.activeElement === byId(id)) byId("earlier").focus();
  if (view) byId(id).href = address(view); else byId(id).removeAttribute("href");
}

function showNavigation(view) {
  const {name} = view, known = resolved(view), today = latest.local_time.slice(0, 10), shown = isShown(view);
  const date = [known?.date ?? known?.from?.slice(0, 10) ?? today, today].sort()[0];
  for (const button of document.querySelectorAll("[data-range]")) {
    const {range} = button.dataset;
    button.href = address(range === "hour" ? {name, range} : {name, range, date});
    if (range === (view.range ?? known?.range)) button.setAttribute("aria-current", "true"); else button.removeAttribute("aria-current");
  }
  const reachesNow = shown && (view.range === "hour" || msOf(past.end) > msOf(latest.local_time));
  link("earlier", known && stepped(known, -1));
  link("later", known && !reachesNow && stepped(known, 1));
  link("closer", shown && zoomed(name, 0.5));
  link("wider", shown && zoomed(name, 2));
  const fields = {date: known?.date ?? date, ...shown && {from: textOf(msOf(past.start)), to: textOf(msOf(past.end))}};
  for (const [id, value] of Object.entries(fields)) {
    const field = byId(id), isBeingTyped = document.activeElement === field || field.dataset.isPending;
    if (!isBeingTyped && field.value !== value) field.value = value;
  }
}

function forgetHistory() {
  [past, askedFor, byId("past").hidden, byId("shown").textContent] = [null, "", true, ""];
  for (const id of ["heat", "figures", "notes", "period-state", "commands"]) byId(id).replaceChildren();
}

async function showHistory(view) {
  if (!view.name) return;
  showNavigation(view);
  const query = String(new URLSearchParams(view)), isNew = query !== askedFor;
  if (!latest.points[view.name].polled || (!isNew && Date.now() - askedAt < (view.range === "hour" ? 4e3 : 60e3))) return;
  [askedFor, askedAt] = [query, Date.now()];
  byId("point").classList.toggle("loading", isNew);
  let answer;
  try {
    answer = await get(`api/history?${query}`);
  } catch (error) {
    if (query !== askedFor) return;
    forgetHistory();
    byId("shown").textContent = word("no charts", {cause: error.message});
    return;
  }
  if (query !== askedFor) return;
  past = {...answer, query};
  byId("point").classList.remove("loading");
  showNavigation(view);
  showFigures(view);
  showDetail(view.name);
  drawCharts();
}

function showFigures({name}) {
  const {text, is_recorded, period} = past, means = past.source === "samples" || !is_recorded ? "" : word(`means of ${past.source}`);
  byId("shown").textContent = word("shown", {start: spelt(past.start), end: spelt(past.end), means}) + (past.gaps.length ? ` ${word("grey")}` : "");
  byId("past").hidden = false;
  byId("charts").hidden = !is_recorded;
  byId("heat").textContent = is_recorded ? text.energy : word("nothing");
  byId("heat").className = is_recorded ? "result" : "answer";
  byId("notes").textContent = [text.measured, ...text.notes, ...text.commands.length ? [word("apply")] : []].join(" ");
  byId("period-state").textContent = text.state ? word("state of period", {state: text.state}) : "";
  byId("commands").textContent = text.commands.join("\n");
  fill(byId("figures"), is_recorded ? past.rows.map(([label, [cell]]) => [label, figureCell(cell)]) : []);
  // A download names the very times of the figures, which for the last hour move on.
  const download = (suffix, what) => `api/history.${suffix}?${new URLSearchParams({name, from: period.start, to: period.end, what, lang: LANGUAGE, local_time: 1})}`;
  Object.assign(byId("csv"), {href: download("csv", past.rows_of_download), textContent: word(`download ${past.rows_of_download}`)});
  byId("xlsx").href = download("xlsx", past.rows_of_download);
  Object.assign(byId("samples"), {href: download("csv", "samples"), hidden: !past.has_sample_download});
}

function drawCharts() {
  if (!window.Plotly || !past?.is_recorded || byId("point").hidden) return;
  const {runs, quality, outdoor, bars, start, end} = past;
  const gaps = shaded(past.gaps, getComputedStyle(document.body).getPropertyValue("--gap"));
  // A point that has only just begun fills the chart of the last hour.
  const isYoung = chosen().range === "hour" && !past.gaps.length && runs[0]?.time.length > 1;
  const range = isYoung ? [runs[0].time[0], end] : [start, end];
  const draw = (id, traces, unit, {line, yaxis, ...more} = {}) => {
    // Unseen points bring the line and its label into view.
    const reach = line?.length ? [{x: [end, end], y: [line[0].y0, line[0].y0 - 0.08 * Math.abs(line[0].y0)], mode: "markers", opacity: 0, hoverinfo: "skip", showlegend: false}] : [];
    const xaxis = {type: "date", range: [...range], fixedrange: true};
    chart(id, [...traces, ...reach], unit, {dragmode: false, xaxis, yaxis: {fixedrange: true, ...yaxis}, shapes: [...gaps, ...line ?? []], ...more});
  };
  draw("power", powerTraces(runs), "kW", {line: level(signOf(runs) * past.capacity_kw)});
  draw("temperature", temperatureTraces(runs, {supply: word("supply"), return: word("return")}), "°C", {showlegend: true});
  draw("delta", [curve(runs, "delta_t_k", HEAT, "K")], "K", {line: level(signOf(runs) * past.target_delta_t_k, word("target"))});
  draw("flow", [curve(runs, "flow_m3h", GREY, "m³/h")], "m³/h");
  byId("outdoor").parentNode.hidden = !outdoor.time.length;
  if (outdoor.time.length) draw("outdoor", [curve([outdoor], "outdoor", COLD, "°C")], "°C");
  const energies = energyBars(bars);
  byId("daily").ariaLabel = byId("daily").previousElementSibling.textContent = word(`energy of ${bars.span}`);
  draw("daily", energies, "kWh", {barmode: "stack", showlegend: energies.length > 1});
  const none = quality.time.length ? [] : [{text: word("not told"), showarrow: false, xref: "paper", yref: "paper"}];
  draw("quality", [curve([quality], "quality", GREY, word("signal"))], word("scale"), {line: level(past.weak_below, word("weak")), annotations: none, yaxis: {rangemode: "tozero"}});
}

// Each bar stands over its own time, so that all charts have one axis.
function energyBars(bars) {
  const trace = (kind, color, name) => ({
    type: "bar", x: bars.start, y: bars[`${kind}_kwh`], marker: {color}, name,
    offset: bars.length_ms.map(ms => 0.08 * ms), width: bars.length_ms.map(ms => 0.84 * ms),
    error_y: {array: bars[`${kind}_u95_kwh`], color: GREY, thickness: 1, width: 2, visible: kind !== "estimated" && bars.start.length < 70},
  });
  const traces = [trace("heat", HEAT, word("heat")), trace("cooling", COLD, word("cooling name")), trace("estimated", "#b8c0cb", word("estimated"))];
  return traces.filter(({y}, at) => !at || y.some(Boolean));
}

// Dragging sideways across any chart, with a mouse or a finger, chooses that time for the whole page.
function beginDrag({currentTarget: plot, clientX: startX, button, pointerId}) {
  const area = plot.querySelector(".nsewdrag")?.getBoundingClientRect();
  if (button || !area || !plot.layout) return;
  const [firstMs, lastMs] = plot.layout.xaxis.range.map(msOf), left = plot.getBoundingClientRect().left;
  const inside = x => Math.min(Math.max(x, area.left), area.right);
  const ends = ({clientX}) => [startX, clientX].map(inside).sort((first, second) => first - second);
  const band = Object.assign(element("div"), {id: "selection"}), drag = new AbortController();
  const on = (type, handle) => addEventListener(type, event => event.pointerId === pointerId && handle(event), {signal: drag.signal, capture: true});
  const stop = () => { drag.abort(); band.remove(); };
  on("pointermove", event => {
    const [fromX, toX] = ends(event);
    Object.assign(plot.appendChild(band).style, {left: `${fromX - left}px`, width: `${toX - fromX}px`});
  });
  on("pointercancel", stop);
  on("pointerup", event => {
    stop();
    const [fromX, toX] = ends(event), timeAt = x => firstMs + (lastMs - firstMs) * (x - area.left) / area.width;
    if (toX - fromX >= MIN_DRAG_PX) location.hash = address(rounded(chosen().name, timeAt(fromX), timeAt(toX)));
  });
}

function listenForPeriods() {
  for (const plot of document.querySelectorAll(".chart")) plot.addEventListener("pointerdown", beginDrag, {capture: true});
  // While a year is being typed, the field passes through the years 2, 20 and 202.
  const isComplete = value => value > "1981" && value < "2999" && value[4] === "-";
  byId("date").addEventListener("change", ({target: {value: date}}) => {
    const view = chosen(), range = resolved(view)?.range ?? "day";
    if (isComplete(date)) location.hash = address({name: view.name, range, date});
  });
  const fields = ["from", "to"].map(byId);
  const clearPending = () => fields.forEach(field => { delete field.dataset.isPending; });
  for (const field of fields) field.addEventListener("change", () => {
    const [from, to] = fields.map(({value}) => value);
    field.dataset.isPending = "yes";  // it keeps what was typed until the other end fits it
    if (!(isComplete(from) && isComplete(to))) return;
    if (to > from) location.hash = address({name: chosen().name, from, to}); else byId("shown").textContent = word("reversed");
  });
  addEventListener("hashchange", clearPending, {capture: true});
}
