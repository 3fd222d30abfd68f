// Connects to the console's server, builds the panels, and keeps them up to date.

import { explain, getJson, pause } from "./api.js";
import { disturbances } from "./disturbances.js";
import { byId, setText } from "./dom.js";
import { Emulator } from "./emulator.js";
import { faults } from "./faults.js";
import { journal } from "./journal.js";
import { loggedIn, showUser } from "./login.js";
import { header, protection, signalTables } from "./overview.js";
import { runControls } from "./run.js";
import { schematic } from "./schematic.js";
import { readStream, visible } from "./stream.js";
import { Trends } from "./trends.js";

const RETRY_MS = 1000;
const REDRAW_MS = 250;
const PANELS = [
  header,
  schematic,
  signalTables,
  protection,
  disturbances,
  runControls,
  faults,
  journal,
];

async function open() {
  for (;;) {
    try {
      return await Emulator.find();
    } catch (error) {
      setText(byId("status"), `Waiting for the emulator: ${explain(error)}.`);
      await Promise.all([loggedIn(), pause(RETRY_MS)]);
    }
  }
}

async function follow(emulator, trends) {
  const receive = (state) => {
    if (emulator.lost) trends.reload();
    Object.assign(emulator, { state, lost: null });
    trends.add(state);
  };
  for (;;) {
    try {
      showUser((emulator.user = await getJson("me")));
      await readStream("stream", (state) => {
        if (state.plant_sha256 && state.plant_sha256 !== emulator.sha256) location.reload();
        else receive(state);
      });
      emulator.lost = "the console has stopped";
    } catch (error) {
      emulator.lost = document.hidden ? "this tab was hidden" : explain(error);
    }
    trends.addGap();
    await Promise.all([loggedIn(), visible(), pause(RETRY_MS)]);
  }
}

const emulator = await open();
document.querySelector("main").hidden = false;
const updates = PANELS.map((build) => build(emulator));

function redraw() {
  document.body.dataset.link = emulator.link;
  for (const update of updates) update();
}
redraw();
setInterval(redraw, REDRAW_MS);

const { measurements, outputs } = emulator.signals;
const trends = new Trends(emulator, {
  main: [...Object.keys(measurements).slice(0, 2), ...Object.keys(outputs)],
  longestMin: 60,
  key: "Dark: measured or commanded. Pale: true or applied. Dotted: trip.",
});
follow(emulator, trends);
