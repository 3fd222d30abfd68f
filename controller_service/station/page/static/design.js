// Choosing a design, with its certificate in view before the switch.

import { permit, refusalLine, say, send } from "./commands.js";
import { byId, html, setText, whenChanged } from "./dom.js";
import { brief } from "./format.js";

const CLAIMS = {
  common_lyapunov: "common Lyapunov matrix",
  sampled_local_stability: "sampled local stability",
  simulation_only: "simulation only",
};

export function designChoice(loop) {
  const select = html("select", { "aria-label": "Design" });
  const button = html("button", { "aria-label": "Switch design" }, "Switch");
  const reload = html("button", { type: "button", "aria-label": "Reload designs" }, "Reload");
  const line = refusalLine();
  const form = html("form", { class: "entry" }, select, button, reload);
  const [about, claim, evidence] = [html("p"), html("summary"), html("div", { class: "evidence" })];
  const [learned, stepping] = [html("p", { class: "caution" }), html("p", { class: "caution" })];
  byId("design-choice").append(form, line, stepping, about, html("details", {}, claim, evidence), learned);

  let chosen = null; // what the operator is looking at, while it is not the active design
  select.addEventListener("change", () => {
    chosen = select.value;
    say(line, "");
    update();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    select.focus(); // the button is about to be disabled
    send(line, "PUT", loop.path("design"), { design: select.value });
  });
  reload.addEventListener("click", async () => {
    const done = "The designs are reloaded. The events say what has changed.";
    if (await send(line, "POST", loop.path("designs/reload"), undefined, done)) loop.refreshDesign();
  });

  const list = whenChanged((names) => {
    select.replaceChildren(...names.map((name) => html("option", { value: name }, name)));
  });
  const certify = whenChanged(({ description, law, origin, sample_time_s, certificate }) => {
    setText(about, description);
    setText(claim, `Certificate: ${CLAIMS[certificate.claim] ?? certificate.claim}`);
    const rows = [
      ["law", law],
      ["sample time", `${brief(sample_time_s)} s`],
      ...Object.entries(certificate.findings).map(([name, x]) => [
        name.replaceAll("_", " "),
        brief(x, 4),
      ]),
    ].map(([term, text]) => html("div", {}, html("dt", {}, term), html("dd", {}, text)));
    evidence.replaceChildren(
      html("p", {}, certificate.statement),
      html("dl", {}, ...rows),
      html("p", { class: "note" }, origin),
    );
  });

  function update() {
    const { state, designs } = loop;
    const named = (wanted) => designs.find(({ name }) => name === wanted);
    if (chosen === state.design || !named(chosen)) chosen = null;
    const shown = named(chosen ?? state.design);
    setText(byId("active-design"), state.design);
    list(designs.map(({ name }) => name));
    permit(button, loop, "engineer", chosen != null);
    permit(reload, loop, "engineer");
    if (!shown) return;
    if (select.value !== shown.name) select.value = shown.name;
    certify(shown);
    const steps = chosen && state.actual_mode === "auto" && loop.stepsOnEntering(chosen);
    setText(stepping, steps ? `Switching will step ${steps}.` : "");
    setText(
      learned,
      shown.has_learned ? "It has learned: the certificate is not about the running gains." : "",
    );
  }
  return update;
}
