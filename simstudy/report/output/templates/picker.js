function element(tag, attributes = {}, ...children) {
  const isDrawing = ["svg", "line", "rect", "text"].includes(tag);
  const made = isDrawing ? document.createElementNS(document.querySelector(".picker svg").namespaceURI, tag) : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

// A row holds the 5th, 25th, 50th, 75th and 95th percentiles, the bias and the RRMSE.
function box(row, place) {
  const [low, first, middle, third, high] = row.slice(0, 5).map(place);
  const line = (x1, x2, y1, y2, kind) => element("line", { x1, x2, y1, y2, class: kind });
  const body = element("rect", { x: first, y: 5, width: Math.max(third - first, 1), height: 14 });
  const marks = [line(place(0), place(0), 0, 24, "zero"), line(low, high, 12, 12, ""), body, line(middle, middle, 5, 19, "")];
  return element("svg", { viewBox: "0 0 400 24", preserveAspectRatio: "none", role: "img", "aria-label": `from ${row[0]}% to ${row[4]}%` }, ...marks);
}

function compare(picked) {
  const shown = picked.filter(([, row]) => !row.includes(null));
  const low = Math.min(0, ...shown.map(([, row]) => row[0]));
  const high = Math.max(0, ...shown.map(([, row]) => row[4]));
  const place = (value) => 4 + (392 * (value - low)) / (high - low || 1);
  const number = (value) => element("td", { class: "number" }, value === null ? "" : value.toFixed(2));
  const headings = ["Estimator", "RRMSE", "Bias", "5th", "95th", "Errors; the dashed line is 0"];
  const head = headings.map((text, column) => element("th", column % 5 ? { class: "number" } : {}, text));
  const rows = picked.map(([name, row]) => {
    const drawing = element("td", {}, row.includes(null) ? "no value" : box(row, place));
    return element("tr", {}, element("td", {}, name), ...[6, 5, 0, 4].map((i) => number(row[i])), drawing);
  });
  return element("table", {}, element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...rows));
}

document.querySelectorAll(".picker").forEach((picker) => {
  const { domains, estimators } = JSON.parse(picker.querySelector("script").textContent);
  const select = element("select", {}, ...domains.map((label) => element("option", {}, label)));
  const boxes = estimators.map(({ chosen }) => element("input", { type: "checkbox", ...(chosen && { checked: "" }) }));
  const labels = estimators.map(({ name, repeats }, i) => element("label", {}, boxes[i], repeats ? `${name} (repeats ${repeats})` : name));
  const result = element("div", { class: "scroll" });
  const draw = () => {
    const picked = estimators.filter((_, i) => boxes[i].checked);
    result.replaceChildren(compare(picked.map((item) => [item.name, item.domains[select.selectedIndex]])));
  };
  picker.append(element("label", {}, "Domain ", select), element("div", { class: "choices" }, ...labels), result);
  picker.addEventListener("change", draw);
  draw();
});
