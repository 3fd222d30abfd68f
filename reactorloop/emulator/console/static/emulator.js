// All that the console knows of its emulator, in the shape that the operator page's parts read.

import { getJson } from "./api.js";
import { decimalsOf } from "./format.js";
import { hasRole } from "./login.js";

const byName = (signals) => Object.fromEntries(signals.map((signal) => [signal.name, signal]));

const NOTHING = {
  condition: "offline",
  measurements: {},
  true_values: {},
  outputs: {},
  applied: {},
  parameters: {},
  states: {},
  faults: [],
};

export class Emulator {
  name = "emulator";
  /** Why the console's server is out of reach, or null while its stream flows. */
  lost = "connecting";
  #state = NOTHING;

  constructor({ description, sha256 }, user) {
    Object.assign(this, { description, sha256, user });
    const { measurements, inputs, profiles, model } = description;
    const none = { setpoints: {}, estimates: {} };
    this.signals = { measurements: byName(measurements), outputs: byName(inputs), ...none };
    this.plant = { model, profiles: byName(profiles) };
  }

  static async find() {
    const user = await getJson("me");
    return new Emulator(await getJson("plant"), user);
  }

  /** Nothing old is kept to be shown. */
  get state() {
    return this.lost ? NOTHING : this.#state;
  }

  set state(state) {
    this.#state = state;
  }

  get link() {
    if (this.lost) return "lost";
    return this.state.condition === "offline" ? "offline" : "live";
  }

  path(route) {
    return route;
  }

  may(role) {
    return this.link === "live" && hasRole(this.user, role) && hasRole(this.state, role);
  }

  measurement(name) {
    return this.state.measurements[name] ?? { value: null, quality: "unknown" };
  }

  decimals(name) {
    return decimalsOf(this.signals.measurements[name] ?? this.signals.outputs[name]) + 1;
  }

  alarmOf() {}

  limitsOf(name) {
    const trips = this.description.trips.filter(({ signal }) => signal === name);
    const limits = trips.flatMap(({ above, below }) => [above, below]);
    return limits.filter((limit) => limit != null).map((limit) => ({ limit }));
  }
}
