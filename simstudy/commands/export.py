"""The commands `population` and `sample`: exporting the population, or one replicate's sample, to a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.base.terminal import say
from simstudy.config.loader import ConfigLike, load_config
from simstudy.config.schema import Config
from simstudy.design.selection import Selection
from simstudy.errors import InputError
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.store.files import with_byte_order_mark, write_atomically


def _input_files(config: Config) -> list[object]:
    """List the config's `file` values for the population, the design's tables and, if it is read, the real sample."""
    design = config.design
    files: list[object] = [config.population.file]
    if design:
        files += [table.file for table in (design.table, design.samples) if table]
    if config.sample and (not design or config.pseudo_population):
        files.append(config.sample.file)
    return files


def _with_answer_of_design(data: pd.DataFrame, selection: Selection, response: str) -> pd.DataFrame:
    """Add what a design's function has returned beside the rows and weights: strata, clusters and observed values."""
    if selection.observed is not None:
        say(f"`{response}` is the response as the survey observed it, and `true_{response}` is the population's.")
        data = data.assign(**{f"true_{response}": data[response]}).assign(**{response: selection.observed})
    if len(selection.strata) > 1:
        data = data.assign(design_stratum=selection.strata.unit_labels())
    if selection.stages and selection.stages.clusters:
        data = data.assign(design_cluster=selection.stages.clusters.unit_labels())
    return data


def export(config: ConfigLike, settings: Mapping[str, Any], path: Path, replicate: int | None) -> None:
    """Write one replicate's sample to a CSV, TSV or Parquet file, or the population if `replicate` is None.

    The file is meant for other programs, so labels and numbers are written exactly as they are.
    """
    loaded = load_config(config, settings)
    suffix = path.suffix.lower()
    design = loaded.config.design
    if suffix not in (".csv", ".tsv", ".parquet") or path.is_dir():
        raise InputError(f"--out {path}: name a file that ends in .csv, .tsv or .parquet.")
    if any(isinstance(file, Path) and path.resolve() == file for file in _input_files(loaded.config)):
        raise InputError(f"--out {path}: that file is an input of this config, and would be lost. Choose another name.")
    if loaded.scenarios and loaded.config.is_study:
        say(f"The export uses the first scenario, {loaded.scenarios[0][0].label}. Choose another with --set.")
    if replicate is None and not loaded.config.population.redraw:
        population = (prepare_study(loaded) if design else prepare_survey(loaded)).population
        data = population.table.to_pandas()
    else:
        study = prepare_study(loaded)
        population, source = study.population, study.experiment.source
        stored = study.design.stored
        if replicate and stored and replicate > stored.count and source.count is not None:
            raise InputError(
                f"--replicate {replicate}: `design.samples` holds {stored.count:,} samples, so the study has no such "
                f"replicate. Choose one from 1 to {stored.count}."
            )
        data = population.table.to_pandas()
        if source.count is None:
            data = data.assign(**source.columns(replicate or 1))
            if replicate is None:
                say("The population is redrawn in every replicate. This file has the first replicate's population.")
        elif source.count > 1:
            data[loaded.config.population.response] = source.response(replicate or 1)
    if replicate is not None:
        selection = study.experiment.sample(replicate).selection
        data = data.iloc[selection.rows]
        if "weight" in data:
            say("The population's own column `weight` is exported as `weight_in_population`.")
        data = data.rename(columns={"weight": "weight_in_population"}).assign(weight=selection.weights)
        if selection.draw_counts is not None:
            data = data.assign(design_draws=selection.draw_counts)
        if design and design.function:
            data = _with_answer_of_design(data, selection, loaded.config.population.response)
    if population.synthetic:
        data.attrs["synthetic"] = population.synthetic
    if suffix == ".parquet":
        write_atomically(path, data.to_parquet(index=False))
    else:
        text = data.to_csv(index=False, sep="\t" if suffix == ".tsv" else ",", lineterminator="\n")
        write_atomically(path, with_byte_order_mark(text) if loaded.config.report.byte_order_mark else text)
    units = "synthetic units" if population.synthetic else "units"
    print(f"Wrote {len(data):,} {units} to {path}.")
