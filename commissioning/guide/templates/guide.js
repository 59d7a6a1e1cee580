// The page shows what the box renders, and sends back what is typed and tapped. The box keeps all state.
const form = document.forms[0], query = new URLSearchParams(location.search), LANGUAGE = document.documentElement.lang;
const TIME_LIMIT_MS = 15e3, TRIES = 3, RETRY_MS = 1500, AUTOSAVE_MS = 400;
const DOUBLE_TAP_MS = 400;  // a new screen takes no tap for this long
const UNTOUCHED_MS = 300e3;  // after which live readings pause, so that the metering goes on
const byId = id => document.getElementById(id);
const pause = ms => new Promise(done => setTimeout(done, ms));
const phone = localStorage.phone ??= crypto.getRandomValues(new Uint32Array(4)).join("");

let shown = {revision: null, screen: null}, queue = Promise.resolve(), timer, touchedAt = Date.now(), pendingTaps = 0;
// Answers that the box has not confirmed yet. They are stored, so that even a reload without a link keeps them.
let unsent = JSON.parse(localStorage.unsent ?? "null") ?? {revision: null, fields: {}};

function storeUnsent() {
  const withoutSecret = Object.entries(unsent.fields).filter(([name]) => name !== "token");
  localStorage.unsent = JSON.stringify({...unsent, fields: Object.fromEntries(withoutSecret)});
}

function valueOf(name) {
  const field = form.elements.namedItem(name);
  return field?.type === "checkbox" ? (field.checked ? "true" : "") : field?.value;
}

function setField(name, text) {
  const field = form.elements.namedItem(name);
  if (field?.type === "checkbox") field.checked = Boolean(text); else if (field) field.value = text;
}

function noteAnswer(name, text = valueOf(name)) {
  if (text !== valueOf(name)) setField(name, text);
  unsent.fields[name] = {text, typedAt: Date.now()};
  storeUnsent();
  showWhatApplies();
  schedule("keep", AUTOSAVE_MS);
}

// data-if="FIELD A B" shows an element while the field has one of these values, or without values while it has any.
function showWhatApplies() {
  for (const element of form.querySelectorAll("[data-if]")) {
    const [name, ...values] = element.dataset.if.split(" "), value = valueOf(name);
    element.hidden = values.length ? !values.includes(value) : !value;
  }
}

function showLink(text) {
  Object.assign(byId("link"), {textContent: text, hidden: !text});
}

function schedule(action, ms) {
  clearTimeout(timer);
  timer = setTimeout(() => send(action), ms);
}

// Returns the box's answer, or null if there is none. A repeat is safe, since it names the revision that it is for.
async function post(action, argument, revision) {
  for (let tries = 1; tries <= TRIES; tries++) {
    const fields = Object.entries(unsent.fields);
    const body = {
      phone, argument, revision: revision ?? "", now_ms: Date.now(), zone: Intl.DateTimeFormat().resolvedOptions().timeZone,
      answers: Object.fromEntries(fields.map(([name, {text}]) => [name, text])),
      ages_ms: Object.fromEntries(fields.map(([name, {typedAt}]) => [name, Date.now() - typedAt])),
    };
    try {
      const headers = {Authorization: `Bearer ${query.get("token")}`, "Content-Type": "application/json"};
      const options = {method: "POST", headers, body: JSON.stringify(body), signal: AbortSignal.timeout(TIME_LIMIT_MS)};
      const response = await fetch(`api/${action}?lang=${LANGUAGE}`, options);
      if (response.status === 403) return showLink(WORDS.forbidden);
      const answer = await response.json();
      for (const [name, sent] of fields) if (unsent.fields[name] === sent) delete unsent.fields[name];
      showLink("");
      return answer;
    } catch {
      showLink(WORDS.gone);
      await pause(RETRY_MS);
    }
  }
  schedule("poll", RETRY_MS);
}

function setButtons() {
  for (const button of form.querySelectorAll("button")) button.disabled = pendingTaps > 0 || "waits" in button.dataset;
}

// Requests go one after the other. A tap is for the screen on which it was made.
function send(action, argument = "", isTap = false) {
  const tappedRevision = shown.revision;
  clearTimeout(timer);
  pendingTaps += isTap;
  setButtons();
  queue = queue.then(async () => {
    try {
      const answer = await post(action, argument, isTap ? tappedRevision : shown.revision ?? unsent.revision);
      if (answer) show(answer, isTap);
    } finally {
      setTimeout(() => { pendingTaps -= isTap; setButtons(); }, DOUBLE_TAP_MS);
    }
  });
}

