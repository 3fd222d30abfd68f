// All that the page knows of its loop, and how far it can be trusted.

import { getJson } from "./api.js";
import { decimalsOf } from "./format.js";
import { hasRole } from "./login.js";

export class Loop {
  /** Why the station is out of reach, or null while its stream flows. */
  lost = "connecting";
  /** The station's time of the last state. */
  heardAt = null;

  constructor(state) {
    this.state = state;
    this.name = state.name;
  }

  path(route) {
    return `loops/${encodeURIComponent(this.name)}/${route}`;
  }

  /** Fetches what changes only with a restart of the station. */
  async describe() {
    const paths = ["me", this.path("alarms"), this.path("profiles")];
    [this.user, this.alarmDefinitions, this.plant] = await Promise.all(
      paths.map((p) => getJson(p)),
    );
    await this.describeDesign();
  }

  /** Fetches what changes with the design, its options and its learning. */
  async describeDesign() {
    const paths = [this.path("signals"), this.path("designs")];
    [this.signals, this.designs] = await Promise.all(paths.map((path) => getJson(path)));
  }

  /** What the panels are built from. It differs if the station has restarted with another rig. */
  get shape() {
    const { measurements, outputs } = this.signals;
    const actuators = Object.entries(outputs).map(([name, { unit }]) => [name, unit]);
    const profiles = Object.keys(this.plant.profiles);
    return JSON.stringify([this.plant.model, measurements, actuators, profiles]);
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
