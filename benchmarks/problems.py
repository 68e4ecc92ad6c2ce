"""Whole problems, from mesh arrays to the solution: formc's defaults against the best of DOLFINx and NGSolve."""

import argparse
import importlib
import json
import signal
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from cases import CASES, ELEVEN, LARGER, RELATIVES, data
from harness import interpreter, machine, run, table
from worker import peak_megabytes, seconds

PEERS = {"dolfinx": "DOLFINx", "ngsolve": "NGSolve"}
GROUPS = {"eleven": ELEVEN, "relatives": RELATIVES, "growth": LARGER}
LONGEST = 120  # Seconds.


def child(contender, method, name, path, patience):
    answer, case = importlib.import_module(f"answers.with_{contender}").Answer, CASES[name]
    answer(case, data(case, 3), method).square()  # Compiling is outside the timing.
    arrays = dict(np.load(path))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, float(patience))
    time, found = seconds(lambda: answer(case, arrays, method))
    signal.setitimer(signal.ITIMER_REAL, 0)
    measured = {"seconds": time, "memory": peak_megabytes(), "method": found.method, "unknowns": found.unknowns}
    return measured | {"square": found.square(), "contender": contender}


def measure(contender, method, name, path, patience=LONGEST):
    """None if it takes longer than `patience`."""
    return run([interpreter(contender), __file__, "child", contender, method, name, path, patience], may_time_out=True)


def fastest_peer(name, path, square):
    """Each is stopped once it has taken as long as the best so far. One that disagrees with formc is reported."""
    best = None
    for method in ("cg", "direct") if CASES[name].is_definite else ("direct",):
        for peer in filter(interpreter, PEERS):
            patience = best["seconds"] if best else 20 if method == "cg" else LONGEST
            if not (found := measure(peer, method, name, path, patience)):
                continue
            if not abs(found["square"] / square - 1) < 1e-4:
                print(f"{name}: {peer}, {method}, gives {found['square']}, and formc {square}.", file=sys.stderr)
            elif not best or found["seconds"] < best["seconds"]:
                best = found
    return best


def contest(name, rounds, with_peers):
    """formc and its fastest peer, in turns. Their seconds are the medians."""
    case = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", **data(case, case.n))
        ours = measure("formc", "auto", name, path) or sys.exit(f"formc takes over {LONGEST} s for {name}.")
        if case.known and abs(ours["square"] / case.known - 1) > 1e-4:
            sys.exit(f"{name} gives {ours['square']}, not {case.known}.")
        theirs = fastest_peer(name, path, ours["square"]) if with_peers else None
        runs = {first["contender"]: [first] for first in (ours, theirs) if first}
        for _ in range(rounds - 1):
            for contender, done in runs.items():
                done.append(measure(contender, done[0]["method"], name, path))
    return [done[0] | {"seconds": statistics.median(each["seconds"] for each in done)} for done in runs.values()]


def against_peers(names, rounds, with_peers):
    rows, ratios = [], []
    for name in names:
        ours, *peers = contest(name, rounds, with_peers)
        row = [name, f"{ours['unknowns']:,}", ours["method"], f"{ours['seconds']:.2f}", f"{ours['memory']:.0f}"]
        for theirs in peers:
            ratios.append(theirs["seconds"] / ours["seconds"])
            peer, memory = f"{PEERS[theirs['contender']]}, {theirs['method']}", ours["memory"] / theirs["memory"]
            row += [peer, f"{theirs['seconds']:.2f}", f"{ratios[-1]:.2f}", f"{memory:.2f}"]
        rows.append(row)
        print(*row, sep="  ", file=sys.stderr, flush=True)
    if ratios:
        rows.append(["**geometric mean**", *[""] * 6, f"**{statistics.geometric_mean(ratios):.2f}**", ""])
    peer_columns = ["Fastest peer", "Its seconds", "Times as fast", "Memory over the peer's"] * bool(ratios)
    table(["Problem", "Unknowns", "Method", "Seconds", "Peak MB", *peer_columns], rows)


def growth(rounds):
    rows = []
    for name in LARGER:
        small, large = (contest(each, rounds, with_peers=False)[0] for each in (name.removesuffix("-larger"), name))
        ratios = [f"{large[key] / small[key]:.1f}" for key in ("unknowns", "seconds")]
        rows.append([name, f"{large['unknowns']:,}", f"{large['seconds']:.1f}", *ratios])
    table(["Problem", "Unknowns", "Seconds", "Times the unknowns", "Times the time"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*GROUPS, *CASES]))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="without the peers")
    options = parser.parse_args()
    print(f"{machine()}\n")
    if single := [name for name in options.names if name not in GROUPS]:
        against_peers(single, options.rounds, not options.alone)
    for group in (name for name in options.names or GROUPS if name in GROUPS):
        growth(options.rounds) if group == "growth" else against_peers(GROUPS[group], options.rounds, not options.alone)


if __name__ == "__main__":
    print(json.dumps(child(*sys.argv[2:]))) if sys.argv[1:2] == ["child"] else main()
