"""Random synthetic surveys, each with its config and with what R's survey package needs to know of its design."""

import numpy as np
import pandas as pd

DESIGNS = ["simple", "stratified", "calibrated", "jackknife", "hidden clusters", "clusters", "two stages"]
BREAKDOWNS = {"form": ["form"], "online": ["online"], "cell": ["region", "online"], "all": []}


def register_of(rng):
    """Three strata of six clusters, each with five homes of one to three units."""
    home = np.repeat(np.arange(90), rng.integers(1, 4, 90))
    size = len(home)
    register = pd.DataFrame({"id": np.arange(size), "home": home, "psu": home // 5, "h": home // 30})
    register["region"] = rng.choice(["east", "north", "west"], size)
    register["form"] = rng.choice(["ltd", "sole"], size)
    register["staff"] = rng.integers(1, 20, size).astype(float)
    return register


def chosen_within(rng, register, outer, inner, counts):
    """Draw `counts(available)` values of `inner` in each group of `outer`. Returns the rows, and N and n for each."""
    parts = []
    for _, rows in register.groupby(outer):
        available = rows[inner].unique()
        count = counts(len(available))
        drawn = rows[rows[inner].isin(rng.choice(available, count, replace=False))]
        parts.append(drawn.assign(**{f"N_{inner}": len(available), "w": drawn["w"] * len(available) / count}))
    return pd.concat(parts)


def drawn_sample(rng, register, design):
    rows = register.assign(w=1.0, everyone=0)
    if design in ("simple", "stratified", "calibrated", "jackknife"):
        outer = "everyone" if design == "simple" else "h"
        may_take_all = design == "stratified"
        return chosen_within(
            rng, rows, outer, "id", lambda size: size if may_take_all and rng.random() < 0.15 else rng.integers(14, 30)
        )
    rows = chosen_within(rng, rows, "h", "psu", lambda size: rng.integers(3, size + (design != "hidden clusters")))
    return chosen_within(rng, rows, "psu", "home" if design == "two stages" else "id", lambda size: rng.integers(2, 5))


def jackknife_weights(sample):
    sizes = sample.groupby("h")["id"].transform("size").to_numpy()
    same_stratum = sample["h"].to_numpy()[:, None] == sample["h"].to_numpy()
    factors = np.where(same_stratum, sizes / (sizes - 1), 1) * (1 - np.eye(len(sample)))
    return pd.DataFrame(sample[["w"]].to_numpy() * factors).add_prefix("rep")


def random_survey(seed):
    """Return the sample with every column, the config, and the facts for R."""
    rng = np.random.default_rng(seed)
    design = DESIGNS[seed % len(DESIGNS)]
    register = register_of(rng)
    is_linked = rng.random() < 0.7
    if is_linked:
        register.loc[rng.random(len(register)) < rng.choice([0, 0.1]), "form"] = None
    sample = drawn_sample(rng, register, design).reset_index(drop=True)
    size = len(sample)
    sample["a"] = sample["staff"] * rng.lognormal(0, 0.5, size) * (rng.random(size) > rng.choice([0, 0.3]))
    denominators = [rng.lognormal(1, 0.5, size), np.ones(size), rng.lognormal(0, 1, size) * (rng.random(size) < 0.2)]
    sample["b"] = denominators[rng.integers(3)]
    sample["online"] = rng.choice(["no", "yes", None], size, p=[0.5, 0.5, 0] if rng.random() < 0.5 else [0.4, 0.4, 0.2])
    for name in ("a", "b"):
        sample.loc[rng.random(size) < rng.choice([0, 0.05, 0.2]), name] = np.nan
    sample["wanted"] = (rng.random(size) < rng.choice([1, 1, 0.85])).astype(int)
    facts = {
        "design": design,
        "missing": str(rng.choice(["each", "drop"])),
        "fpc": bool(rng.random() < 0.7),
        "rescale": bool(rng.random() < 0.3) and design != "calibrated" and bool(sample["wanted"].all()),
        "units": len(register),
        "staff": register["staff"].sum(),
    }
    block = {"weights": "w", "missing": facts["missing"], "fpc": facts["fpc"], "rescale_weights": facts["rescale"]}
    block |= {"keep": "wanted == 1", "strata": [] if design == "simple" else ["h"]}
    sample["design_weight"] = sample["w"]
    if design == "calibrated":
        x = np.column_stack([np.ones(size), sample["staff"]])
        shortfall = [facts["units"], facts["staff"]] - sample["w"] @ x
        sample["w"] *= 1 + x @ np.linalg.solve(x.T * sample["w"].to_numpy() @ x, shortfall)
        block["calibrated_on"] = "staff"
    elif design == "jackknife":
        sample = sample.join(jackknife_weights(sample))
        block["replicate_weights"] = {"columns": "rep*", "method": "jackknife"}
    elif design != "simple" and design != "stratified":
        block["clusters"] = ["psu", "home"] if design == "two stages" else "psu"
    shown = register.drop(columns=["psu", "home"] if design == "hidden clusters" else [])
    config = {
        "population": {"file": shown, "domain": "region", "id": "id" if is_linked else None},
        "sample": {"file": sample, **block},
        "variables": ["a", "b"],
        "ratios": {"a_b": "a / b", "a_staff": "a / staff"},
        "breakdowns": BREAKDOWNS,
        "indicators": ["total", "mean"],
        "estimators": [{"method": "ht", "mse": "analytic"}],
        "report": {"intervals": "student"},
    }
    return sample, config, facts
