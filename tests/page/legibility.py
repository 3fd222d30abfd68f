"""Whether the text that the page places by itself can be read."""

_FAULTS = """() => {
    const all = (selector, root = document) => [...root.querySelectorAll(selector)];
    const extent = (node) => {
        const range = document.createRange();
        range.selectNodeContents(node);
        return (node instanceof SVGElement ? node : range).getBoundingClientRect();
    };
    const frame = extent(document.querySelector("#schematic > svg"));
    const clipped = all("#schematic text").filter((node) => extent(node).right > frame.right - 8);
    const rows = [
        ...all(".bar").map((bar) => all(".label", bar)),
        ...all(".tag").map((tag) => all(":scope > text:not(.caption), .symbol path", tag)),
    ];
    const collide = (a, b) => a.left < b.right && b.left < a.right;
    const overlapping = rows.flatMap((row) =>
        row.filter((a) => row.some((b) => a !== b && collide(extent(a), extent(b)))),
    );
    return [...clipped, ...overlapping].map((node) => node.textContent);
}"""


def clipped_or_overlapping(page):
    return page.evaluate(_FAULTS)
