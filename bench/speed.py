"""Time fastgp against its peers and print Markdown tables.

examples:
  python -m bench.speed
  python -m bench.speed headline
  python -m bench.speed headline -k "batch mean, n = 2048" -l fastgp numpy
  python -m bench.speed generality -k "Gram.*Matern" --threads 1
  python -m bench.speed headline --quick --cpu-time -k likelihood

The exit status is 1 if a library fails or its outputs differ. A missed target is only reported.
"""

from __future__ import annotations

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib import metadata, util
from typing import Any

from bench import workloads as w
from bench.libraries import LIBRARIES, PEERS, QUICK
from bench.report import Report, duration, factor, megabytes, outcome, verdict
from bench.results import Row, save
from bench.spring import SHARED
from bench.timing import CORES, CPU_TIME, LONG, ONLY_AVX2, Result, Setup, Workers, agree

Rows = Iterator[list[str]]

VERDICT = ["Ratio", "Target", "Result"]
LIKELIHOOD_SLACK = 0.1  # nats by which a fit may fall short of a peer's and be as good


class Run:
    """One run of the report. Each public method prints one section."""

    def __init__(self, options: argparse.Namespace, workers: Workers) -> None:
        self.options, self.workers, self.report = options, workers, Report()
        self.ours = Setup("fastgp", options.threads)
        self.libraries = [name for name in LIBRARIES if name in options.libraries]

    def headline(self) -> None:
        text = (
            "SE-ARD with d = 6 unless stated; rollouts have 4 states with a kernel each and 2 "
            "inputs. Limit is `dtrmv`, `dtrmm`, filling the array or `dpotrf` + `dpotri` alone."
        )
        self._against_peers("Against the fastest peer", text, w.HEADLINE, self.libraries, 0.15)

    def trained(self) -> None:
        text = "Both models are trained on 1,200 rows of a hardening spring, and start at rest."
        libraries = [name for name in self.libraries if name in {"fastgp", "numba", "jax"}]
        self._against_peers("Trained models", text, w.TRAINED, libraries, 0.1)

    def generality(self) -> None:
        text = "One change at a time to n = 512, d = 6 and SE-ARD."
        self._against_peers("Other kernels and sizes", text, w.GENERALITY, self.libraries, 0.03)

    def fits(self) -> None:
        def row(case: w.Case) -> list[str]:
            results = self._race(case, ["fastgp", "limit"], 0.1, {"limit"})
            self._keep(case, results, "")
            share = results["fastgp"].seconds / results["limit"].seconds
            times = [self.report.cell(LIBRARIES[name], results[name]) for name in results]
            return [str(case), *times, factor(share), outcome(share <= w.NEAR_LIMIT)]

        text = f"A fit may take {w.NEAR_LIMIT} times as long as the Gram matrix, dpotrf and dpotrs."
        header = ["Work", "fastgp", "Bare calls", "Share", "Result"]
        self.report.table("Fits against LAPACK", text, header, map(row, self._chosen(w.FITS)))

    def fused(self) -> None:
        lapack = self.ours._replace(library="lapack")
        rows = (
            self._pair((self.ours, c), (lapack, c), w.FUSED_GAIN) for c in self._chosen(w.FUSED)
        )
        text = "Beyond MOST_FUSED rows, in loops/cholesky.h, both likelihoods are LAPACK's."
        header = ["Work", "fastgp", "By LAPACK", *VERDICT]
        self.report.table("Fused loops against the LAPACK route", text, header, rows)

    def online(self) -> None:
        case = w.Case("replace_oldest", 1000)
        rows = (
            self._pair((self.ours, case), (self.ours, replace(case, work="refit")), 8)
            for case in self._chosen([case])
        )
        text = "`remove` and `add` against our own refit, each followed by one prediction."
        self.report.table("Online update", text, ["Work", "Update", "Refit", *VERDICT], rows)

    def isa(self) -> None:
        narrow, wide = (self.ours._replace(isa=isa) for isa in ("avx2", "avx512"))
        if _python("import fastgp", wide).returncode:
            print("\nAVX2 against AVX-512 is skipped: this CPU has no AVX-512.")
            return
        rows = (self._pair((narrow, c), (wide, c), 1 / 3) for c in self._chosen(w.VECTOR_BOUND))
        text = "`FASTGP_ISA` forces our loops; the BLAS keeps its own kernel."
        self.report.table("AVX2 against AVX-512", text, ["Work", "AVX2", "AVX-512", *VERDICT], rows)

    def threads(self) -> None:
        single = self.ours._replace(threads=1)
        rows = (self._pair((self.ours, c), (single, c), 0.95) for c in self._chosen(w.SMALL))
        header = ["Work", f"{self.ours.threads} threads", "1 thread", *VERDICT]
        text = "The default must be no slower than one thread, to 5% for the noise of timing."
        self.report.table("Threads on small problems", text, header, rows)

    def scaling(self) -> None:
        text = "Memory is the peak of the fit and the calls, above the library and the inputs."
        header = ["Work", "Time", "At 10x", "Growth", "Memory", "At 10x", "Needed (time, memory)"]
        self.report.table("Ten times the size", text, header, self._scaling_rows())
        header = ["Work", "Time", "Memory", "n x n matrices", "Target", "Result"]
        rows = map(self._matrices_row, self._chosen([w.LARGE_GRADIENT]))
        self.report.table("Memory of a gradient", "The fitted model is included.", header, rows)

    def imports(self) -> None:
        modules = ["fastgp", "sklearn.gaussian_process"]
        if util.find_spec("sklearn") is None:
            print("\nImport time is skipped: scikit-learn is not installed.")
        elif self._chosen(["import"]):
            rounds = [[_import_time(name, self.ours) for name in modules] for _ in range(5)]
            ours, theirs = map(min, zip(*rounds, strict=True))
            row = ["import", duration(ours), duration(theirs), *verdict(theirs / ours, 2)]
            text = "In a new interpreter. An editable install adds its check for changed sources."
            self.report.table("Import time", text, ["Work", *modules, *VERDICT], [row])

    def _chosen(self, cases: Iterable[Any]) -> list[Any]:
        return [case for case in cases if re.search(self.options.rows, str(case), re.IGNORECASE)]

    def _against_peers(
        self,
        title: str,
        text: str,
        targets: dict[w.Case, list[w.Target]],
        libraries: list[str],
        budget: float,
    ) -> None:
        """Print all times with each row's first target, and then a table of the other targets."""
        further: list[list[str]] = []

        def row(case: w.Case) -> list[str]:
            results = self._race(case, libraries, budget, {t.peer for t in targets[case]})
            first, *others = (self._judge(case, results, target) for target in targets[case])
            family = f"{w.WORK[case.work]}, worst variation" if targets is w.GENERALITY else ""
            self._keep(case, results, family)
            further.extend([str(case), *cells] for cells in others)
            times = [self.report.cell(LIBRARIES[name], results[name]) for name in libraries]
            return [str(case), *times, *first]

        header = ["Work", *(LIBRARIES[name] for name in libraries), "Fastest peer", *VERDICT]
        self.report.table(title, text, header, map(row, self._chosen(targets)))
        text = "From the same measurements."
        self.report.table("Further targets", text, ["Work", "Peer", *VERDICT], further)

    def _keep(self, case: w.Case, results: dict[str, Result], family: str) -> None:
        """Save a row for bench.publish, if that is asked for and no output is in doubt."""
        times = {name: r.seconds for name, r in results.items() if r.seconds < math.inf}
        is_sound = all(result.status in {"", "skipped"} for result in results.values())
        if not (self.options.save and is_sound and "fastgp" in times):
            return
        ours = times["fastgp"]
        peer = min(set(times) & set(PEERS), key=times.__getitem__, default="")
        threads = "one thread" if self.ours.threads == 1 else f"up to {self.ours.threads} threads"
        clock = "CPU time" if self.options.cpu_time else "elapsed time"
        peers = ", ".join(PEERS[name] for name in PEERS if name in self.libraries)
        setting = f"{clock} on {threads}, against {peers}"
        ratio = times[peer] / ours if peer else None
        share = ours / times["limit"] if "limit" in times else None
        name = PEERS.get(peer, "")
        save([Row(str(case), ours, name, ratio, setting, case.limit, share, family)])

    def _race(
        self, case: w.Case, libraries: list[str], budget: float, named: set[str | None]
    ) -> dict[str, Result]:
        """Time every library once, and then in turns those on which a ratio depends."""
        trials: dict[Setup, Result] = {}
        for name in libraries:
            # A peer gets the better of all threads and one; fastgp runs as it comes.
            for threads in dict.fromkeys([self.ours.threads] + [1] * (name != "fastgp")):
                setup = Setup(name, threads)
                trials[setup] = self.workers.time(setup, case, budget)
                if trials[setup].seconds > 4 * LONG:
                    break
        fastest = min((r.seconds for s, r in trials.items() if s.library in PEERS), default=0)
        finalists = [
            setup
            for setup, result in trials.items()
            if setup.library in {"fastgp", "limit", *named} or result.seconds < 2 * fastest
        ]
        for setup in finalists * (self.options.rounds - 1):
            if trials[setup].seconds < 4 * LONG:
                trials[setup] = _faster(trials[setup], self.workers.time(setup, case, budget))
        if case.work != "tune":
            _check(case, trials.values())
        results = {
            name: _faster(*(result for setup, result in trials.items() if setup.library == name))
            for name in libraries
        }
        if case.work == "tune":
            fits = [
                f"{LIBRARIES[k]} {r.outputs[0][0]:.2f}" for k, r in results.items() if r.outputs
            ]
            self.report.note(f"Log marginal likelihood of the fits: {', '.join(fits) or 'none'}.")
        return results

    def _judge(self, case: w.Case, results: dict[str, Result], target: w.Target) -> list[str]:
        """Return the peer's name and the cells of the verdict."""
        valid = {name: r for name, r in results.items() if r.outputs and not r.status}
        peers = [name for name in valid if name in PEERS and target.peer in {None, name}]
        if not peers or "fastgp" not in valid:
            return ["-", *verdict(math.nan, target.ratio)]
        name = min(peers, key=lambda name: valid[name].seconds)
        ours, peer = valid["fastgp"], valid[name]
        cells = [PEERS[name], *verdict(peer.seconds / ours.seconds, target.ratio)]
        if case.work == "tune" and ours.outputs[0] < peer.outputs[0] - LIKELIHOOD_SLACK:
            cells[-1] = f"{outcome(False)} (a worse fit)"
        is_bound = case.work in w.BOUND_BY_BLAS and "limit" in results
        limit = w.NEAR_LIMIT * results["limit"].seconds if is_bound else math.inf
        if cells[-1] == outcome(False) and ours.seconds <= limit < math.inf:
            cells[-1] += " (at its limit)"
        return cells

    def _pair(
        self, first: tuple[Setup, w.Case], second: tuple[Setup, w.Case], target: float
    ) -> list[str]:
        """Time two ways to the same outputs in turns. The ratio is the first one's speed-up."""
        rounds = [
            [self.workers.time(*entry, 0.1) for entry in (first, second)]
            for _ in range(self.options.rounds)
        ]
        a, b = (_faster(*results) for results in zip(*rounds, strict=True))
        _check(first[1], [b, a])
        times = [self.report.cell("fastgp", result) for result in (a, b)]
        return [str(first[1]), *times, *verdict(b.seconds / a.seconds, target)]

    def _alone(self, case: w.Case) -> Result:
        with Workers() as fresh:
            return fresh.time_and_memory(self.ours, case, 0.5)

    def _scaling_rows(self) -> Rows:
        for case in self._chosen(w.SCALING):
            size, needed = w.SCALING[case]
            grown = replace(case, **{size: 10 * getattr(case, size)})
            small, large = self._alone(case), self._alone(grown)
            yield [
                f"{case}; 10x {'steps' if 'rollout' in case.work else size}",
                *(self.report.cell("fastgp", result) for result in (small, large)),
                factor(large.seconds / small.seconds),
                *(megabytes(result.peak_bytes) for result in (small, large)),
                needed,
            ]

    def _matrices_row(self, case: w.Case) -> list[str]:
        result = self._alone(case)
        count = result.peak_bytes / (8 * case.n**2)
        cells = [str(case), self.report.cell("fastgp", result), megabytes(result.peak_bytes)]
        if math.isnan(count):
            return [*cells, "-", "below 3", "-"]
        return [*cells, f"{count:.2f}", "below 3", outcome(count < 3)]


