// Connects to the station, builds the panels, and keeps them up to date.

import { alarmList } from "./alarms.js";
import { showAllLoops } from "./all-loops.js";
import { explain, getJson, pause, stationNow } from "./api.js";
import { dismissMessages } from "./commands.js";
import { designChoice } from "./design.js";
import { byId, setText, whenChanged } from "./dom.js";
import { eventLog } from "./events.js";
import { faceplates } from "./faceplate.js";
import { useSpareRoom } from "./fit.js";
import { loggedIn, showUser } from "./login.js";
import { Loop } from "./loop.js";
import { modeSwitch } from "./mode.js";
import { showPlace, watchOtherLoops } from "./navigation.js";
import { optionSwitches } from "./options.js";
import { programPanel } from "./program.js";
import { schematic } from "./schematic.js";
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
  schematic,
  modeSwitch,
  faceplates,
  programPanel,
  alarmList,
  designChoice,
  optionSwitches,
  eventLog,
  tuningPanel,
];

const wanted = new URLSearchParams(location.search).get("loop") || null;

/** The loop that the address names, or the only one. Never another in its place. */
async function findLoop() {
  const names = (await getJson("overview")).map(({ name }) => name);
  const name = wanted ?? (names.length === 1 ? names[0] : null);
  return { name: names.includes(name) ? name : null, hasOthers: names.length > 1 };
}

async function open() {
  for (;;) {
    try {
      const { name, hasOthers } = await findLoop();
      if (name == null) return null;
      const loop = new Loop(await getJson(`loops/${encodeURIComponent(name)}`), hasOthers);
      await loop.describe();
      if (hasOthers) await watchOtherLoops(loop);
      return loop;
    } catch (error) {
      setText(byId("status"), `Waiting for the controller: ${explain(error)}.`);
      await Promise.all([loggedIn(), pause(RETRY_MS)]);
    }
  }
}

async function isStillServed(loop) {
  const { name, hasOthers } = await findLoop();
  return name === loop.name && hasOthers === loop.hasOthers && (await loop.describe());
}

async function follow(loop, trends) {
  const receive = (state) => {
    if (loop.lost) trends.reload();
    Object.assign(loop, { state, lost: null, heardAt: stationNow() });
    trends.add(state);
  };
  for (let isFirst = true; ; isFirst = false) {
    try {
      if (!isFirst && !(await isStillServed(loop))) return location.reload();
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

function showLoop(loop) {
  showPlace(loop.name, loop.hasOthers);
  document.querySelector("main").hidden = false;
  const updates = PANELS.map((build) => build(loop));
  const followDesign = whenChanged(() => loop.refreshDesign());
  const followSituation = whenChanged(dismissMessages);
  setInterval(() => loop.refreshDesign(), REDESCRIBE_MS);

  function redraw() {
    const { actual_mode, design, differs_from_file, hindrances, options } = loop.state;
    document.body.dataset.link = loop.link;
    followDesign(design, options, differs_from_file);
    followSituation(loop.link, actual_mode, design, options, hindrances);
    for (const update of updates) update();
  }
  const trends = new Trends(loop);
  redraw();
  useSpareRoom();
  setInterval(redraw, REDRAW_MS);
  follow(loop, trends);
}

const loop = await open();
if (loop) showLoop(loop);
else showAllLoops(wanted && `There is no loop named “${wanted}”. Choose one from the list.`);
