// Puts spare room to use, once: how much there is depends on the screen and on the loop's signals.

import { byId } from "./dom.js";

const LEAST_EVENTS_PX = 260;

export function useSpareRoom() {
  const [design, events] = [byId("design"), byId("events")];
  const certificate = design.querySelector("details");
  const pageHeight = document.documentElement.scrollHeight;
  const eventsHeight = Math.min(events.offsetHeight, LEAST_EVENTS_PX);
  const fits = () =>
    document.documentElement.scrollHeight <= pageHeight && events.offsetHeight >= eventsHeight;

  byId("control").after(design);
  if (!fits()) events.before(design);
  certificate.open = true;
  certificate.open = fits();
}
