// The gap over the job's own seconds, with marks for what befell the workers.

const SIGNS = { lost: "✕", slow: "▲", returned: "●", joined: "+" };
const MARGIN = { left: 42, right: 14, top: 26, bottom: 24 };
const TIME_UNITS = [[7200, 3600, "h"], [180, 60, "min"], [1, 1, "s"], [0, 0.001, "ms"]];
const LABEL_WIDTH = 92;

const markText = ({ kind, worker, host }) => `worker ${worker}${host && ` (${host})`} ${kind}`;

// Round times up to the end, with their labels.
function timeTicks(end, most) {
  const [, size, unit] = TIME_UNITS.find(([least]) => end >= least);
  const rough = end / size / most;
  const step = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(rough))).find((s) => s >= rough);
  return Array.from({ length: Math.floor(end / size / step) + 1 }, (_, at) => [
    at * step * size,
    at ? `${Number((at * step).toPrecision(6))} ${unit}` : "0",
  ]);
}

function curveChart({ points, marks, now, tol }, width) {
  const height = width < 500 ? 210 : 270;
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const finite = points.filter(([, gap]) => gap !== null);
  const powers = [...finite.map(([, gap]) => gap), tol].filter((gap) => gap > 0).map(Math.log10);
  const high = Math.ceil(Math.max(...powers, -15));
  const least = Math.min(Math.floor(Math.min(...powers, high)), high - 1);
  const stride = Math.ceil((high - least) / 7);
  // A gap of 0 has a level of its own, or it would pass for the least power.
  const low = finite.some(([, gap]) => gap <= 0) ? least - stride : least;
  const end = Math.max(points.at(-1)[0], now, ...marks.map(({ seconds }) => seconds)) || 1;
  const x = (seconds) => left + (seconds / end) * (right - left);
  const y = (power) => top + ((high - Math.max(power, low)) / (high - low)) * (bottom - top);
  const level = (kind, power) => svg("line", { class: kind, x1: left, x2: right, y1: y(power), y2: y(power) });
  const gridLine = (power, label) =>
    [level("grid", power), svg("text", { x: left - 6, y: y(power) + 4, "text-anchor": "end" }, label)];

  const parts = [];
  for (let power = high; power >= least; power -= stride) parts.push(gridLine(power, power ? `1e${power}` : "1"));
  if (low < least) parts.push(gridLine(low, "0"));
  for (const [seconds, label] of timeTicks(end, Math.max((right - left) / 70, 2))) {
    parts.push(svg("text", { x: x(seconds), y: bottom + 18, "text-anchor": x(seconds) > right - 12 ? "end" : "middle" }, label));
  }
  if (tol > 0) parts.push(level("target", Math.log10(tol)), svg("text", { x: left + 6, y: y(Math.log10(tol)) - 5 }, "target"));

  marks.forEach((mark, at) => {
    const place = x(mark.seconds);
    const room = (at + 1 < marks.length ? x(marks[at + 1].seconds) : width) - place;
    parts.push(
      svg("g", { class: `mark ${mark.kind}` },
        svg("title", {}, `${markText(mark)} at ${mark.when}`),
        svg("line", { x1: place, x2: place, y1: top - 6, y2: bottom }),
        svg("text", { x: place, y: top - 10, "text-anchor": "middle" }, SIGNS[mark.kind]),
        room > LABEL_WIDTH && svg("text", { x: place + 9, y: top - 10 }, `#${mark.worker} ${mark.kind}`),
      ),
    );
  });

  const path = finite.map(([seconds, gap]) => [x(seconds), y(Math.log10(Math.max(gap, 0)))]);
  parts.push(svg("polyline", { class: "gap", points: path.join(" ") }));
  for (const [cx, cy] of path.slice(-1)) {
    parts.push(svg("circle", { class: "last", cx, cy, r: 3.5 }, svg("title", {}, "the last certificate")));
  }
  const frame = { id: "curve", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "The relative gap over time" };
  return svg("svg", frame, parts);
}

const markList = ({ marks }) =>
  marks.length > 0 &&
  html("ul", { id: "marks" }, marks.map((mark) =>
    html("li", {}, html("span", { class: `mark ${mark.kind}` }, SIGNS[mark.kind]), ` ${markText(mark)} at ${mark.when}`),
  ));
