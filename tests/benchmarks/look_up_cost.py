#!/usr/bin/python3
"""Compares the CPU time of the default cache policy with that of another build, on synthetic workloads.

A policy's time is what `sladectl replay` takes with it, less what it takes with no cache. It covers look-ups,
evictions, prefetched lists and estimates. Each time is the least of several runs.
"""
import argparse
import json
import resource
from pathlib import Path

from evaluation_runs import MIXES, traces_of
from harness import BIN, print_table, run

SIZES = ["1M", "16M", "128M"]


def nanoseconds_per_block(program: Path, policy: str, size: str, traces: list[Path]) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    results = json.loads(run(program, "replay", "--json", f"--policy={policy}", f"--cache={size}", *traces))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return float(1e9 * seconds / results["written_blocks"])


def compare(programs: list[Path], size: str, traces: list[Path], rounds: int) -> str:
    runs = [(program, policy) for program in programs for policy in ("slade", "none")]
    times = [[nanoseconds_per_block(*each, size, traces) for each in runs] for _ in range(rounds)]
    ours, our_rest, theirs, their_rest = (min(each[index] for each in times) for index in range(len(runs)))
    return f"{ours - our_rest:.0f} ns, {(ours - our_rest) / (theirs - their_rest):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", type=Path, help="the other build's sladectl")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rows = [["Synthetic workload", *SIZES]]
    for mix in MIXES:
        with traces_of(mix, 1) as traces:
            rows.append([mix, *(compare([BIN / "sladectl", arguments.peer], size, traces, arguments.rounds)
                                for size in SIZES)])
    print_table(rows)


if __name__ == "__main__":
    main()
