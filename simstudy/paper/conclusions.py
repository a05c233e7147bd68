"""Each paper's conclusions, expressed as inequalities that can be tested on our results.

Unless a conclusion says otherwise, it is about the mean RRMSE over the domains.
"""

import math

from simstudy.paper.claims import Claim, Inequality, NamedMeasure, agree, below, between
from simstudy.paper.studies import PaperStudy, Studies
from simstudy.report.measures import metrics

_GREG_BEATS_HT = "GREG beats HT"


def _named_means(study: PaperStudy, *names: str, measure: str = "rrmse", label: str = "{}") -> list[NamedMeasure]:
    """Return each named estimator's mean of a measure over the domains, labelled by the format string `label`."""
    return [(label.format(name), study.performance.mean(name, measure)) for name in names]


def _beats(study: PaperStudy, winner: str, *losers: str, measure: str = "rrmse") -> list[Inequality]:
    """Return the inequalities which state that `winner` has a lower mean of the measure than each of `losers`."""
    return below(_named_means(study, winner, measure=measure)[0], _named_means(study, *losers, measure=measure))


def _agree(study: PaperStudy, reference: str, *others: str) -> list[Inequality]:
    """Return the inequalities which state that each of `others` has about the same mean RRMSE as `reference`."""
    return agree(_named_means(study, reference)[0], _named_means(study, *others))


def _best(study: PaperStudy, *winners: str, among: list[str] | None = None) -> list[Inequality]:
    """Return the inequalities which state that the best of `winners` has a lower mean RRMSE than all non-winners.

    If `among` is given, only the estimators in it are compared.
    """
    winner = min(winners, key=lambda name: float(study.mean_rrmse(name).value))
    losers = [name for name in among or study.names if name not in winners]
    return _beats(study, winner, *losers)


def bocci_smith(studies: Studies) -> list[Claim]:
    """Return the conclusions of Bocci and Smith on transformations, as testable claims."""
    main = studies["aida"]
    shifts = studies["paper/aida_shifts"]
    variants = studies["paper/aida_variants"]
    transforms = ("log-shift", "Box-Cox", "dual power")

    def shifted(transform: str, *values: float) -> list[str]:
        return [f"EBP {transform}, log model, shift {value}" for value in values]

    def all_of(*claims: list[Inequality]) -> list[Inequality]:
        return [inequality for claim in claims for inequality in claim]

    return [
        Claim("4.1", _GREG_BEATS_HT, _beats(main, "GREG", "HT")),
        Claim("4.1", "The naive EBLUP is worse than HT", _beats(main, "HT", "EBLUP")),
        Claim("4.1", "Log, log-shift and dual power agree", _agree(main, "EBP log", "EBP log-shift", "EBP dual power")),
        Claim("4.1", "Box-Cox agrees with them", _agree(main, "EBP log", "EBP Box-Cox")),
        Claim("4.1", "The log EBP beats both direct estimators", _beats(main, "EBP log", "HT", "GREG")),
        Claim("4.1", "K and MBD are worse than the log EBP", _beats(main, "EBP log", "K", "MBD")),
        Claim("4.1", "The bias correction improves EB", _beats(main, "EBbc", "EB")),
        Claim("4.3.2", "The weighted linear PEBP is best", _best(main, "PEBP MM linear", "PEBP ML linear")),
        Claim(
            "4.1",
            "Model (21) beats model (20) under every transformation",
            all_of(
                *(
                    _beats(variants, f"EBP {name}, log model", f"EBP {name}, linear model")
                    for name in ("log", "log_shift", "box_cox", "dual_power")
                )
            ),
        ),
        Claim(
            "4.2.2",
            "Shifts of 0.5, 1 and 2 agree",
            all_of(*(_agree(shifts, *shifted(name, 1, 0.5, 2)) for name in ("box_cox", "dual_power"))),
        ),
        Claim(
            "4.2.2",
            "Shifts of 0.0001 and 5 are worse than 1",
            all_of(*(_beats(shifts, *shifted(name, 1, 0.0001, 5)) for name in ("box_cox", "dual_power"))),
        ),
        Claim(
            "4.3.1",
            "EB agrees with the log EBP, and SWEE with the log PEBP",
            _agree(main, "EBP log", "EB") + _agree(main, "PEBP MM log", "SWEE"),
        ),
        Claim(
            "2.2.1",
            "Using the observed values beats the census EBP",
            _beats(variants, "EBP log, log model", "census EBP log"),
        ),
        Claim(
            "4.3.2",
            "Weighting by likelihood beats weighting by moments",
            all_of(*(_beats(main, f"PEBP ML {name}", f"PEBP MM {name}") for name in ("linear", "log"))),
        ),
        Claim(
            "4.3.2",
            "A weighted lambda beats an unweighted one in the PEBP, for log-shift and Box-Cox",
            all_of(*(_beats(main, f"PEBP ML weighted {name}", f"PEBP ML {name}") for name in transforms[:2])),
        ),
        Claim(
            "5",
            "Under a transformation, weights make the EBP worse",
            _beats(main, "EBP log", "PEBP MM log", "PEBP ML log"),
        ),
        Claim(
            "4.3.3",
            "The form of Karlberg's corrections does not matter",
            _agree(variants, "K, log model", "K linear first order", "K linear second order"),
        ),
    ]


