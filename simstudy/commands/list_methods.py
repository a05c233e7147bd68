"""The command `list`: the available methods, indicators, bundled studies and synthetic populations."""

import inspect
import textwrap
from collections.abc import Sequence
from pathlib import Path

from simstudy.base import bundled
from simstudy.indicators.definitions import BUILT_IN
from simstudy.mse import mse_estimators
from simstudy.plugins.catalogue import load_catalogue
from simstudy.plugins.options import options_of


def print_methods(plugins: Sequence[Path]) -> None:
    """Print each method with its options, then the indicators, measures, bundled studies and synthetic populations.

    Whatever the files in `plugins` declare is included.
    """
    catalogue = load_catalogue(plugins)
    general_mse_methods = [name for name, mse_estimator in mse_estimators().items() if mse_estimator.supports_any]
    for name, method in catalogue.methods.items():
        description = " ".join((inspect.getdoc(method.function) or "").split())
        print(textwrap.fill(f"{name}: {description}", 110, subsequent_indent="  "))
        for option in options_of(method):
            print(f"    {option.name:<16} {option.describe()} ({option.describe_default()})")
        print(f"    {'mse':<16} {' | '.join([*method.mse, *general_mse_methods])} (optional)\n")
    print(f"Indicators: {', '.join([*BUILT_IN, 'quantile_NN', *catalogue.indicators])}")
    if catalogue.measures:
        print(f"Measures: {', '.join(catalogue.measures)}")
    print(f"Bundled studies: {', '.join(name for name in bundled.studies() if not name.startswith('paper/'))}")
    print(f"Synthetic populations: {', '.join(bundled.recipes())}")
