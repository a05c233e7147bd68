"""A refusal offers only remedies that work, and designs of the user's own are held to their declarations."""

import re

import pandas as pd
import pytest

import simstudy
from simstudy.config.loader import load_config
from simstudy.mse import mse_estimators
from simstudy.plugins.catalogue import built_in_methods
from simstudy.preparation.binding import bind, for_function_clusters
from tests.helpers import EBLUP, HT, config, survey

DATA = pd.DataFrame({"x": [1.0]})
"""These checks read no data."""
CLUSTERS = {"strata": [], "allocation": "equal", "size": 10, "clusters": {"column": "town", "units": 5}}
AREAS = {"areas": {"file": DATA, "domain": "ind", "estimate": "y", "standard_error": "se"}}
OPTIONS = {
    "ht": {},
    "direct": {},
    "benchmark": {"estimator": "base", "to": "base"},
    "robust_ratio": {"auxiliary": "x"},
}
"""The required options of the methods that do not take just a `model`."""
ESTIMATORS = [
    {"method": "ht"},
    {"method": "ht", "outliers": "winsorise"},
    {"method": "eblup", "model": "x"},
    {"method": "eblup", "model": "x", "second_level": ["town"]},
    {"method": "fay_herriot", "model": "x"},
    {"method": "benchmark", **OPTIONS["benchmark"]},
]


def draw(frame, rng):
    return {"row": [0], "weight": [1.0]}


def by_function(*estimators, **keys):
    return config(DATA, *estimators) | {"design": {"function": draw, **keys}}


def real(**keys):
    study = survey(DATA, DATA)
    return study | {"sample": {"file": DATA, "weights": "weight", **keys}}


STUDIES = {
    "stratified": config(DATA),
    "median": config(DATA, indicators=["median"]),
    "clusters": config(DATA, design=CLUSTERS),
    "nonresponse": config(DATA, design={"nonresponse": {"probability": 0.9}}, indicators=["median"]),
    "poisson": config(DATA, design={"selection": "poisson"}),
    "function": by_function(),
    "areas": AREAS,
    "real clusters": real(clusters="town"),
    "replicate weights": real(replicate_weights={"columns": "w_*", "method": "bootstrap"}),
}


def mse_block(name):
    return {"method": name, "match": ["x"]} if name == "neighbour_bootstrap" else name


def refusal(study, estimator):
    """Return the message with which the estimator is refused, or None."""
    base = {"name": "base", "method": "fay_herriot" if "areas" in study else "ebp", "model": "x"}
    try:
        bind(load_config(study | {"estimators": [base, estimator | {"name": "E"}]}), is_survey="design" not in study)
    except simstudy.ConfigError as error:
        return str(error)
    return None


def remedies(message, study, estimator):
    """Yield the study and the estimator after each change that a message offers."""
    for names in re.findall(r"'E' can use ([\w, ]+)", message):
        yield from ((study, estimator | {"mse": mse_block(name)}) for name in names.split(", "))
    for start, names in re.findall(r"(With this config|Without `mse`) (?:you can use|it is for) ([^.]+)", message):
        mse = estimator["mse"] if start == "With this config" else None
        for name in re.findall(r"`(\w+)`", names):
            if name != "r" and name in built_in_methods():  # the others need code of the user's own
                yield study, {"method": name, "mse": mse, **OPTIONS.get(name, {"model": "x"})}
    for names in re.findall(r"Set `design.variance` to ([^,]+)", message):
        for name in re.findall(r"`(\w+)`", names):
            yield study | {"design": study["design"] | {"variance": name}}, estimator
    for column, names in re.findall(r"`second_level: \[(\w+)\]` for 'E', the MSE can be ([\w, ]+)", message):
        yield from ((study, estimator | {"second_level": [column], "mse": mse_block(n)}) for n in names.split(", "))


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "areas" else pytest.mark.slow) for n in STUDIES])
def test_every_remedy_that_a_refusal_offers_is_accepted(name):
    study, tried = STUDIES[name], {}
    for estimator in (item | {"mse": mse_block(mse)} for item in ESTIMATORS for mse in mse_estimators()):
        message = refusal(study, estimator) or ""
        for remedy in remedies(message, study, estimator):
            if (key := repr((remedy[0].get("design"), remedy[1]))) not in tried:
                tried[key] = refusal(*remedy)
            assert tried[key] is None, message
    assert len(tried) >= 3


def test_under_areas_only_the_mse_estimators_that_need_no_units_are_offered():
    message = refusal(AREAS, {"method": "fay_herriot", "model": "x", "mse": "population_bootstrap"})
    assert message.endswith("'E' can use analytic, parametric_bootstrap.")
    assert refusal(AREAS, {"method": "direct", "mse": "wild_bootstrap"}).endswith("'E' can use analytic.")


def test_a_refusal_says_so_when_no_mse_estimator_fits():
    message = refusal(
        STUDIES["real clusters"] | {"sample": {"file": DATA, "clusters": "c"}}, EBLUP | {"mse": "analytic"}
    )
    assert "`second_level: [c]` for 'E', the MSE can be parametric_bootstrap" in message
    assert message.endswith("No MSE estimator fits 'E' here.")


def test_a_design_function_needs_a_declared_variance_for_a_formula_but_not_for_the_population_bootstrap():
    message = refusal(by_function(), HT | {"mse": "analytic"})
    assert "Set `design.variance` to `stratified` or `with_replacement` or `poisson`" in message
    assert refusal(by_function(variance="poisson"), HT | {"mse": "analytic"}) is None
    assert refusal(by_function(), HT | {"mse": "population_bootstrap"}) is None


@pytest.mark.parametrize(
    ("estimator", "with_domains", "with_others"),
    [
        (HT | {"mse": "analytic"}, None, None),
        (EBLUP, None, None),
        (EBLUP | {"mse": "analytic"}, None, "to be independent"),
        (HT | {"mse": mse_block("neighbour_bootstrap")}, None, "to be independent.*'HT' can use analytic$"),
        (HT | {"mse": "population_bootstrap"}, "lose their clusters", "lose their clusters"),
    ],
)
def test_the_clusters_of_a_design_function_rule_out_what_they_do_not_fit(estimator, with_domains, with_others):
    loaded = load_config(by_function(estimator, variance="with_replacement"))
    for are_domains, words in ((True, with_domains), (False, with_others)):
        try:
            for_function_clusters(loaded, bind(loaded), are_domains)
            problem = None
        except simstudy.InputError as error:
            problem = str(error).rstrip(".")
        assert re.search(words, problem) if words else problem is None
