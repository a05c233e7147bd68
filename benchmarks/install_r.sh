#!/bin/sh
# The R baselines need nlme, MASS and lme4.
if Rscript -e 'for (name in c("nlme", "MASS", "lme4")) loadNamespace(name)' >/dev/null 2>&1; then
    exit 0
fi
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive exec apt-get install -y -qq --no-install-recommends r-cran-nlme r-cran-mass r-cran-lme4
fi
echo "Install R with nlme, MASS and lme4. On Debian: sudo apt-get install r-cran-nlme r-cran-mass r-cran-lme4" >&2
exit 1
