"""The robust ratio model, unit by unit, as docs/robust_ratio.md defines it. It shares no code with the package."""

import math
from types import SimpleNamespace

import numpy as np


def weighted_median(values, weights):
    passed = 0.0
    for value, weight in sorted(zip(values, weights, strict=True)):
        passed += weight
        if passed >= sum(weights) / 2 * (1 - 1e-12):
            return value
    raise ValueError("there are no values")


def typical_auxiliary(register):
    """Each unit's t: the median auxiliary of its class of size, interpolated between the classes."""
    old = register[register["x"] > 0]
    sizes = sorted(old["z"])
    shares = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99]
    edges = {sizes[math.floor(share * (len(sizes) - 1))] for share in shares}
    medians = old.groupby(np.array([sum(z >= edge for edge in edges) for z in old["z"]]))[["z", "x"]].median()
    return np.interp(register["z"], medians["z"], medians["x"])


def huber(residual, bound):
    return min(1.0, bound / abs(residual)) if residual else 1.0


def terms(x, z):
    return np.array([1, x, math.sqrt(x), z])


def shrunk(direct, variances):
    between = np.mean([value**2 for value in direct.values()])
    for _ in range(8):
        precisions = {d: 1 / (between + variances[d]) for d in direct}
        level = sum(precisions[d] * direct[d] for d in direct) / sum(precisions.values())
        excess = sum(precisions[d] ** 2 * ((direct[d] - level) ** 2 - variances[d]) for d in direct)
        between = max(excess / sum(p**2 for p in precisions.values()), 0)
    shrinkage = {d: between / (between + variances[d]) for d in direct}
    return level, {d: shrinkage[d] * (direct[d] - level) for d in direct}, shrinkage, between


def fit_amounts(sample, domains):
    """`sample` has the columns y, x, z, t, w and domain."""
    positive = sample[sample["y"] > 0]
    floor = weighted_median(positive["y"], positive["w"]) / 2
    units = list(sample.assign(c=(sample["w"] / sample["w"].max()) ** (1 / 3)).itertuples())
    old = [unit for unit in units if unit.x > 0]
    effects = dict.fromkeys(domains, 0.0)
    beta = np.array([0, sum(i.c * i.y for i in old) / sum(i.c * i.x for i in old), 0, 0])
    scale = None

    def mean(unit):
        return max(beta @ terms(unit.x, unit.z), 0) * math.exp(effects[unit.domain])

    def residuals():
        nonlocal scale
        found = [(unit.y - mean(unit)) / (mean(unit) + floor) for unit in old]
        before = scale or np.quantile(np.abs(found), 0.9)
        scale = sum(i.c * min(abs(r), 10 * before) for i, r in zip(old, found, strict=True)) / sum(i.c for i in old)
        return found

    for turn in range(6):
        for _ in range(2 if turn == 0 else 1):
            gram, right = np.zeros((4, 4)), np.zeros(4)
            for unit, residual in zip(old, residuals(), strict=True):
                row = terms(unit.x, unit.z) * math.exp(effects[unit.domain])
                weight = unit.c * huber(residual, scale) / (mean(unit) + floor) ** 2
                gram += weight * np.outer(row, row)
                right += weight * row * unit.y
            beta = np.linalg.solve(gram + np.diag(np.diag(gram) * [1, 0, 1, 1] * 0.1 / len(old)), right)

        rows = [
            SimpleNamespace(domain=i.domain, c=i.c, g=mean(i) / (mean(i) + floor), h=huber(r, 2 * scale), r=r)
            for i, r in zip(old, residuals(), strict=True)
        ]
        pooled = np.mean([(i.h * i.r) ** 2 for i in rows])
        direct, variances = {}, {}
        for domain in {row.domain for row in rows}:
            own = [row for row in rows if row.domain == domain]
            information = sum(i.c * i.g**2 * i.h for i in own)
            step = sum(i.c * i.g * i.h * i.r for i in own) / information
            mass = sum((i.c * i.g) ** 2 for i in own)
            effective = mass**2 / sum((i.c * i.g) ** 4 for i in own)
            spread = effective * sum((i.c * i.g * i.h * i.r) ** 2 for i in own) + 5 * mass * pooled
            direct[domain] = effects[domain] + min(max(step, -1), 1)
            variances[domain] = spread / (effective + 5) / information**2
        level, found, shrinkage, between = shrunk(direct, variances)
        effects = dict.fromkeys(domains, 0.0) | found
        beta = beta * math.exp(level)

    largest_x, largest_z = max(unit.x for unit in old), max(unit.z for unit in old)

    def common_curve(unit):
        value = max(beta @ terms(min(unit.x, largest_x), min(unit.z, largest_z)), 0)
        return value * max(unit.x / largest_x, 1)

    factor = {domain: math.exp(effect) for domain, effect in effects.items()}
    common = sum(i.w * common_curve(i) * factor[i.domain] for i in units) / sum(
        i.w * (i.x or i.t * factor[i.domain]) for i in units
    )
    new = {}
    for has_size in (False, True):
        members = [unit for unit in units if unit.x == 0 and (unit.z > 0) == has_size]
        own = ratio_of_new(members, factor, floor) if members else 0
        new[has_size] = min(own, len(members) * common), len(members) / (len(members) + 10)

    def curve(unit):
        own, trust = new[unit.z > 0] if unit.x == 0 else (0, 0)
        return (1 - trust) * common_curve(unit) + trust * own * unit.t

    uncertain = {domain: between * (1 - shrinkage.get(domain, 0)) for domain in domains}
    return SimpleNamespace(curve=curve, effects=effects, uncertain=uncertain, floor=floor)


