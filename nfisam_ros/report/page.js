"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#1f77b4", "#e07b00", "#2a9d3f", "#c62f2f", "#8a5cc2", "#8c564b", "#d5569f", "#8f9100", "#0f9fb0"];
const ROBOT_COLOURS = ["#55606e", "#3b5bdb", "#e8590c", "#0ca678", "#ae3ec9", "#a68a00", "#1098ad", "#c2255c"];
const CONFIG = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["select2d", "lasso2d"] };
// With more beacons than this, their names would hide the map. They still show on hover.
const MOST_LABELS = 60;
const FRAME_MILLISECONDS = 600;

const byId = (id) => document.getElementById(id);
// Plotly reads tags and entities in any text, and an id may hold both.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const metres = (value) => value.toFixed(2);
const spread = (own) => (own ? metres(own[0]) + (own[1] ? ` ± ${metres(own[1])}` : "") : "");
const colourOf = (index) => COLOURS[index % COLOURS.length];
const robotColour = (index) => ROBOT_COLOURS[index % ROBOT_COLOURS.length];

function add(parent, tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

function layout(xTitle, yTitle, more = {}) {
  return {
    margin: { l: 52, r: 10, t: 28, b: 44 },
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    hovermode: "closest",
    xaxis: { title: { text: xTitle }, zeroline: false },
    yaxis: { title: { text: yTitle } },
    ...more,
  };
}

function floorLayout(more = {}) {
  const own = layout("x, m", "y, m", more);
  Object.assign(own.yaxis, { scaleanchor: "x", zeroline: false });
  return own;
}

function pathTraces(until = Infinity, colour = null) {
  return data.paths.map(({ name, rows: [seconds, x, y] }, index) => {
    const count = seconds.filter((at) => at <= until).length;
    return {
      x: x.slice(0, count), y: y.slice(0, count), customdata: seconds, mode: "lines", name: plain(name || "path"),
      line: { color: colour ?? robotColour(index), width: 1.2 }, showlegend: !colour && data.paths.length > 1,
      hovertemplate: "%{x:.2f}, %{y:.2f} at %{customdata:.0f} s",
    };
  });
}

function beaconTrace(beacons) {
  const isLabelled = (beacon) => beacons.length <= MOST_LABELS || beacon.state === "suspect";
  const label = (beacon) => plain(beacon.id.slice(0, 24)) + (beacon.state === "placed" ? "" : ` (${beacon.state})`);
  return {
    x: beacons.map((each) => each.place[0]), y: beacons.map((each) => each.place[1]),
    text: beacons.map((each) => (isLabelled(each) ? label(each) : "")), textposition: "top center", cliponaxis: false,
    hovertext: beacons.map((each) => `${label(each)}<br>${each.place.map(metres).join(", ")} ± ${metres(each.sigma)} m`),
    hoverinfo: "text", mode: "markers+text", showlegend: false, customdata: beacons.map((each) => data.beacons.indexOf(each)),
    marker: { symbol: "circle-open", size: 13, color: beacons.map((each) => (each.state === "suspect" ? "#c62f2f" : "#1d2530")) },
    name: "beacons",
  };
}

function moveTraces() {
  return data.beacons.filter((each) => each.move).map(({ id, place, move: [, x, y] }) => ({
    x: [x, place[0]], y: [y, place[1]], text: [`${plain(id.slice(0, 24))} before`, ""], textposition: "bottom center",
    mode: "lines+markers+text", line: { color: "#c62f2f", dash: "dot" }, marker: { symbol: "x", size: [8, 0] },
    showlegend: false, hoverinfo: "skip",
  }));
}

// One trace for each colour, since hundreds of traces are slow to draw.
function cloudTraces(frame) {
  const traces = COLOURS.map((color) => ({
    x: [], y: [], hovertext: [], hoverinfo: "text", mode: "markers", showlegend: false, marker: { color, size: 3, opacity: 0.6 },
  }));
  for (const [index, [x, y]] of frame.clouds) {
    const own = traces[index % COLOURS.length];
    own.x.push(...x);
    own.y.push(...y);
    own.hovertext.push(...x.map(() => plain(data.beacons[index].id)));
  }
  return traces;
}

function showVerdict() {
  byId("verdict").className = data.verdict.level;
  byId("headline").textContent = data.verdict.headline;
  for (const finding of data.verdict.findings) {
    const item = add(byId(finding.kind === "wall" ? "walls" : "findings"), "li", finding.text + " ");
    if (finding.beacon) {
      const link = Object.assign(add(item, "a", "See its readings."), { href: "#chosen" });
      link.onclick = () => showBeacon(data.beacons.findIndex((each) => each.id === finding.beacon));
    }
  }
}

function showFrame(index) {
  const frame = data.frames[index];
  const isLast = index === data.frames.length - 1;
  const traces = [...pathTraces(isLast ? Infinity : frame.seconds), ...cloudTraces(frame)];
  byId("frame").value = index;
  byId("moment").textContent = isLast ? "at the end" : `after ${frame.seconds.toFixed(0)} s`;
  return Plotly.react("map", isLast ? [...traces, beaconTrace(data.beacons), ...moveTraces()] : traces, floorLayout({ uirevision: "kept" }), CONFIG);
}

async function showMap() {
  const last = data.frames.length - 1;
  let timer;
  const play = (index) => {
    showFrame(index);
    timer = index < last && setTimeout(play, FRAME_MILLISECONDS, index + 1);
  };
  Object.assign(byId("frame"), { max: last, oninput: (event) => (clearTimeout(timer), showFrame(Number(event.target.value))) });
  byId("play").onclick = () => (clearTimeout(timer), play(0));
  byId("replay").hidden = !last;
  Object.assign(byId("turn"), { hidden: !data.isFlight, onclick: showSpace });
  await showFrame(last);
  byId("map").on("plotly_click", ({ points: [point] }) => point.data.name === "beacons" && showBeacon(point.customdata));
}

// Only on request, as it alone needs WebGL.
function showSpace() {
  byId("turn").hidden = true;
  byId("space").hidden = false;
  const paths = data.paths.map(({ name, rows: [, x, y, z] }, index) => ({
    type: "scatter3d", mode: "lines", x, y, z, name: plain(name || "path"), line: { color: robotColour(index), width: 3 },
  }));
  const { x, y, text, hovertext } = beaconTrace(data.beacons);
  const z = data.beacons.map((each) => each.height?.[0] ?? 0);
  const marker = { size: 4, color: data.beacons.map((_, index) => colourOf(index)) };
  const beacons = { type: "scatter3d", mode: "markers+text", x, y, z, text, hovertext, hoverinfo: "text", marker, name: "beacons" };
  return Plotly.newPlot("space", [...paths, beacons], { margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, scene: { aspectmode: "data" } }, CONFIG);
}

function showBeacon(index) {
  const beacon = data.beacons[index];
  const [seconds, x, y, misses] = beacon.misses;
  const limit = 2 * data.tolerance;
  const marker = { color: misses, cmin: -limit, cmax: limit, colorscale: [[0, "#1558c0"], [0.5, "#c9ced6"], [1, "#d21f1f"]], size: 5 };
  const band = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: -data.tolerance, y1: data.tolerance, fillcolor: "#eef8f0", line: { width: 0 }, layer: "below" };
  const inTime = { x: seconds, y: misses, mode: "markers", marker, hovertemplate: "%{y:.2f} m at %{x:.0f} s<extra></extra>" };
  const since = beacon.move ? seconds.findIndex((at) => at >= beacon.move[0]) : 0;
  const moved = beacon.move ? [{ type: "line", x0: beacon.move[0], x1: beacon.move[0], yref: "paper", y0: 0, y1: 1, line: { dash: "dot" } }] : [];
  const onFloor = { x: x.slice(since), y: y.slice(since), mode: "markers", marker: { ...marker, color: misses.slice(since) }, showlegend: false, hovertemplate: "%{marker.color:.2f} m at %{x:.1f}, %{y:.1f}<extra></extra>" };
  byId("chosen").value = index;
  [...byId("rows").children].forEach((row, at) => row.classList.toggle("chosen", at === index));
  return Promise.all([
    Plotly.react("in-time", [inTime], layout("seconds into the run", "reads too long by, m", { shapes: [band, ...moved] }), CONFIG),
    Plotly.react("on-floor", [onFloor, beaconTrace([beacon])], floorLayout(), CONFIG),
  ]);
}

