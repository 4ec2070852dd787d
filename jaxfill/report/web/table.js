"use strict";

// Makes a table sortable, filterable and walkable by keyboard. `show` is called with the row that
// becomes the current one, and `open` with the row on which Enter is pressed. `wordsOf` gives
// what a search should find a row by, beside its cells.
function enliven(section, { show = () => {}, wordsOf = () => [], open }) {
  const table = section.querySelector("table");
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const heads = [...table.tHead.rows[0].cells];
  const [search, choice, count] = ["input", "select", "output"].map((tag) =>
    section.querySelector(`.filters ${tag}`),
  );
  const collator = new Intl.Collator("en", { numeric: true });
  const visible = () => [...body.rows].filter((row) => !row.hidden);
  const notice = section.querySelector(".filtered");
  let current = rows[0];
  let order; // the column that was sorted by, and the direction

  // The browser's Back button must find the list as it was left.
  function remember() {
    const state = { words: search.value, sort: choice.value, order, row: rows.indexOf(current) };
    history.replaceState(state, "");
  }

  function select(row) {
    current.tabIndex = -1;
    current.removeAttribute("aria-current");
    current = row;
    row.tabIndex = 0;
    row.setAttribute("aria-current", "true");
    show(row);
  }

  function sort(column, sign) {
    const head = heads[column];
    order = [column, sign];
    const isNumber = head.classList.contains("n");
    const keyed = rows.map((row) => {
      const cell = row.cells[head.cellIndex];
      const text = cell.dataset.key ?? cell.textContent;
      return { row, key: isNumber ? parseFloat(text) : text };
    });
    // Cells without a number come last in either direction.
    keyed.sort(({ key: a }, { key: b }) =>
      isNumber ? isNaN(a) - isNaN(b) || sign * (a - b) || 0 : sign * collator.compare(a, b),
    );
    body.replaceChildren();
    body.append(...keyed.map(({ row }) => row));
    for (const other of heads) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    table.parentElement.scrollTop = 0;
    select(visible()[0] ?? current);
  }

  function filter() {
    const words = search.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const cells = [...row.cells].map((cell) => cell.textContent);
      const text = [...cells, ...(search.value ? wordsOf(row) : [])].join(" ").toLowerCase();
      const isChosen = !choice.value || row.dataset.sort === choice.value;
      row.hidden = !(isChosen && words.every((word) => text.includes(word)));
    }
    const shown = visible();
    count.textContent = `${shown.length} of ${rows.length} rows`;
    const terms = [search.value.trim(), choice.value].filter(Boolean).map((term) => `“${term}”`);
    notice.textContent = `This list is filtered by ${terms.join(" and ")}: ${count.textContent}.`;
    notice.hidden = !terms.length;
    if (current.hidden && shown.length) select(shown[0]);
  }

  for (const head of heads) {
    const button = document.createElement("button");
    button.append(...head.childNodes);
    button.addEventListener("click", () =>
      sort(head.cellIndex, head.getAttribute("aria-sort") === "ascending" ? -1 : 1),
    );
    head.append(button);
  }
  for (const row of rows) row.tabIndex = -1;
  // Enter follows a row's link, so that Tab need not stop at each of them.
  for (const link of body.querySelectorAll("a")) link.tabIndex = -1;
  body.addEventListener("click", (event) => select(event.target.closest("tr") ?? current));
  body.addEventListener("keydown", (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey || !event.target.matches("tr")) return;
    const steps = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, End: 1e9, Home: -1e9 };
    if (Object.hasOwn(steps, event.key)) {
      const shown = visible();
      const place = shown.indexOf(current) + steps[event.key];
      select(shown[Math.max(0, Math.min(place, shown.length - 1))]);
      current.focus({ preventScroll: true });
      current.scrollIntoView({ block: "nearest" });
    } else if (event.key === "Enter" || event.key === " ") {
      open(current);
    } else {
      return;
    }
    event.preventDefault();
  });
  search.addEventListener("input", filter);
  choice.addEventListener("change", filter);
  for (const part of section.querySelectorAll(".filters, .keys")) part.hidden = false;
  document.body.classList.add("scripted");
  const isBack = performance.getEntriesByType("navigation")[0]?.type === "back_forward";
  const earlier = isBack ? history.state : null;
  if (earlier) [search.value, choice.value] = [earlier.words, earlier.sort];
  if (earlier?.order) sort(...earlier.order);
  select(rows[earlier?.row] ?? current);
  filter();
  for (const kind of ["click", "change", "input"]) section.addEventListener(kind, remember);
}

