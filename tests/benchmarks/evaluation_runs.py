"""The schemes that evaluation.py compares, and running them on one workload."""
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from harness import BIN, run, scratch

PROGRAM = BIN / "evaluation_benchmark"
MIXES = "ABC"
KINDS = ["mail", "home", "web", "ftp"]
ENTRY_BYTES = 64
# The paper gives no figure for iDedup's.
FIXED_THRESHOLD = 4

# The paper's 20 to 320 MB, divided by 80, and the size that it takes for each experiment.
SIZES = [2**power for power in range(18, 23)]
REUSE_SIZE, USUAL_SIZE, LATENCY_SIZE = SIZES[2:]
# The workloads that the paper follows over time.
SHARES_MIX, THRESHOLDS_MIX = "B", "A"
SAMPLES = [0.01, 0.05, 0.10, 0.15, 0.20]


@dataclass(frozen=True)
class Scheme:
    """What evaluation/main.cc reads."""
    policy: str
    cache_bytes: int
    threshold: int | None = None  # None: adaptive
    sample: float | None = None
    has_plain_rule: bool = False  # or else the policy's own
    has_ssd_rule: bool = False  # or else the cap for hard disks, where there is a cap
    has_global_threshold: bool = False
    is_timed: bool = False
    # The parts of `slade`.
    has_estimate: bool = True
    has_prefetching: bool = True
    has_scan_resistance: bool = True


def caches(size: int) -> dict[str, Scheme]:
    """These differ in nothing but the cache."""
    return {policy: Scheme(policy, size, FIXED_THRESHOLD, has_plain_rule=True)
            for policy in ("lru", "arc", "lirs", "tlc-lru", "tle-lru", "slade")}


def systems(size: int) -> dict[str, Scheme]:
    """Each has its own way with thresholds."""
    return {"iDedup": caches(size)["lru"],
            "DIODE": Scheme("lru", size, has_global_threshold=True),
            "tle-lru": Scheme("tle-lru", size),
            "slade": Scheme("slade", size),
            "slade, SSD cap": Scheme("slade", size, has_ssd_rule=True)}


def optimum(size: int) -> Scheme:
    return Scheme("belady", size, 1)


def sampled(sample: float) -> Scheme:
    return replace(caches(USUAL_SIZE)["tle-lru"], sample=sample)


POST_PROCESSING = Scheme("none", USUAL_SIZE)
TLE_LRU_WITH_GLOBAL_THRESHOLD = Scheme("tle-lru", USUAL_SIZE, has_global_threshold=True)
NATIVE = Scheme("native", LATENCY_SIZE)
TIMED = {name: replace(scheme, is_timed=True) for name, scheme in systems(LATENCY_SIZE).items()}


def schemes_for(mix: str) -> list[Scheme]:
    schemes = [POST_PROCESSING, NATIVE, *TIMED.values(), *map(sampled, SAMPLES)]
    for size in SIZES:
        schemes += [*caches(size).values(), *systems(size).values(), optimum(size)]
    if mix == THRESHOLDS_MIX:
        schemes.append(TLE_LRU_WITH_GLOBAL_THRESHOLD)
    return list(dict.fromkeys(schemes))


def size_name(size: int) -> str:
    return f"{size >> 20}M" if size >> 20 else f"{size >> 10}K"


@dataclass(frozen=True)
class Workload:
    """What the schemes did on one workload. Shares are in per cent."""
    kinds: list[str]  # of each stream
    written_blocks: int
    duplicate_blocks: int
    found: dict[Scheme, Any]

    def removed(self, scheme: Scheme) -> float:
        """The share of all duplicates that was removed inline."""
        return float(100 * self.found[scheme]["removed_blocks"] / self.duplicate_blocks)

    def removed_within(self, scheme: Scheme) -> dict[int, float]:
        """The same, up to each reuse distance."""
        counts = self.found[scheme]["removed_by_distance"]
        return {2**power: 100 * sum(counts[:power + 1]) / self.duplicate_blocks for power in range(len(counts))}

    def peak(self, scheme: Scheme) -> float:
        """The space that is needed before background work, as a share of pure post-processing's."""
        return float(100 * self.found[scheme]["peak_blocks"] / self.found[POST_PROCESSING]["peak_blocks"])

    def latency_ms(self, scheme: Scheme, operation: str) -> float:
        """The mean of "reads" or of "writes"."""
        totals = self.found[scheme][operation]
        return float(1000 * totals["seconds"] / totals["requests"])

    def extents_per_read(self, scheme: Scheme) -> float:
        reads = self.found[scheme]["reads"]
        return float(reads["extents"] / reads["requests"])

    def hours(self, scheme: Scheme) -> list[float]:
        return [moment["time_ns"] / 3600e9 for moment in self.found[scheme]["timeline"]]

    def cache_shares(self, scheme: Scheme, kind: str) -> list[float]:
        """What the streams of one kind hold together, at each of hours()."""
        return [100 * sum(shares) for shares in self._over_time(scheme, "cache_shares", kind)]

    def thresholds(self, scheme: Scheme, kind: str) -> list[float]:
        """The mean over the streams of one kind, at each of hours()."""
        return [sum(each) / len(each) for each in self._over_time(scheme, "thresholds", kind)]

    def _over_time(self, scheme: Scheme, key: str, kind: str) -> list[list[float]]:
        return [[value for value, own in zip(moment[key], self.kinds, strict=True) if own == kind]
                for moment in self.found[scheme]["timeline"]]


Results = dict[str, Workload]


def run_schemes(schemes: list[Scheme], workload: Sequence[str | Path], kinds: list[str]) -> Workload:
    with scratch() as directory:
        (directory / "schemes.json").write_text(json.dumps([asdict(scheme) for scheme in schemes]))
        output = json.loads(run(PROGRAM, directory / "schemes.json", *workload))
    return Workload(kinds, output["written_blocks"], output["duplicate_blocks"],
                    dict(zip(schemes, output["schemes"], strict=True)))


@contextmanager
def traces_of(mix: str, seed: int) -> Iterator[list[Path]]:
    with scratch() as directory:
        run(Path(__file__).parent / "make_traces.py", mix, directory, f"--seed={seed}")
        yield sorted(directory.iterdir())


def measure(mix: str, seed: int) -> Workload:
    with traces_of(mix, seed) as traces:
        return run_schemes(schemes_for(mix), traces, [trace.name.split("-")[0] for trace in traces])
