"""Fault sequences on a model, then faults on live rigs and a PLC. Exit status 1: a violation."""

import argparse
import asyncio
import itertools
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from random import Random

from joblib import Parallel, delayed

from reactor_core.system.logs import silence_asyncua
from tests.chaos import works
from tests.chaos.campaign import campaign_on
from tests.chaos.faults import KINDS
from tests.chaos.plc import campaign as plc_campaign
from tests.chaos.plc.faults import KINDS as PLC_KINDS
from tests.chaos.sequences.relapses import RELAPSES, put_back
from tests.chaos.sequences.sequence import violations
from tests.interop.plc import SERVERS

RIGS = ("vdv-isothermal", "exothermic")
PARTS = ("sequences", "rigs", "plc", "works")


def schedule(kinds, count, seed):
    """Every kind once in each round, in a new order."""
    random = Random(seed)
    rounds = (random.sample(kinds, len(kinds)) for _ in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(rounds), count))


def show(number, plant, outcome):
    back = f"{outcome.mode} after {outcome.comeback_wall_s:.2f} s"
    verdict = "; ".join(outcome.violations) or "ok"
    print(f"{number:>4} {plant} {outcome.kind:<27} {back:<26} {verdict}", flush=True)


def shares(plants, kinds, count, seed):
    faults, share = schedule(kinds, count, seed), -(-count // len(plants))
    return [(plant, faults[n * share : (n + 1) * share]) for n, plant in enumerate(plants)]


def run_sequences(options):
    def some(seeds):
        with put_back(options.put_back):
            return violations(seeds)

    seeds = range(options.seed, options.seed + options.sequences)
    parts = Parallel(-1)(delayed(some)(seeds[n::64]) for n in range(64))
    found = sorted(pair for part in parts for pair in part.items())
    for seed, violation in found[:20]:
        print(f"sequence {seed}: {violation}")
    print(f"{len(seeds)} sequences, {len(found)} with a violation\n", flush=True)
    return found


async def run_rigs(options, kinds, folder):
    outcomes, has_watchdog = [], not options.without_watchdog
    for rig, faults in shares(options.rigs, kinds, options.faults, options.seed):
        (folder / rig).mkdir()
        async with campaign_on(rig, folder / rig, options.seed, has_watchdog) as campaign:
            for kind in faults:
                outcomes.append(outcome := await campaign.inject(kind))
                show(len(outcomes), rig, outcome)
                if any("gave up" in violation for violation in outcome.violations):
                    break
    summarize(outcomes, KINDS)
    print(f"answered commands: {sum(outcome.commands for outcome in outcomes)}")
    print(f"largest first move: {max(outcome.largest_jump for outcome in outcomes):.2%} of a range")
    for name in {name for outcome in outcomes for name in outcome.peaks}:
        print(f"highest {name}: {max(o.peaks[name] for o in outcomes if name in o.peaks):.2f}")
    return outcomes


def run_plc(options, kinds, folder):
    outcomes = []
    for server, faults in shares(options.servers, kinds, options.plc_faults, options.seed):
        (folder / server).mkdir()
        with plc_campaign.campaign_on(server, folder / server, options.seed) as campaign:
            for kind in faults:
                outcomes.append(campaign.inject(kind))
                show(len(outcomes), server, outcomes[-1])
    summarize(outcomes, PLC_KINDS)
    return outcomes


def run_works(options, kinds, folder):
    outcomes = []
    (folder / "works").mkdir()
    with works.campaign_on(folder / "works", options.seed) as campaign:
        for kind in schedule(kinds, options.works_faults, options.seed):
            outcomes.append(campaign.inject(kind))
            show(len(outcomes), f"{works.LOOPS} loops", outcomes[-1])
    summarize(outcomes, works.KINDS)
    return outcomes


def summarize(outcomes, kinds):
    print(f"\n{'kind':<27}{'faults':>7}{'violations':>11}{'slowest return':>16}  came back in")
    for kind in kinds:
        if own := [outcome for outcome in outcomes if outcome.kind == kind]:
            violations = sum(len(outcome.violations) for outcome in own)
            slowest = max(outcome.comeback_wall_s for outcome in own)
            modes = Counter(outcome.mode for outcome in own)
            tally = ", ".join(f"{mode} {count}" for mode, count in modes.most_common())
            print(f"{kind:<27}{len(own):>7}{violations:>11}{slowest:>14.2f} s  {tally}")


def parse_options():
    kinds = list(KINDS | PLC_KINDS | works.KINDS)
    parser = argparse.ArgumentParser("python -m tests.chaos", description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--sequences", type=int, default=10_000)
    parser.add_argument("--put-back", choices=RELAPSES, help="the sequences must then fail")
    parser.add_argument("--faults", type=int, default=200, help="shared among the rigs")
    every_pair = len(PLC_KINDS) * len(SERVERS)
    parser.add_argument("--plc-faults", type=int, default=every_pair, help="shared among servers")
    parser.add_argument("--works-faults", type=int, default=4 * len(works.KINDS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rigs", nargs="+", default=RIGS, metavar="RIG")
    parser.add_argument("--servers", nargs="+", default=SERVERS, choices=SERVERS)
    parser.add_argument("--kinds", nargs="+", default=kinds, choices=kinds, metavar="KIND")
    parser.add_argument("--without-watchdog", action="store_true", help="the rigs must then fail")
    options = parser.parse_args()
    if min(options.faults, options.plc_faults, options.works_faults) < 1:
        parser.error("each number of faults must be at least 1")
    parts = [options.only] if options.only else PARTS
    options.has_sequences = "sequences" in parts and options.kinds == kinds
    options.rig_kinds = [kind for kind in options.kinds if kind in KINDS and "rigs" in parts]
    options.plc_kinds = [kind for kind in options.kinds if kind in PLC_KINDS and "plc" in parts]
    options.works_kinds = [k for k in options.kinds if k in works.KINDS and "works" in parts]
    if not (options.has_sequences or options.rig_kinds or options.plc_kinds or options.works_kinds):
        parser.error(f"none of these kinds is for --only {options.only}")
    return options


def main():
    options, outcomes = parse_options(), []
    silence_asyncua()
    if options.has_sequences and run_sequences(options):
        return 1
    folder = Path(tempfile.mkdtemp(prefix="reactorloop-chaos-"))
    if options.rig_kinds:
        outcomes += asyncio.run(run_rigs(options, options.rig_kinds, folder))
    if options.plc_kinds:
        outcomes += run_plc(options, options.plc_kinds, folder)
    if options.works_kinds:
        outcomes += run_works(options, options.works_kinds, folder)
    if any(outcome.violations for outcome in outcomes):
        print(f"FAILED. The logs and the data are in {folder}")
        return 1
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
