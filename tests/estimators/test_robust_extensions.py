"""The bias-corrected REBLUP, the augmented model, and constants that are chosen from the sample."""

import numpy as np
import pytest

import simstudy
from simstudy.errors import ConfigError, DataError
from tests.helpers import config, drawn, estimates, prepared, run, survey

REBLUP = {"name": "plain", "method": "reblup", "model": "x"}
TUNED = {"method": "mquantile", "model": "x", "adjustment": "welsh_ronchetti", "b_psi": "auto", "b_phi": "auto"}


def test_the_bias_corrected_reblup_adds_its_clipped_residuals(register):
    sample = drawn(register)
    corrected = REBLUP | {"name": "corrected", "adjustment": "welsh_ronchetti", "b_phi": 1.5}
    results = simstudy.estimate(survey(register, sample, REBLUP, corrected), debug=True)
    found = results.estimates.pivot(index="domain", columns="estimator", values="estimate")
    slope = results.parameters.set_index(["estimator", "parameter"])["value"]["plain", "beta[x]"]
    for domain, rows in sample.groupby("ind"):
        rest = register[(register["ind"] == domain) & ~register["id"].isin(rows["id"].astype(int))]
        level = (found.loc[domain, "plain"] - rows["y"].sum() - slope * rest["x"].sum()) / len(rest)
        residuals = rows["y"] - level - slope * rows["x"]
        bound = 1.5 * residuals.abs().median() / 0.6745
        added = len(rest) * residuals.clip(-bound, bound).mean()
        assert found.loc[domain, "corrected"] - found.loc[domain, "plain"] == pytest.approx(added, rel=1e-3)


def test_the_inclusion_probability_is_the_designs(register):
    sample = drawn(register)
    rates = (sample.groupby(["ind", "sc"]).size() / register.groupby(["ind", "sc"]).size()).rename("p")
    with_column, sample = register.join(rates, on=["ind", "sc"]), sample.join(rates, on=["ind", "sc"])
    pair = [{"name": name, "method": "eblup", "model": f"x + log({name})"} for name in ("p", "inclusion_probability")]
    studied = run(config(with_column, *pair), replicates=1).estimates
    studied = studied.pivot(index="domain", columns="estimator", values="estimate")
    for table in (studied, estimates(with_column, sample, *pair)):
        assert table["inclusion_probability"].to_numpy() == pytest.approx(studied["p"].to_numpy())
    unstratified = survey(with_column, sample, pair[1]) | {"sample": {"file": sample, "weights": "weight"}}
    with pytest.raises(DataError, match="Add one"):
        simstudy.estimate(unstratified)


def test_chosen_constants_are_reported_and_used(register):
    sample = drawn(register)
    results = simstudy.estimate(survey(register, sample, TUNED | {"match": ["x", "wp"]}), debug=True)
    chosen = results.parameters.set_index("parameter")["value"][["b_psi", "b_phi"]].to_dict()
    assert estimates(register, sample, TUNED | chosen).iloc[:, 0].tolist() == results.estimates["estimate"].tolist()


def test_the_choice_follows_the_data(register):
    """Large domain effects need the residuals back; wild values without any effects do not."""

    def b_phi(y):
        table = register.assign(y=y)
        item = TUNED | {"match": ["x"], "b_psi": 1.345}
        return run(config(table, item), f"out{y.sum()}", replicates=4).parameters.query("parameter == 'b_phi'")["value"]

    rng, domain = np.random.default_rng(1), register["ind"].str[1:].astype(int)
    effects = register["x"] * (0.4 * domain) * rng.lognormal(0, 0.05, len(register))
    wild = register["x"] * np.abs(1 + 0.1 * rng.standard_t(1.5, len(register)))
    assert b_phi(effects).median() > b_phi(wild).median()


def test_auto_needs_match(register):
    with pytest.raises(ConfigError, match="`auto` needs `match`"):
        prepared(config(register, TUNED))
