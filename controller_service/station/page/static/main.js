// Connects to the station, builds the panels, and keeps them up to date.

import { alarmList } from "./alarms.js";
import { explain, getJson, pause, stationNow } from "./api.js";
import { designChoice } from "./design.js";
import { byId, setText, whenChanged } from "./dom.js";
import { eventLog } from "./events.js";
import { faceplates } from "./faceplate.js";
import { useSpareRoom } from "./fit.js";
import { loggedIn, showUser } from "./login.js";
import { Loop } from "./loop.js";
import { modeSwitch } from "./mode.js";
import { optionSwitches } from "./options.js";
import { schematic } from "./schematic.js";
import { loopSelector } from "./selector.js";
import { statusLine, timingHealth } from "./status.js";
import { readStream, visible } from "./stream.js";
import { Trends } from "./trends.js";
import { tuningPanel } from "./tuning.js";

const RETRY_MS = 1000;
const REDRAW_MS = 250; // digits that change faster cannot be read
const REDESCRIBE_MS = 5000;

// Each builds its part of the page for a loop, and returns the function that updates it.
const PANELS = [
  statusLine,
  timingHealth,
  loopSelector,
  schematic,
  modeSwitch,
  faceplates,
  alarmList,
  designChoice,
  optionSwitches,
  eventLog,
  tuningPanel,
];

async function findLoop() {
  const states = await getJson("loops");
  const wanted = new URLSearchParams(location.search).get("loop");
  return states.find(({ name }) => name === wanted) ?? states[0];
}

async function open() {
  for (;;) {
    try {
      const loop = new Loop(await findLoop());
      await loop.describe();
      return loop;
    } catch (error) {
      setText(byId("status"), `Waiting for the controller: ${explain(error)}.`);
      await Promise.all([loggedIn(), pause(RETRY_MS)]);
    }
  }
}

async function follow(loop, trends) {
  const shape = loop.shape;
  const receive = (state) => {
    if (loop.lost) trends.reload();
    Object.assign(loop, { state, lost: null, heardAt: stationNow() });
    trends.add(state);
  };
  for (let isFirst = true; ; isFirst = false) {
    try {
      if (!isFirst) {
        if ((await findLoop()).name !== loop.name) return location.reload();
        await loop.describe();
        if (loop.shape !== shape) return location.reload();
      }
      showUser(loop.user);
      await readStream(loop.path("stream"), receive);
      loop.lost = "the controller has stopped";
    } catch (error) {
      loop.lost = document.hidden ? "this tab was hidden" : explain(error);
    }
    trends.addGap();
    await Promise.all([loggedIn(), visible(), pause(RETRY_MS)]);
  }
}

const loop = await open();
document.title = `${loop.name} · reactorloop`;
document.querySelector("main").hidden = false;
const updates = PANELS.map((build) => build(loop));

// A failure here is the stream's to report, and the next round tries again.
const redescribe = () => loop.lost || loop.describeDesign().catch(() => {});
const followDesign = whenChanged(redescribe);
setInterval(redescribe, REDESCRIBE_MS);

function redraw() {
  document.body.dataset.link = loop.link;
  followDesign(loop.state.design, loop.state.options, loop.state.differs_from_file);
  for (const update of updates) update();
}
const trends = new Trends(loop);
redraw();
useSpareRoom();
setInterval(redraw, REDRAW_MS);
follow(loop, trends);
