"""What RecBole's `Dataset` needs in order to load on pandas 3 as it did on earlier versions."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from recbole_damf.bridge.patches.compat import replace_for


def mend_dataset(module: Any) -> None:
    dataset = module.Dataset
    replace_for(module, "pd", read_csv=_read_with_empty_lists)
    _mend_fillna(dataset, module.FeatureType)
    dataset._from_scratch = _as_earlier_pandas()(dataset._from_scratch)
    dataset._dataframe_to_interaction = _as_earlier_pandas()(dataset._dataframe_to_interaction)


def mend_sessions(module: Any) -> None:
    dataset = module.SequentialDataset
    dataset._benchmark_presets = _as_earlier_pandas()(dataset._benchmark_presets)


def _mend_fillna(dataset: Any, kinds: Any) -> None:
    """On pandas 3, `frame[column].fillna(inplace=True)` warns and does nothing; on pandas 2 it warns."""
    fill_nan = dataset._fill_nan

    @functools.wraps(fill_nan)
    def _fill_nan(self: Any) -> None:
        for frame in (getattr(self, name) for name in self.feat_name_list):
            for field in frame:
                if self.field2type[field] in (kinds.TOKEN, kinds.FLOAT) and frame[field].hasnans:
                    filler = 0 if self.field2type[field] == kinds.TOKEN else frame[field].mean()
                    frame[field] = frame[field].fillna(filler)
        fill_nan(self)

    dataset._fill_nan = _fill_nan


def _read_with_empty_lists(*arguments: object, **options: object) -> Any:
    """The same `fillna` should make a blank list empty as a file is read."""
    import pandas as pd

    frame = pd.read_csv(*arguments, **options)
    return frame.fillna({field: "" for field in frame if str(field).endswith("_seq")})


@contextmanager
def _as_earlier_pandas() -> Iterator[None]:
    """On a column of lists, RecBole expects `agg(len)` to give each length, and `agg(np.concatenate)` all values."""
    import numpy as np
    import pandas as pd

    agg = pd.Series.agg

    def agg_of_lists(column: Any, func: object = None, *arguments: object, **options: object) -> Any:
        if func is len and column.dtype == object:
            return column.map(len)
        if func is np.concatenate:
            return np.concatenate(column.tolist())
        return agg(column, func, *arguments, **options)

    pd.Series.agg = agg_of_lists  # type: ignore[method-assign, assignment]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"(?s).*(chained assignment|inplace keyword)")
            # pandas 3 hands out read-only arrays, which RecBole turns into tensors.
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            yield
    finally:
        pd.Series.agg = agg  # type: ignore[method-assign]
