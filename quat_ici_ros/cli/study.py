"""`quat-ici study`: compares fusion rules and link rates by Monte Carlo, on the standard scene or a user's network."""

import argparse
import math
import os
import time
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from ..core.errors import InputError
from ..evaluation.study.monte_carlo import run_study
from ..evaluation.study.plan import LINK_RATES, PATH_SHAPES, RULES, Plan, scene_of, standard_scene
from ..evaluation.study.results import Results, results_csv
from ..files.network.reader import read_network
from ..files.output import staged_folder
from ..reports import study_tables
from ..reports.study import write_report
from .terminal.options import available_cores, number
from .terminal.printing import progress_bar

MAX_CAMERA_EPOCHS = 250_000  # in one trial, each of which holds a few covariances


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    count, rate, seconds = number(int, 1, 10_000), number(float, 0, 1), number(float, 0.1, 3600)
    add("--out", type=Path, required=True, metavar="DIR", help="where to write results.csv and report.html")
    add("--runs", type=count, default=Plan.runs, metavar="N", help="flights per case (default: %(default)s)")
    add("--network", type=Path, metavar="FILE", help="study this network in place of the standard scene")
    add("--paths", nargs="+", choices=PATH_SHAPES, default=list(PATH_SHAPES), help="a is a circle, b a figure of eight")
    add("--rules", nargs="+", choices=RULES, default=RULES, metavar="RULE", help=f"default: {' '.join(RULES)}")
    rates = " ".join(map(str, LINK_RATES))
    add("--link-rates", nargs="+", type=rate, default=LINK_RATES, metavar="R", help=f"default: {rates}")
    add("--duration", type=seconds, default=Plan.duration_s, metavar="S", help="of a flight (default: %(default)g s)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same results (default: 0)")
    add("--jobs", type=count, default=available_cores(), metavar="N", help="processes (default: one per core)")


def run(args: argparse.Namespace) -> int:
    plan = _plan(args)
    console = Console(markup=False, highlight=False, emoji=False)
    scene_name = args.network.name if args.network else "The standard scene"
    started, cpu_before = time.monotonic(), _cpu_seconds()
    with staged_folder(args.out) as stage:  # entered first, so that a folder we cannot write costs no wait
        console.print(f"{scene_name}: {study_tables.describe(plan)}")
        try:
            with progress_bar("Flying") as progress:
                results = run_study(plan, min(args.jobs, available_cores()), progress)
        except BrokenProcessPool:
            raise SystemExit("quat-ici: a worker was killed, perhaps for want of memory. Try fewer --jobs.") from None
        (stage / "results.csv").write_text(results_csv(results), "utf-8")
        write_report(stage / "report.html", plan, results, scene_name)
    console.print(_table(results))
    took = f"{time.monotonic() - started:.0f} s ({_cpu_seconds() - cpu_before:.0f} s of CPU)"
    console.print(f"Wrote {args.out / 'results.csv'} and {args.out / 'report.html'} in {took}", soft_wrap=True)
    return 0


def _plan(args: argparse.Namespace) -> Plan:
    network, paths = scene_of(read_network(args.network)) if args.network else standard_scene()
    plan = Plan(
        network,
        {name: path for name, path in paths.items() if name in args.paths},
        tuple(rule for rule in RULES if rule in args.rules),
        tuple(sorted(set(args.link_rates))),
        args.runs,
        args.duration,
        args.seed,
    )
    if plan.epochs * len(network.cameras) > MAX_CAMERA_EPOCHS:
        longest = math.floor(MAX_CAMERA_EPOCHS / len(network.cameras) / network.fusion.rate_hz)
        raise InputError(f"--duration: {args.duration:g} s of this network is too much to hold. Give {longest} or less")
    return plan


def _table(results: Results) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column, header in enumerate(study_tables.HEADERS):
        table.add_column("\n".join(header.rsplit(" ", 1)), justify="right" if column > 1 else "left")
    for case, row in zip(study_tables.in_order(results), study_tables.rows(results), strict=True):
        table.add_row(
            *row, style="red" if study_tables.is_faulty(results, case) else "dim" if case.rule == "bound" else ""
        )
    return table


def _cpu_seconds() -> float:
    """Of this process, and of the workers that have ended."""
    return sum(os.times()[:4])
