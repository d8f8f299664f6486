"""Tables that print in full."""

import pandas as pd


class PrintedFrame(pd.DataFrame):
    """A DataFrame that prints in full, with four digits whatever the size of its numbers."""

    def __repr__(self) -> str:
        return self.to_string(float_format="{:.4g}".format, na_rep="")

    def _repr_html_(self) -> str:
        return self.to_html(float_format="{:.4g}".format, na_rep="")
