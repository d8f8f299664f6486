"""The package's messages name Python arguments. Here they come to name the command's flags."""

import re
from collections.abc import Collection

from .names import ALGORITHMS, METHODS, NOISES

_OTHER_NAMES = {"key": "seed", "save_at": "times", "parameters": "set", "y0": "start"}
_CHOICES = {
    kind: f"--{flag} {word}"
    for flag, words in (("method", METHODS), ("noise", NOISES), ("inference", ALGORITHMS))
    for word, kind in words.items()
}
_PHRASES = {
    r"`dt` (?:or|and) `mesh`": "`dt`",
    r"`noise=None`": "`None`",
    r"`day_first=True`": "`day_first`",
    r"`day_first=False`": "--no-day-first",
    r"Look at `plot_optima\(\)`, and raise": "Raise",
    r", or use `summarize`, which stores no paths": ", or lower `members`",
    r"`dt`, a mesh from `adapt_mesh`,": "`dt`, leave it out,",
    r"(?:, or|Or) (?:use )?float64": "",
    r" So are the statistics of a solve, unless [^.]*\.": "",
}


def with_flags(message: str, options: Collection[str]) -> str:
    """Rewrites a message so that it names the command's flags in place of Python arguments.

    `options` are those of the subcommand, spelled with underscores.
    """

    def flag(found: re.Match[str]) -> str:
        name, value = _OTHER_NAMES.get(found[1], found[1]), (found[2] or "").strip("=()[]")
        if name in _CHOICES and _CHOICES[name][2:].split()[0] in options:
            return _CHOICES[name]
        is_flag = name in options and name != "problem"
        return f"--{name.replace('_', '-')} {value}".strip() if is_flag else found[0]

    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)
    return re.sub(r"`(\w+)(=[^`]*|\(\))?`", flag, message)
