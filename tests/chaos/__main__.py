"""Injects faults into live rigs and checks each. Exit status 1: there was a violation."""

import argparse
import asyncio
import itertools
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from random import Random

from reactor_core.logs import silence_asyncua
from tests.chaos.campaign import campaign_on
from tests.chaos.faults import KINDS

RIGS = ("vdv-isothermal", "exothermic")


def schedule(kinds, count, seed):
    """Every kind once in each round, in a new order."""
    random = Random(seed)
    rounds = (random.sample(kinds, len(kinds)) for _ in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(rounds), count))


async def run(options, folder):
    faults, outcomes = schedule(options.kinds, options.faults, options.seed), []
    share = -(-len(faults) // len(options.rigs))
    for index, rig in enumerate(options.rigs):
        (folder / rig).mkdir()
        has_watchdog = not options.without_watchdog
        async with campaign_on(rig, folder / rig, options.seed, has_watchdog) as campaign:
            for kind in faults[index * share : (index + 1) * share]:
                outcomes.append(outcome := await campaign.inject(kind))
                verdict = "; ".join(outcome.violations) or "ok"
                back = f"{outcome.mode} after {outcome.comeback_wall_s:.2f} s"
                print(f"{len(outcomes):>4} {rig} {kind:<18} {back:<26} {verdict}", flush=True)
                if "gave up" in verdict:
                    break
    return outcomes


def summarize(outcomes):
    print(f"\n{'kind':<18}{'faults':>7}{'violations':>11}{'slowest return':>16}  came back in")
    for kind in KINDS:
        if own := [outcome for outcome in outcomes if outcome.kind == kind]:
            violations = sum(len(outcome.violations) for outcome in own)
            slowest = max(outcome.comeback_wall_s for outcome in own)
            modes = Counter(outcome.mode for outcome in own)
            tally = ", ".join(f"{mode} {count}" for mode, count in modes.most_common())
            print(f"{kind:<18}{len(own):>7}{violations:>11}{slowest:>14.2f} s  {tally}")
    print(f"answered commands: {sum(outcome.commands for outcome in outcomes)}")
    print(f"largest first move: {max(outcome.largest_jump for outcome in outcomes):.2%} of a range")
    for name in {name for outcome in outcomes for name in outcome.peaks}:
        print(f"highest {name}: {max(o.peaks[name] for o in outcomes if name in o.peaks):.2f}")


def main():
    parser = argparse.ArgumentParser("python -m tests.chaos", description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="shared among the rigs")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rigs", nargs="+", default=RIGS, metavar="RIG")
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS, metavar="KIND")
    parser.add_argument("--without-watchdog", action="store_true", help="this run must fail")
    options = parser.parse_args()
    if options.faults < 1:
        parser.error("--faults must be at least 1")
    silence_asyncua()
    folder = Path(tempfile.mkdtemp(prefix="reactorloop-chaos-"))
    outcomes = asyncio.run(run(options, folder))
    summarize(outcomes)
    if any(outcome.violations for outcome in outcomes):
        print(f"FAILED. The logs and the data are in {folder}")
        return 1
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
