"""Checks on what users pass in, and the warning for what is doubtful."""

import math
import numbers
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]

FLOAT = np.dtype(float)

RUNAWAY = 1e100  # no signal is this large, and its square is still a number
MAX_FILE_BYTES = 500_000_000
MAX_SAMPLES = 2_000_000
MAX_SIGNALS = 100
MAX_HANKEL_ROWS = 5_000


class DesignWarning(UserWarning):
    """Input that can be used, but whose result deserves a second look."""


class MissingFileError(ValueError, FileNotFoundError):
    """A path that leads nowhere: bad input like any other, and what Python users catch."""


def warn(message: str, *, again: bool = False) -> None:
    """Issue a `DesignWarning` that points at the user's line.

    Python shows a text only once for each line, unless it is an event that may come `again`.
    """
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("ddoco_control"):
        frame = frame.f_back
        level = level + 1
    if again and frame:
        place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
        warnings.warn_explicit(message, DesignWarning, *place, registry=None)
    else:
        warnings.warn(message, DesignWarning, stacklevel=level)


@contextmanager
def in_our_words(failed: str) -> Iterator[None]:
    """Keep the numerical libraries' warnings from the user, and refuse where they fail."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's LinAlgWarning is one
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as failure:
        raise ValueError(
            f"{failed}, since the record leaves the plant too nearly open. Log some larger steps "
            "of the input, or of the old loop's setpoint, and let each settle. If you have stated "
            "`order`, `gains`, `integrating` or `unstable`, check that too."
        ) from failure


def quoted(labels: Iterable[Any]) -> str:
    return ", ".join(repr(str(label)) for label in labels)


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def real_array(value: Any, name: str) -> Array:
    """Return `value` as a new array of floats; masked entries become NaN."""
    if type(value) is np.ndarray and value.dtype is FLOAT:  # the usual case, and far quicker
        return value.copy("K")
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values")
        if np.ma.isMaskedArray(value):
            return np.array(np.ma.filled(value.astype(float), np.nan))
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must hold real numbers, in rows of equal length ({error})."
        ) from None


def labelled(value: Any) -> dict[Any, Any] | None:
    """Return the entries of a dict, or of a Series or a frame that has names; else None."""
    if type(value) is np.ndarray or value is None:  # far quicker than the tests below
        return None
    if isinstance(value, Mapping):
        return SeriesEntries(value) if isinstance(value, SeriesEntries) else dict(value)
    if isinstance(value, pd.DataFrame):
        by_row, by_column = map(_holds_names, value.axes)
        if by_row == by_column and not (by_column and len(value) == 1):
            return None  # a matrix
        frame = value.T if by_column else value
        rows = frame.to_numpy()
        value = pd.Series(list(rows[:, 0] if rows.shape[1] == 1 else rows), frame.index, object)
    if isinstance(value, pd.Series) and _holds_names(value.index):
        if not value.index.is_unique:
            raise ValueError(
                f"A Series names a signal twice: {quoted(value.index)}. Give each once."
            )
        return SeriesEntries(value.items())
    return None


def _holds_names(index: pd.Index) -> bool:
    return any(isinstance(key, str) for key in index)


class SeriesEntries(dict[Any, Any]):
    """A Series also has an order, which counts for signals that have no names of their own."""


def are_unnamed(labels: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[uyd]\[\d+\]", label) for label in labels)


def in_order(value: Any, labels: Sequence[str], name: str, default: Any = None) -> Any:
    """Return a dict's or a Series' values in the order of the labels, and anything else as it is.

    With no `default`, every label must be there.
    """
    entries = labelled(value)
    if entries is None:
        return value
    unknown = [key for key in entries if key not in labels]
    if isinstance(entries, SeriesEntries) and are_unnamed(labels) and len(unknown) == len(entries):
        return list(entries.values())
    if unknown:
        raise ValueError(f"`{name}` names {quoted(unknown)}, but the signals are {quoted(labels)}.")
    missing = [label for label in labels if label not in entries]
    if missing and default is None:
        raise ValueError(f"`{name}` has no value for {quoted(missing)}. Give one for each signal.")
    return [entries.get(label, default) for label in labels]


def sample(value: Any, labels: Sequence[str], name: str, *, lost: bool = False) -> Array:
    """Return one value for each signal. With `lost`, NaN may stand for a missing reading."""
    if value is None:
        raise ValueError(f"`{name}` is missing. Give one value for each of {quoted(labels)}.")
    array = real_array(in_order(value, labels, name), name)
    if array.size != len(labels) or array.squeeze().ndim > 1:
        raise ValueError(
            f"`{name}` has {array.size} values (shape {array.shape}), but {len(labels)} are "
            f"expected. Give one for each of {quoted(labels)}."
        )
    array = array.ravel()
    bad = np.abs(array) >= RUNAWAY if lost else ~(np.abs(array) < RUNAWAY)
    if bad.any():
        index = int(bad.argmax())
        remedy = "Pass NaN for a lost reading." if lost else "Give a finite number."
        raise ValueError(
            f"`{name}` is not finite, or absurdly large, for {labels[index]!r}: {array[index]}. "
            f"{remedy}"
        )
    return array


def measurement(value: Any, labels: Sequence[str], name: str) -> Array:
    """Return one sample's readings, not always as a copy. The usual case takes a short way."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (len(labels),):
        if math.hypot(*value.tolist()) < RUNAWAY:
            return value
    if isinstance(value, float) and len(labels) == 1 and abs(value) < RUNAWAY:
        return np.array([value])
    if not labels:
        raise ValueError(
            f"`{name}` was given, but the record has none. Leave it out, or record it."
        )
    return sample(value, labels, name, lost=True)


def start_input(value: Any, labels: Sequence[str], name: str = "input") -> Array:
    """Return the input to start from; a number stands for all of them."""
    return sample([value] * len(labels) if np.isscalar(value) else value, labels, name)


def per_signal(value: Any, labels: Sequence[str], name: str, default: Any = None) -> Array:
    """Return a setting for each signal; a number stands for all of them."""
    array = real_array(in_order(value, labels, name, default), name)
    if array.ndim == 0:
        return np.full(len(labels), array)
    if array.shape != (len(labels),):
        raise ValueError(
            f"`{name}` has {array.size} values, but there are {len(labels)} signals. Give one "
            f"number, or one for each of {quoted(labels)}."
        )
    return array


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def number(value: Any, name: str, *, most: float = math.inf, zero_allowed: bool = False) -> float:
    """Return a finite positive number."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and result <= most and (result > 0 or zero_allowed and not result):
            return result
    span = "0 or more" if zero_allowed else "above 0"
    span += f", and at most {most:g}" if most < math.inf else ""
    raise ValueError(f"`{name}` must be a finite number, {span}, not {value!r}.")


def check_size(samples: int, signals: int) -> None:
    if signals > MAX_SIGNALS:
        raise ValueError(
            f"{signals:,} signals are more than the limit of {MAX_SIGNALS}. Use fewer; or, if "
            "time runs down the rows of an array, transpose it to (signal, time)."
        )
    if samples > MAX_SAMPLES:
        raise ValueError(
            f"The record has more samples than the limit of {MAX_SAMPLES:,} (2 million). "
            "Use a part of it, or sample more slowly."
        )
