// Where the data comes from, what is chosen, and what the controls do.

const POLL_MS = 2000;
const ALERT_CARDS = 6;

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

async function fetched(path) {
  // Relative, for a proxy's sake, and without any password that the address bar holds, which fetch refuses.
  const response = await fetch(new URL(path, location.origin + location.pathname), { signal: AbortSignal.timeout(20000) });
  if (!response.ok) throw new Error((await response.text()).slice(0, 200));
  return response.json();
}

const embedded = JSON.parse(byId("data").textContent);
const view = { windows: [], alerts: [], chosen: null, following: !embedded, zoom: null, weight: "packets", allAlerts: false, flood: null };

async function reportOf(each) {
  if (!embedded) return fetched(`page/window?id=${each.id}`);
  const index = view.windows.indexOf(each);
  const chunk = await unpacked(embedded.chunks[Math.floor(index / embedded.chunk_windows)]);
  return chunk[index % embedded.chunk_windows];
}

function take(timeline) {
  const windows = [...view.windows.filter((each) => each.id >= timeline.oldest), ...timeline.windows];
  timeline.groups?.forEach(([first, start, end, incomplete], index) => {
    windows[index].group = { first, start, end, incomplete };
  });
  placeWindows(windows);
  const holding = (id) => windows.findLast((each) => (each.group?.first ?? each.id) <= id) ?? windows[0];
  const alerts = timeline.alerts.map((alert) => ({ ...alert, window: holding(alert.first), lastWindow: holding(alert.last) }));
  Object.assign(view, { timeline, windows, alerts });
  const title = timeline.title ?? sensorsText(timeline.sensors);
  byId("title").textContent = title;
  document.title = `sketchmon ${title}`;
  document.querySelector("main").hidden = !windows.length;
  if (!windows.length) {
    byId("span").textContent = embedded ? "There are no packets." : "No window has closed yet.";
    return;
  }
  const [first, last] = [windows[0], windows.at(-1)];
  const span = spanText(first.group?.start ?? first.start, last.group?.end ?? last.end);
  byId("span").textContent = `${span} UTC · ${plural(timeline.count ?? windows.length, "window")}${embedded ? "" : " · live"}`;
  byId("notes").textContent = (timeline.notes ?? []).map((note) => `${note[0].toUpperCase()}${note.slice(1)}.`).join(" ");
  drawAlerts();
  drawChosenFlood();
  drawCharts();
  // A collector numbers its windows anew when one of them changes.
  const same = windows.includes(view.chosen) ? view.chosen : windows.find((each) => each.end === view.chosen?.end);
  if (view.following) choose(last);
  else if (same !== view.chosen) choose(same ?? alertsByUrgency()[0]?.window ?? busiest(windows));
  else enableSteps();
}

const busiest = (windows) => windows.reduce((most, each) => (each.packets > most.packets ? each : most));
const alertsOf = (each) => view.alerts.filter((alert) => alert.window.id <= each.id && each.id <= alert.lastWindow.id);

function alertsByUrgency() {
  const rank = (alert) => 4 * (!embedded && alert.firing) + 2 * (toneOf(alert) === "critical") + !alert.explained_by?.length;
  const sorted = [...view.alerts].sort((a, b) => rank(b) - rank(a) || b.first - a.first);
  const leads = new Set(new Map([...sorted].reverse().map((alert) => [alert.rule, alert])).values());
  // One of each rule comes first, so that a noisy rule hides no other.
  return [...sorted.filter((alert) => leads.has(alert)), ...sorted.filter((alert) => !leads.has(alert))];
}

function drawAlerts() {
  const alerts = alertsByUrgency();
  const spansDays = dayText(view.windows[0].start) !== dayText(view.windows.at(-1).start);
  const cards = (view.allAlerts ? alerts : alerts.slice(0, ALERT_CARDS)).map((alert) => {
    const state = !alert.firing ? "resolved" : embedded ? "firing at the end" : "firing now";
    const about = [spanText(alert.from, alert.to, spansDays), state, namesText(alert.names), sensorsText(alert.sensors ?? [])];
    return button(
      { class: `alert ${toneOf(alert)}` },
      () => {
        if (isFlood(alert)) view.flood = incidentOf(alert);
        drawChosenFlood();
        pick(alert.window);
      },
      html("span", {}, html("b", {}, alert.rule), html("span", { class: "soft" }, alert.severity)),
      html("span", {}, alert.summary),
      html("span", { class: "soft" }, about.filter(Boolean).join(" · ")),
    );
  });
  byId("alerts").replaceChildren(...(cards.length ? cards : [html("p", { class: "card" }, "No alerts.")]));
  const toggle = () => {
    view.allAlerts = !view.allAlerts;
    drawAlerts();
  };
  const omitted = view.timeline.alerts_omitted;
  byId("alerts-more").replaceChildren(
    ...(alerts.length > ALERT_CARDS ? [button({}, toggle, view.allAlerts ? "Show fewer" : `Show all ${plural(alerts.length, "alert")}`)] : []),
    ...(omitted ? [` ${plural(omitted, "earlier alert")} of the busiest rules are left out.`] : []),
  );
}

// The flood whose alert was clicked, or else the most urgent one.
function drawChosenFlood() {
  const floods = alertsByUrgency().filter(isFlood);
  drawFlood(floods.find((alert) => incidentOf(alert) === view.flood) ?? floods[0], floods.length);
}

