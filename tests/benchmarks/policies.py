#!/usr/bin/python3
"""Compares the default cache policy with the others, and with itself less each part, at threshold 1.

The workloads are synthetic: A, B and C, and the shapes of evaluation/shapes.cc.
"""
import argparse
import json
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from evaluation_runs import MIXES, PROGRAM, Scheme, Workload, optimum, run_schemes, size_name, traces_of
from harness import BIN, print_table, run

SIZES = [2**18, 2**20, 2**22, 2**24]
BASELINES = ["lru", "lfu", "arc", "lirs", "zero-chunk", "tle-lru"]
WHOLE = Scheme("slade", 2**20, 1)
WITHOUT = {"The estimate": replace(WHOLE, has_estimate=False),
           "Prefetching": replace(WHOLE, has_prefetching=False),
           "Scan resistance": replace(WHOLE, has_scan_resistance=False)}
OPTIMUM = optimum(WHOLE.cache_bytes)
SCHEMES = [*(Scheme(policy, size, 1) for policy in ["slade", *BASELINES] for size in SIZES), *WITHOUT.values(), OPTIMUM]


def measure(name: str, seed: int) -> Workload:
    if name not in MIXES:
        return run_schemes(SCHEMES, ["--shape", name, str(seed)], [])
    with traces_of(name, seed) as traces:
        return run_schemes(SCHEMES, traces, [])


def comparison(workload: Workload, size: int) -> str:
    ours, lru, *others = (workload.removed(Scheme(policy, size, 1)) for policy in ["slade", *BASELINES])
    return f"**{ours:.1f}** / {lru:.1f} / {max(lru, *others):.1f}"


def ablation(workload: Workload) -> list[str]:
    whole = workload.removed(WHOLE)
    return [f"{whole:.1f} %", *(f"{whole - workload.removed(scheme):+z.1f}" for scheme in WITHOUT.values()),
            f"{whole / workload.removed(OPTIMUM):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="of the workloads")
    seed = parser.parse_args().seed
    run("cmake", "--build", BIN.parent, "--target", PROGRAM.name)
    names = [*MIXES, *json.loads(run(PROGRAM, "--shapes"))]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = dict(zip(names, pool.map(lambda name: measure(name, seed), names)))
    print_table([["Synthetic workload", *map(size_name, SIZES)],
                 *([name, *(comparison(workload, size) for size in SIZES)] for name, workload in results.items())])
    print()
    print_table([["Synthetic workload", "`slade`", *WITHOUT, "`slade` ÷ Belady"],
                 *([name, *ablation(workload)] for name, workload in results.items())])


if __name__ == "__main__":
    main()
