"""The files of a PEtab problem of version 1, as they are."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import petab.v1 as petab
import yaml

from .document import LARGEST_FILE
from .sbml import SbmlModel, read_sbml

_REQUIRED = {
    "parameters": {"parameterScale", "lowerBound", "upperBound", "nominalValue", "estimate"},
    "observables": {"observableFormula", "noiseFormula"},
    "measurements": {"observableId", "simulationConditionId", "measurement", "time"},
}


class Tables(NamedTuple):
    model: SbmlModel
    parameters: pd.DataFrame
    conditions: pd.DataFrame
    observables: pd.DataFrame
    measurements: pd.DataFrame


def read_tables(path: Path) -> Tables:
    try:
        index = yaml.safe_load(_checked(path).read_bytes())
        if str(index["format_version"]).split(".")[0] != "1":
            raise ValueError("only version 1 of PEtab is supported.")
        (files,) = index["problems"] if len(index["problems"]) == 1 else _refuse("several problems")
        (model,) = (
            files["sbml_files"] if len(files["sbml_files"]) == 1 else _refuse("several models")
        )
        if index.get("extensions") or files.get("mapping_files"):
            _refuse("extensions or mapping tables")

        def table(read: Callable[[Path], pd.DataFrame], names: str | list[str]) -> pd.DataFrame:
            names = [names] if isinstance(names, str) else names
            # Some versions of petab call pandas in deprecated ways, which no user can change.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                return pd.concat([read(_checked(path.parent / name)) for name in names])

        tables = Tables(
            read_sbml(_checked(path.parent / model)),
            table(petab.get_parameter_df, index["parameter_file"]),
            table(petab.get_condition_df, files["condition_files"]),
            table(petab.get_observable_df, files["observable_files"]),
            table(petab.get_measurement_df, files["measurement_files"]).reset_index(drop=True),
        )
    except (yaml.YAMLError, KeyError, TypeError, AssertionError, RecursionError) as error:
        raise ValueError(
            f"this is not a whole PEtab problem ({type(error).__name__}: {error})."
        ) from None
    for name, columns in _REQUIRED.items():
        if absent := columns - set(getattr(tables, name).columns):
            raise ValueError(f"the table of {name} lacks the column {min(absent)!r}.")
    for name in "parameters", "conditions", "observables":
        if (labels := getattr(tables, name).index).has_duplicates:
            raise ValueError(f"the table of {name} has {labels[labels.duplicated()][0]!r} twice.")
    return tables


def _refuse(feature: str) -> list:
    raise ValueError(f"it has {feature}, which are not supported.")


def _checked(path: Path) -> Path:
    """Only files on this machine are read: a name is never taken for an address."""
    if not path.is_file() or path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is not a local file of at most {LARGEST_FILE >> 20} MB.")
    return path.resolve()


def text_in(row: pd.Series, column: str, default: str = "") -> str:
    return default if pd.isna(cell := row.get(column)) else str(cell).strip() or default
