"""What the two fuzzy benchmarks share: the same points, the same answers, and timing in turn."""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.figures import Figure, Target, cpu_s_in_turn, require
from controller_service.toolbox.fuzzy import RuleBase, Sugeno

Infer = Callable[[Sequence[float]], float]


def compare(rules: RuleBase, peer: str, theirs: Infer, least: float, quick: bool) -> list[Figure]:
    rounds, count = (1, 20) if quick else (15, 200)
    points = np.random.default_rng(1).uniform(-1, 1, (count, len(rules.inputs))).tolist()
    ours = Sugeno(rules).infer
    difference = max(abs(ours(point) - theirs(point)) for point in points)
    require(difference < 1e-9, f"the answers differ by {difference:.3g}")

    def at_every_point(infer: Infer) -> Callable[[], int]:
        return lambda: len([infer(point) for point in points])

    our_s, their_s = cpu_s_in_turn(rounds, at_every_point(ours), at_every_point(theirs))
    absolute = f"{1e6 * our_s:.1f} µs, {peer} {1e6 * their_s:.0f} µs"
    return [Figure(f"faster than {peer}", their_s / our_s, "×", Target("≥", least), absolute)]
