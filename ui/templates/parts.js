// Helpers of the status page. All text goes in through textContent, so users' names stay text.
const byId = id => document.getElementById(id);
const word = (key, values = {}) => WORDS[key].replace(/{(\w+)}/g, (_, name) => values[name]);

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
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

// The meters' scales end at 100. A mark shows where the signal counts as weak.
function showSignal(box, signal, weakBelow) {
  const bar = box.querySelector(".signal"), [filled, mark] = bar.children, share = value => `${Math.min(value ?? 0, 100)}%`;
  box.hidden = weakBelow === null;
  box.querySelector("strong").textContent = signal === null ? "–" : Math.round(signal);
  bar.setAttribute("aria-valuenow", signal ?? 0);
  [filled.style.width, mark.style.left] = [share(signal), share(weakBelow)];
  filled.className = signal >= weakBelow ? "good" : "bad";
}
