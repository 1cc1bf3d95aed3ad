// The search over nodes, and the chosen node's decisions.

const MOST_MATCHES_LISTED = 100;
let selected;

data.nodes.forEach((node, index) => { node.index = index; });

function troubles(node) {
  return [
    node.verdict !== "correct" && `${node.verdict} classification`,
    node.unfit && "unfit", !node.joined && "unjoined", !node.alive && "left",
  ].filter(Boolean);
}

const describe = (node) => [node.role, node.nat, ...troubles(node)].join(" · ");

function listMatches() {
  const typed = byId("search").value.trim().toLowerCase();
  const words = typed.split(/\s+/);
  const matches = data.nodes.filter((node) => {
    node.words ??= `${node.name} ${describe(node)} ${node.true_type}`.toLowerCase();
    return words.every((word) => node.words.includes(word) || node.id.startsWith(word));
  });
  const exact = (node) => node.name.toLowerCase() === typed;
  matches.sort((one, other) => exact(other) - exact(one));
  const more = matches.length > MOST_MATCHES_LISTED ? `; the first ${MOST_MATCHES_LISTED} are listed` : "";
  byId("match-count").textContent = `${count(matches.length)} of ${count(data.nodes.length)} nodes${more}`;
  byId("matches").replaceChildren(...matches.slice(0, MOST_MATCHES_LISTED).map((node) => element(
    "button", { value: node.index, ariaCurrent: `${node === selected}`, onclick: () => select(node) },
    element("span", { className: "dot", style: `background: ${ROLE_COLOURS[node.role]}` }),
    element("b", {}, node.name),
    element("div", { className: "muted" }, describe(node)),
  )));
  return matches;
}

async function decisionsOf(node) {
  const packed = atob(data.packs[Math.floor(node.index / data.nodes_a_pack)]);
  const stream = new Blob([Uint8Array.from(packed, (each) => each.charCodeAt(0))]).stream();
  const pack = await new Response(stream.pipeThrough(new DecompressionStream("gzip"))).json();
  return pack[node.index % data.nodes_a_pack];
}

function decisionRow([time, kind, peer, outcome, reason, evidence]) {
  const other = typeof peer === "number" ? data.nodes[peer] : null;
  const link = other && element("a", { href: "#nodes", title: describe(other), onclick: () => select(other) }, other.name);
  const explained = evidence === "{}" ? reason : element("details", {},
    element("summary", {}, reason), element("pre", {}, JSON.stringify(JSON.parse(evidence), null, 2)));
  return element("tr", {},
    ...[`${time.toFixed(2)} s`, kind, link ?? peer ?? "", element("b", {}, outcome)].map((cell) => element("td", {}, cell)),
    element("td", { className: "reason" }, explained));
}

async function showNode(node) {
  selected = node;
  for (const button of byId("matches").children) button.ariaCurrent = `${Number(button.value) === node.index}`;
  const { rows, left_out: leftOut } = await decisionsOf(node);
  if (selected !== node) return;
  const body = element("tbody", {});
  const kinds = element("select", { onchange: fill }, element("option", { value: "" }, `all (${rows.length})`),
    ...[...Map.groupBy(rows, (row) => row[1])].map(([kind, its]) => element("option", { value: kind }, `${kind} (${its.length})`)));
  function fill() {
    body.replaceChildren(...rows.filter((row) => !kinds.value || row[1] === kinds.value).map(decisionRow));
  }
  fill();
  const head = element("tr", {}, ...["Time", "Kind", "Peer", "Outcome", "Reason and evidence"].map((name) => element("th", {}, name)));
  const rest = ` ${count(leftOut)} decisions from the middle are left out; overlay-agent log --file decisions.db has them all.`;
  byId("node").replaceChildren(
    element("div", { className: "heading" }, element("h3", {}, node.name), element("label", {}, "Kind ", kinds)),
    element("p", {}, `${describe(node)}. It found its NAT to be ${node.found_type}.`),
    element("p", { className: "muted" }, `Id ${node.id.slice(0, 12)}.${leftOut ? rest : ""}`),
    element("div", { className: "scroll" }, element("table", {}, element("thead", {}, head), body)),
  );
}

async function select(node) {
  await showNode(node);
  captionOverlay(node);
  // The table comes first: redrawing thousands of nodes takes far longer.
  setTimeout(() => selected === node && drawOverlay(node), 30);
}

function startNodeSearch() {
  byId("search").oninput = () => {
    const [best] = listMatches();
    if (best) showNode(best);
  };
  byId("search").onchange = () => selected && select(selected);
  const [first] = listMatches();
  return first && showNode(first);
}
