// The charts, which share one axis. Each window has a slot on it, so a jump of the clock cannot squeeze the rest.

const MAX_LANES = 6;
const CHART_HEIGHT = 68;
const HEADING_HEIGHT = 28;
const LANE_HEIGHT = 20;
const AXIS_HEIGHT = 24;
const TICK_SECONDS = [0.01, 0.1, 1, 5, 10, 30, 60, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 604800];

// Gives each window its `slot`, and the times `from` and `to` that the slot stands for.
function placeWindows(windows) {
  const widestGap = Math.max(1, Math.round(windows.length / 20));
  let before = null;
  for (const each of windows) {
    each.seconds = (Date.parse(each.end) - Date.parse(each.start)) / 1000;
    each.from = Date.parse(each.group?.start ?? each.start);
    each.to = Date.parse(each.group?.end ?? each.end);
    let gap = 0;
    each.broken = false;
    if (before && each.to <= before.to) [gap, each.broken] = [1, true];
    else if (before && each.from < before.to) each.from = before.to; // sliding windows overlap
    else if (before) {
      gap = (each.from - before.to) / Math.max(each.to - each.from, 1);
      if (gap > widestGap) [gap, each.broken] = [widestGap, true];
    }
    each.slot = before ? before.slot + 1 + gap : 0;
    each.joined = before !== null && gap === 0;
    before = each;
  }
}

const rateOf = (amount, each) => outlined([each.seconds > 0 ? amount / each.seconds : 0]);

function chartsFor(windows) {
  const lines = (section) => {
    const names = [...new Set(windows.flatMap((each) => Object.keys(each[section])))];
    const addresses = names.filter((name) => name === "src_ip" || name === "dst_ip");
    return (addresses.length ? addresses : names.slice(0, 2)).map((name) => ({
      name: dimensionText(name),
      read: (each) => outlined(each[section][name]),
    }));
  };
  const packets = [{ read: (each) => rateOf(each.packets, each) }];
  const bits = [{ read: (each) => rateOf(each.bytes * 8, each) }];
  return [
    { title: "Packets a second", form: scaledText, filled: true, lines: packets },
    { title: "Bits a second", form: scaledText, filled: true, lines: bits },
    { title: "Distinct", form: countText, lines: lines("distinct") },
    { title: "Entropy, in bits", form: bitsText, lines: lines("entropy") },
  ].filter((chart) => chart.lines.length);
}

function roundedUp(number) {
  if (!(number > 0)) return 1;
  const power = 10 ** Math.floor(Math.log10(number));
  return power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= number * 0.999999);
}

class Charts {
  constructor(windows, alerts, width) {
    Object.assign(this, { windows, width, left: 42, right: width - 2, charts: chartsFor(windows) });
    this.scale = (this.right - this.left) / (windows.at(-1).slot + 1 - windows[0].slot);
    const shown = alerts.filter((each) => each.lastWindow.id >= windows[0].id && each.window.id <= windows.at(-1).id);
    const rules = [...new Set(shown.map((alert) => alert.rule))];
    this.top = Math.min(rules.length, MAX_LANES) * LANE_HEIGHT + 4;
    this.bottom = this.top + this.charts.length * (HEADING_HEIGHT + CHART_HEIGHT);
    this.chosen = svg("rect", { class: "chosen", rx: 3, y: 1, height: this.bottom });
    this.pointed = svg("rect", { class: "pointed", y: 1, height: this.bottom });
    this.element = svg(
      "svg",
      { width, height: this.bottom + AXIS_HEIGHT },
      this.chosen,
      this.axis(),
      this.incomplete(),
      this.marks(shown, rules),
      this.charts.flatMap((chart, row) => this.chart(chart, this.top + row * (HEADING_HEIGHT + CHART_HEIGHT))),
      this.pointed,
    );
  }

  // Of a time within a window, or of its start.
  x(each, time = each.from) {
    const part = Math.min(Math.max((time - each.from) / (each.to - each.from || 1), 0), 1);
    return Math.min(Math.max(this.left + (each.slot - this.windows[0].slot + part) * this.scale, this.left), this.right);
  }

