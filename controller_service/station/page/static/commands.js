// Sending a change, and saying beside its control what became of it.

import { Refusal, request, SERVER } from "./api.js";
import { html, setText } from "./dom.js";
import { parseNumber } from "./format.js";

const NO_ANSWER = `No answer from the ${SERVER}. The change may still be made: check the events.`;

export const refusalLine = () => html("p", { class: "refusal", role: "alert" });

/** Whether the station accepted it. What the page shows follows from the stream alone. */
export async function send(line, method, path, body) {
  setText(line, "");
  try {
    await request(path, { method, body });
    return true;
  } catch (error) {
    setText(line, error instanceof Refusal ? `Refused: ${error.message}` : NO_ANSWER);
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

  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    const typed = field.value;
    const [value, rampS] = [parseNumber(typed), parseNumber(ramp.value.trim() || "0")];
    if (value == null || rampS == null) {
      return setText(line, "Not sent: type a number, with a point for decimals.");
    }
    const path = loop.path(rampS ? `${route}?ramp_s=${encodeURIComponent(rampS)}` : route);
    const isAccepted = await send(line, method, path, { [name]: value });
    if (isAccepted && !isKept && field.value === typed) node.reset();
  });
  node.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    node.reset();
    setText(line, "");
  });

  function update(isPossible, hint) {
    permit(button, loop, role, isPossible);
    // A field keeps its focus and its text through a lost connection.
    if (!loop.lost) field.disabled = ramp.disabled = button.disabled;
    field.placeholder = hint;
  }
  return { node, update };
}
