"""The neighbour bootstrap, unit by unit, as docs/robust_ratio.md defines it. It shares only its random numbers."""

import bisect
import math

import numpy as np
from scipy import stats

from tests import plain_ratio


def neighbourhoods(units, donors):
    """Pairs of units and their donors, the upper half of each cut first."""
    if len(donors) >= 30:
        for axis in sorted(range(2), key=lambda axis: -np.var([donor.place[axis] for donor in donors])):
            ranked = sorted(donor.place[axis] for donor in donors)
            if cuts := [k for k in range(15, len(ranked) - 14) if ranked[k] - ranked[k - 1] > 1e-9]:
                cut = min(cuts, key=lambda k: abs(k - len(ranked) / 2))
                border = (ranked[cut - 1] + ranked[cut]) / 2
                upper = ([i for i in side if i.place[axis] >= border] for side in (units, donors))
                lower = ([i for i in side if i.place[axis] < border] for side in (units, donors))
                return neighbourhoods(*upper) + neighbourhoods(*lower)
    return [(units, donors)]


class Builder:
    """`register` is as for `plain_ratio.totals`, and is matched on x and z."""

    def __init__(self, register):
        def logs(values):
            return np.log(values + values[values > 0].median() / 50) - 5 * (values == 0)

        self.domains = sorted(set(register["domain"]))
        self.fit = fit = plain_ratio.fit_amounts(register.dropna(subset="w"), self.domains)
        table = register.assign(place=list(zip(logs(register["x"]), 0.3 * logs(register["z"]), strict=True)))
        table["m"] = [fit.curve(unit) for unit in table.itertuples()]
        table["v"] = table["y"] / np.exp(table["domain"].map(fit.effects))
        self.units = list(table.reset_index(drop=True).itertuples())
        self.donors = [unit for unit in self.units if not math.isnan(unit.w)]
        self.groups = neighbourhoods(self.units, self.donors)
        self.total = table["m"].sum()

    def near_at_home(self, unit):
        floor = self.fit.floor
        kin = [i for i in self.donors if i.domain == unit.domain and (i.x > 0) == (unit.x > 0)]
        near = sorted((i for i in kin if 1 / 3 <= (i.m + floor) / (unit.m + floor) < 3), key=lambda i: i.m)
        middle = sum(i.m < unit.m for i in near)
        return near[max(middle - 5, 0) : middle + 5]

    def credence(self, donor):
        return 1 / max((donor.w - 1) * (donor.v - donor.m) / (0.03 * self.total), 1)

    def population(self, rng, doubt):
        fit = self.fit
        chance = {i.Index: i.w * e for i, e in zip(self.donors, rng.exponential(size=len(self.donors)), strict=True)}
        slots = {}
        for units, donors in self.groups:
            passed = np.cumsum([chance[donor.Index] for donor in donors])
            laid_out = [donors[bisect.bisect_left(passed, (k + rng.random()) / 64 * passed[-1])] for k in range(64)]
            slots |= dict.fromkeys((unit.Index for unit in units), laid_out)
        lucks, picks = rng.random(len(self.units)), rng.integers(64, size=len(self.units), dtype=np.uint8)
        values = []
        for unit, luck, pick in zip(self.units, lucks, picks, strict=True):
            near = self.near_at_home(unit) if luck < 0.2 else []
            donor = near[int(luck / 0.2 * len(near))] if near else slots[unit.Index][pick]
            value = donor.v / (donor.m + fit.floor) * (unit.m + fit.floor)
            value = min(value, unit.m + max(3 * (donor.v - donor.m), unit.m))
            values.append(unit.m if self.credence(donor) < 1 and rng.random() > self.credence(donor) else value)
        effects = {
            d: fit.effects[d] + math.sqrt(doubt * fit.uncertain[d]) * rng.standard_normal() for d in self.domains
        }
        return np.array(
            [
                value * math.exp(effects[unit.domain]) if math.isnan(unit.w) else unit.y
                for unit, value in zip(self.units, values, strict=True)
            ]
        )


def summary(estimate, estimates, truths, observed):
    """One domain's MSE and interval, from draws of which each four share a population."""
    populations = [range(first, first + 4) for first in range(0, len(truths), 4)]
    roots = [math.sqrt(np.mean([(estimates[b] / truths[b] - 1) ** 2 for b in draws])) for draws in populations]
    spread = math.sqrt(np.mean([math.log(e / t) ** 2 for e, t in zip(estimates, truths, strict=True)]))
    factor = math.exp(stats.t.ppf(0.975, min(len(populations) - 1, 20)) * spread)
    return (np.median(truths) * np.mean(roots)) ** 2, max(estimate / factor, observed), estimate * factor
