"""Whether the page's text can be read: inside its frame, and clear of other text."""

_FAULTS = """() => {
    const all = (selector, root = document) => [...root.querySelectorAll(selector)];
    const box = (node) => node.getBoundingClientRect();
    const extent = (node) => {
        const range = document.createRange();
        range.selectNodeContents(node);
        return box(node instanceof SVGElement ? node : range);
    };
    const leaves = (node, frame, margin = 0) => {
        const { left, right, width } = extent(node);
        return width > 0 && Math.min(left - frame.left, frame.right - right) < margin - 0.5;
    };
    const drawing = box(document.querySelector("#schematic > svg"));
    const clipped = [
        ...all("#schematic > svg text").filter((node) => leaves(node, drawing, 8.5)),
        ...all(".tag > text").filter((n) => leaves(n, box(n.parentNode.querySelector("rect")))),
        ...all("section :is(h2, h3, p, dt, dd, summary, label, button, time, .label)").filter(
            (node) => node.checkVisibility() && leaves(node, box(node.closest("section"))),
        ),
        ...all(".facts :is(dt, dd), button, [role=switch] span, time").filter(
            (node) => leaves(node, box(node)),
        ),
    ];
    const rows = [
        ...all(".bar").map((bar) => all(".label", bar)),
        ...all(".tag").map((tag) => all(":scope > text:not(.caption), .symbol path", tag)),
        ...all(".faceplate .title, .facts").map((row) => all("h3, .readout, dt", row)),
        all(".profile text, .tag > rect"),
        all("#plot .annotation-text"),
    ];
    const collide = (a, b) =>
        a.left < b.right && b.left < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom;
    const overlapping = rows.flatMap((row) =>
        row.filter((a) => row.some((b) => a !== b && collide(extent(a), extent(b)))),
    );
    const { scrollWidth, clientWidth } = document.documentElement;
    return [...clipped, ...overlapping]
        .map((node) => node.textContent)
        .concat(scrollWidth > clientWidth ? ["the page scrolls sideways"] : []);
}"""

# Spacing makes any machine's font wider or narrower than those that are in use.
FONTS = {
    "own": "",
    "wide": "* { font-family: monospace !important; letter-spacing: 0.12em !important }",
    "narrow": "* { font-family: serif !important; letter-spacing: -0.06em !important }",
}


def use_font(page, name):
    """From the next load on."""

    def restyle(route):
        response = route.fetch()
        route.fulfill(response=response, body=response.text() + FONTS[name])

    page.route("**/drawings.css", restyle)


def clipped_or_overlapping(page):
    return page.evaluate(_FAULTS)
