"""The study's figures as text, for the page and the terminal alike."""

import math

from ..evaluation.study.plan import Case, Plan
from ..evaluation.study.results import Results, over_bound
from .page import counted, quantity
from .page.text import MISSING

HEADERS = ("Path", "Rule", "Link rate", "Position (m)", "Orientation (°)", "NEES", "Over the bound", "Worst run")
OVERCONFIDENT_NEES = 2.0  # per degree of freedom: the covariance claims half of the true variance


def rows(results: Results) -> list[list[str]]:
    """Each path's cases by link rate, so that the rules to compare stand together."""
    table = []
    for case in in_order(results):
        overall, worst = over_bound(results, case) or (math.nan, math.nan)
        rate = MISSING if case.rule == "central" else f"{case.link_rate:g}"
        excess = f"{100 * (overall - 1):+.1f} %" if math.isfinite(overall) else MISSING
        times = f"{worst:.2f}×" if math.isfinite(worst) else MISSING
        table.append([case.path, case.rule, rate, *map(quantity, results[case].figures), excess, times])
    return table


def in_order(results: Results) -> list[Case]:
    return sorted(results, key=lambda case: (case.path, case.rule == "central", case.link_rate))


def is_faulty(results: Results, case: Case) -> bool:
    """Whether estimates were missing, or far worse than they claimed."""
    position, _, nees = results[case].figures
    return not math.isfinite(position) or nees > OVERCONFIDENT_NEES


def paper_table(plan: Plan, results: Results) -> tuple[list[str], list[list[str]]]:
    """The paper's layout: a row for each path and link rate, with position and orientation for each rule."""
    rules = [rule for rule in plan.rules if rule != "central"]
    headers = ["Path", "Link rate", *(f"{rule} ({unit})" for unit in "m°" for rule in rules)]
    table = []
    for path in plan.paths if rules else ():
        for rate in plan.link_rates:
            figures = [results[Case(path, rule, rate)].figures for rule in rules]
            table.append([path, f"{rate:g}", *(quantity(own[part]) for part in (0, 1) for own in figures)])
    return headers, table


def describe(plan: Plan) -> str:
    fusion = plan.network.fusion
    return (
        f"{counted(len(plan.network.cameras), 'camera')}, {counted(plan.runs, 'run')} of "
        f"{plan.epochs * fusion.period_ns / 1e9:g} s at {fusion.rate_hz:g} Hz, seed {plan.seed}"
    )
