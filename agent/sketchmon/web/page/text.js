// Numbers and times as people read them, and elements that take every string as text.

const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function button(attributes, onClick, ...children) {
  const element = html("button", attributes, ...children);
  element.addEventListener("click", onClick);
  return element;
}

const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const countText = (count) => WHOLE.format(count);
const bitsText = (bits) => bits.toFixed(2);
const plural = (count, noun) => `${countText(count)} ${noun}${count === 1 ? "" : "s"}`;

function scaledText(number, unit = "") {
  let power = 0;
  for (; Math.abs(number) >= 999.5 && power < 6; power++) number /= 1000;
  return `${Number(number.toPrecision(3))}${unit && " "}${power ? "kMGTPE"[power - 1] : ""}${unit}`;
}
const bytesText = (bytes) => scaledText(bytes, "B");
const signed = (form) => (number) => (number > 0 ? "+" : "") + form(number);

function boundsText({ lower, upper }, form) {
  if (lower === upper) return "";
  const exact = form(lower) === form(upper) && upper - lower >= 1 ? countText : form;
  return `${exact(lower)} to ${exact(upper)}`;
}

function figureText(figure, form) {
  const bounds = boundsText(figure, form);
  return form(figure.value) + (bounds && ` (${bounds})`);
}

// Times come as RFC 3339 in UTC.
const dayText = (time) => time.slice(0, 10);
const clockText = (time) => time.slice(11, -1);

function spanText(start, end, withDay = true) {
  const endDay = dayText(end) === dayText(start) ? "" : `${dayText(end)} `;
  return `${withDay || endDay ? `${dayText(start)} ` : ""}${clockText(start)} to ${endDay}${clockText(end)}`;
}

const namesText = (names) =>
  (names ?? [])
    .map(({ asn, organization, country }) => [asn && `AS${asn}`, organization, country].filter(Boolean).join(" "))
    .join(", ");

const sensorsText = (names, count = names.length) =>
  names.slice(0, 4).join(", ") + (count > 4 ? " and more" : "");

const toneOf = (alert) => (alert.severity === "critical" ? "critical" : "warning");

const DIMENSIONS = new Map([
  ["src_ip", "sources"],
  ["dst_ip", "destinations"],
  ["src_port", "source ports"],
  ["dst_port", "destination ports"],
  ["flow", "flows"],
]);
const dimensionText = (name) => DIMENSIONS.get(name) ?? name;

// From a report's object, or from the [value, lower, upper] of an outline, where exact figures have no bounds.
const outlined = (row) => row && { value: row[0], lower: row[1] ?? row[0], upper: row[2] ?? row[0] };