  windowAt(x) {
    const distance = (each) => Math.abs(this.x(each) + this.scale / 2 - x);
    return this.windows.reduce((nearest, each) => (distance(each) < distance(nearest) ? each : nearest));
  }

  // Lays a rectangle over some windows, or hides it.
  cover(rectangle, first, last = first) {
    const isShown = this.windows.includes(first);
    const [from, to] = isShown ? [this.x(first), this.x(last)].sort((a, b) => a - b) : [0, 0];
    filled(rectangle, { x: from, width: isShown ? Math.max(to + this.scale - from, 1) : 0 }, []);
  }

  axis() {
    const typical = this.windows[this.windows.length >> 1];
    const pixelsASecond = (this.scale * 1000) / Math.max(typical.to - typical.from, 1);
    const step = (TICK_SECONDS.find((seconds) => seconds * pixelsASecond >= 56) ?? TICK_SECONDS.at(-1)) * 1000;
    const parts = [];
    let free = 0;
    for (const each of this.windows) {
      if (each.broken) parts.push(svg("path", { class: "break", d: `M${this.x(each)} 0V${this.bottom}` }));
      const stride = Math.max(step, Math.ceil((each.to - each.from) / step / 30) * step);
      for (let time = Math.ceil(each.from / step) * step; time < each.to; time += stride) {
        const [x, text] = [this.x(each, time), new Date(time).toISOString()];
        const clock = text.slice(11, step < 1000 ? 22 : step < 60000 ? 19 : 16);
        const label = time % 86400000 || step < 600000 ? clock : text.slice(5, 10);
        const half = label.length * 3.5;
        if (x - half < free || x + half > this.width) continue;
        free = x + half + 8;
        parts.push(
          svg("path", { class: "grid", d: `M${x} ${this.bottom}v6` }),
          svg("text", { x, y: this.bottom + 18, "text-anchor": "middle" }, label),
        );
      }
    }
    return parts;
  }

