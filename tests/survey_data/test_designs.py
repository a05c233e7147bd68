"""Design variances of real samples, against R's survey for every way in which a design can be declared."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from tests.helpers import EBLUP, HT, ROOT, drawn, survey

FOLDER = ROOT / "tests" / "reference" / "designs"
POPULATION = pd.read_csv(FOLDER.with_name("clusters") / "population.csv").merge(pd.read_csv(FOLDER / "inside.csv"))
SAMPLE = pd.read_csv(FOLDER / "sample.csv").copy()  # in one block, which pandas prefers
EXPECTED = dict(
    list(pd.read_csv(FOLDER / "expected.csv").groupby(["replicates", "strata", "clusters", "calibrated", "part"]))
)
ANALYTIC = [HT | {"mse": "analytic"}, {"name": "GREG", "method": "greg", "model": "x", "mse": "analytic"}]
METHODS = {
    **{name: {"method": "jackknife"} for name in ("jk1", "jkn", "jk2")},
    "brr": {"method": "brr"},
    "fay": {"method": "brr", "rho": 0.3},
    "boot": {"method": "bootstrap"},
    "sdr": {"method": "successive_difference"},
}


def estimated(sample=(), population=(), estimators=ANALYTIC, indicators=("total", "mean"), shown=False):
    register = POPULATION if shown else POPULATION.drop(columns="town")
    keys = {"file": SAMPLE, "weights": "w", "rescale_weights": False} | dict(sample)
    if "replicate_weights" not in keys:
        keys["file"] = keys["file"].iloc[:, :10]
    study = {
        "population": {"file": register, "id": "id", "response": "y", "domain": "ind"} | dict(population),
        "sample": keys,
        "indicators": list(indicators),
        "estimators": estimators,
    }
    return simstudy.estimate(study, jobs=1)


def replicates(name, **changes):
    return {"replicate_weights": {"columns": f"{name}_*"} | METHODS[name.removeprefix("cal")] | changes}


def assert_equal_to_r(results, key):
    expected, rows = EXPECTED[key], results.estimates
    variances = expected[["total_variance", "mean_variance", "greg_variance"]].to_numpy().T.ravel()
    assert rows["mse"][:12].to_numpy() == pytest.approx(variances, rel=1e-6)
    totals = rows.query("indicator == 'total'")["estimate"].to_numpy()
    assert totals == pytest.approx(expected[["total", "greg"]].to_numpy().T.ravel(), rel=1e-7)


@pytest.mark.parametrize("key", EXPECTED, ids=lambda key: "-".join(map(str, key)))
def test_ht_and_greg_equal_r_s_survey(key):
    name, strata, clusters, calibrated, part = key
    sample = {"strata": ["region"] if strata else [], "clusters": None if clusters == "none" else "town"}
    if calibrated:
        sample |= {"weights": "calibrated", "calibrated_on": "x"}
    if name != "none":
        sample |= replicates(f"cal{name}" if calibrated else name)
        # Once they are calibrated again, the replicates no longer show their strata.
        sample["strata"] = {"jkn": ["region"], "jk2": ["pair"]}.get(name, []) if calibrated else []
    keep = {"keep": "inside == 1"}
    if part == "all":
        ways = [({}, {})]
    elif part == "sample":
        ways = [
            (keep, {"id": None}),
            ({"file": SAMPLE.assign(y=SAMPLE["y"].where(SAMPLE["inside"] == 1)), "missing": "drop"}, {}),
        ]
    else:
        ways = [(keep, keep | {"id": None}), ({"missing": "drop"}, keep)]
    for more, population in ways:
        results = estimated(sample | more, population, shown=clusters == "shown")
        assert_equal_to_r(results, key)
        assert name == "none" or not [note for note in results.about["notes"] if "times the usual" in note]


@pytest.mark.parametrize("name", ["jkn", "fay", "boot"])
def test_quantiles_follow_woodruff_and_gini_the_replicates(name):
    rows = estimated(replicates(name), estimators=ANALYTIC[:1], indicators=["median", "gini"]).estimates
    rows, expected = (
        rows.assign(se=np.sqrt(rows["mse"])),
        pd.read_csv(FOLDER / "shapes.csv").query("replicates == @name"),
    )
    expected.loc[expected["se"].isna(), ["lower", "upper"]] = np.nan
    found = rows[:4][["estimate", "lower", "upper", "se"]].to_numpy()
    assert found == pytest.approx(expected[["median", "lower", "upper", "se"]].to_numpy(), rel=1e-6, nan_ok=True)
    assert rows["se"][4:].to_numpy() == pytest.approx(expected["gini_se"].to_numpy(), rel=1e-6)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("stray", ["1", "y", "id"])
def test_a_stray_column_is_named_and_the_advice_works(name, stray):
    file = {"file": SAMPLE.assign(**{f"{name}_0": SAMPLE.eval(stray)})}
    with pytest.raises(simstudy.DataError, match=rf"Set `exclude: \[{name}_0\]`"):
        estimated(replicates(name) | file)
    assert_equal_to_r(estimated(replicates(name, exclude=f"{name}_0") | file), (name, 0, "none", 0, "all"))


@pytest.mark.parametrize(
    ("name", "said", "words"),
    [
        ("fay", {"rho": 0}, "Set `rho: 0.3`"),
        ("calfay", {"rho": 0}, "Set `rho: 0.3"),
        ("brr", {"rho": 0.5}, "Set `rho: 0`"),
        ("jk1", {"method": "bootstrap"}, "0.099 times the usual"),
        ("boot", {"method": "jackknife"}, "times the usual"),
        ("sdr", {"method": "brr"}, "`scale: 0.25` would fit"),
    ],
)
def test_a_method_that_the_file_contradicts_is_refused(name, said, words):
    with pytest.raises(simstudy.DataError, match=words):
        estimated(replicates(name, **said) | ({"weights": "calibrated"} if name.startswith("cal") else {}))


def test_rounded_replicates_in_capitals_still_show_their_strata():
    file = SAMPLE.round(1).assign(y=SAMPLE["y"]).rename(columns=str.upper)
    found = estimated(replicates("jkn") | {"file": file}).estimates["mse"][:4].to_numpy()
    assert found == pytest.approx(EXPECTED["jkn", 0, "none", 0, "all"]["total_variance"].to_numpy(), rel=0.03)


def test_a_cluster_whose_weights_are_0_stays_in_the_design():
    file = SAMPLE.assign(w=SAMPLE["w"] * SAMPLE["inside"])
    assert_equal_to_r(estimated({"file": file, "clusters": "town"}), ("none", 0, "hidden", 0, "sample"))


def test_the_population_bootstrap_lets_a_subpopulation_s_size_vary():
    """Copying 12 clusters shrinks the variance by a twelfth, and 400 draws leave 7% of Monte Carlo error."""
    bootstrap = HT | {"mse": {"method": "population_bootstrap", "draws": 400}}
    results = estimated(
        {"clusters": "town", "keep": "inside == 1"}, estimators=[bootstrap], indicators=["total"], shown=True
    )
    expected = EXPECTED["none", 0, "shown", 0, "sample"]["total_variance"]
    assert 0.7 < results.estimates["mse"].sum() / expected.sum() < 1.15


@pytest.mark.parametrize("design", [{"clusters": "town"}, {"strata": "town"}, replicates("jk1")])
def test_a_domain_without_degrees_of_freedom_has_no_mse(design):
    is_a = SAMPLE["ind"] == "a"
    is_extra = (
        SAMPLE.duplicated(["ind", "town"]) if "strata" in design else SAMPLE["town"] != SAMPLE["town"][is_a].mode()[0]
    )
    results = estimated(design | {"file": SAMPLE.assign(inside=1 - (is_a & is_extra)), "keep": "inside == 1"})
    assert results.estimates["mse"].isna().equals(results.estimates["domain"] == "a")
    assert results.events["message"].str.contains("without degrees of freedom").any()


def test_negative_weights_give_the_variance_of_the_calibration_that_made_them(register):
    sample = drawn(register).query("x < x.quantile(0.8) or id == '7'")
    counts = register.groupby(["ind", "sc"]).size() / sample.groupby(["ind", "sc"]).size()
    before = counts[list(zip(sample["ind"], sample["sc"], strict=True))].to_numpy()
    x = np.column_stack([np.ones(len(sample)), sample["x"]])
    gram = x.T * before @ x
    weights = before * (1 + x @ np.linalg.solve(gram, [len(register), 0.4 * register["x"].sum()] - before @ x))
    assert weights.min() < 0
    methods = [ANALYTIC[0], EBLUP | {"method": "pseudo_eblup"}, {"method": "robust_ratio", "auxiliary": "x"}]
    study = survey(register, sample.assign(weight=weights), *methods)
    with pytest.raises(simstudy.DataError, match=r"name its formula in `sample\.calibrated_on`"):
        simstudy.estimate(study)
    study["sample"]["calibrated_on"] = "x"
    rows = simstudy.estimate(study, jobs=1).estimates
    assert np.isfinite(rows["estimate"]).all()

    y = sample["y"].to_numpy() * (sample["ind"] == "d1").to_numpy()
    terms = sample.assign(w=weights, t=weights * (y - x @ np.linalg.solve(gram, x.T * before @ y))).groupby(
        ["ind", "sc"]
    )
    n = terms.size()
    spread = (n * terms["t"].var()).fillna((terms["t"].sum()) ** 2)
    assert rows["mse"][0] == pytest.approx((np.maximum(1 - n / terms["w"].sum(), 0) * spread).sum(), rel=1e-6)


@pytest.mark.parametrize("name", ["jk1", "jkn"])
def test_a_jackknife_whose_strata_a_calibration_has_hidden_gets_a_warning(name):
    columns = [column for column in SAMPLE if column.startswith(f"{name}_")]
    adjusted = SAMPLE[columns] * np.random.default_rng(1).uniform(0.85, 1.15, SAMPLE[columns].shape)

    def is_warned(file):
        notes = estimated(replicates(name) | {"file": file}).about["notes"]
        return any("do not show whether their jackknife is stratified" in note for note in notes)

    assert is_warned(SAMPLE.assign(**adjusted))
    assert not is_warned(SAMPLE)