function show(answer, isTap) {
  const isNewScreen = answer.screen !== shown.screen, isNewRevision = answer.revision !== shown.revision;
  const fresh = Object.assign(document.createElement("div"), {innerHTML: answer.html});
  const hasNewProblem = answer.has_problems && !shown.has_problems;
  if (isNewScreen) unsent.fields = {};
  if (isTap || isNewScreen || isNewRevision || hasNewProblem) {
    form.replaceChildren(...fresh.childNodes);
    for (const [name, {text}] of Object.entries(unsent.fields)) setField(name, text);
  } else {
    // The fields stay, since somebody may be typing.
    for (const part of fresh.querySelectorAll("[data-live]")) {
      const old = byId(part.id), isOpen = old?.querySelector("details")?.open;
      if (isOpen) part.querySelector("details")?.setAttribute("open", "");
      if (old && old.innerHTML.replaceAll(' disabled=""', "") !== part.innerHTML) old.replaceWith(part);
    }
    for (const field of fresh.querySelectorAll("input[placeholder]")) if (byId(field.id)) byId(field.id).placeholder = field.placeholder;
  }
  shown = answer;
  unsent.revision = answer.revision;
  storeUnsent();
  showWhatApplies();
  setButtons();
  if (isNewScreen) {
    scrollTo(0, 0);
    form.querySelector("h1").focus({preventScroll: true});
  }
  if (isTap) form.querySelector(".problem")?.scrollIntoView({block: "center"});
  if (answer.is_complete) return queue.then(() => confirmEnd(answer.revision));
  const isIdle = answer.screen === "live" && Date.now() - touchedAt > UNTOUCHED_MS;
  if (Object.keys(unsent.fields).length) schedule("keep", AUTOSAVE_MS);
  else if (answer.poll_s && isIdle) showLink(WORDS.paused);
  else if (answer.poll_s) schedule("poll", 1000 * answer.poll_s);
}

// The last screen stays as it is, and a guide that is not permanent ends.
function confirmEnd(revision) {
  const headers = {Authorization: `Bearer ${query.get("token")}`};
  fetch("api/close", {method: "POST", headers, body: JSON.stringify({phone, revision})}).catch(() => {});
}

form.addEventListener("submit", event => event.preventDefault());
form.addEventListener("keydown", event => {
  if (event.key === "Enter" && event.target.matches("input")) byId("next")?.click();
});
form.addEventListener("click", ({target}) => {
  const {action, argument, set, to, confirms} = target.closest("button")?.dataset ?? {};
  if (set) noteAnswer(set, to);
  if (action && (!confirms || confirm(confirms))) send(action, argument, true);
  const link = target.closest("a[data-file]");
  if (link) link.href = `files/${encodeURIComponent(link.dataset.file)}?token=${encodeURIComponent(query.get("token"))}`;
});
form.addEventListener("input", ({target}) => {
  if (target.id === "size" && target.value) {
    const texts = target.value.split(" ");
    ["outer_diameter_mm", "wall_mm", "diameter_tolerance_mm"].forEach((name, index) => noteAnswer(name, texts[index]));
  }
  // A diameter that is typed was measured, so the tolerance of a size from the table no longer holds.
  const isFromTable = size => size.value.split(" ")[2] === valueOf("diameter_tolerance_mm");
  if (target.name === "outer_diameter_mm" && [...byId("size").options].some(isFromTable)) noteAnswer("diameter_tolerance_mm", "");
  if (["outer_diameter_mm", "wall_mm"].includes(target.name)) byId("size").value = "";
  if (target.name) noteAnswer(target.name);
});
byId("language").addEventListener("click", event => {
  event.preventDefault();
  query.set("lang", byId("language").lang);
  location.replace(`?${query}`);
});
addEventListener("pointerdown", () => {
  if (Date.now() - touchedAt > UNTOUCHED_MS && shown.poll_s) schedule("poll", 0);
  touchedAt = Date.now();
});
document.addEventListener("visibilitychange", () => document.hidden || shown.is_complete || send("poll"));
// The phone's own Back goes one screen back.
history.pushState(null, "");
addEventListener("popstate", () => {
  if (!byId("back")) return;
  history.pushState(null, "");
  byId("back").click();
});
send("keep");