SECTIONS = [
    "headline",
    "trained",
    "online",
    "generality",
    "fits",
    "fused",
    "isa",
    "threads",
    "scaling",
    "imports",
]


def _faster(*results: Result) -> Result:
    """Return the fastest result, unless one has a fault to report."""
    return min(results, key=lambda result: (not result.status, result.seconds))


def _check(case: w.Case, results: Iterable[Result]) -> None:
    """Mark the results whose outputs differ from the first's."""
    answered = [result for result in results if result.outputs]
    for result in answered[1:]:
        if not agree(case, result.outputs, answered[0].outputs):
            result.status, result.reason = "differs", f"{case}: not the first column's outputs"


def _python(code: str, setup: Setup) -> subprocess.CompletedProcess[str]:
    command, environment = [sys.executable, "-c", code], os.environ | setup.environment()
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or an import would time the compiler
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def _import_time(module: str, setup: Setup) -> float:
    code = f"from time import perf_counter as now; t = now(); import {module}; print(now() - t)"
    return float(_python(code, setup).stdout)


def _print_machine(setup: Setup) -> None:
    config = _python("import fastgp; fastgp.show_config()", setup)
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    names = ["scikit-learn", "gpflash", "gpy", "gpytorch", "torch", "numba", "jax"]
    peers = ", ".join(f"{name} {installed[name]}" for name in names if name in installed)
    print(f"# Speed\n\n```text\n{config.stdout or config.stderr}peers: {peers or 'none'}\n```\n")
    print("Each time is the best of repeated calls, in float64, with equal outputs checked.")
    print("A ratio is the other time over ours, and a dash is work that a library does not offer.")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m bench.speed",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)} (all)")
    add("-k", "--rows", default="", metavar="REGEX", help="keep the rows whose label matches")
    add("-l", "--libraries", nargs="+", choices=LIBRARIES, help="columns (all)")
    add("--threads", type=int, default=CORES, help="the most that any library may use (all)")
    add("--rounds", type=int, help="turns for the times that decide a ratio (5)")
    add("--quick", action="store_true", help=f"3 rounds, and the columns {', '.join(QUICK)}")
    add("--cpu-time", action="store_true", help="CPU time on one thread, for a busy machine")
    add("--avx2", action="store_true", help="hold fastgp, BLAS and the peers to AVX2")
    add("--save", action="store_true", help="keep the figures for python -m bench.publish")
    options = parser.parse_args(arguments)
    options.libraries = options.libraries or (QUICK if options.quick else LIBRARIES)
    if options.rounds is None:
        options.rounds = 3 if options.quick else 5
    if options.cpu_time:
        options.threads, os.environ[CPU_TIME] = 1, "1"
    if options.avx2:
        os.environ.update(ONLY_AVX2)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    if min(options.threads, options.rounds) < 1:
        parser.error("--threads and --rounds must be at least 1")
    with tempfile.TemporaryDirectory() as folder, Workers() as workers:
        os.environ[SHARED] = folder
        run = Run(options, workers)
        _print_machine(run.ours)
        for section in options.sections or SECTIONS:
            getattr(run, section)()
    return int(run.report.faulty)


if __name__ == "__main__":
    sys.exit(main())
