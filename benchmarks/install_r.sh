#!/bin/sh
# The benchmarks' baselines need nlme, MASS and lme4, and the examples in R need survey, lme4, quantreg and sampling.
PACKAGES="r-cran-nlme r-cran-mass r-cran-lme4 r-cran-survey r-cran-quantreg r-cran-sampling"
if Rscript -e 'for (name in c("nlme", "MASS", "lme4", "survey", "quantreg", "sampling")) loadNamespace(name)' >/dev/null 2>&1; then
    exit 0
fi
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive exec apt-get install -y -qq --no-install-recommends $PACKAGES
fi
echo "Install R with nlme, MASS, lme4, survey, quantreg and sampling. On Debian: sudo apt-get install $PACKAGES" >&2
exit 1
