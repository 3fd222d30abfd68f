// A program that answers with the time of the sample that it has, modulo the input's range.
import { clock, output } from "./bridged.js";

setInterval(() => output.set(clock.get() % 3), 1);
