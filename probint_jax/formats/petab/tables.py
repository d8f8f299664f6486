"""The files of a PEtab problem of version 1, as they are."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import petab.v1 as petab
import yaml

from ...data.reading.sources import text_of
from ..sbml.document import contents_of
from ..sbml.network import Network

_REQUIRED = {
    "parameters": {"parameterScale", "lowerBound", "upperBound", "estimate"},
    "observables": {"observableFormula", "noiseFormula"},
    "measurements": {"observableId", "simulationConditionId", "measurement", "time"},
}


class Tables(NamedTuple):
    model: Network
    parameters: pd.DataFrame
    conditions: pd.DataFrame
    observables: pd.DataFrame
    measurements: pd.DataFrame


def read_tables(path: Path) -> Tables:
    # Some versions of petab call pandas in deprecated ways, which no user can change.
    warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"petab\.")
    try:
        index = yaml.safe_load(contents_of(_existing(path)))
        if str(index["format_version"]).split(".")[0] != "1":
            raise ValueError("only version 1 of PEtab is supported.")
        (files,) = index["problems"] if len(index["problems"]) == 1 else _refuse("several problems")
        (model,) = (
            files["sbml_files"] if len(files["sbml_files"]) == 1 else _refuse("several models")
        )
        if index.get("extensions") or files.get("mapping_files"):
            _refuse("extensions or mapping tables")

        def table(
            read: Callable[[pd.DataFrame], pd.DataFrame], names: str | list[str]
        ) -> pd.DataFrame:
            names = [names] if isinstance(names, str) else names
            return pd.concat([read(_cells(_existing(path.parent / name))) for name in names])

        tables = Tables(
            Network.read(_existing(path.parent / model)),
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


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"there is no file {path}. Check the name, which must be a local path.")
    return path


def _cells(path: Path) -> pd.DataFrame:
    """Reads one of PEtab's tab-separated tables.

    In a column of names or formulas, NA is a name like any other.
    """
    try:
        text = text_of(contents_of(path)).unicode_markup or ""
        table = pd.read_csv(io.StringIO(text), sep="\t")
        names = [x for x in table if x.endswith(("Id", "Formula"))]
        texts = pd.read_csv(io.StringIO(text), sep="\t", dtype=str, na_filter=False)
        return table.assign(**{x: texts[x].str.strip() for x in names})
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None


def text_in(row: pd.Series, column: str, default: str = "") -> str:
    """The text of a row's cell, or `default` if the cell is empty or absent."""
    return default if pd.isna(cell := row.get(column)) else str(cell).strip() or default


def texts_in(rows: pd.DataFrame, column: str) -> list[str]:
    """The texts of a column's cells, with "" for those that are empty or absent."""
    cells = rows[column].tolist() if column in rows else [""] * len(rows)
    return ["" if pd.isna(x) else str(x).strip() for x in cells]
