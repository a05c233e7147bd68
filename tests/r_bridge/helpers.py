from pathlib import Path

EXPANSION = "data.frame(domain = levels(sample$domain), total = tapply(sample$weight * sample$y, sample$domain, sum))"


def in_r(body, name="R", arguments="", **options):
    code = f"expansion <- function(sample) {EXPANSION}\nf <- function(sample, population{arguments}) {{\n{body}\n}}\n"
    Path(f"{name}.R").write_text(code, encoding="utf-8")
    return {"name": name, "method": "r", "file": f"{name}.R", "function": "f", **options}


def side_by_side(results, column="estimate"):
    return results.estimates.pivot(index=["replicate", "domain", "indicator"], columns="estimator", values=column)
