// Fills in the report, from the top down.

function tile(title, figure, detail, bad = false) {
  return element("div", {},
    element("div", { className: "muted" }, title),
    element("div", { className: bad ? "figure bad" : "figure" }, figure),
    element("div", { className: "muted" }, detail));
}

function showSummary() {
  const { peers, unjoined, seed, virtual_s, wall_s, packets, digest, messages, pairs, classification, supernodes } = data.summary;
  const { correct, wrong, unknown } = classification;
  byId("name").textContent = data.name;
  byId("description").textContent = data.description;
  byId("run").textContent = [
    `${count(peers)} peers${unjoined ? ` (${count(unjoined)} unjoined)` : ""}`, `seed ${seed}`,
    `${duration(virtual_s)} simulated in ${duration(wall_s)}`, `${count(packets)} packets`, `digest ${digest.slice(0, 12)}`,
  ].join(" · ");
  byId("tiles").append(
    tile("Messages delivered", percent(messages.delivered, messages.sent),
      `${count(messages.delivered)} of ${count(messages.sent)}${messages.duplicated ? `; ${messages.duplicated} twice` : ""}`, messages.duplicated > 0),
    tile("Pairs direct", percent(pairs.direct, pairs.tried), `${count(pairs.direct)} of ${count(pairs.tried)}; ${count(pairs.feasible)} feasible`),
    tile("NATs classified right", percent(correct, correct + wrong + unknown), `${count(wrong)} wrong, ${count(unknown)} unknown`, wrong > 0),
    tile("Supernodes", count(supernodes.count), `${supernodes.unfit || "none"} unfit`, supernodes.unfit > 0),
    tile("Message latency", duration(data.medians.latency_s), "median, one way"),
    tile("Time to direct", duration(data.medians.to_direct_s), "median"),
  );
}

async function showReport() {
  showSummary();
  await startNodeSearch();
  for (const chart of [drawOverlay, drawRoles, drawDelivery, drawMatrix, drawClassification, drawTimeToDirect, drawRelay]) {
    // Lets the browser paint what is ready.
    await new Promise((resolve) => setTimeout(resolve));
    await chart();
  }
  if (living.length) {
    byId("overlay").on("plotly_click", ({ points }) => select(data.nodes[points[0].customdata]));
    byId("colour-by").onchange = () => drawOverlay(byId("overlay-caption").hasChildNodes() ? selected : undefined);
  }
  document.body.dataset.ready = "true";
}

showReport();
