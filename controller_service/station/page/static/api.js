// Requests to the station. Addresses are relative, so the page also works under a proxy's prefix.

import { html } from "./dom.js";
import { askForToken, storedToken } from "./login.js";

const PATIENCE_MS = 15_000;

/** What the page calls the service behind it. */
export const SERVER = document.body.dataset.server;

let clockOffsetMs = 0;

/** The station answered, and said no. */
export class Refusal extends Error {}

/** The station's time, since a tablet's clock may be set to anything. */
export const stationNow = () => Date.now() + clockOffsetMs;

export const address = (path) => `api/v1/${path}`;

export const loopPath = (loop, route) => `loops/${encodeURIComponent(loop)}/${route}`;

export async function request(path, { method = "GET", body, signal } = {}) {
  const token = storedToken();
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  const response = await fetch(address(path), {
    method,
    headers,
    body: body instanceof Blob ? body : body && JSON.stringify(body),
    cache: "no-store",
    signal: signal ?? AbortSignal.timeout(PATIENCE_MS),
  });
  // The header counts whole seconds, so a smaller difference says nothing.
  const offsetMs = Date.parse(response.headers.get("Date")) - Date.now();
  if (Math.abs(offsetMs - clockOffsetMs) > 3000) clockOffsetMs = offsetMs;
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  const detail = problem.detail ?? `${response.status} ${response.statusText}`;
  if (response.status !== 401) throw new Refusal(detail);
  askForToken(token, detail);
  throw new Refusal("you are not logged in");
}

export const getJson = async (path, options) => (await request(path, options)).json();

/** Saves a reply as a file. A plain link could not carry the token. */
export async function download(path, name, method = "GET") {
  const response = await request(path, { method, signal: new AbortController().signal });
  const href = URL.createObjectURL(await response.blob());
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), PATIENCE_MS);
}

export const explain = (error) =>
  error instanceof Refusal ? error.message : `the ${SERVER} does not answer`;

export const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));
