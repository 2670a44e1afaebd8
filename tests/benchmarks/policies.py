#!/usr/bin/python3
"""Replays the synthetic workloads A, B and C through every policy, at several cache sizes and threshold 1."""
import argparse
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import BIN, print_table, run, scratch

MIXES = "ABC"
SIZES = ["256K", "512K", "1M", "2M", "4M", "8M", "16M"]

# The percentage of all duplicates that were removed, by workload, cache size and policy.
Shares = dict[str, dict[str, dict[str, float]]]


def replay(traces: Path, size: str, policies: list[str]) -> dict[str, float]:
    results = json.loads(run(BIN / "sladectl", "replay", "--json", "--threshold=1", f"--cache={size}",
                             *(f"--policy={policy}" for policy in policies), *sorted(traces.iterdir())))
    return {each["policy"]: 100 * each["inline_deduplicated_blocks"] / results["duplicate_blocks"]
            for each in results["policies"]}


def measure(mix: str, seed: int, policies: list[str]) -> dict[str, dict[str, float]]:
    with scratch() as traces, ThreadPoolExecutor(os.cpu_count()) as pool:
        run(Path(__file__).parent / "make_traces.py", mix, traces, f"--seed={seed}")
        return dict(zip(SIZES, pool.map(lambda size: replay(traces, size, policies), SIZES)))


def plot(shares: Shares, path: Path) -> None:
    from matplotlib.figure import Figure  # type: ignore[import]

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for mix, axes in zip(MIXES, figure.subplots(1, len(MIXES), sharey=True)):
        for policy, marker in zip(shares[mix][SIZES[0]], "osD^vP*X"):
            axes.plot(SIZES, [shares[mix][size][policy] for size in SIZES], label=policy, marker=marker, markersize=4,
                      linewidth=2.5 if policy == "slade" else 1)
        axes.set(title=f"Synthetic workload {mix}", xlabel="Cache size", ylim=(0, 100))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Duplicates removed inline, %")
    figure.axes[0].legend(loc="lower right", ncols=2)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, help="replay every policy, and draw them in this PNG file")
    arguments = parser.parse_args()
    policies = [] if arguments.plot else ["lru", "slade", "tle-lru"]
    shares: Shares = {mix: measure(mix, arguments.seed, policies) for mix in MIXES}

    rows = [["Synthetic workload", "Policy", *SIZES]]
    for mix, by_size in shares.items():
        rows.append([mix, "`lru`, share of duplicates", *(f"{by_size[size]['lru']:.1f} %" for size in SIZES)])
        for policy in ("slade", "tle-lru"):
            rows.append([mix, f"`{policy}` ÷ `lru`",
                         *(f"{by_size[size][policy] / by_size[size]['lru']:.2f}" for size in SIZES)])
    print_table(rows)
    if arguments.plot:
        plot(shares, arguments.plot)


if __name__ == "__main__":
    main()
