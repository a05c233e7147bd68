"""The population, or one replicate's sample, as a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.base.terminal import say
from simstudy.config.loader import ConfigLike, load_config
from simstudy.errors import InputError
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.store.files import marked_for_excel, write_atomically


def export(config: ConfigLike, settings: Mapping[str, Any], path: Path, replicate: int | None) -> None:
    """The file is for other programs, so labels and digits stay exactly as they are."""
    loaded = load_config(config, settings)
    ending = path.suffix.lower()
    design, survey = loaded.config.design, loaded.config.sample
    if ending not in (".csv", ".tsv", ".parquet") or path.is_dir():
        raise InputError(f"--out {path}: name a file that ends in .csv, .tsv or .parquet.")
    if any(
        path.resolve() == used
        for used in (
            loaded.config.population.file,
            *(item.file for item in ([design.table, design.samples] if design else []) if item),
        )
    ) or (survey and (not design or loaded.config.pseudo_population) and path.resolve() == survey.file):
        raise InputError(f"--out {path}: that is an input of this config, and would be lost.")
    if loaded.scenarios and loaded.config.is_study:
        say(f"This is of the first scenario, {loaded.scenarios[0][0].label}. Choose another with --set.")
    if replicate is None and not loaded.config.population.redraw:
        population = (prepare_study(loaded) if design else prepare_survey(loaded)).population
        data = population.table.to_pandas()
    else:
        study = prepare_study(loaded)
        population, source = study.population, study.experiment.source
        data = population.table.to_pandas()
        if source.count is None:
            data = data.assign(**source.columns(replicate or 1))
            if replicate is None:
                say("The population is redrawn, and this is that of the first replicate.")
        elif source.count > 1:
            data[loaded.config.population.response] = source.response(replicate or 1)
    if replicate is not None:
        selection = study.experiment.sample(replicate).selection
        data = data.iloc[selection.rows]
        if "weight" in data:
            say("The population's own column `weight` is exported as `weight_in_population`.")
        data = data.rename(columns={"weight": "weight_in_population"}).assign(weight=selection.weights)
    if population.synthetic:
        data.attrs["synthetic"] = population.synthetic
    if ending == ".parquet":
        write_atomically(path, data.to_parquet(index=False))
    else:
        text = data.to_csv(index=False, sep="\t" if ending == ".tsv" else ",", lineterminator="\n")
        write_atomically(path, marked_for_excel(text) if loaded.config.report.byte_order_mark else text)
    units = "synthetic units" if population.synthetic else "units"
    print(f"Wrote {len(data):,} {units} to {path}.")