def smith(studies: Studies) -> list[Claim]:
    """Return the conclusions of Smith et al. (2021) on robust estimators, as testable claims."""
    main = studies["dutch_robust"]
    tuning = studies["paper/dutch_tuning"]
    reduced = studies["paper/dutch_reduced"]
    small = studies["paper/dutch_small_model"]
    quantile_based = ("MQ", "MQWR 1", "MQWR 2", "MQWR 3", "weighted MQ")
    printed = [name for name in main.names if name != "REBLUP"]
    constants = [name for name in tuning.names if name.startswith("MQWR") and "bootstrap" not in name]
    below_b_psi = constants[:5]
    tracking = tuning.quality.measures("MQWR 1 with bootstrap")["rmse_ratio"].log().absolute().mean()
    return [
        Claim("4", _GREG_BEATS_HT, _beats(main, "GREG", "HT")),
        Claim("4", "The EBLUP beats HT, but not GREG", _beats(main, "EBLUP", "HT") + _beats(main, "GREG", "EBLUP")),
        Claim(
            "4",
            "A variance for each size class beats the EBLUP and GREG",
            _beats(main, "EBLUP variance by class", "EBLUP", "GREG"),
        ),
        Claim(
            "4",
            "The robust synthetic estimator beats all that are not robust",
            _beats(main, "robust synthetic", "HT", "GREG", "EBLUP", "EBLUP variance by class", "pseudo-EBLUP"),
        ),
        Claim(
            "4", "The naive M-quantile estimator beats the robust synthetic one", _beats(main, "MQ", "robust synthetic")
        ),
        Claim(
            "4",
            "The Chambers-Dunstan adjustment makes it worse",
            _beats(main, "MQ", "MQCD") + _beats(main, "weighted MQ", "weighted MQCD"),
        ),
        Claim(
            "6",
            "A naive or robustly adjusted M-quantile estimator is best",
            _best(main, *quantile_based, among=printed),
        ),
        Claim("5.1", "The best b_phi is below b_psi", _best(tuning, *below_b_psi, among=constants)),
        Claim(
            "5.2",
            "Without the extreme firms such an estimator is still best",
            _best(reduced, *quantile_based, among=printed),
        ),
        Claim(
            "5.3",
            "Models (4) and (5) agree for the naive M-quantile estimator",
            agree(_named_means(main, "MQ")[0], _named_means(small, "MQ", label="{} (5)")),
        ),
        Claim(
            "5.4",
            "Weighted orders gain less than 5%",
            below(
                ("95% of weighted MQ", tuning.mean_rrmse("weighted MQ").times(0.95)),
                _named_means(tuning, "weighted MQ with weighted orders"),
            ),
        ),
        Claim(
            "5.5",
            "Using the observed values beats pure prediction",
            _beats(tuning, "MQ", "census MQ") + _beats(tuning, "weighted MQ", "weighted census MQ"),
        ),
        Claim(
            "4.1",
            "The bootstrap RMSE tracks the empirical one: off by a factor under 1.5 in the average industry",
            between(("mean absolute log ratio", tracking), -math.inf, math.log(1.5)),
        ),
    ]


