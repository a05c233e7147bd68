from simstudy import Estimate, Sample, estimator, get_method


@estimator("mine")
def mine(sample: Sample, *, auxiliary: str) -> Estimate:
    direct = get_method("ht")(sample).totals
    totals = (
        direct.sum()
        / (sample.weights @ sample.column(auxiliary))
        * sample.frame.domain_sum(sample.frame.column(auxiliary))
    )
    return Estimate(totals, mse=(totals - direct) ** 2)
