// Pointing at a figure, or tapping it, names the nearest point. report/figures/tracing.py writes the positions.
const GRID = 2000;
const REACH_IN_PIXELS = 40;

function nearestPoint(groups, x, y, width, height) {
  let nearest = { distance: REACH_IN_PIXELS };
  for (const group of groups) {
    group.x.forEach((across, index) => {
      const [left, top] = [(across * width) / GRID, (group.y[index] * height) / GRID];
      const distance = Math.hypot(left - x, top - y);
      if (across >= 0 && distance < nearest.distance) nearest = { distance, group, index, left, top };
    });
  }
  return nearest.group && nearest;
}

function describePoint({ group, index }) {
  const names = [group.rows[Math.floor(index / group.columns.length)], group.columns[index % group.columns.length]];
  const values = group.values.map(([label, numbers]) => {
    const shown = numbers[index]?.toLocaleString("en", { maximumSignificantDigits: 4 });
    return `${label}: ${shown ?? "no value"}`;
  });
  return [names.filter(Boolean).join(", "), ...values].join("\n");
}

document.querySelectorAll("figure > script").forEach((script) => {
  const figure = script.parentElement;
  const image = figure.querySelector("img");
  const [ring, tip] = ["ring", "tip"].map((name) => {
    return figure.appendChild(Object.assign(document.createElement("div"), { className: name, hidden: true }));
  });
  let groups;
  const show = (event) => {
    groups ??= JSON.parse(script.textContent);
    const box = image.getBoundingClientRect();
    const point = nearestPoint(groups, event.clientX - box.left, event.clientY - box.top, box.width, box.height);
    ring.hidden = tip.hidden = !point;
    if (!point) return;
    tip.textContent = describePoint(point);
    const top = image.offsetTop + point.top;
    Object.assign(ring.style, { left: `${point.left}px`, top: `${top}px` });
    const left = Math.max(Math.min(point.left - tip.offsetWidth / 2, box.width - tip.offsetWidth), 0);
    Object.assign(tip.style, { left: `${left}px`, top: `${top - tip.offsetHeight - 10}px` });
  };
  image.addEventListener("mousemove", show);
  image.addEventListener("click", show);
  image.addEventListener("mouseleave", () => (ring.hidden = tip.hidden = true));
});
