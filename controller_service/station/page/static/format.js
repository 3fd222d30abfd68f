// Numbers and times as the page writes them.

export const UNKNOWN = "– – –";

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const magnitude = ({ low, high }) => Math.floor(Math.log10(high - low));

/** Enough to resolve a thousandth of the signal's range, and a hundredth of its set-point's. */
export function decimalsOf(signal, setpoint) {
  const forSetpoint = setpoint?.high > setpoint?.low ? 2 - magnitude(setpoint) : 0;
  return clamp(Math.max(3 - magnitude(signal), forSetpoint), 0, 12);
}

export const fixed = (value, decimals) => (value == null ? UNKNOWN : value.toFixed(decimals));

export const brief = (value, digits = 5) => String(Number(value.toPrecision(digits)));

/** For a signal whose range is not at hand. */
export const significant = (value) =>
  value == null ? UNKNOWN : Math.abs(value) < 1e4 ? value.toPrecision(4) : value.toFixed(0);

/**
 * What a text could mean: no number, one with a decimal point or comma, or two. `1,200` is also
 * twelve hundred, unless that is outside the range.
 */
export function readings(text, { low = -Infinity, high = Infinity } = {}) {
  const typed = text.trim().replace("−", "-");
  const decimal = Number(typed.replace(",", "."));
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(typed) || !Number.isFinite(decimal)) return [];
  const thousands = /^[+-]?[1-9]\d{0,2},\d{3}$/.test(typed) ? Number(typed.replace(",", "")) : NaN;
  return low <= thousands && thousands <= high ? [decimal, thousands] : [decimal];
}

export function duration(seconds) {
  const whole = Math.floor(seconds);
  const twoDigits = (part) => String(Math.floor(part) % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${twoDigits(whole / 60)}:${twoDigits(whole)}`;
}

export const iso = (moment) => new Date(moment).toISOString();

/** In UTC, with the date unless it is that of `now`. */
export function clockTime(moment, now) {
  const [date, time] = iso(moment).slice(0, 19).split("T");
  return iso(now).startsWith(date) ? time : `${date} ${time}`;
}

/** `reference_filter` becomes `Reference filter`. */
export const inWords = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
