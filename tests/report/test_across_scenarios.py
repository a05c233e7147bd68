"""Several populations in one study, and what the ranking says besides the order."""

import numpy as np
import pytest

import simstudy
from tests.helpers import EBLUP, HT, LOG_EBP, config, make_register, run


def several(*estimators):
    study = config(None, *estimators)
    del study["population"]["file"]
    other = make_register(900, 5, seed=1).rename(columns={"ind": "sector"})
    return study | {
        "scenarios": [
            {"name": 2020, "population": {"file": make_register()}},
            {
                "name": "farms",
                "population": {"file": other, "domain": "sector"},
                "design": {"strata": ["sc"], "size": 90},
            },
        ]
    }


def test_each_population_has_its_own_design_and_the_league_follows_from_their_rankings():
    results = run(several(HT, EBLUP, LOG_EBP))
    assert [item.domains["sample_size"].sum().round() for item in results.scenarios.values()] == [240, 90]
    assert results.scenarios["2020"].estimates.equals(run(config(make_register(), HT, EBLUP, LOG_EBP), "one").estimates)
    means = results.performance.groupby(["estimator", "scenario"])["rrmse"].mean().unstack()
    ratios, league = means / means.min(), results.tables["league"].set_index("estimator")
    assert league[["2020", "farms"]].to_numpy() == pytest.approx(ratios.loc[league.index].to_numpy())
    assert league["geometric_mean"].to_numpy() == pytest.approx(np.sort(np.sqrt(ratios.prod(axis=1))))
    assert league["worst"].to_numpy() == pytest.approx(ratios.max(axis=1)[league.index].to_numpy())
    assert results.figure("league").axes[0].get_yticklabels()[0].get_text() == league.index[0]


@pytest.mark.parametrize(
    ("scenarios", "words"),
    [
        ([{"design": {"size": 100}}], r"scenarios\[1\]: each scenario needs a distinct name"),
        ([{"name": "a"}, {"name": "a"}], r"scenarios\[2\]: each scenario needs a distinct name"),
        ([{"name": "a", "scenarios": []}], "a scenario cannot have scenarios of its own"),
        ([{"name": "a"}, {"name": "b", "design.sise": 2}], r"\(b\): design.sise: .*Did you mean 'size'"),
    ],
)
def test_mistakes_among_listed_scenarios(register, scenarios, words):
    with pytest.raises(simstudy.ConfigError, match=words):
        run(config(register, scenarios=scenarios))


@simstudy.estimator("off")
def off(sample, *, by: float, first: float | None = None):
    totals = sample.frame.domains.sizes * (1 + by + 1e-4 * np.random.default_rng(sample.seed).standard_normal(8))
    totals[0] = totals[0] if first is None else sample.frame.domains.sizes[0] * (1 + first)
    return totals


def test_the_ranking_gives_the_grand_total_s_bias_and_says_what_does_not_matter_and_what_dominates(register):
    options = {"A": {"by": -0.0906}, "B": {"by": 0.0914}, "C": {"by": 0.05, "first": 7.9}, "D": {"by": -0.0906}}
    study = config(register.assign(y=1.0), *({"name": name, "method": "off", **rest} for name, rest in options.items()))
    results = run(study | {"replicates": 30})
    ranking = results.ranking.set_index("estimator").sort_index()
    assert ranking["grand_total_bias"].tolist() == pytest.approx([-9.06, 9.14, (790 + 7 * 5) / 8, -9.06], abs=0.01)
    assert ranking["remark"].tolist() == ["", "gap too small to matter", "one domain dominates", "repeats A"]
    sentences = " ".join(results.page.sections[0].parts[0].sentences)
    for words in ("B (9.14) is real, but too small to matter", "d1, with 150 units, is at 790%", "D repeats A"):
        assert words in sentences
