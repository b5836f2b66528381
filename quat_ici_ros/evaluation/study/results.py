"""Trials summed over runs, and `results.csv`."""

from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Floats
from .plan import Case
from .trial import Trial

KEPT_TRACKS = 20  # runs of each case that the report draws: more would hide each other
HEADER = "path,rule,link_rate,position_rmse_m,orientation_rmse_deg,nees"


@dataclass
class Result:
    """One case. RMSE is taken over runs, and only then averaged over epochs and cameras.

    An epoch at which any run gave no estimate is NaN, and so is the case's figure: leaving it out would flatter.
    """

    sums: Floats = field(default_factory=lambda: np.zeros((3, 1, 1)))
    run_rmse_m: list[float] = field(default_factory=list)  # of each run, over its epochs and cameras
    tracks: list[Floats] = field(default_factory=list)

    def add(self, trial: Trial) -> None:
        self.sums = self.sums + np.array([trial.position_squares, trial.orientation_squares, trial.nees])
        self.run_rmse_m.append(float(np.sqrt(trial.position_squares.mean())))
        if trial.track is not None and len(self.tracks) < KEPT_TRACKS:
            self.tracks.append(trial.track)

    @property
    def position_rmse_m(self) -> Floats:
        """(epochs, cameras), like the next two."""
        return np.asarray(np.sqrt(self.sums[0] / len(self.run_rmse_m)))

    @property
    def orientation_rmse_deg(self) -> Floats:
        return np.asarray(np.degrees(np.sqrt(self.sums[1] / len(self.run_rmse_m))))

    @property
    def nees(self) -> Floats:
        return np.asarray(self.sums[2] / len(self.run_rmse_m))

    @property
    def figures(self) -> tuple[float, float, float]:
        """Position RMSE, orientation RMSE and NEES, each as one number."""
        return float(self.position_rmse_m.mean()), float(self.orientation_rmse_deg.mean()), float(self.nees.mean())


Results = dict[Case, Result]


def over_bound(results: Results, case: Case) -> tuple[float, float] | None:
    """Position RMSE over the causal bound's on the same links: in all, and in the worst run. None without one."""
    bound = results.get(case._replace(rule="bound"))
    if bound is None or case.rule in ("bound", "central"):
        return None
    result = results[case]
    return result.figures[0] / bound.figures[0], float(np.max(np.divide(result.run_rmse_m, bound.run_rmse_m)))


def results_csv(results: Results) -> str:
    rows = [
        ",".join([case.path, case.rule, repr(case.link_rate), *(f"{figure:.6g}" for figure in result.figures)])
        for case, result in results.items()
    ]
    return "\n".join([HEADER, *rows, ""])
