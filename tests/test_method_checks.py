"""One suite of checks, on each built-in method and on a renamed copy of its file."""

import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy import check_method
from simstudy.plugins.catalogue import built_in_methods
from tests.helpers import config, prepared, run

OPTIONS = {
    "ht": {},
    "direct": {},
    "robust_ratio": {"auxiliary": "x", "size": "size"},
    "benchmark": {"estimator": "EBLUP", "to": "HT"},
    "ebp": {"model": "log(x)", "transform": "log"},
    "mixed_forest": {"model": "x", "trees": 30, "rounds": 1},
    **{
        name: {"model": "log(x)"}
        for name in ("karlberg", "model_based_direct", "lognormal_eb", "swee", "two_part", "gamma_glmm")
    },
}
CENSUS = "a census gives the truth"
FAILING = {
    "pseudo_eblup": [CENSUS],  # it predicts the sampled units too
    "fay_herriot": [CENSUS],  # there is no sampling error to model
}
QUICK = ("greg", "fay_herriot")


def renamed_copy(name):
    source = Path(inspect.getfile(simstudy.get_method(name))).read_text(encoding="utf-8")
    Path("copied.py").write_text(re.sub(r'(@(?:estimator|register)\(\s*")', r"\1copied_", source), encoding="utf-8")
    return ["copied.py"]


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
        for name in built_in_methods()
        if name != "r"
    ],
)
@pytest.mark.slow
def test_a_renamed_copy_gets_the_verdicts_and_numbers_of_the_original(name):
    options = OPTIONS.get(name, {"model": "x"})
    original = check_method(name, options)
    copy = check_method(f"copied_{name}", options, plugins=renamed_copy(name))
    assert original.query("verdict == 'fails'")["check"].tolist() == FAILING.get(name, [])
    assert {"passes", "refused"} <= set(original["verdict"])
    pd.testing.assert_frame_equal(copy.drop(columns="detail"), original.drop(columns="detail"), check_exact=True)
    # A list of the methods that would do is longer by the copies.
    reasons = [table["detail"].str.replace(r"copied_|is for .*?\.", "", regex=True) for table in (copy, original)]
    assert reasons[0].tolist() == reasons[1].tolist()


@pytest.mark.parametrize(
    ("body", "check"),
    [
        ("return np.random.default_rng().random(8)", "it repeats itself, whatever ran before"),
        ("return 1.01 * sample.domain_sum(sample.weights * sample.y)", CENSUS),
        ("return sample.frame.domain_sizes / sample.domains.sizes", "unsampled, one-unit and fully sampled domains"),
        ("return sample.domain_sum(np.log(sample.y))", "a response with zeros"),
        ("return sample.domain_sum(sample.y + sample.weights - 1)", "another currency scales the estimates"),
    ],
)
@pytest.mark.slow
def test_the_suite_finds_a_fault(body, check):
    code = f"import numpy as np\nimport simstudy\n@simstudy.estimator('mine')\ndef mine(sample):\n    {body}\n"
    Path("mine.py").write_text(code)
    assert check_method("mine", plugins=["mine.py"]).set_index("check")["verdict"][check] == "fails"


def test_a_plugin_that_declares_nothing_is_trusted_and_one_that_declares_is_held_to_it(register):
    clusters = {"strata": [], "allocation": "equal", "size": 10, "clusters": {"column": "wp", "units": 5}}

    def bound(**declared):
        simstudy.estimator("declaring", **declared)(lambda sample: 0)
        return prepared(config(register, {"method": "declaring", "mse": "analytic"}, design=clusters))

    assert bound().binding.estimators[0].mse.name == "analytic"
    assert bound(design_variance="mse", basis="design", mse=["analytic"]).binding.estimators
    for declared, words in [
        ({"basis": "model"}, "can use population_bootstrap"),
        ({"basis": "model", "mse": ["analytic"]}, "to be independent"),
        ({"design_variance": "mse"}, "assumes stratified simple random"),
        ({"needs": ["simple_design"]}, "`declaring` assumes stratified simple random"),
        ({"needs": ["wieghts"]}, "Did you mean 'weights'"),
        ({"needs": lambda options: options["absent"]}, "in the declaration of 'declaring' failed: KeyError"),
        ({"design_variance": "Estimate"}, "design_variance must be"),
        ({"linear": "no"}, "linear must be"),
        ({"model_from": "absent"}, "must name an option of type EstimatorName"),
    ]:
        with pytest.raises(simstudy.ConfigError, match=words):
            bound(**declared)


def test_an_mse_that_is_returned_unasked_must_fit_the_design_too(register):
    simstudy.estimator("unasked", basis="model", mse=["analytic"])(
        lambda sample: simstudy.Estimate([1] * 8, mse=[1] * 8)
    )
    clusters = {"strata": [], "allocation": "equal", "size": 10, "clusters": {"column": "wp", "units": 5}}
    assert run(config(register, {"method": "unasked"})).estimates["mse"].notna().all()
    results = run(config(register, {"method": "unasked"}, design=clusters), "clusters")
    assert results.estimates["mse"].isna().all()
    assert "to be independent" in results.events["message"][0]
