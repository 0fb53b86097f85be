import io
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import threadpoolctl

from itrmodels import IntLF, MissingDataWarning, ResamplingWarning, SepL, compare, screen_moderators
from itrmodels._scores import parallel
from itrmodels._validation import resampling
from tests.helpers import FORMULA, trial


@pytest.mark.slow
def test_bootstrap_errors_match_the_sd_over_fresh_trials():
    def fit(seed):
        return SepL.from_formula("y ~ a + b", trial(seed, 250), "arm").fit(preset="paper", lam=0.05)

    def direction(results):
        return results.params["s1"] / np.sqrt((results.decision_function() ** 2).mean())

    fresh = pd.DataFrame([direction(fit(seed)) for seed in range(1, 61)]).std()
    results = fit(0)
    boot = results.bootstrap(80)
    size = results.params["s1"]["a"] / direction(results)["a"]
    np.testing.assert_allclose(boot.bse["s1"] / size, fresh, rtol=0.45)
    interval = boot.conf_int().loc["s1"]
    assert results.params["s1"].between(interval.lower, interval.upper).all()
    assert boot.value_se["s1"] > 0.7 * results.value_se["s1"]
    on_boundary = -results.params["s1"]["Intercept"] / results.params["s1"]["a"]
    shares = boot.stability(pd.DataFrame({"a": [4, on_boundary, np.nan], "b": 0}))
    assert shares[0] == 1 and 0.25 < shares[1] < 0.75 and np.isnan(shares[2])


def test_replicates_keep_arm_sizes_and_score_only_the_patients_left_out(fitted, monkeypatch):
    calls, real = [], resampling.apply_fit
    monkeypatch.setattr(resampling, "apply_fit", lambda *a: calls.append(a) or real(*a))
    fitted.bootstrap(2, retune=False)
    for fit, train, test, _ in calls:
        assert [rule.lam for rule in fit.rules] == list(fitted.tuning.lam)
        for whole, inside, outside in zip(
            fitted._analysis.trials.studies, train.studies, test.studies, strict=True
        ):
            assert sorted([*inside.row, *outside.row]) == list(whole.row)
            np.testing.assert_array_equal(
                np.bincount(inside.arm, inside.weight), np.bincount(whole.arm)
            )
    assert len(calls) == 2


def test_failures_are_counted_and_an_interruption_leaves_the_results_usable(fitted, monkeypatch):
    expected, real = fitted.bootstrap(4).draws, resampling.learn
    errors = [None, RuntimeError("boom"), None, None, KeyboardInterrupt()]

    def flaky(*arguments):
        if errors and (error := errors.pop(0)):
            raise error
        return real(*arguments)

    monkeypatch.setattr(resampling, "learn", flaky)
    with pytest.warns(ResamplingWarning, match="1 of 4 .*boom"):
        boot = fitted.bootstrap(4)
    assert boot.n_failed == 1 and list(boot.draws.index) == [0, 2, 3] and "boom" in str(boot)
    with pytest.raises(KeyboardInterrupt):
        fitted.bootstrap(4)
    assert fitted.bootstrap(4).draws.equals(expected)


def test_the_bootstrap_repeats_a_screen_and_handles_rbf(data):
    results = SepL.from_formula("y ~ g", data, "arm").fit(screen=(["k", "a", "b"], 2))
    assert list(results.bootstrap(3).bse.index) == list(
        results.params.index
    ) and results.screened == ["a", "b"]
    boot = SepL.from_formula(FORMULA, data, "arm", kernel="rbf").fit().bootstrap(3)
    assert boot.stability().shape == (200, 2) and "Coefficients" not in str(boot)
    with pytest.raises(ValueError, match="kernel='linear'"):
        boot.conf_int()


def everything(data, n_jobs):
    results = IntLF.from_formula("y ~ a + b", data, "arm").fit()
    return [
        results.evaluate(n_jobs=n_jobs).table,
        results.bootstrap(4, n_jobs=n_jobs).draws,
        compare({"m": results}, n_splits=3, n_jobs=n_jobs).draws,
    ]


@pytest.mark.slow
def test_workers_and_dask_give_the_serial_numbers(data):
    from distributed import Client, LocalCluster

    serial, result = everything(data, 1), everything(data, 2)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        result += everything(data, -1)
        assert cluster.scheduler.n_tasks > 0
    for actual, expected in zip(result, serial * 2, strict=True):
        pd.testing.assert_frame_equal(actual, expected, check_exact=True)


def test_tasks_run_on_one_blas_thread():
    def threads(_):
        return {
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2):
        before = threads(0)
        assert parallel.run_all(threads, [0], 1, "") == [{1}] and threads(0) == before


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_in_a_terminal_but_not_in_a_log(monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "PROGRESS_DELAY", 0)
    parallel.run_all(abs, [1, 2], 1, "Working")
    assert ("Working" in stream.getvalue()) == terminal


def test_compare_pairs_models_on_the_same_splits(data, fitted):
    useless = SepL.from_formula("y ~ g", data, "arm")
    result = compare({"full": fitted, "again": fitted.model, "useless": useless}, n_splits=6)
    assert list(result.table.loc["s2"].index) == ["All C", "All B", "full", "again", "useless"]
    assert not result.differences.loc[("s1", "again", "full")].any()
    assert (
        result.agreement.agreement["s1", "again", "full"]
        == 1
        > result.agreement.agreement["s1", "useless", "full"]
    )
    assert result.differences.value["s2", "useless", "full"] < -0.2
    difference = result.table.value["s1", "All B"] - result.table.value["s1", "All A"]
    assert result.table.benefit["s1", "All B"] == pytest.approx(difference)
    assert "not a standard error" in " ".join(str(result).split())


def test_compare_uses_common_patients_and_refuses_other_data(data, fitted):
    with pytest.warns(MissingDataWarning):
        gappy = SepL.from_formula("y ~ k", data.assign(k=data.k.mask(data.index < 7)), "arm")
    with pytest.warns(MissingDataWarning, match="7 patients"):
        compare({"a": fitted, "b": gappy}, n_splits=2, outcome=data.y > 5)
    with pytest.raises(ValueError, match="cannot be paired"):
        compare({"a": fitted, "b": SepL.from_formula(FORMULA, data.assign(y=data.y + 1), "arm")})


def test_the_screen_is_statsmodels_interaction_test(data):
    result = screen_moderators("y", ["k", "b", "a"], data, "arm", k=2)
    assert list(result.index) == ["a", "b"]
    for study, rows in data.assign(t=(data.arm == "B") * 1).groupby("study"):
        ols = smf.ols("y ~ t * b", rows).fit()
        mine = result.loc["b", [f"{c}[{study}]" for c in ("estimate", "se", "pvalue")]]
        np.testing.assert_allclose(mine, [ols.params["t:b"], ols.bse["t:b"], ols.pvalues["t:b"]])
