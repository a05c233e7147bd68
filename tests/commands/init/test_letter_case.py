"""The letter case of a header, or of a flag that names a column, changes none of the choices of `init`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from simstudy.commands.init.candidates import find_candidates, is_named_like_an_id
from simstudy.config.schema import FileConfig
from simstudy.readers.formats import read_table
from tests.helpers import make_register

LOWER, UPPER, TITLE = str.lower, str.upper, str.title


def alternating(name):
    """Mixed case that also differs between names with the same start, such as sales_2022 and sales_2023."""
    return "".join(letter.upper() if (place + ord(name[-1])) % 2 else letter for place, letter in enumerate(name))


# The case of the register's header, of the sample's header, and of the successive names in the flags.
CASES = [
    (UPPER, UPPER, [LOWER]),
    (LOWER, LOWER, [UPPER]),
    (UPPER, LOWER, [UPPER]),
    (TITLE, UPPER, [LOWER, UPPER, alternating]),
    (alternating, TITLE, [TITLE, LOWER, UPPER]),
]
ONE = "--response {sales_2023} --domain {region}"
SEVERAL = "--response {sales_2023} --response {wages_2023} --domain {region}"
LINKED, UNLINKED = "--sample linked.csv", "--sample unlinked.csv"
COMMANDS = {
    "one response": ONE,
    "every flag": ONE + " --auxiliary {wages_2022} --size {staff} --id {firmid} --strata {region},{band}",
    "derived classes": ONE + " --strata {region},{size_class}",
    "keep": ONE + " --size {staff} --set population.keep={staff}<20",
    "derive": ONE + " --set population.derive.{doubled}=2*{sales_2022} --auxiliary {doubled}",
    "several": SEVERAL,
    "several with commas": "--response {sales_2023},{wages_2023} --domain {region} --size {staff}",
    "several with a repeat": SEVERAL + " --response {sales_2023}",
    "several with keep": SEVERAL + " --set population.keep={wages_2023}>1",
    "linked": f"{ONE} {LINKED}",
    "linked with flags": f"{ONE} {LINKED} " + "--id {firmid} --weights {weight} --strata {region},{band}",
    "linked and several": f"{SEVERAL} {LINKED}",
    "unlinked": f"{ONE} {UNLINKED}",
    "unlinked with derived classes": f"{ONE} {UNLINKED} " + "--strata {region},{size_class}",
    "unlinked with keep": f"{ONE} {UNLINKED} " + "--size {staff} --set sample.keep={staff}<20",
    "unlinked and several": f"{SEVERAL} {UNLINKED}",
}


@pytest.fixture(scope="module")
def firms():
    rng = np.random.default_rng(7)
    names = {"id": "firmid", "ind": "region", "sc": "band", "wp": "staff", "x": "sales_2022", "y": "sales_2023"}
    table = make_register(size=400, domains=4).rename(columns=names)
    wages = (table["staff"] * rng.lognormal(0, 0.3, 400)).round(3)
    return table.assign(
        firmid=rng.permutation(5000)[:400],
        wages_2022=wages,
        wages_2023=(wages * rng.lognormal(0, 0.2, 400)).round(3),
        previous=rng.random(400).round(3),
    )


class Spellings(dict):
    """Gives each name that a command asks for in the next of these cases."""

    def __init__(self, cases):
        self.cases = list(cases)

    def __missing__(self, name):
        self.cases.append(self.cases.pop(0))
        return self.cases[-1](name)


def init(cli, command):
    Path("study.yaml").unlink(missing_ok=True)
    done = cli("init", "--from", "firms.csv", *command.split())
    assert done.status == 0, done.err
    return done, Path("study.yaml").read_text(encoding="utf-8")


def choices(cli, firms, command, register_case=LOWER, sample_case=LOWER, flag_cases=(LOWER,)):
    """Return all that `init` prints and writes, in lower case. Its exit status shows that the study can be prepared."""
    strata = firms.groupby(["region", "band"])
    sample = strata.sample(8, random_state=1).assign(weight=strata["staff"].transform("size") / 8)
    sample[["firmid", "sales_2023", "wages_2023", "weight"]].rename(columns=sample_case).to_csv(
        "linked.csv", index=False
    )
    sample.drop(columns="firmid").rename(columns=sample_case).to_csv("unlinked.csv", index=False)
    register = firms.drop(columns=["sales_2023", "wages_2023"]) if "--sample" in command else firms
    register.rename(columns=register_case).to_csv("firms.csv", index=False)
    done, study = init(cli, command.format_map(Spellings(flag_cases)))
    return done.out.lower(), done.err.lower(), study.lower()


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.slow
def test_the_choices_are_those_for_lower_case(cli, firms, name):
    expected = choices(cli, firms, COMMANDS[name])
    for case in CASES:
        assert choices(cli, firms, COMMANDS[name], *case) == expected, case


@pytest.mark.parametrize("sample", ["", LINKED, UNLINKED])
def test_an_upper_case_header_gives_a_growth_rate_for_each_response(cli, firms, sample):
    *_, study = choices(cli, firms, f"{SEVERAL} {sample}", UPPER, UPPER)
    assert yaml.safe_load(study)["ratios"] == {
        "growth of sales_2023": "sales_2023 / sales_2022",
        "growth of wages_2023": "wages_2023 / wages_2022",
    }


def test_a_sample_is_linked_by_an_id_in_another_case(cli, firms):
    study = yaml.safe_load(choices(cli, firms, f"{ONE} {LINKED}", UPPER, TITLE)[2])
    assert (study["population"]["id"], study["sample"]["strata"]) == ("firmid", ["region", "band"])


def test_a_totals_row_is_left_out_by_the_same_column(cli, firms):
    total = firms[["staff", "sales_2022", "sales_2023"]].sum().to_frame().T.assign(region="Total", firmid=5000)
    table = pd.concat([firms[:200], total, firms[200:]], ignore_index=True)
    expected = choices(cli, table, ONE)
    assert "the total in row 202 is left out" in expected[2]
    for case in CASES:
        assert choices(cli, table, ONE, *case) == expected, case


def test_two_columns_that_differ_only_in_case_stay_apart(cli, firms):
    table = firms[["region", "sales_2022", "sales_2023", "wages_2022", "wages_2023"]]
    table.set_axis(["region", "y_2022", "y_2023", "Y_2022", "Y_2023"], axis=1).to_csv("firms.csv", index=False)
    _, study = init(cli, "--response y_2023 --response Y_2023 --domain region")
    assert yaml.safe_load(study)["ratios"] == {
        "growth of y_2023": "y_2023 / y_2022",
        "growth of Y_2023": "Y_2023 / Y_2022",
    }


def test_flags_can_tell_a_sample_s_response_from_an_auxiliary_by_case(cli, firms):
    firms[["firmid", "region"]].assign(Y=firms["sales_2022"]).to_csv("firms.csv", index=False)
    firms[["firmid"]].assign(y=firms["sales_2023"], w=4)[:100].to_csv("linked.csv", index=False)
    done, study = init(cli, f"--response y --auxiliary Y --domain region {LINKED} --set sample.keep=y>0")
    assert (yaml.safe_load(study)["population"]["response"], "The auxiliary is Y:" in done.out) == ("y", True)


@pytest.mark.parametrize(
    ("name", "looks_like"),
    [
        *((name, "a code") for name in ("FirmID", "AreaId", "FirmNo", "CustomerNumber", "LegalForm", "HomeRegion")),
        *((name, "a weight") for name in ("InclusionProb", "FinalWt", "BaseWt")),
        ("SalesRank2022", "a rank"),
        *((name, None) for name in ("TaxPaid", "Arbeid", "RealEstate", "Terreno", "NewTurnover", "Growth", "Bid")),
    ],
)
def test_joined_words_mean_the_same_in_any_case(firms, name, looks_like):
    for spelling in (name, name.lower(), name.upper()):
        table = read_table(FileConfig(file=pd.DataFrame({spelling: firms["staff"]})), [], "population")
        assert find_candidates(table, (), ["y"])[spelling].looks_like == looks_like, spelling
        assert is_named_like_an_id(spelling) == (name in ("FirmID", "AreaId")), spelling
