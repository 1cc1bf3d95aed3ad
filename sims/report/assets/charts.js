// The report's charts, apart from the drawing of the overlay.

const ROLE_COLOURS = { supernode: COLOURS.blue, candidate: COLOURS.orange, client: COLOURS.grey };
const [PALE_GREEN, AMBER] = ["#a5d6b8", "#f3cd8f"];
const MOST_EVENTS_MARKED = 20;
const MOST_BARS_NAMED = 25;

const eventLetter = (index) => String.fromCharCode(65 + index);

function timeAxis() {
  const seconds = data.summary.virtual_s;
  const [unit, name] = seconds > 10800 ? [3600, "hours"] : seconds > 240 ? [60, "minutes"] : [1, "seconds"];
  const events = data.events.slice(0, MOST_EVENTS_MARKED);
  const layout = {
    xaxis: axis(`Virtual ${name}`, { range: [0, seconds / unit], hoverformat: ".1f" }),
    hovermode: "x unified",
    showlegend: true,
    shapes: events.map(([time]) => ({
      type: "line", x0: time / unit, x1: time / unit, yref: "paper", y0: 0, y1: 1,
      line: { color: COLOURS.ink, width: 1, dash: "dot" },
    })),
    annotations: events.map(([time, text], index) => ({
      x: time / unit, yref: "paper", y: 1, yanchor: "top", text: eventLetter(index), hovertext: plain(text),
      showarrow: false, bgcolor: COLOURS.ink, font: { color: "white", size: 10 }, borderpad: 2,
    })),
  };
  return { unit, layout };
}

function drawRoles() {
  const { unit, layout } = timeAxis();
  byId("events").append(...data.events.slice(0, MOST_EVENTS_MARKED).map(([time, text], index) =>
    element("span", {}, element("b", {}, eventLetter(index)), ` at ${duration(time)}: ${text}. `)));
  const traces = Object.entries(ROLE_COLOURS).map(([role, colour]) => ({
    name: `${role}s`, x: data.roles.map((each) => each.time_s / unit), y: data.roles.map((each) => each[`${role}s`]),
    stackgroup: "all", mode: "lines", line: { width: 0, color: colour },
    fillcolor: colour + (role === "client" ? "66" : "dd"),
  }));
  return draw("roles", traces, { ...layout, yaxis: axis("Nodes") });
}

function drawDelivery() {
  if (!data.delivery.length) return drawNothing("delivery", "No message was sent.");
  const { unit, layout } = timeAxis();
  const line = (name, colour, y, more) => ({
    name, y, x: data.delivery.map((bin) => bin.time / unit),
    mode: "lines+markers", line: { color: colour, width: 2 }, marker: { size: 4 }, ...more,
  });
  const shares = data.delivery.map((bin) => (100 * bin.delivered) / bin.sent);
  const latency = { yaxis: "y2", hovertemplate: "%{y:,.0f} ms" };
  return draw("delivery", [
    line("delivered", COLOURS.green, shares, {
      text: data.delivery.map((bin) => `${bin.delivered} of ${bin.sent}`), hovertemplate: "%{text}",
    }),
    line("median latency", COLOURS.blue, data.delivery.map((bin) => bin.median_ms), latency),
    line("95th percentile", COLOURS.purple, data.delivery.map((bin) => bin.p95_ms), latency),
  ], {
    ...layout,
    xaxis: { ...layout.xaxis, anchor: "y2" },
    yaxis: axis("Delivered", { domain: [0.56, 1], ticksuffix: "%", range: withRoom(Math.min(95, ...shares), 100) }),
    yaxis2: axis("Latency, ms", { domain: [0, 0.46], ...logTicks(data.delivery.flatMap((bin) => [bin.median_ms, bin.p95_ms])) }),
  });
}

const withRoom = (low, high) => [low - 0.08 * (high - low), high + 0.08 * (high - low)];

// Round ticks for a logarithmic axis: 1, 2 and 5 over a narrow range, and powers of ten over a wide one.
function logTicks(values) {
  const positive = values.filter((value) => value > 0);
  const steps = Math.max(...positive) / Math.min(...positive) > 50 ? [1] : [1, 2, 5];
  const tickvals = [-3, -2, -1, 0, 1, 2, 3, 4, 5, 6].flatMap((power) => steps.map((step) => step * 10 ** power));
  return { type: "log", tickvals, ticktext: tickvals.map(rounded) };
}

// A grid of labelled cells. Each is {row, column, colour, label, dark, hover}.
function drawCells(id, names, cells, titles) {
  const ticks = { tickvals: names.map((_, index) => index), ticktext: names.map(plain), showgrid: false, fixedrange: true };
  return draw(id, [{
    x: cells.map((cell) => cell.column), y: cells.map((cell) => cell.row), mode: "text",
    text: cells.map((cell) => cell.label), hovertext: cells.map((cell) => cell.hover), hoverinfo: "text",
    textfont: {
      size: cells.map((cell) => Math.min(12, (0.95 * byId(id).clientWidth) / names.length / cell.label.length)),
      color: cells.map((cell) => (cell.dark ? "white" : COLOURS.ink)),
    },
  }], {
    xaxis: axis(titles[0], { ...ticks, tickangle: -40, range: [-0.5, names.length - 0.5] }),
    yaxis: axis(titles[1], { ...ticks, range: [names.length - 0.5, -0.5] }),
    margin: { l: 10, r: 10, t: 14, b: 10 },
    shapes: cells.map((cell) => ({
      type: "rect", layer: "below", fillcolor: cell.colour, line: { color: "white", width: 2 },
      x0: cell.column - 0.5, x1: cell.column + 0.5, y0: cell.row - 0.5, y1: cell.row + 0.5,
    })),
  });
}

