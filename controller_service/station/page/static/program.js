// The Program panel: how far the loop's program has come, and the table for the next one.

import { getJson } from "./api.js";
import { permit, refusalLine, say, send } from "./commands.js";
import { byId, html, setAttributes, setText, whenChanged } from "./dom.js";
import { duration } from "./format.js";
import { hasRole } from "./login.js";
import { ProgramTable } from "./program-table.js";

const HELP =
  "Each row is a segment. A blank set-point stays as it is. Times are plant seconds. " +
  "With a band, the hold counts only while the measurement is that close.";
const EDITED = "The loop does not have this table until you start it.";

function progress({ state, segment, completed, reason, phase, remaining_s }, count) {
  const place = `segment ${segment + 1}${count ? ` of ${count}` : ""}`;
  if (completed) return "Done.";
  if (state === "done") return `Ended in ${place}: ${reason}.`;
  if (state === "waiting") return `Waiting in ${place}: ${reason}.`;
  const left = remaining_s == null ? "" : ` ${duration(Math.ceil(remaining_s))} of plant time left.`;
  const doing = reason ?? (phase === "hold" ? "holding" : "ramping");
  return `Running ${place}: ${doing}.${left}`;
}

export function programPanel(loop) {
  /** The loop's own, as last fetched. */
  let known = { revision: null, segments: [] };
  let [isEdited, isFetching] = [false, false];

  const button = (text) => html("button", {}, text);
  const [toggle, add, start, stop, discard] =
    ["Table", "Add row", "Start", "Stop", "Discard edits"].map(button);
  const [status, edited, line] = [html("p", { id: "program-state" }), html("p"), refusalLine()];
  const table = new ProgramTable(() => {
    isEdited = true;
    say(line, "");
  });
  // No form, since Enter in a half-written table must not start it.
  const editor = html(
    "div",
    { id: "program-editor", class: "block" },
    html("div", { class: "rows" }, table.node),
    html("div", { class: "entry" }, add, start, discard, edited),
    html("p", { class: "note" }, HELP),
  );
  byId("program-title").after(status, stop, toggle);
  byId("program").append(editor, line);

  function open(isOpen) {
    editor.hidden = !isOpen;
    setAttributes(toggle, { "aria-expanded": isOpen, "aria-controls": editor.id });
  }
  open(false);
  toggle.addEventListener("click", () => {
    open(editor.hidden);
    editor.scrollIntoView({ block: "nearest" });
  });
  add.addEventListener("click", () => table.addRow());
  discard.addEventListener("click", () => {
    isEdited = false;
    table.show(known.segments);
    say(line, "");
  });
  stop.addEventListener("click", () => send(line, "DELETE", loop.path("program")));
  start.addEventListener("click", async ({ detail }) => {
    if (detail > 1) return;
    const segments = table.read(line);
    if (segments && (await send(line, "PUT", loop.path("program"), { segments }))) isEdited = false;
    setText(line, table.explain(line.textContent));
    line.scrollIntoView({ block: "nearest" });
  });

  // A failure here is the stream's to report, and the next round tries again.
  async function fetchSegments() {
    isFetching = true;
    const fetched = await getJson(loop.path("program")).catch(() => null);
    isFetching = false;
    if (!fetched?.segments.length) return;
    known = fetched;
    if (!isEdited) table.show(known.segments);
  }

  const offer = whenChanged((setpoints) => table.offer(setpoints));
  return () => {
    const { program } = loop.state;
    const isActive = program != null && program.state !== "done";
    if (loop.lost) known.revision = NaN; // a station that has lost its settings counts anew
    const isKnown = program?.revision === known.revision;
    if (program && !isKnown && !isFetching && !loop.lost) fetchSegments();
    offer(loop.signals.setpoints);
    const isFollowed = isActive && isKnown && !isEdited && !loop.lost;
    table.update(isFollowed ? program.segment : null, !hasRole(loop.user, "operator"));
    const words = program ? progress(program, isKnown && known.segments.length) : "None.";
    setText(status, loop.lost ? "Unknown." : words);
    setText(edited, isEdited ? EDITED : "");
    setText(start, isActive ? "Start in its place" : "Start");
    permit(start, loop, "operator", isEdited || !isActive);
    permit(stop, loop, "operator", isActive);
    permit(add, loop, "operator");
    discard.hidden = !isEdited;
  };
}
