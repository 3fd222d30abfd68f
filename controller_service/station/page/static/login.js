// The access token, and the dialog that asks for it when the station does.

import { byId, html, setText } from "./dom.js";

const KEY = "reactorloop.token";
const ROLES = ["viewer", "operator", "engineer"];

const field = html("input", { id: "token", type: "password", autocomplete: "off", required: "" });
const refusal = html("p", { class: "refusal", role: "alert" });
const dialog = html(
  "dialog",
  { id: "login", "aria-labelledby": "login-title" },
  html(
    "form",
    {},
    html("h2", { id: "login-title" }, "Log in"),
    html("label", { for: "token" }, "Access token"),
    field,
    refusal,
    html("p", { class: "note" }, "The token is kept until this tab is closed."),
    html("button", {}, "Log in"),
  ),
);
document.body.append(dialog);

export const storedToken = () => sessionStorage.getItem(KEY);

export const hasRole = (user, role) => ROLES.indexOf(user.role) >= ROLES.indexOf(role);

/** `refused` is the token that the station turned down, or null if none was sent. */
export function askForToken(refused, detail) {
  if (refused !== storedToken()) return; // a late answer to an earlier token
  sessionStorage.removeItem(KEY);
  if (refused) setText(refusal, `Refused: ${detail}`);
  if (!dialog.open) dialog.showModal();
}

/** Resolves when the dialog is not in the way. */
export async function loggedIn() {
  if (dialog.open) await new Promise((go) => dialog.addEventListener("close", go, { once: true }));
}

export function showUser({ user, role }) {
  if (!storedToken()) return byId("user").replaceChildren();
  const logOut = html("button", {}, "Log out");
  logOut.addEventListener("click", () => {
    sessionStorage.removeItem(KEY);
    location.reload();
  });
  byId("user").replaceChildren(`${user} (${role})`, logOut);
}

dialog.addEventListener("cancel", (event) => event.preventDefault());
dialog.addEventListener("submit", (event) => {
  event.preventDefault();
  const token = field.value.trim();
  if (!/^[!-~]{1,1000}$/.test(token)) {
    return setText(refusal, "A token has only ASCII letters, digits and signs, and no spaces.");
  }
  sessionStorage.setItem(KEY, token);
  field.value = "";
  setText(refusal, "");
  dialog.close();
});
