// The figures and lists of the chosen window.

const LEAST_FULL_BAR = 100; // or a list of trifles would look as alarming as a scan
const SPREADERS = new Map([
  ["fanout", ["Fan-out", "destinations of a source"]],
  ["fanin", ["Fan-in", "sources of a destination"]],
  ["portscan", ["Ports", "between two hosts"]],
]);
const PROBES = new Map([
  ["hosts", ["Hosts probed", "by a source"]],
  ["ports", ["Ports probed", "between two hosts"]],
]);

// A report file has rows of key, value, the distances to the bounds, and names.
function keyFigure(row) {
  if (!Array.isArray(row)) return row;
  const [key, value, below = 0, above = 0, names] = row;
  return { key, value, lower: value - below, upper: value + above, names };
}

// The end of the traffic that a list or an alert's figure is about, so that a victim is not marked as a source too.
const SIDES = { fanout: "src_ip", hosts: "src_ip", probed_hosts: "src_ip", fanin: "dst_ip", prefix_flood: "dst_ip" };
const sideOf = (name) => SIDES[name] ?? (["portscan", "ports", "probed_ports"].includes(name) ? "pair" : name);

function listCard(path, [title, meaning], rows, form, alerts) {
  const figures = (rows ?? []).map(keyFigure);
  if (!figures.length) return null;
  const most = Math.max(...figures.map((figure) => Math.abs(figure.value)), LEAST_FULL_BAR);
  const lines = figures.map((figure) => {
    const alert = alerts.find((each) => each.key === figure.key);
    const [names, bounds] = [namesText(figure.names), boundsText(figure, form)];
    const key = html("td", {}, html("span", {}, figure.key), names && html("small", {}, names));
    key.style.setProperty("--share", `${(100 * Math.abs(figure.value)) / most}%`);
    const exact = `${countText(figure.value)} (${countText(figure.lower)} to ${countText(figure.upper)})`;
    const value = html("td", { title: exact }, form(figure.value));
    const tone = alert ? { class: toneOf(alert), title: alert.rule } : figure.value < 0 ? { class: "second" } : {};
    return html("tr", tone, key, value, html("td", { class: "soft" }, bounds));
  });
  const heading = html("h3", {}, `${title[0].toUpperCase()}${title.slice(1)} `, html("span", { class: "soft" }, meaning));
  return html("div", { class: path.endsWith("/flow") ? "card wide" : "card", "data-list": path }, heading, html("table", {}, lines));
}

function windowLists(report, weight, alerts) {
  const form = weight === "bytes" ? bytesText : countText;
  const alertsAbout = (name) => alerts.filter((alert) => sideOf(alert.dimension ?? alert.figure) === sideOf(name));
  const cards = (section, titleOf, listOf, listForm) =>
    Object.entries(report[section] ?? {}).map(([name, lists]) =>
      listCard(`${section}/${name}`, titleOf(name), listOf(lists), listForm, alertsAbout(name)),
    );
  const weighted = (section, meaning, listForm = form) =>
    cards(section, (name) => [dimensionText(name), meaning], (lists) => lists[weight], listForm);
  const plain = (section, titleOf) => cards(section, titleOf, (list) => list, countText);
  return [
    ["Top keys", weighted("top", `by ${weight}`)],
    [
      "Spreaders",
      [
        ...plain("spreaders", (kind) => SPREADERS.get(kind) ?? [kind, ""]),
        ...plain("probes", (kind) => PROBES.get(kind) ?? [kind, ""]),
        ...plain("half_open", (name) => ["Half-open connections", `of ${dimensionText(name)}`]),
      ],
    ],
    ["Prefixes", weighted("prefixes", `by ${weight}, without heavy keys inside`)],
    ["Changes since the window before", weighted("changes", `in ${weight}`, signed(form))],
  ].flatMap(([heading, all]) => (all.some(Boolean) ? [html("h2", {}, heading), ...all.filter(Boolean)] : []));
}

const remark = (tone, lead, text) => html("p", { class: `remark ${tone}` }, html("b", {}, lead), ` ${text}`);

function windowSummary(outline, report, alerts) {
  const fact = (name, value, bounds) =>
    html("div", { "data-fact": name }, html("span", { class: "soft" }, name), html("div", {}, html("b", {}, value), html("span", { class: "soft" }, bounds && ` ${bounds}`)));
  const estimates = (section, label, form) =>
    ["src_ip", "dst_ip"]
      .filter((name) => outline[section][name])
      .map((name) => [name, outlined(outline[section][name])])
      .map(([name, figure]) => fact(`${label} ${dimensionText(name)}`, form(figure.value), boundsText(figure, form)));
  const facts = [
    fact("packets", countText(outline.packets)),
    fact("bytes", bytesText(outline.bytes)),
    ...estimates("distinct", "distinct", countText),
    ...estimates("entropy", "entropy of", bitsText),
  ];
  const oddities = Object.entries(report.quality)
    .filter(([name, count]) => count && typeof count === "number" && name !== "dropped")
    .map(([name, count]) => `${countText(count)} ${name}`);
  const protocols = Object.entries(report.protocols ?? {})
    .sort(([, a], [, b]) => b.packets - a.packets)
    .slice(0, 6)
    .map(([name, { packets }]) => `${countText(packets)} ${name}`);
  const sensors = `Seen by ${sensorsText(report.sensors, report.sensor_count)}`;
  const unseen = outline.group?.incomplete - (outline.shortfalls ? 1 : 0);
  return html(
    "div",
    { class: "card" },
    html("div", { class: "facts" }, facts),
    html("p", { class: "soft" }, [sensors, protocols.join(", "), oddities.join(", ")].filter(Boolean).join(" · ")),
    outline.shortfalls && remark("incomplete", "Incomplete", outline.shortfalls.join("; ")),
    unseen > 0 && remark("incomplete", "Incomplete", `${plural(unseen, "window")} beside this one, not shown`),
    alerts.slice(0, 10).map((alert) => remark(toneOf(alert), alert.rule, alert.summary)),
    alerts.length > 10 && html("p", { class: "soft" }, `and ${plural(alerts.length - 10, "more alert")}`),
  );
}
