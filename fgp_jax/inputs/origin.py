"""How an input stood in the table that a space came from."""

from typing import NamedTuple


class Origin(NamedTuple):
    """What a later table must agree with. An empty field was not stated.

    Attributes:
        unit: the unit of the values.
        axis: what a curve runs over, such as "stroke"; "t" for time.
        axis_unit: the unit of that.
        lengths: "hold" if a run that ends early keeps its last value; "any" if a later table
            may cover other times.
    """

    unit: str = ""
    axis: str = ""
    axis_unit: str = ""
    lengths: str = ""
