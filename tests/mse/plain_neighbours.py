"""The neighbour bootstrap, unit by unit, as docs/robust_ratio.md defines it. It shares only its random numbers."""

import bisect
import math

import numpy as np
from scipy import stats

from tests.mse import plain_ratio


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
        table, fit, self.zeros = plain_ratio.fit_two_part_model(register)
        self.fit = fit
        table = table.assign(place=list(zip(logs(register["x"]), 0.3 * logs(register["z"]), strict=True)))
        table["m"] = [fit.curve(unit) for unit in table.itertuples()]
        table["v"] = table["y"] / np.exp(table["domain"].map(fit.effects))
        self.units = list(table.reset_index(drop=True).itertuples())
        self.donors = [unit for unit in self.units if not math.isnan(unit.w) and unit.y != 0]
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
        is_open = self.openings(rng)
        return np.array(
            [
                value * math.exp(effects[unit.domain]) * is_open[unit.Index] if math.isnan(unit.w) else unit.y
                for unit, value in zip(self.units, values, strict=True)
            ]
        )

    def openings(self, rng):
        lucks = rng.random(len(self.units))
        gamma = self.zeros.gamma + np.linalg.solve(np.linalg.cholesky(self.zeros.information).T, rng.standard_normal(6))
        states = {
            domain: plain_ratio.STATES[bisect.bisect_left(np.cumsum(self.zeros.states[domain]), rng.random())]
            for domain in self.domains
        }
        return [lucks[i.Index] < plain_ratio.chance(gamma @ i.terms, *states[i.domain]) for i in self.units]


def summary(register, estimates, truths):
    """The MSEs and the intervals' ends of `robust_ratio`, from draws (rows) by domains."""
    errors = estimates / truths - 1
    first, second = errors[0::8], errors[1::8]
    shares = 2 * (np.abs(first - second).mean(axis=0) / (np.abs(first) + np.abs(second)).mean(axis=0)) ** 2
    share = min(np.quantile(shares, 0.5, method="lower"), 1)
    missed = 1.25 * (register["w"] - 1) * (register["y"] - plain_ratio.predictions(register))
    rows = []
    for domain, estimate in enumerate(plain_ratio.totals(register)):
        sizes, is_in = np.abs(errors[:, domain]), register["domain"] == domain
        root = np.minimum(sizes, np.quantile(sizes, 0.8, method="lower")).mean() / 0.8811
        root *= np.quantile(truths[:, domain], 0.5, method="lower") * (1 + (math.sqrt(math.pi / 2) - 1) * share**2)
        spread = math.sqrt(np.mean(np.log(estimates[:, domain] / truths[:, domain]) ** 2))
        factor = math.exp(stats.t.ppf(0.975, min(len(truths) - 1, 20)) * spread)
        lower = estimate - math.hypot(estimate - estimate / factor, min(missed[is_in].sum(), 0))
        upper = estimate + math.hypot(estimate * factor - estimate, max(missed[is_in].sum(), 0))
        rows.append((root**2, max(lower, register["y"][is_in].sum()), upper))
    return np.transpose(rows)
