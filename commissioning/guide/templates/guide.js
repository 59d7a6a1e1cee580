const form = document.forms[0], fields = form.elements, query = new URLSearchParams(location.search);
const LANGUAGE = document.documentElement.lang, KEPT = `answers ${query.get("token")}`, PHONE_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;
const pause = seconds => new Promise(done => setTimeout(done, 1000 * seconds));
let screen = "", touchedAt = Date.now(), lastLook = null, isSearching = false, hasMeter = HAS_METER;

function answers() {
  const named = [...fields].filter(field => field.name && (field.type !== "radio" || field.checked));
  return Object.fromEntries(named.map(field => [field.name, field.type === "checkbox" ? (field.checked ? "true" : "") : field.value]));
}

function set(values) {
  for (const [name, value] of Object.entries(values)) {
    if (fields[name]?.type === "checkbox") fields[name].checked = Boolean(value); else if (fields[name]) fields[name].value = value;
  }
  changed();
}

function changed() {
  byId("surroundings").hidden = fields.mounting.value === "immersed";
  fields.inside.parentNode.hidden = !byId("pipe").dataset.corroding.split(" ").includes(fields.material.value || "steel");
  byId("uplink").hidden = !fields.influx_url.value.trim();
  fields.org.parentNode.hidden = fields.api.value !== "v2";
  fields.temperature_unit.parentNode.hidden = !fields.temperature_profile.value;
  Object.assign(byId("zone"), {hidden: fields.timezone.value === PHONE_ZONE, textContent: word("zone", {zone: PHONE_ZONE})});
  sessionStorage.setItem(KEPT, JSON.stringify(answers()));  // the token's field has no name, so it is not among them
}

// Gives null if there is a problem, which is then on the screen.
async function ask(step, more = {}) {
  let answer;
  try {
    const headers = {Authorization: `Bearer ${query.get("token")}`, "Content-Type": "application/json"};
    answer = await (await fetch(`api/${step}?lang=${LANGUAGE}`, {method: "POST", headers, body: JSON.stringify({...answers(), ...more})})).json();
  } catch {
    answer = {problems: {"": word("gone")}};
  }
  for (const line of document.querySelectorAll(".problem, #problem")) line.textContent = "";
  for (const [name, text] of Object.entries(answer.problems ?? {}).reverse()) {
    const beside = byId(screen).querySelector(`[data-field="${name}"] .problem`), line = beside ?? byId("problem");
    line.textContent = beside || !name ? text : `${fields[name].labels?.[0].textContent}: ${text}`;
    line.closest("details")?.setAttribute("open", "");
    line.scrollIntoView({block: "center"});
  }
  return answer.problems ? null : answer;
}

function say(section, {level = "", sentence = "", details = []} = {}) {
  Object.assign(byId(section).querySelector(".sentence"), {textContent: sentence, className: `sentence ${level}`});
  byId(section).querySelector(".details")?.replaceChildren(...details.map(text => element("li", text)));
}

async function search() {
  if (isSearching) return ask("stop");
  byId("found").replaceChildren();
  say("meter");
  let state = await ask("search");
  if (!state) return;
  [isSearching, byId("progress").hidden, byId("search").textContent] = [true, false, word("stop")];
  say("meter", {sentence: word("searching")});
  while (state && !state.is_done) {
    byId("progress").value = state.share;
    await pause(0.3);
    state = await ask("progress");
  }
  [isSearching, byId("progress").hidden, byId("search").textContent] = [false, true, word("search")];
  if (state) showFound(state);
}

function showFound({devices, error}) {
  const meters = devices.filter(device => device.has_flow), module = devices.find(device => !device.has_flow && device.has_temperatures);
  hasMeter = meters.length > 0;
  const sentence = word(hasMeter ? "found" : devices.length ? "no flow meter" : error ? "no link" : "nothing");
  say("meter", {level: hasMeter ? "good" : "bad", sentence, details: error && !hasMeter ? [error] : []});
  byId("found").replaceChildren(...devices.map(device => {
    const label = element("label", "", "choice"), radio = Object.assign(element("input"), {type: "radio", name: "found", disabled: !device.has_flow});
    const moduleAnswers = module && !device.has_temperatures ? {temperature_profile: module.answers.profile, temperature_unit: module.unit} : {};
    radio.addEventListener("change", () => set({...device.answers, ...moduleAnswers}));
    label.append(radio, word("device", {title: device.title ?? word("unknown"), unit: device.unit}));
    return label;
  }));
  byId("found").querySelector("input:enabled")?.click();
}

// It rests while nobody touches the phone, so that a page left open does not keep the guide alive.
let isWatching = false;
async function watch() {
  if (isWatching) return;
  isWatching = true;
  while (screen === "live" && Date.now() - touchedAt < 600e3) {
    const look = await ask("live");
    if (screen === "live") showLook(lastLook = look);
    await pause(look ? 0.3 : 2);
  }
  isWatching = false;
  if (screen === "live") showLook({sentence: word("paused"), level: "warn"});
}

