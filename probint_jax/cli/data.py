"""`probint-jax data`: show how a data file is read."""

import argparse
import datetime
import re

import numpy as np

import probint_jax as pj

from .tables import print_table

# The rows that are shown at each end.
ROWS = 5


def main(options: argparse.Namespace) -> int:
    given = {
        k: x for k, x in vars(options).items() if x is not None and k not in ("command", "file")
    }
    if options.where:
        given["where"] = _choices(options.where)
    if re.fullmatch(r"-?\d+(\.\d*)?", options.origin or ""):
        given["origin"] = int(options.origin) if options.origin.isdigit() else float(options.origin)
    data = pj.read_observations(options.file, **given)
    places = list(map(tuple, np.argwhere(~np.isnan(data.ts)).tolist()))
    shown = places if len(places) <= 4 * ROWS else [*places[:ROWS], None, *places[-ROWS:]]
    header = [*["group"] * bool(data.groups), *["date"] * bool(data.origin), "t", *data.names]
    print(data)
    print_table(header, [["…"] * len(header) if x is None else _row(data, x) for x in shown])
    return 0


def _choices(pairs: list[str]) -> dict[str, list[str | float]]:
    choices: dict[str, list[str | float]] = {}
    for name, sign, text in (pair.partition("=") for pair in pairs):
        if not sign:
            raise ValueError(
                "--where takes pairs such as site=pond, with no spaces around the sign."
            )
        choices.setdefault(name, []).append(
            float(text) if re.fullmatch(r"-?[\d.]*\d", text) and text.count(".") < 2 else text
        )
    return choices


def _row(data: "pj.Observations", place: tuple[int, ...]) -> list[str]:
    t, labels = float(data.ts[place]), [str(data.groups[place[0]])] if data.groups else []
    if data.origin is not None:
        date = data.origin + datetime.timedelta(seconds=round(t * 86_400))
        labels.append(f"{date:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00"))
    return [*labels, *("missing" if np.isnan(x) else f"{x:.12g}" for x in (t, *data.values[place]))]