def ratio_of_new(members, factor, floor):
    typical = [unit.t * factor[unit.domain] for unit in members]
    value = max(weighted_median([i.y / t for i, t in zip(members, typical, strict=True)], [i.c for i in members]), 0)
    for _ in range(6):
        residuals = [(i.y - value * t) / (value * t + floor) for i, t in zip(members, typical, strict=True)]
        bound = max(np.quantile(np.abs(residuals), 0.75), 1e-9)
        weights = [
            i.c * huber(r, bound) * t / (value * t + floor) ** 2
            for i, r, t in zip(members, residuals, typical, strict=True)
        ]
        value = max(np.dot(weights, [i.y for i in members]) / np.dot(weights, typical), 0)
    return value


STATES = [(v, 0) for v in (-2, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.5, 2)] + [
    (0, k) for k in (0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7, 0.9)
]


def chance(log_odds, effect, closed):
    return (1 - closed) / (1 + math.exp(-log_odds - effect))


def non_zero_terms(register):
    columns = [np.ones(len(register)), 1.0 * (register["x"] == 0)]
    for values in (register["x"], register["z"]):
        logs = np.log(values + values[values > 0].median() / 20)
        logs = (logs - logs.mean()) / logs.std(ddof=0)
        columns += [logs, 0.15 * (logs**2 - 1)]
    return list(np.column_stack(columns))


def prior(sd):
    spacings = [0.5, 0.5, 0.45, 0.35, 0.3, 0.3, 0.3, 0.35, 0.45, 0.5, 0.5]
    usual = np.array([math.exp(-((v / sd) ** 2) / 2) * step for (v, _), step in zip(STATES, spacings, strict=False)])
    return np.append(0.95 * usual / usual.sum(), [0.05 / 8] * 8)


def fit_zeros(sample, domains):
    """`sample` has the columns y, terms and domain."""
    units = list(sample.itertuples())
    zeros = sum(unit.y == 0 for unit in units)
    gamma = np.array([math.log((len(units) - zeros + 0.5) / (zeros + 0.5)), 0, 0, 0, 0, 0])
    penalty = np.diag([1e-6, 1, 1, 1, 1, 1])
    usual = dict.fromkeys(domains, (0, 0))
    for steps in (4, 2, 2):
        for _ in range(steps):
            information, score = penalty.copy(), -penalty @ gamma
            for unit in units:
                effect, closed = usual[unit.domain]
                p = chance(gamma @ unit.terms, effect, 0)
                count = 1 if unit.y else (1 - closed) * (1 - p) / (closed + (1 - closed) * (1 - p))
                information += count * p * (1 - p) * np.outer(unit.terms, unit.terms)
                score += count * ((unit.y != 0) - p) * unit.terms
            step = np.linalg.solve(information, score)
            gamma = gamma + step * min(1, 2 / np.abs(step).max())
        likelihoods = {domain: np.ones(len(STATES)) for domain in domains}
        for unit in units:
            p = np.array([chance(gamma @ unit.terms, *state) for state in STATES])
            likelihoods[unit.domain] *= p if unit.y else 1 - p
        priors = [prior(sd) for sd in (0.01, 0.2, 0.35, 0.6, 1)]
        mixed = sum(item * math.prod(item @ likelihoods[domain] for domain in domains) for item in priors)
        states = {domain: mixed * likelihoods[domain] / (mixed @ likelihoods[domain]) for domain in domains}
        usual = {domain: states[domain] @ np.array(STATES) for domain in domains}
    return SimpleNamespace(gamma=gamma, information=information, states=states, usual=usual)


def fit_two_part_model(register):
    """The register with each unit's amount `mu` and chance `p`, and both fits."""
    domains = sorted(set(register["domain"]))
    table = register.assign(terms=non_zero_terms(register))
    sample = table.dropna(subset="w")
    amounts, zeros = fit_amounts(sample[sample["y"] != 0], domains), fit_zeros(sample, domains)
    table["mu"] = [amounts.curve(i) * math.exp(amounts.effects[i.domain]) for i in table.itertuples()]
    table["p"] = [chance(zeros.gamma @ i.terms, *zeros.usual[i.domain]) for i in table.itertuples()]
    return table, amounts, zeros


def predictions(register):
    """`register` has the columns of `fit_amounts`, with w missing for an unsampled unit. Some sampled y is 0."""
    table, amounts, _ = fit_two_part_model(register)
    is_sampled = table["w"].notna()
    open_units = table[is_sampled & (table["y"] != 0)]
    means, spreads = table["mu"] * table["p"], table["mu"] + amounts.floor
    bound = max(0.002, 1 / len(open_units)) * means.sum()
    tail = ((open_units["w"] - 1) * (open_units["y"] - open_units["mu"])).clip(-bound, bound).sum()
    shares = means * spreads**0.25
    means += tail * shares / shares[~is_sampled].sum()

    residuals, w = table["y"] - means, table["w"]
    pooled = (spreads**2) * ((residuals / spreads) ** 2).mean()
    for domain in set(table["domain"]):
        is_in = table["domain"] == domain
        variance = max((w * (w - 1) * squares)[is_in].sum() for squares in (residuals**2, pooled))
        gap = ((w - 1) * residuals)[is_in].sum()
        pull = math.copysign(max(abs(gap) - 1.5 * math.sqrt(variance), 0), gap)
        means[is_in] *= 1 + pull / means[is_in & ~is_sampled].sum()
    return means


def totals(register):
    return register["y"].fillna(predictions(register)).groupby(register["domain"]).sum().to_numpy()