function showBeacons() {
  byId("tolerance").textContent = metres(data.tolerance);
  data.beacons.forEach((beacon, index) => {
    const row = Object.assign(add(byId("rows"), "tr"), { className: beacon.state, onclick: () => showBeacon(index) });
    const place = beacon.state === "open" ? ["", ""] : beacon.place.map(metres);
    const numbers = [...place, metres(beacon.sigma), spread(beacon.height), spread(beacon.offset), beacon.readings];
    [beacon.id, beacon.state, ...numbers, `${(100 * beacon.missing).toFixed(0)} %`].forEach((text) => add(row, "td", text));
    add(byId("chosen"), "option", beacon.id.slice(0, 40)).value = index;
  });
  byId("chosen").onchange = (event) => showBeacon(Number(event.target.value));
  const first = data.verdict.findings.find((each) => each.beacon)?.beacon;
  return showBeacon(Math.max(data.beacons.findIndex((each) => each.id === first), 0));
}

function showCoverage() {
  const { x, y, errors, sigma, reach, poor, next } = data.coverage;
  byId("coverage-text").textContent =
    `The error of a position from one range to each beacon within ${reach.toFixed(0)} m, with the ${metres(sigma)} m of noise ` +
    "that this run had. A moving robot averages many ranges, and does better. " +
    "Walls are not included. White has fewer than three beacons in reach. " +
    `One more beacon would help most at the star, (${next.x.toFixed(1)}, ${next.y.toFixed(1)}): ` +
    `the mean error would fall from ${next.before.toFixed(3)} to ${next.after.toFixed(3)} m.`;
  const colorscale = [[0, "#2a9d6a"], [0.4, "#f4e98c"], [1, "#d6453d"]];
  const heat = {
    type: "heatmap", x, y, z: errors, zmin: 0, zmax: poor, colorscale, hoverongaps: false,
    colorbar: { title: { text: "m" }, thickness: 12 }, hovertemplate: "%{z:.2f} m at %{x:.1f}, %{y:.1f}<extra></extra>",
  };
  const marker = { symbol: "star", size: 18, color: "#1558c0", line: { color: "white", width: 1 } };
  const star = { x: [next.x], y: [next.y], mode: "markers", marker, showlegend: false, hoverinfo: "text", hovertext: "One more beacon" };
  const placed = data.beacons.filter((each) => each.state !== "open");
  return Plotly.newPlot("coverage", [heat, ...pathTraces(Infinity, "rgba(0,0,0,0.25)"), beaconTrace(placed), star], floorLayout(), CONFIG);
}

function showErrors() {
  const traces = data.errors.flatMap(({ name, rows: [x, errors, sigmas] }, index) => [
    { x, y: errors, mode: "lines", name: plain(`${name} error`), line: { color: robotColour(index), width: 1.2 } },
    { x, y: sigmas, mode: "lines", name: plain(`${name} stated σ`), connectgaps: true, line: { color: robotColour(index), dash: "dot" } },
  ]);
  const own = layout("seconds into the run", "m");
  own.yaxis.rangemode = "tozero";
  return Plotly.newPlot("error", traces, own, CONFIG);
}

async function showAll() {
  showVerdict();
  byId("parameters").textContent = data.parameters;
  const sections = [
    ["beacon", data.beacons.length, showBeacons],
    ["coverage", data.coverage, showCoverage],
    ["error", data.errors.length, showErrors],
    ["parameter", data.parameters, () => {}],
  ];
  sections.forEach(([name, content]) => (byId(`${name}-section`).hidden = !content));
  await showMap();
  for (const [, content, show] of sections) if (content) await show();
  document.body.dataset.drawn = "all";
}

showAll();
