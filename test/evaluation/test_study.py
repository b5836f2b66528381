from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.evaluation.study.monte_carlo import run_study
from quat_ici_ros.evaluation.study.plan import Case, Plan, standard_scene
from quat_ici_ros.evaluation.study.results import Result, over_bound, results_csv
from quat_ici_ros.evaluation.study.trial import Trial, fly
from quat_ici_ros.reports import study_tables
from quat_ici_ros.reports.study import nees_band, write_report


def result_of(*position_errors):
    result = Result()
    for errors in position_errors:
        squares = np.array(errors, dtype=float)[:, None] ** 2
        result.add(Trial(squares, np.radians(1) ** 2 * squares, squares, None))
    return result


def test_rmse_is_over_runs_first_and_then_averaged():
    result = result_of([1, 0], [7, 0])
    assert result.figures == pytest.approx((2.5, 2.5, 12.5))
    results = {Case("a", "ici", 0.2): result, Case("a", "bound", 0.2): result_of([2, 2], [2, 2])}
    assert over_bound(results, Case("a", "ici", 0.2)) == pytest.approx((1.25, 7 / 2**0.5 / 2))
    assert results_csv(results).splitlines()[1] == "a,ici,0.2,2.5,2.5,12.5"


def test_a_missing_estimate_spoils_the_figure_and_is_flagged():
    case = Case("a", "ici", 0.2)
    assert not study_tables.is_faulty({case: result_of([1, 1], [1, 1])}, case)
    assert study_tables.is_faulty({case: result_of([1, 1], [1, np.nan])}, case)
    assert study_tables.is_faulty({case: result_of([2, 2])}, case)


def test_the_band_holds_an_honest_nees_95_times_in_100():
    low, high = nees_band(runs=10, size=9)
    nees = np.mean(np.random.default_rng(0).standard_normal((5000, 90)) ** 2, axis=1)
    assert (np.mean(nees < low), np.mean(nees > high)) == pytest.approx((0.025, 0.025), abs=0.008)


def test_the_standard_scene_is_as_documented():
    plan = Plan(*standard_scene(), duration_s=4.0)
    t = np.arange(1, 41) / 10
    height = 1.5 + 0.6 * np.sin(0.7 * t)
    a, b = fly(plan, "a", 0), fly(plan, "b", 0)
    np.testing.assert_allclose(a.truth[:, :3], np.c_[3.5 * np.cos(t / 2), 3.5 * np.sin(t / 2), height], atol=1e-12)
    np.testing.assert_allclose(b.truth[:, :3], np.c_[4 * np.sin(t / 2), 3 * np.sin(t), height], atol=1e-12)
    np.testing.assert_array_equal(a.recording.imu.stamps_ns, 10**7 * np.arange(401))
    stamps = np.unique(np.concatenate([table.stamps_ns for table in a.recording.detections.values()]))
    np.testing.assert_array_equal(stamps, 10**8 * np.arange(1, 41) - 1)


def test_with_no_links_the_rules_agree_and_with_all_the_bound_is_lowest():
    plan = Plan(*standard_scene(), rules=("ici", "ci", "bound"), link_rates=(0.0, 1.0), runs=1, duration_s=1.0)
    results = run_study(plan)
    assert results[Case("a", "ici", 0.0)].figures == results[Case("a", "ci", 0.0)].figures
    assert results[Case("a", "bound", 1.0)].figures[0] < results[Case("a", "bound", 0.0)].figures[0] / 2
    assert results_csv(run_study(replace(plan, seed=1))) != results_csv(results)


@pytest.mark.parametrize(
    ("rules", "present", "absent"),
    [
        (("bound",), "Position RMSE on a, bound at link rate 0.2", "NEES on a"),
        (("central",), "NEES on a", "over the bound on"),
        (("ci", "bound"), "Position RMSE over the bound on a", "Central filter on"),
    ],
)
def test_a_narrowed_study_reports_what_it_has(tmp_path, rules, present, absent):
    plan = Plan(*standard_scene(), rules=rules, link_rates=(0.2,), runs=1, duration_s=0.3)
    write_report(tmp_path / "report.html", plan, run_study(plan), "scene")
    page = (tmp_path / "report.html").read_text()
    assert present in page
    assert absent not in page
