// A PI for vdv-isothermal, as the program of a PLC behind the bridge.
import { clock, isValid, measured, output, setpoint } from "./bridged.js";

const [KP, TI_S, HIGH, SCAN_MS] = [1.053, 50, 1.25, 5];

let last = null;
setInterval(() => {
  const now = isValid.get() ? { error: setpoint.get() - measured.get(), s: clock.get() } : null;
  if (now && last && now.s >= last.s) {
    const move = KP * (now.error - last.error + (now.error * (now.s - last.s)) / TI_S);
    output.set(Math.min(Math.max(output.get() + move, 0), HIGH));
  }
  last = now;
}, SCAN_MS);
