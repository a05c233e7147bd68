"""Winsorisation and the conditional bias, against worked examples and their definitions."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from tests.helpers import HT, config, drawn, estimates, prepared, survey

GREG = {"name": "GREG", "method": "greg", "model": "x"}


def treated(method):
    return [method, *(method | {"name": name, "outliers": name} for name in ("winsorise", "conditional_bias"))]


@pytest.mark.parametrize("method", [HT, GREG | {"name": "HT", "model": "1"}])
def test_the_worked_example(method):
    """R's surveyoutliers gives 558 too."""
    register = pd.DataFrame({"id": range(50), "ind": "a", "sc": 1})
    got = estimates(register, register[:5].assign(y=[3, 5, 4, 6, 60], weight=10), *treated(method)).iloc[0]
    assert got.to_dict() == pytest.approx({"HT": 780, "winsorise": 558, "conditional_bias": 601.125})


@pytest.mark.parametrize("by", [None, ["sc"], []])
@pytest.mark.parametrize("method", [HT, GREG])
def test_the_definitions_hold_where_domains_cut_across_strata_and_weights_vary(register, method, by):
    sample = drawn(register, strata=["sc"]).reset_index(drop=True)
    sample["weight"] *= np.random.default_rng(0).uniform(0.9, 1.1, len(sample))
    study = survey(register, sample, *treated(method if by is None else method | {"outliers_by": by}))
    study["sample"]["strata"] = ["sc"]
    got = simstudy.estimate(study).estimates.pivot(index="domain", columns="estimator", values="estimate")
    y, w, plain = sample["y"], sample["weight"], got[method["name"]]
    x = np.array(pd.get_dummies(sample["sc"]) if method is HT else sample[["x"]].assign(one=1), dtype=float)

    def fitted(weights):
        return x @ np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ y)

    sizes = sample.groupby("sc")["y"].transform("size")
    for domain in got.index:
        z = (y if method is HT else y - fitted(w.to_numpy())) * (sample["ind"] == domain)
        bias = sizes / (sizes - 1) * (w - 1) * (z - z.groupby(sample["sc"]).transform("mean"))
        assert got.loc[domain, "conditional_bias"] == pytest.approx(plain[domain] - (bias.min() + bias.max()) / 2)

    trust, cells = np.ones(len(y)), sample["ind"] if by is None else sample["sc"] * bool(by)
    for _ in range(100):
        z = (w - 1) * (y - fitted(w.to_numpy() * trust))
        limit = z.groupby(cells).transform(lambda v: max(0, *(np.sort(v)[::-1].cumsum() / np.arange(2, len(v) + 2))))
        trust = np.where(z > limit, limit / z, 1)
    assert got["winsorise"].to_numpy() == pytest.approx(plain - (z - limit).clip(lower=0).groupby(sample["ind"]).sum())


def test_means_follow_the_totals_and_a_lone_unit_is_an_event(register):
    sample = drawn(register)
    sample = pd.concat([sample.query("ind != 'd1'"), sample.query("ind == 'd1'")[:1].assign(weight=150)])
    results = simstudy.estimate(survey(register, sample, *treated(HT), indicators=["total", "mean"]))
    wide = results.estimates.pivot(index=["estimator", "domain"], columns="indicator", values="estimate")
    assert wide["total"].to_numpy() == pytest.approx(150 * wide["mean"].to_numpy())
    assert wide.xs("d1", level="domain")["total"].nunique() == 1
    assert results.events[["estimator", "kind"]].to_numpy().tolist() == [["conditional_bias", "single_unit_stratum"]]


def test_a_design_variance_is_not_passed_off_as_their_mse(register):
    with pytest.raises(simstudy.ConfigError, match="leaves out the bias"):
        prepared(config(register, HT | {"outliers": "winsorise", "mse": "analytic"}))