function showLook(look) {
  say("live", look ?? {});
  showSignal(byId("signal"), look?.signal ?? null, look?.weak_below);
  for (const cell of document.querySelectorAll("[data-reading]")) cell.textContent = look?.[cell.dataset.reading] ?? "–";
  for (const [name, flag] of [["is_swapped", "swapped"], ["is_reversed", "reverse_flow"]]) {
    if (fields[name].checked || look?.flags?.includes(flag)) fields[name].closest(".field").hidden = false;
  }
}

async function compareClocks() {
  const before = Date.now(), box = await ask("clock"), now = Date.now();
  if (!box) return;
  const off = (box.now_ms - (before + now) / 2) / 1000, isRight = Math.abs(off) < 30, command = byId("names").querySelector("code");
  say("names", {level: isRight ? "good" : "bad", sentence: word(isRight ? "clock right" : off < 0 ? "clock behind" : "clock ahead", {length: span(Math.abs(off))})});
  Object.assign(command, {hidden: isRight, textContent: `sudo date --set='${off < 0 ? "+" : "-"}${Math.round(Math.abs(off))} seconds'`});
  byId("battery").hidden = box.is_confirmed;
}

async function showBudget() {
  const budget = await ask("budget");
  if (!budget) return;
  [byId("u95").textContent, byId("load").textContent] = [budget.u95, budget.load];
  fill(byId("improvements"), budget.improvements.map(([change, u95]) => [change, element("td", u95, "number")]));
  const clock = byId("names").querySelector(".sentence.bad") ? word("clock still") : "", reading = lastLook?.level === "good" ? "" : lastLook?.sentence;
  say("save", {level: "warn", sentence: [reading && `${word("still")} ${reading}`, clock].filter(Boolean).join(" ")});
}

function show(name) {
  screen = name;
  const at = SCREENS.indexOf(name);
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== name;
  byId("place").textContent = at < 0 ? "" : word("step", {at: at + 1, count: SCREENS.length});
  byId("back").hidden = !at;
  byId("next").textContent = word(name === "save" ? "write" : "next");
  document.querySelector("footer").hidden = byId("language").hidden = at < 0;
  byId("problem").textContent = "";
  scrollTo(0, 0);
  byId(name).querySelector("h1").focus({preventScroll: true});
  ({live: watch, names: compareClocks, save: showBudget})[name]?.();
}

async function next() {
  if (screen === "save") {
    const done = await ask("save");
    if (!done) return;
    byId("last").replaceChildren(...done.lines.flatMap(([text, code]) => [element("p", text), element("code", code)]));
    sessionStorage.removeItem(KEPT);
    return show("done");
  }
  // With no meter found or entered, the button looks for one first.
  if (screen === "meter" && !hasMeter && !byId("meter").querySelector("details").open) return isSearching || search();
  if (!await ask("check", {screen})) return;
  const following = SCREENS[SCREENS.indexOf(screen) + 1];
  history.pushState(following, "");
  show(following);
}

form.addEventListener("submit", async event => {
  event.preventDefault();
  byId("next").disabled = true;
  await next();
  byId("next").disabled = false;
});
form.addEventListener("input", ({target}) => {
  if (target.name === "port") set({url: target.value});
  if (target.name === "url") for (const port of document.querySelectorAll("[name=port]")) port.checked = false;
  if (target.id === "size" && target.value) {
    const [outer_diameter_mm, wall_mm] = target.value.split(" ");
    set({outer_diameter_mm, wall_mm, diameter_tolerance_mm: target.selectedOptions[0].dataset.tolerance});
  }
  // A diameter that is typed was measured, so the tolerance of a size from the table no longer holds.
  const hasTableTolerance = [...byId("size").options].some(size => size.dataset.tolerance === fields.diameter_tolerance_mm.value);
  if (target.name === "outer_diameter_mm" && hasTableTolerance) fields.diameter_tolerance_mm.value = "";
  if (["outer_diameter_mm", "wall_mm"].includes(target.name)) byId("size").value = "";
  changed();
  if (target.name === "material" && fields.inside.parentNode.hidden) set({inside: ""});
});
byId("back").addEventListener("click", () => history.back());
addEventListener("popstate", ({state}) => screen === "done" || show(state ?? SCREENS[0]));
addEventListener("pointerdown", () => { touchedAt = Date.now(); if (screen === "live") watch(); });
byId("search").addEventListener("click", search);
byId("zone").addEventListener("click", () => set({timezone: PHONE_ZONE}));
byId("test").addEventListener("click", async () => {
  say("influx", {sentence: word("testing")});
  say("influx", await ask("influx", {token: byId("token").value}) ?? {});
  byId("influx").querySelector(".sentence").scrollIntoView({block: "center"});
});
byId("language").addEventListener("click", event => {
  event.preventDefault();
  query.set("lang", byId("language").lang);
  history.replaceState(screen, "", `?${query}`);
  location.reload();
});

for (const name of ["is_swapped", "is_reversed"]) fields[name].closest(".field").hidden = true;
const kept = JSON.parse(sessionStorage.getItem(KEPT)), ports = document.querySelectorAll("[name=port]");
if (!kept && !HAS_METER && ports.length === 1) ports[0].click();
hasMeter ||= Boolean(kept?.found);
set(kept ?? {});
show(kept && history.state || SCREENS[0]);
