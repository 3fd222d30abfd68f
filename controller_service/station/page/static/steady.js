// A list whose rows hold still under a pointer, so that no click lands on the row that slid there.

const STILL_MS = 2500;

/**
 * `show(items)` takes a Map of what is to be listed. `build(item)` gives a row's `node` and its
 * `update(item)`. A row whose item has gone stays, inert, until the pointer has rested or left.
 */
export function steadyList(list, none, build) {
  const rows = new Map();
  let stillUntil = 0;

  function holdStill() {
    if (performance.now() > stillUntil) {
      const nodes = [...list.children];
      const heights = nodes.map((node) => node.getBoundingClientRect().height);
      nodes.forEach((node, i) => (node.style.height = `${heights[i]}px`));
    }
    stillUntil = performance.now() + STILL_MS;
  }
  list.addEventListener("pointermove", holdStill);
  list.addEventListener("pointerdown", holdStill);
  list.addEventListener("pointerleave", ({ pointerType }) => {
    if (pointerType === "mouse") stillUntil = 0; // a finger leaves after every tap
  });

  function arrange(items) {
    for (const key of rows.keys()) if (!items.has(key)) rows.delete(key);
    const nodes = items.size ? [...items.keys()].map((key) => rows.get(key).node) : [none];
    for (const node of nodes) node.style.height = "";
    const present = list.children;
    if (nodes.length === present.length && nodes.every((node, i) => node === present[i])) return;
    const focused = document.activeElement;
    list.replaceChildren(...nodes);
    if (list.contains(focused)) focused.focus({ preventScroll: true });
  }

  return function show(items) {
    for (const [key, item] of items) {
      if (!rows.has(key)) {
        rows.set(key, build(item));
        list.append(rows.get(key).node);
      }
      rows.get(key).update(item);
    }
    for (const [key, { node }] of rows) node.inert = !items.has(key);
    if (none.isConnected || performance.now() > stillUntil) arrange(items);
  };
}