def krieg(studies: Studies) -> list[Claim]:
    """Return the conclusions of Krieg et al. (2012) on mixed models and their MSEs, as testable claims."""
    main = studies["dutch_transformed"]
    simpler = studies["paper/dutch_simpler"]
    mse = studies["paper/dutch_mse"]
    sae = "transformed SAE"
    models = ("EBLUP", sae)

    def ratio(name: str, measure: str = "rmse_ratio") -> NamedMeasure:
        return "ratio", mse.quality.measures(name)[measure].mean()

    def overall_se(name: str) -> NamedMeasure:
        truth = main.performance.truth.sum(keepdims=True)
        return name, metrics.relative_se(main.performance.summed_errors(name), truth).mean()

    def beats_simpler(part: str) -> list[Inequality]:
        """State that both full models have a lower mean RRMSE than their simpler versions, which have only `part`."""
        pairs = zip(_named_means(main, *models), _named_means(simpler, f"EBLUP, {part}", f"SAE, {part}"), strict=True)
        return [inequality for full, without in pairs for inequality in below(full, [without])]

    return [
        Claim("4.2", "Both mixed models beat GREG", [item for name in models for item in _beats(main, name, "GREG")]),
        Claim(
            "4.2",
            "The cube root reduces the EBLUP's absolute bias",
            _beats(main, sae, "EBLUP", measure="abs_relative_bias"),
        ),
        Claim("4.2", "It raises the standard error", _beats(main, "EBLUP", sae, measure="relative_se")),
        Claim("4.2", "On balance it beats the EBLUP", _beats(main, sae, "EBLUP")),
        Claim("4.2", "Known stratum scales would do better still", _beats(main, f"{sae} pop", sae)),
        Claim(
            "4.2",
            "Benchmarking costs accuracy",
            [item for name in models for item in _beats(main, name, f"{name} benchmarked")],
        ),
        Claim(
            "Table 4",
            "For the whole sector, both models have a lower standard error than GREG",
            [item for name in models for item in below(overall_se(name), [overall_se("GREG")])],
        ),
        Claim("App. C", "Random slopes are needed", beats_simpler("intercept and scales")),
        Claim("App. C", "Stratum scales are needed", beats_simpler("slopes")),
        Claim("App. C", "No simpler model beats GREG", _best(simpler, "GREG")),
        Claim("4.4", "GREG's standard error formula is within 10%, on average", between(ratio("GREG"), 0.9, 1.1)),
        Claim("4.4", "The EBLUP's formula overstates its RMSE", between(ratio("EBLUP"), 1, math.inf)),
        Claim(
            "4.4", "The parametric bootstrap overstates the transformed SAE's RMSE", between(ratio(sae), 1, math.inf)
        ),
        Claim(
            "4.4",
            "The parametric bootstrap understates the standard error",
            between(ratio(sae, "se_ratio"), -math.inf, 1),
        ),
    ]


def talk(studies: Studies) -> list[Claim]:
    """Return the conclusions of Bocci and Smith's talk (2024) on robust and transformed models, as testable claims."""
    predictors = studies["paper/aida_talk"]
    robust = studies["aida_robust"]
    transformed = ("EBP log-shift", "EBP dual power", "EBbc")
    with_log = []
    for name in ("log", "log_shift", "box_cox", "dual_power"):
        with_log += _beats(predictors, f"EBP {name} with log x", f"EBP {name} with x")
    return [
        Claim("EBP tables", "Under every transformation, log x beats x as the predictor", with_log),
        Claim(
            "Conclusions",
            "Transformations beat HT and the EBLUP",
            [item for name in transformed for item in _beats(robust, name, "HT", "EBLUP")],
        ),
        Claim("Conclusions", "M-quantile beats the transformations", _beats(robust, "MQ", *transformed)),
        Claim("Comparison", "So does the weighted M-quantile estimator", _beats(robust, "weighted MQ", *transformed)),
        Claim(
            "Conclusions",
            "The robustly adjusted M-quantile estimator is best overall",
            _best(robust, "MQWR 1", "MQWR 2", "MQWR 3"),
        ),
    ]
