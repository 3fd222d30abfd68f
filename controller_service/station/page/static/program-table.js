// The table in which a program is written: a row for each segment, a column for each set-point.

import { say, typedNumber } from "./commands.js";
import { html, setAttributes } from "./dom.js";
import { brief } from "./format.js";

const SETTINGS = { ramp_s: "Ramp, s", hold_s: "Hold, s", band: "Band" };
const WHEN_BLANK = { ramp_s: "step", hold_s: "0", band: "none" };

// A row is the text of its fields, by the keys that the station's refusals use: `to.cB`, `band`.
const keyOf = (name) => `to.${name}`;
const nameOf = (key) => (key.startsWith("to.") ? key.slice(3) : null);
const placeOf = (index, key) => `${nameOf(key) ?? SETTINGS[key].split(",")[0]} in row ${index + 1}`;
const filled = (row) => Object.entries(row).filter(([, text]) => text.trim());

function rowOf({ to, ...settings }) {
  const targets = Object.entries(to).map(([name, value]) => [keyOf(name), value]);
  const given = Object.entries(settings).filter(([, value]) => value);
  return Object.fromEntries([...targets, ...given].map(([key, value]) => [key, String(value)]));
}

export class ProgramTable {
  node = html("table");
  #rows = [{}];
  #setpoints = {};
  #isDisabled = false;
  #onEdit;

  constructor(onEdit) {
    this.#onEdit = onEdit;
  }

  show(segments) {
    this.#rows = segments.length ? segments.map(rowOf) : [{}];
    this.#build();
  }

  /** `setpoints` are the signals that the loop accepts just now. What was typed stays. */
  offer(setpoints) {
    this.#setpoints = setpoints;
    this.#build();
  }

  addRow() {
    this.#rows.push({});
    this.#build();
    this.node.querySelector("tbody tr:last-child input").focus();
  }

  update(current, isDisabled) {
    this.node.querySelectorAll("tbody tr").forEach((row, index) => {
      setAttributes(row, { "aria-current": index === current ? "step" : null });
    });
    if (isDisabled !== this.#isDisabled) {
      this.#isDisabled = isDisabled;
      this.#build();
    }
  }

  /** The segments, for the station to judge; or null, and `line` says why. */
  read(line) {
    for (const field of this.node.querySelectorAll("input")) field.ariaInvalid = null;
    const count = this.#rows.findLastIndex((row) => filled(row).length) + 1;
    const segments = [];
    // Blank rows at the end are no segments.
    for (const [index, row] of this.#rows.slice(0, count || 1).entries()) {
      const segment = { to: {} };
      for (const [key] of filled(row)) {
        const [field, name] = [this.#fieldAt(index, key), nameOf(key)];
        const value = typedNumber(line, field, placeOf(index, key), this.#setpoints[name]);
        if (value == null) {
          this.#mark(field);
          return null;
        }
        (name ? segment.to : segment)[name ?? key] = value;
      }
      if (!Object.keys(segment.to).length) {
        say(line, `Not sent: type a set-point in row ${index + 1}, or remove the row.`);
        this.#mark(this.#fieldAt(index, this.#keys[0]));
        return null;
      }
      segments.push(segment);
    }
    return segments;
  }

  /** The station's refusal, with rows and columns in place of its keys. Their fields are marked. */
  explain(refusal) {
    const place = /segments\[(\d+)\]\.(?:to: (?:(\S+) = )?|(ramp_s|hold_s|band): )/g;
    return refusal.replace(place, (_, number, name, setting) => {
      const key = setting ?? (name && keyOf(name));
      const field = this.#fieldAt(number - 1, key);
      if (!field) return `row ${number}: `;
      this.#mark(field);
      return `${placeOf(number - 1, key)}: `;
    });
  }

  #fieldAt(index, key) {
    return this.node.querySelector(`[name="${index}.${key}"]`);
  }

  #mark(field) {
    if (!this.node.querySelector("[aria-invalid]")) field.focus();
    field.ariaInvalid = true;
  }

  /** With any set-point that was typed and is no longer offered, so that it can be cleared. */
  get #keys() {
    const typed = this.#rows.flatMap(filled).map(([key]) => key);
    const targets = [...Object.keys(this.#setpoints).map(keyOf), ...typed.filter(nameOf)];
    return [...new Set(targets), ...Object.keys(SETTINGS)];
  }

  #build() {
    const keys = this.#keys;
    const heading = (key) =>
      SETTINGS[key] ?? [nameOf(key), this.#setpoints[nameOf(key)]?.unit].filter(Boolean).join(", ");
    const head = ["Row", ...keys.map(heading)].map((text) => html("th", { scope: "col" }, text));
    const line = (row, index) =>
      html(
        "tr",
        {},
        html("th", { scope: "row" }, String(index + 1)),
        ...keys.map((key) => html("td", {}, this.#field(row, index, key))),
        html("td", {}, this.#removeButton(index)),
      );
    this.node.replaceChildren(
      html("thead", {}, html("tr", {}, ...head, html("td"))),
      html("tbody", {}, ...this.#rows.map(line)),
    );
  }

  #field(row, index, key) {
    const signal = this.#setpoints[nameOf(key)];
    const field = html("input", {
      name: `${index}.${key}`,
      "aria-label": placeOf(index, key),
      autocomplete: "off",
      placeholder: signal ? `${brief(signal.low)} to ${brief(signal.high)}` : WHEN_BLANK[key],
      value: row[key],
    });
    field.readOnly = this.#isDisabled;
    field.addEventListener("input", () => {
      [row[key], field.ariaInvalid] = [field.value, null];
      this.#onEdit();
    });
    return field;
  }

  #removeButton(index) {
    const button = html("button", { "aria-label": `Remove row ${index + 1}` }, "×");
    button.disabled = this.#isDisabled;
    button.addEventListener("click", ({ detail }) => {
      if (detail > 1) return; // the second half of a double click has landed on the next row
      this.#rows.splice(index, 1);
      if (!this.#rows.length) this.#rows.push({});
      this.#build();
      this.#onEdit();
    });
    return button;
  }
}