function drawMatrix() {
  if (!data.pairs.length) return drawNothing("matrix", "No pair tried a direct path.");
  const { nats } = data.matrix;
  const cells = data.matrix.cells.flatMap((line, row) => line.flatMap(({ tried, feasible, direct, missed }, column) => {
    if (!tried) return [];
    const share = feasible ? 1 - missed / feasible : direct ? 1 : NaN;
    const colour = Number.isNaN(share) ? COLOURS.line
      : share === 1 ? COLOURS.green : share >= 0.9 ? PALE_GREEN : share >= 0.5 ? AMBER : COLOURS.red;
    return [{
      row, column, colour, dark: share === 1 || share < 0.5, label: `${direct}/${tried}`,
      hover: `${plain(nats[row])} with ${plain(nats[column])}<br>${tried} tried, ${feasible} feasible, ${direct} direct`,
    }];
  }));
  return drawCells("matrix", nats, cells, ["", ""]);
}

function drawClassification() {
  const { types } = data.classification;
  const merged = Map.groupBy(data.classification.cells, (cell) => `${cell.true} ${cell.found}`);
  const cells = [...merged.values()].map((parts) => {
    // A node may have the right type and still be wrong or unsure about its allocation.
    const sum = (some) => some.reduce((total, part) => total + part.count, 0);
    const [all, correct] = [sum(parts), sum(parts.filter((part) => part.verdict === "correct"))];
    const wrong = parts.some((part) => part.verdict === "wrong");
    const mixed = correct > 0 && correct < all;
    return {
      row: types.indexOf(parts[0].true), column: types.indexOf(parts[0].found),
      colour: mixed ? AMBER : correct ? COLOURS.green : wrong ? COLOURS.red : COLOURS.line,
      dark: !mixed && (wrong || correct > 0),
      label: mixed ? `${correct}/${all}` : count(all),
      hover: `${plain(parts[0].true)}, found ${plain(parts[0].found)}<br>`
        + parts.map((part) => `${part.count} ${part.verdict}`).join(", "),
    };
  });
  return drawCells("classification", types, cells, ["Found", "True"]);
}

function drawTimeToDirect() {
  const all = data.time_to_direct.flatMap((curve) => curve.seconds);
  if (!all.length) return drawNothing("time-to-direct", "No pair went direct.");
  const onAxis = (seconds) => Math.max(seconds, 0.01);
  const end = 1.3 * onAxis(Math.max(...all));
  const traces = data.time_to_direct.map((curve, index) => ({
    name: `${curve.name} (${count(curve.pairs)})`, mode: "lines", line: { shape: "hv", width: 2, color: SERIES[index] },
    x: [curve.seconds[0] ?? Math.min(...all), ...curve.seconds, end].map(onAxis),
    y: [0, ...curve.share, curve.share.at(-1) ?? 0],
    hovertemplate: "%{y:.1%} within %{x:.2f} s<extra></extra>",
  }));
  return draw("time-to-direct", traces, {
    xaxis: axis("Seconds", logTicks(all.map(onAxis))),
    yaxis: axis("Direct", { tickformat: ".0%", range: [0, 1.04] }),
    showlegend: true,
  });
}

async function drawRelay() {
  const relays = data.nodes.filter((node) => node.relayed_bytes || (node.alive && node.role === "supernode"));
  relays.sort((one, other) => other.relayed_bytes - one.relayed_bytes);
  const mean = relays.reduce((sum, node) => sum + node.relayed_bytes, 0) / relays.length;
  if (!mean) return drawNothing("relay", "Nothing was relayed.");
  byId("relay-note").textContent = `Bytes forwarded for others. The mean (dashed) is ${bytes(mean)}; `
    + `the busiest carried ${(relays[0].relayed_bytes / mean).toFixed(1)} times that.`;
  const ranks = relays.map((_, index) => index + 1);
  const named = relays.length <= MOST_BARS_NAMED;
  const chart = await draw("relay", [{
    type: "bar", x: ranks, y: relays.map((node) => node.relayed_bytes), marker: { color: COLOURS.blue }, hoverinfo: "text",
    hovertext: relays.map((node) => `${plain(node.name)}: ${bytes(node.relayed_bytes)}`),
  }], {
    xaxis: named ? axis("", { tickvals: ranks, ticktext: relays.map((node) => plain(node.name)) }) : axis("Supernodes, busiest first"),
    yaxis: axis("Relayed", { tickformat: "~s", ticksuffix: "B" }),
    bargap: relays.length > 150 ? 0 : 0.2,
    shapes: [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: mean, y1: mean, line: { color: COLOURS.ink, width: 1, dash: "dash" } }],
  });
  chart.on("plotly_click", ({ points }) => {
    select(relays[points[0].pointIndex]);
    byId("nodes").scrollIntoView();
  });
}