function drawCharts() {
  const zoomed = view.windows.filter((each) => view.zoom && view.zoom[0] <= each.id && each.id <= view.zoom[1]);
  if (!zoomed.length) view.zoom = null;
  view.charts = new Charts(view.zoom ? zoomed : view.windows, view.alerts, byId("charts").clientWidth);
  view.charts.cover(view.charts.chosen, view.chosen);
  byId("charts").replaceChildren(view.charts.element);
  byId("zoom-out").hidden = !view.zoom;
  const incomplete = view.windows.reduce((sum, each) => sum + (each.group?.incomplete ?? (each.shortfalls ? 1 : 0)), 0);
  byId("legend").replaceChildren(
    incomplete ? html("span", { class: "incomplete" }, `▨ ${plural(incomplete, "incomplete window")} `) : "",
    "Click a window, or drag to zoom. Bands show the bounds.",
  );
}

function enableSteps() {
  byId("earlier").disabled = view.chosen === view.windows[0];
  byId("later").disabled = view.chosen === view.windows.at(-1);
  byId("latest").hidden = Boolean(embedded) || view.following;
}

async function choose(each) {
  view.chosen = each;
  view.charts.cover(view.charts.chosen, each);
  enableSteps();
  const weigh = (weight) => () => {
    view.weight = weight;
    choose(view.chosen);
  };
  byId("weights").replaceChildren(
    ...["packets", "bytes"].map((weight) => button({ "aria-pressed": weight === view.weight }, weigh(weight), weight)),
  );
  let summary, lists;
  try {
    const report = await reportOf(each);
    [summary, lists] = [windowSummary(each, report, alertsOf(each)), windowLists(report, view.weight, alertsOf(each))];
  } catch (error) {
    [summary, lists] = [remark("critical", "Cannot load this window.", error.message), []];
  }
  if (view.chosen !== each) return;
  byId("window-title").textContent = spanText(each.start, each.end);
  byId("window-summary").replaceChildren(summary);
  byId("lists").replaceChildren(...lists);
}

function pick(each, following = false) {
  if (!each) return;
  view.following = following;
  if (!view.charts.windows.includes(each)) zoom(null);
  choose(each);
}

function zoom(ids) {
  view.zoom = ids;
  drawCharts();
}

function showTip(each, event) {
  const tip = byId("tip");
  const lines = [...view.charts.readings(each), ...(each.shortfalls ?? []), ...alertsOf(each).slice(0, 3).map((alert) => `${alert.rule} ${alert.key}`)];
  tip.replaceChildren(html("b", {}, spanText(each.start, each.end)), ...lines.map((line) => html("div", {}, line)));
  tip.hidden = false;
  const card = tip.parentElement.getBoundingClientRect();
  const x = event.clientX - card.left;
  tip.style.left = `${Math.max(x > card.width / 2 ? x - tip.offsetWidth - 16 : x + 16, 0)}px`;
  tip.style.top = `${event.clientY - card.top + 12}px`;
}

function listen() {
  const charts = byId("charts");
  const on = (target, type, handle) => target.addEventListener(type, handle);
  const under = (event) => view.charts.windowAt(event.clientX - charts.getBoundingClientRect().left);
  const step = (count) => pick(view.windows[view.windows.indexOf(view.chosen) + count]);
  let pressed = null;
  on(charts, "pointerdown", (event) => {
    pressed = { window: under(event), x: event.clientX };
  });
  on(charts, "pointermove", (event) => {
    view.charts.cover(view.charts.pointed, pressed?.window ?? under(event), under(event));
    showTip(under(event), event);
  });
  on(charts, "pointerup", (event) => {
    const ids = [pressed?.window.id, under(event).id].sort((a, b) => a - b);
    if (pressed && ids[0] !== ids[1] && Math.abs(event.clientX - pressed.x) > 8) zoom(ids);
    else if (pressed) pick(under(event));
    pressed = null;
  });
  on(charts, "pointerleave", () => {
    pressed = null;
    byId("tip").hidden = true;
    view.charts.cover(view.charts.pointed, null);
  });
  on(document, "keydown", ({ key, altKey }) => {
    if (!altKey && (key === "ArrowLeft" || key === "ArrowRight")) step(key === "ArrowLeft" ? -1 : 1);
  });
  on(byId("earlier"), "click", () => step(-1));
  on(byId("later"), "click", () => step(1));
  on(byId("latest"), "click", () => pick(view.windows.at(-1), true));
  on(byId("zoom-out"), "click", () => zoom(null));
  new ResizeObserver(() => view.charts && view.charts.width !== charts.clientWidth && view.windows.length && drawCharts()).observe(charts);
}

async function poll() {
  try {
    let timeline = await fetched(`page/timeline?first=${(view.windows.at(-1)?.id ?? -1) + 1}`);
    const hasRestarted = view.timeline && timeline.run !== view.timeline.run;
    if (hasRestarted) {
      timeline = await fetched("page/timeline");
      view.windows = [];
    }
    if (!view.timeline || hasRestarted || timeline.windows.length) take(timeline);
    byId("status").textContent = "";
  } catch (error) {
    byId("status").textContent = `Not up to date: the server does not answer (${error.message}).`;
  }
  setTimeout(poll, POLL_MS);
}

listen();
if (embedded) unpacked(embedded.timeline).then(take);
else poll();
