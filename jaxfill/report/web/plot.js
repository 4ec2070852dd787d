const LEVELS = 254; // A greater byte means that there is no sample.
const MARGIN = { left: 104, right: 84, top: 16, bottom: 34, lane: 7 };
const BEAT_LABEL = 36; // pixels

const percent = (share) => `${Math.round(100 * share)}%`;

// Text goes in as text, so that no name can become markup.
function add(parent, tag, attributes, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// The unbroken runs of a curve, each as a list of points.
function runs([first, encoded], x, y) {
  const found = [[]];
  [...atob(encoded)].forEach((byte, index) => {
    const level = byte.charCodeAt(0);
    if (level > LEVELS) found.push([]);
    else found.at(-1).push(`${x(first + index).toFixed(1)},${y(level / LEVELS).toFixed(1)}`);
  });
  return found.filter((run) => run.length);
}

function drawLane(svg, lane, view, box) {
  const group = add(svg, "g", { class: lane.part });
  const x = (index) => box.left + (box.width * index) / lane.points;
  const y = (share) => box.top + box.height * (1 - share);
  const { low, high } = lane.curves;
  if (low && high) {
    const tops = runs(high, x, y);
    const shapes = runs(low, x, y).map((run, at) => `M${[...run, ...tops[at].reverse()].join("L")}Z`);
    add(group, "path", { class: "band", d: shapes.join("") });
  }
  for (const role of ["held", "earlier", "fill", "observed"].filter((role) => role in lane.curves)) {
    const d = runs(lane.curves[role], x, y).map((run) => `M${run.join("L")}h0`);
    add(group, "path", { class: role, d: d.join("") });
  }
  const isOwn = lane.part !== "neighbour";
  const name = lane.name.length > 14 ? `${lane.name.slice(0, 13)}…` : lane.name;
  const label = add(group, "text", { x: 2, y: y(0.5), class: isOwn ? "own" : "" }, name);
  add(label, "title", {}, lane.name);
  const part = lane.part === "before" ? "as recorded" : "as repaired";
  if (isOwn) add(group, "text", { x: 2, y: y(0.5) + 14, class: "small" }, part);
  const right = box.left + box.width + 8;
  if (lane.points) {
    add(group, "path", { class: "bar", d: `M${right},${y(0.5 - lane.bar / 2)}V${y(0.5 + lane.bar / 2)}` });
    add(group, "text", { x: right + 5, y: y(0.5) + 4, class: "small scale" }, lane.scale);
  } else {
    add(group, "text", { x: box.left + box.width / 2, y: y(0.5), class: "small middle" }, "The file has no samples here.");
  }
  let free = 0; // where the last label ends
  for (const [time, confidence] of lane.part === "after" ? view.beats : []) {
    const x = box.at(time);
    add(group, "path", { class: "bar", d: `M${x},${box.top - 1}v4` });
    if (x < free) continue;
    add(group, "text", { x, y: box.top - 4, class: "small middle beat" }, percent(confidence));
    free = x + BEAT_LABEL;
  }
}

function drawAxis(svg, view, box) {
  const rough = (view.stop - view.start) / (box.width / 90);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const digits = Math.max(0, -Math.floor(Math.log10(step)));
  const bottom = box.top + box.height;
  for (let tick = Math.ceil(view.start / step); tick * step <= view.stop; tick++) {
    const x = box.at(tick * step);
    add(svg, "path", { class: "grid", d: `M${x},${box.top}V${bottom}` });
    add(svg, "text", { x, y: bottom + 14, class: "small middle" }, (tick * step).toFixed(digits));
  }
  add(svg, "text", { x: box.left + box.width / 2, y: bottom + 29, class: "small middle" }, "seconds");
  for (const time of view.breaks) {
    add(svg, "path", { class: "break", d: `M${box.at(time)},${box.top}V${bottom}` });
  }
  let free = 0; // where the last label ends
  for (const [time, text] of view.events) {
    add(svg, "path", { class: "event", d: `M${box.at(time)},${box.top}V${bottom}` });
    if (box.at(time) < free) continue;
    add(svg, "text", { x: box.at(time), y: box.top - 4, class: "small" }, text);
    free = box.at(time) + 7 * text.length;
  }
}

// Draws the lanes of one view under each other. `span` is the finding's, in seconds.
function plot(svg, view, span) {
  const weights = view.lanes.map((lane) => (lane.part === "neighbour" ? 1 : 2));
  const total = weights.reduce((sum, weight) => sum + weight);
  const unit = Math.max(44, Math.min(90, (0.88 * innerHeight - 250) / total));
  const width = Math.max(svg.getBoundingClientRect().width, 420);
  const box = { left: MARGIN.left, top: MARGIN.top, height: unit * total };
  box.width = width - MARGIN.left - MARGIN.right;
  box.at = (time) => box.left + (box.width * (time - view.start)) / (view.stop - view.start);
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${MARGIN.top + box.height + MARGIN.bottom}`);
  const [from, to] = [Math.max(span[0], view.start), Math.min(span[1], view.stop)].map(box.at);
  add(svg, "rect", { class: "span", x: from, y: box.top, width: Math.max(to - from, 2), height: box.height });
  drawAxis(svg, view, box);
  let top = box.top;
  view.lanes.forEach((lane, index) => {
    const height = unit * weights[index];
    drawLane(svg, lane, view, { ...box, top: top + MARGIN.lane, height: height - 2 * MARGIN.lane });
    top += height;
  });
}
