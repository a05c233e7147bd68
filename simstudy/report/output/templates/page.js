const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(header) {
  const table = header.closest("table");
  const direction = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const isNumber = header.classList.contains("number");
  const keyOf = (row) => {
    const cell = row.cells[header.cellIndex];
    if (cell.textContent === "") return null;
    return isNumber ? Number(cell.dataset.value.replace("inf", "Infinity")) : cell.textContent;
  };
  const rows = Array.from(table.tBodies[0].rows, (row) => [keyOf(row), row]);
  rows.sort(([a], [b]) => {
    if (a === null || b === null) return (a === null) - (b === null); // empty cells last, either way
    return direction * (isNumber ? a - b : collator.compare(a, b));
  });
  table.tBodies[0].append(...rows.map(([, row]) => row));
  table.querySelectorAll("th").forEach((other) => other.removeAttribute("aria-sort"));
  header.setAttribute("aria-sort", direction === 1 ? "ascending" : "descending");
}

document.querySelectorAll("th").forEach((header) => header.addEventListener("click", () => sortBy(header)));
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((part) => (part.open = true)));
