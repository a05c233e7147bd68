import os
from pathlib import Path

import numpy as np
import pytest

import simstudy
from simstudy.models.mixed.nested_error import NestedErrorDesign
from tests.helpers import EBLUP, HT, LOG_EBP, ROOT, config, drawn, prepared, run, write_config

RATIO = {"name": "ratio", "method": "ratio", "auxiliary": "x"}
EXAMPLE = [str(ROOT / "examples" / "ratio.py")]


def with_plugin(register, body, *others, **top):
    Path("mine.py").write_text(
        f"import numpy as np\nimport simstudy\n\n@simstudy.estimator('mine')\ndef mine(sample):\n    {body}\n"
    )
    return write_config(register, HT, {"method": "mine"}, *others, plugins=["mine.py"], **top)


def test_a_file_plugin_runs_with_two_workers(register):
    results = run(config(register, RATIO, plugins=EXAMPLE), jobs=2)
    sample = drawn(register, replicate=6)
    expected = (sample["weight"] @ sample["y"]) / (sample["weight"] @ sample["x"]) * register.groupby("ind")["x"].sum()
    assert results.estimates.query("replicate == 6")["estimate"].to_numpy() == pytest.approx(expected.to_numpy())
    with pytest.raises(simstudy.ConfigError, match="no method 'ratio'"):
        prepared(config(register, RATIO))


def test_a_function_from_a_notebook_runs_in_the_workers(register):
    cell = """
@simstudy.estimator('from_notebook')
def f(sample):
    return simstudy.Estimate(FACTOR * sample.domain_sum(sample.y), {'pid': os.getpid()})
"""

    def totals(factor):
        exec(cell, {"__name__": "__main__", "simstudy": simstudy, "os": os, "FACTOR": factor})
        results = run(config(register, {"method": "from_notebook"}), jobs=2)
        assert set(results.parameters["value"]) - {os.getpid()}
        return results.estimates["estimate"].to_numpy()

    assert totals(2) == pytest.approx(2 * totals(1))


def test_a_plugin_reuses_cached_fits_and_wraps_other_estimators(register, monkeypatch):
    @simstudy.estimator("wrapping")
    def wrapping(sample, *, model: simstudy.Formula, other: simstudy.EstimatorName):
        fit, eblup = simstudy.nested_error_fit(sample, model), simstudy.get_method("eblup")(sample, model=model)
        return simstudy.Estimate(eblup.totals - simstudy.estimate_of(sample, other).totals, {"sigma2_e": fit.sigma2_e})

    fits, fit = [], NestedErrorDesign.fit
    monkeypatch.setattr(NestedErrorDesign, "fit", lambda self, y: fits.append(1) or fit(self, y))
    results = run(config(register, {"method": "wrapping", "model": "linear", "other": "EBLUP"}, EBLUP))
    assert len(fits) == 6
    assert (results.estimates.query("estimator == 'wrapping'")["estimate"] == 0).all()


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return 1 / 0", "ZeroDivisionError"),
        ("return np.zeros(3)", r"shape \(3,\); expected one for each of 8 domains"),
        ("return np.full(8, np.inf)", "infinite"),
        ("pass", "returned None"),
        ("raise SystemExit(3)", "SystemExit"),
        ("return sample.frame.column('y')", "never see the response"),
        ("return sample.oracle[:8]", "NoneType"),
        ("sample.y[:] = 0", "read-only"),
        ("sample.weights[:] = 0", "read-only"),
        ("sample.frame.column('x')[:] = 0", "read-only"),
        ("sample.matrix('linear')[:] = 0", "read-only"),
        ("sample.frame.matrix('linear')[:] = 0", "read-only"),
        ("simstudy.nested_error_fit(sample, 'linear').beta[:] = 0", "read-only"),
        ("simstudy.estimate_of(sample, 'EBLUP').totals[:] = 0", "read-only"),
    ],
)
def test_a_faulty_plugin_is_recorded_and_reported_at_once_while_the_rest_goes_on(register, capsys, body, words):
    results = run(with_plugin(register, body, EBLUP, replicates=3))
    assert results.events["message"].str.contains(words).tolist() == [True] * 3
    assert results.events["traceback"].str.startswith("Traceback").all()
    assert results.performance.groupby("estimator")["replicates"].max().to_dict() == {"EBLUP": 3, "HT": 3, "mine": 0}
    assert "'mine' failed on replicate 1" in capsys.readouterr().err


def test_a_failure_in_some_replicates_leaves_the_others_as_they_were(register):
    body = "assert sample.seed[1] % 2; return sample.domain_sum(sample.weights * sample.y)"
    results = run(with_plugin(register, body))
    got = results.estimates.pivot(index=["replicate", "domain"], columns="estimator", values="estimate")
    assert got.loc[[2, 4, 6], "mine"].isna().all()
    assert got.loc[[1, 3, 5], "mine"].equals(got.loc[[1, 3, 5], "HT"])
    assert results.performance.query("estimator == 'mine'")["efficiency"].to_numpy() == pytest.approx(100)


def test_debug_lets_the_exception_through(register, cli):
    with pytest.raises(ZeroDivisionError):
        cli("run", with_plugin(register, "return 1 / 0"), "--debug")


def test_check_finds_an_estimator_that_ignores_its_seed(register, cli):
    assert cli("check", with_plugin(register, "return sample.rng.random(8)", LOG_EBP)).status == 0
    result = cli("check", with_plugin(register, "return np.random.default_rng().random(8)"))
    assert (result.status, "'mine' is not repeatable" in result.err) == (2, True)


def test_options_are_validated_listed_and_count_as_used_columns(register, cli):
    with pytest.raises(simstudy.ConfigError, match="Did you mean 'auxiliary'"):
        prepared(config(register, {"method": "ratio", "auxilary": "x"}, plugins=EXAMPLE))
    assert "auxiliary        text (required)" in cli("list", write_config(register, RATIO, plugins=EXAMPLE)).out
    register.loc[3, "wp"] = np.nan
    with pytest.raises(simstudy.DataError, match="'wp' is missing"):
        prepared(config(register, RATIO | {"auxiliary": "wp"}, plugins=EXAMPLE))


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("import simstudy\nimport not_there", "line 2: ModuleNotFoundError"),
        ("def broken(:", "SyntaxError"),
        ("import simstudy\nsimstudy.estimator('ht')(lambda sample: 0)", "'ht' is a built-in method"),
    ],
)
def test_a_plugin_that_cannot_load_gets_one_message(register, code, words):
    Path("mine.py").write_text(code)
    with pytest.raises(simstudy.ConfigError, match=words):
        prepared(config(register, plugins=["mine.py"]))
