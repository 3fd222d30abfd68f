// Sending a change, and saying beside its control what became of it.

import { Refusal, request, SERVER } from "./api.js";
import { html, setAttributes, setText } from "./dom.js";
import { readings } from "./format.js";

const NO_ANSWER = `No answer from the ${SERVER}. The change may still be made: check the events.`;

const [LEAST_SHOWN_MS, MOST_SHOWN_MS] = [3000, 15_000];
const LONGEST_RAMP_S = 1e7;

const messages = new Map(); // by line

export const refusalLine = () => html("p", { class: "refusal", role: "alert" });

/** A message is about one moment, so it goes by itself. `kind` is `refusal`, `done` or `unknown`. */
export function say(line, text, kind = "refusal") {
  setText(line, text);
  setAttributes(line, { "data-kind": kind });
  messages.set(line, { kind, at: performance.now() });
  dismissAfter(line, MOST_SHOWN_MS);
}

function dismissAfter(line, ms) {
  const message = messages.get(line);
  const dismiss = () => {
    if (messages.get(line) !== message) return;
    messages.delete(line);
    setText(line, "");
  };
  setTimeout(dismiss, message.at + ms - performance.now());
}

/** For when things have changed, so that the messages may no longer hold. */
export function dismissMessages() {
  for (const [line, { kind }] of messages) if (kind !== "unknown") dismissAfter(line, LEAST_SHOWN_MS);
}

/** The number in a field. If there is none, this is null, and `line` says why, naming the field. */
export function typedNumber(line, field, name, range) {
  const [value, other] = readings(field.value, range);
  if (value != null && other == null) return value;
  const typed = field.value.trim();
  const problem =
    value == null
      ? `type a number for ${name}`
      : `${name}, ${typed}, could be ${value} or ${other}; type one of those`;
  say(line, `Not sent: ${problem}.`);
  field.focus();
  return null;
}

function typedRamp(line, field) {
  const rampS = field.value.trim() ? typedNumber(line, field, "the ramp") : 0;
  if (rampS == null || (rampS >= 0 && rampS <= LONGEST_RAMP_S)) return rampS;
  say(line, `Not sent: the ramp must be from 0 to ${LONGEST_RAMP_S} s.`);
  field.focus();
  return null;
}

/**
 * Whether the station accepted it. What the page shows follows from the stream alone; `done` is
 * for a change that would otherwise be hard to see.
 */
export async function send(line, method, path, body, done) {
  say(line, "");
  try {
    await request(path, { method, body });
    if (done) say(line, done, "done");
    return true;
  } catch (error) {
    if (error instanceof Refusal) say(line, `Refused: ${error.message}`);
    else say(line, NO_ANSWER, "unknown");
    return false;
  }
}

/** Disables a control that the user's role or a lost connection rules out, and says which role. */
export function permit(control, loop, role, isPossible = true) {
  control.disabled = !(loop.may(role) && isPossible);
  control.title = loop.may(role) || loop.link !== "live" ? "" : `Needs the role ${role}`;
}

/** A button that sends one request with no body. */
export function actionButton(loop, text, line, method, route, role) {
  const node = html("button", {}, text);
  node.addEventListener("click", () => send(line, method, loop.path(route)));
  return { node, update: (isPossible) => permit(node, loop, role, isPossible) };
}

/**
 * A form for a new value of one signal. Its field is apart from the value on display, so no update
 * touches what is being typed. With `isKept`, the value stays there to be sent again.
 */
export function entryForm(loop, route, name, label, options = {}) {
  const { hasRamp, isKept, role = "operator", method = "PUT", verb = "Set" } = options;
  const textField = (attributes) => html("input", { autocomplete: "off", ...attributes });
  const field = textField({ "aria-label": label });
  const ramp = textField({
    "aria-label": `Ramp of ${name}, in plant seconds`,
    placeholder: "ramp, s",
  });
  const button = html("button", { "aria-label": `${verb} ${name}` }, verb);
  const line = refusalLine();
  const row = html("div", { class: "entry" }, field, hasRamp ? ramp : null, button);
  const node = html("form", {}, row, line);
  let range;

  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    const typed = field.value;
    const value = typedNumber(line, field, `the ${label[0].toLowerCase()}${label.slice(1)}`, range);
    const rampS = value == null ? null : typedRamp(line, ramp);
    if (rampS == null) return;
    const path = loop.path(rampS ? `${route}?ramp_s=${encodeURIComponent(rampS)}` : route);
    const isAccepted = await send(line, method, path, { [name]: value });
    if (isAccepted && !isKept && field.value === typed) node.reset();
  });
  node.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    node.reset();
    say(line, "");
  });
  node.addEventListener("input", () => say(line, ""));

  function update(isPossible, hint, accepted) {
    range = accepted;
    permit(button, loop, role, isPossible);
    // A field keeps its focus and its text through a lost connection.
    if (!loop.lost) field.disabled = ramp.disabled = button.disabled;
    field.placeholder = hint;
  }
  return { node, update };
}
