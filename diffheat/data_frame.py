"""The data frames that results give. pandas is optional, and slow to import."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from diffheat.errors import missing_extra

if TYPE_CHECKING:
    from pandas import DataFrame


def data_frame(columns: Mapping[str, object], index: Mapping[str, object]) -> "DataFrame":
    """`index` has the labels of the rows, for each of its levels. Without any they are counted."""
    try:
        import pandas
    except ImportError:
        raise missing_extra("A data frame was asked for", "pandas") from None

    if not index:
        return pandas.DataFrame(columns)
    labels = pandas.MultiIndex.from_arrays(list(index.values()), names=list(index))
    return pandas.DataFrame(columns, labels if len(index) > 1 else labels.get_level_values(0))
