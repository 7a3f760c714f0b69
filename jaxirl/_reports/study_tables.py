"""A study as pandas tables."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxirl._study.results import Results, parameter_key
from jaxirl._verdict.cause import Cause
from jaxirl._verdict.metrics import OF_OUTPUT


def _by_cell(results: Results, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    definition = results.definition
    keys = {key: [settings[key] for settings in definition.settings] for key in definition.sweep}
    return pd.DataFrame({**keys, **columns}).rename_axis("cell")


def shares(results: Results, confidence: float) -> pd.DataFrame:
    columns = {
        name + ending: values
        for name, proportions in results.shares(confidence).items()
        for ending, values in zip(("", "_low", "_high"), proportions, strict=True)
    }
    return _by_cell(
        results, columns | {"median_rmse": results.medians("tracking_rmse"), "counted": results.counted.sum(axis=1)}
    )


def failures(results: Results) -> pd.DataFrame:
    times = np.where(results.counted, results.by_cell("failure_time"), np.nan)
    columns = {cause.text: counts for cause, counts in results.failures().items()}
    with warnings.catch_warnings(action="ignore"):  # A cell in which no run diverges has no such time.
        columns |= {"first divergence (s)": np.nanmin(times, 1), "median divergence (s)": np.nanmedian(times, 1)}
    return _by_cell(results, columns)


def runs(results: Results, stored: xr.Dataset) -> pd.DataFrame:
    data = stored.drop_dims("parameter", errors="ignore")
    if "parameters" in stored:
        data = data.assign(
            {parameter_key(str(name)): x for name, x in stored.parameters.to_dataset("parameter").items()}
        )
    frame = data.to_dataframe([*results.dimensions, "run"])
    # Each named output has one more column, with its name and unit.
    own = [name for name in frame.columns if name.startswith(OF_OUTPUT)] or ["tracking_rmse"]
    named = {f"tracking_rmse of {output}": frame[name] for name, output in zip(own, results.tracked, strict=False)}
    return frame.assign(**named, cause=np.array([cause.text for cause in Cause])[frame["cause"]])
