// A click on a column's header sorts by it, and a second click the other way round. A cell's data-key is its number.
const inOrder = new Intl.Collator(undefined, {numeric: true}).compare;

function sortedRows(table) {
  const header = table.tHead.querySelector("[aria-sort]"), rows = [...table.tBodies[0].rows];
  if (!header) return rows;
  const sign = header.getAttribute("aria-sort") === "ascending" ? 1 : -1, at = header.cellIndex;
  const hasKeys = rows.some(row => row.cells[at].dataset.key);
  const keyed = rows.map(row => [row, hasKeys ? parseFloat(row.cells[at].dataset.key) : row.cells[at].textContent]);
  // What is not known comes last, either way.
  keyed.sort(([, first], [, second]) => hasKeys ? isNaN(first) - isNaN(second) || sign * (first - second) || 0 : sign * inOrder(first, second));
  return keyed.map(([row]) => row);
}

function makeSortable(table) {
  for (const header of table.tHead.querySelectorAll("th:has(button)")) {
    header.querySelector("button").addEventListener("click", () => {
      const first = header.classList.contains("number") ? "descending" : "ascending";
      const order = header.getAttribute("aria-sort") === first ? {ascending: "descending", descending: "ascending"}[first] : first;
      table.tHead.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
      header.setAttribute("aria-sort", order);
      table.tBodies[0].append(...sortedRows(table));
    });
  }
}