  incomplete() {
    const boxes = (y, height) =>
      this.windows
        .filter((each) => each.shortfalls || each.group?.incomplete)
        .map((each) => `M${this.x(each)} ${y}h${Math.max(this.scale, 3)}v${height}H${this.x(each)}z`)
        .join("");
    const pattern = { id: "hatch", width: 7, height: 7, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
    return [
      svg("pattern", pattern, svg("path", { class: "hatch", d: "M3 0v7" })),
      svg("path", { id: "incomplete", fill: "url(#hatch)", d: boxes(this.top, this.bottom - this.top) }),
      svg("path", { class: "mark incomplete", d: boxes(this.bottom + 1, 4) }),
    ];
  }

  // A lane for each rule, with a bar over the traffic that broke it.
  marks(alerts, rules) {
    const washes = { warning: "", critical: "" };
    const lanes = rules.slice(0, MAX_LANES).map(() => []);
    for (const alert of alerts) {
      const from = this.x(alert.window, Date.parse(alert.from));
      const to = Math.max(this.x(alert.lastWindow, Date.parse(alert.to)), from + 4);
      washes[toneOf(alert)] += `M${from} 0H${to}V${this.bottom}H${from}z`;
      lanes[Math.min(rules.indexOf(alert.rule), MAX_LANES - 1)].push({ alert, from, to });
    }
    return [
      ...Object.entries(washes).map(([tone, d]) => svg("path", { class: `wash ${tone}`, d })),
      ...lanes.flatMap((bars, lane) => this.lane(bars.sort((a, b) => a.from - b.from), lane * LANE_HEIGHT + 5)),
    ];
  }

  lane(bars, y) {
    const parts = bars.map(({ alert, from, to }) =>
      svg("rect", { class: `mark ${toneOf(alert)}`, x: from, y, width: to - from, height: 16, rx: 3 }),
    );
    let taken = 0;
    bars.forEach(({ alert, from, to }, index) => {
      const next = bars[index + 1]?.from ?? this.right;
      for (const label of [`${alert.rule} ${alert.key}`, alert.rule.slice(0, 30)]) {
        const needed = label.length * 7.2 + 8;
        if (to - from >= needed && from >= taken) {
          parts.push(svg("text", { class: "inside", x: from + 6, y: y + 12 }, label));
          break;
        }
        const side = next - to >= needed ? "start" : from - taken >= needed ? "end" : null;
        if (!side) continue;
        const place = { x: side === "start" ? to + 5 : from - 5, y: y + 12, "text-anchor": side };
        parts.push(svg("text", { class: `toned ${toneOf(alert)}`, ...place }, label));
        if (side === "start") taken = to + needed;
        break;
      }
      taken = Math.max(taken, to);
    });
    return parts;
  }

  chart({ title, form, filled: isFilled, lines }, top) {
    const bottom = top + HEADING_HEIGHT + CHART_HEIGHT;
    const figures = lines.flatMap((line) => this.windows.map(line.read)).filter(Boolean);
    const most = roundedUp(1.15 * Math.max(...figures.map((figure) => figure.upper)));
    const y = (value) => (bottom - (Math.max(value, 0) / most) * CHART_HEIGHT).toFixed(1);
    const tones = ["first", "second"];
    const key = lines.map(({ name }, index) => name && svg("tspan", { class: `toned ${tones[index]}`, dx: 12 }, `━ ${name}`));
    const parts = [svg("text", { class: "heading", x: this.left + 4, y: top + HEADING_HEIGHT - 6 }, title, key)];
    for (const value of [0, most / 2, most]) {
      parts.push(
        svg("path", { class: "grid", d: `M${this.left} ${y(value)}H${this.right}` }),
        svg("text", { x: this.left - 6, y: y(value), dy: 3, "text-anchor": "end" }, scaledText(value)),
      );
    }
    const peaks = [];
    lines.forEach((line, index) => {
      const runs = this.runs(line);
      const steps = (run, part) => run.flatMap(({ x, figure }) => [x, x + this.scale].map((at) => `${at.toFixed(1)} ${y(figure[part] ?? 0)}`));
      const band = (run) => `M${[...steps(run, "upper"), ...steps(run, isFilled ? "zero" : "lower").reverse()].join("L")}z`;
      parts.push(
        svg("path", { class: `${isFilled ? "area" : "band"} ${tones[index]}`, d: runs.map(band).join("") }),
        svg("path", { class: `curve ${tones[index]}`, d: runs.map((run) => `M${steps(run, "value").join("L")}`).join("") }),
      );
      const peak = runs.flat().reduce((most, each) => (each.figure.value > (most?.figure.value ?? 0) ? each : most), null);
      const mean = runs.flat().reduce((sum, each, _, all) => sum + each.figure.value / all.length, 0);
      if (peak?.figure.value > 1.25 * mean) peaks.push({ x: peak.x + this.scale / 2, value: peak.figure.value, tone: tones[index] });
    });
    const [highest, other] = peaks.sort((a, b) => b.value - a.value);
    for (const { x, value, tone } of [highest, other && Math.abs(other.x - highest.x) > 60 && other].filter(Boolean)) {
      const label = form(value);
      const middle = Math.min(Math.max(x, this.left + label.length * 4), this.right - label.length * 4);
      const place = { x: middle, y: Math.max(y(value) - 4, top + HEADING_HEIGHT + 6), "text-anchor": "middle" };
      parts.push(svg("text", { class: `toned ${tone}`, ...place }, label));
    }
    return parts;
  }

  // A line's figures, in stretches without a gap.
  runs(line) {
    const runs = [[]];
    for (const each of this.windows) {
      const figure = line.read(each);
      if (!figure || !each.joined) runs.push([]);
      if (figure) runs.at(-1).push({ x: this.x(each), figure });
    }
    return runs.filter((run) => run.length);
  }

  readings(each) {
    return this.charts.flatMap(({ title, form, lines }) =>
      lines
        .filter((line) => line.read(each))
        .map((line) => `${[title, line.name].filter(Boolean).join(": ").replace(", in bits", "")} ${figureText(line.read(each), form)}`),
    );
  }
}
