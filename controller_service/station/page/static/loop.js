// All that the page knows of its loop, and how far it can be trusted.

import { getJson, loopPath } from "./api.js";
import { decimalsOf, fixed } from "./format.js";
import { hasRole } from "./login.js";

/** What the panels are built from. It differs if the station has restarted with another rig. */
function shapeOf({ plant, signals: { measurements, outputs } }) {
  const actuators = Object.entries(outputs).map(([name, { unit }]) => [name, unit]);
  return JSON.stringify([plant.model, measurements, actuators, Object.keys(plant.profiles)]);
}

export class Loop {
  /** Why the station is out of reach, or null while its stream flows. */
  lost = "connecting";
  /** The station's time of the last state. */
  heardAt = null;
  /** The alarms of the other loops, or null while they are unknown. */
  elsewhere = { count: 0, alarms: [] };

  constructor(state, hasOthers) {
    this.hasOthers = hasOthers;
    this.state = state;
    this.name = state.name;
  }

  path(route) {
    return loopPath(this.name, route);
  }

  /** Fetches all but the state. False if the station now runs another rig. */
  async describe() {
    const paths = ["alarms", "profiles", "signals", "designs"].map((route) => this.path(route));
    const answers = await Promise.all(["me", ...paths].map((path) => getJson(path)));
    const [user, alarmDefinitions, plant, signals, designs] = answers;
    return this.#adopt({ user, alarmDefinitions, plant, signals, designs });
  }

  /** Fetches what changes with the design, its options and its learning. */
  async describeDesign() {
    const paths = [this.path("signals"), this.path("designs")];
    const [signals, designs] = await Promise.all(paths.map((path) => getJson(path)));
    this.#adopt({ signals, designs });
  }

  /** A failure is the stream's to report, and the next round tries again. */
  refreshDesign() {
    if (!this.lost) this.describeDesign().catch(() => {});
  }

  /** Another rig's description must never reach panels that were built for this one. */
  #adopt(parts) {
    const fits = !this.signals || shapeOf({ ...this, ...parts }) === shapeOf(this);
    if (fits) Object.assign(this, parts);
    return fits;
  }

  /** `live`, `offline` without the plant, or `lost` without the station. */
  get link() {
    if (this.lost) return "lost";
    return this.state.actual_mode === "offline" ? "offline" : "live";
  }

  may(role) {
    return !this.lost && hasRole(this.user, role);
  }

  measurement(name) {
    const { value, quality } = this.state.measurements[name];
    return { value, quality: this.lost && quality !== "bad" ? "stale" : quality };
  }

  decimals(name) {
    const { measurements, outputs, estimates, setpoints } = this.signals;
    return decimalsOf(measurements[name] ?? outputs[name] ?? estimates[name], setpoints[name]);
  }

  /** In words, the outputs that are beyond the limits of this design. Empty if none is. */
  stepsOnEntering(design) {
    const limits = this.designs.find(({ name }) => name === design)?.output_limits ?? {};
    const outputs = { ...this.state.outputs, ...this.state.waiting_outputs };
    const steps = Object.entries(limits).flatMap(([name, [low, high]]) => {
      const value = outputs[name] ?? low;
      const [from, to] = [value, Math.min(Math.max(value, low), high)].map((each) =>
        fixed(each, this.decimals(name)),
      );
      return from === to ? [] : [`${name} from ${from} to the design's limit of ${to}`];
    });
    return steps.join(", and ");
  }

  /** The most urgent active alarm of a signal. */
  alarmOf(name) {
    return this.state.alarms.find((alarm) => alarm.active && alarm.signal === name);
  }

  limitsOf(name, kinds = ["low", "high"]) {
    return this.alarmDefinitions.filter(
      ({ signal, kind }) => signal === name && kinds.includes(kind),
    );
  }
}
