// One flood's peak, vectors and filter. The wording follows reports/floods.py.

const SYNTAXES = { bpf: "tcpdump", nftables: "nftables", flowspec: "Flowspec" };
const NAMED_SENSORS = 20;

const isFlood = (alert) => Boolean(alert.peak || alert.filter || alert.vectors?.length);
const incidentOf = (alert) => JSON.stringify([alert.rule, alert.key, alert.from]);

// Only none reads as 0% and only all as 100%.
function shareText(share) {
  if (share > 0 && share < 0.001) return "under 0.1%";
  if (share > 0.999 && share < 1) return "over 99.9%";
  const isNearAnEnd = (share > 0 && share < 0.01) || (share > 0.99 && share < 1);
  return `${(100 * share).toFixed(isNearAnEnd ? 1 : 0)}%`;
}

function headersText({ protocol, src_port, dst_port }) {
  const words = [protocol, src_port != null && `from port ${src_port}`, dst_port != null && `to port ${dst_port}`];
  return words.filter(Boolean).join(" ");
}

function effectText({ catches, collateral }) {
  const start = `The filter catches ${shareText(catches)} of the flood`;
  if (collateral == null) return `${start}; its effect on the victim's other traffic is not known.`;
  return `${start} and ${shareText(collateral)} of the victim's other traffic.`;
}

// Returns whether it worked. A page on plain HTTP has no clipboard API, but may still copy what is selected.
async function copied(element) {
  getSelection().selectAllChildren(element);
  try {
    await navigator.clipboard.writeText(element.textContent);
    return true;
  } catch {
    return document.execCommand("copy");
  }
}

function filterRow(syntax, text) {
  const code = html("pre", {}, text);
  const copy = async () => {
    control.textContent = (await copied(code)) ? "Copied" : "Selected";
    setTimeout(() => (control.textContent = "Copy"), 2000);
  };
  const control = button({ "aria-label": `Copy the ${SYNTAXES[syntax]} filter` }, copy, "Copy");
  return html("div", { class: "filter", "data-syntax": syntax }, html("h3", {}, SYNTAXES[syntax]), code, control);
}

function floodFacts({ peak, vectors }) {
  const fact = (name, value, more) =>
    html("div", {}, html("span", { class: "soft" }, name), html("div", {}, html("b", {}, value), html("span", { class: "soft" }, more && ` ${more}`)));
  return html(
    "div",
    { class: "flood-facts" },
    peak && fact("peak", `${countText(peak.packets_per_second)} packets/s, ${scaledText(peak.bits_per_second, "bit/s")}`),
    (vectors ?? []).map((vector) => fact(headersText(vector) || "vector", vector.name, shareText(vector.share))),
  );
}

function drawFlood(alert, floodCount) {
  const panel = byId("flood");
  panel.hidden = !alert;
  if (!alert) return;
  const { filter, sensors = [] } = alert;
  const syntaxes = Object.keys(SYNTAXES).filter((syntax) => filter?.[syntax]);
  const hint = floodCount > 1 && "Click another flood's alert to see its filter.";
  const more = sensors.length > NAMED_SENSORS ? " and more" : "";
  const parts = [
    html("div", { class: "bar" }, html("h2", {}, `${alert.rule} ${alert.key}`), html("span", { class: "soft" }, hint)),
    floodFacts(alert),
    html("p", { class: "soft" }, sensors.length > 0 && `Seen by ${sensors.slice(0, NAMED_SENSORS).join(", ")}${more}`),
    filter?.separable === false ? remark("warning", "Take care.", "Headers cannot separate this flood from the victim's own traffic.") : html("p", {}),
    html("p", {}, syntaxes.length > 0 && effectText(filter)),
    ...syntaxes.map((syntax) => filterRow(syntax, filter[syntax])),
  ];
  panel.className = `card ${toneOf(alert)}`;
  // Only what has changed is replaced, so that a new window does not undo a selection in a filter.
  parts.forEach((part, index) => {
    const old = panel.children[index];
    part.drawnAs = part.outerHTML; // a button's label changes later
    if (!old) panel.append(part);
    else if (old.drawnAs !== part.drawnAs) old.replaceWith(part);
  });
  while (panel.children.length > parts.length) panel.lastChild.remove();
}
