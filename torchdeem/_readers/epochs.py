"""MNE's epochs and evoked responses, as (n, channels, times)."""

from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .axes import Axis, numbered
from .header import Header
from .records import MapFormat, ReadOptions, Samples
from .wording import counted, some

_AUXILIARY = {
    *("stim", "eog", "ecg", "emg", "misc", "resp", "bio", "gsr", "temperature"),
    *("ref_meg", "chpi", "syst", "ias", "exci", "eyegaze", "pupil"),
}


def read_fif(path: Path, options: ReadOptions) -> Samples:
    """Read the channels that measure the brain. A trigger would give the conditions away."""
    mne = require("mne", "Reading a .fif file")
    with mne.use_log_level("error"):
        try:
            held = [mne.read_epochs(path)]
        except ValueError:
            held = mne.read_evokeds(path) if mne.what(path) == "evoked" else []
        if not held:
            raise ValueError(
                "it holds no epochs and no evoked responses. Cut a recording with mne.Epochs, and "
                "save those."
            )
        is_evoked = isinstance(held[0], mne.Evoked)
        x, conditions, notes = _responses(held, options) if is_evoked else _epochs(held[0])
    info, times = held[0].info, held[0].times
    brain = {*held[0].get_channel_types()} - _AUXILIARY
    model_axes = options.model_header.axes or ()
    fitted = next((axis.labels for axis in model_axes if axis.name == "channel"), None)
    # All samples need the same channels, so only a lone file in a fit may drop its bad ones.
    dropped = [] if options.whole or fitted else info["bads"]
    kinds = dict(zip(info.ch_names, held[0].get_channel_types(), strict=True))
    names = [n for n, kind in kinds.items() if (kind in brain or not brain) and n not in dropped]
    picks = [info.ch_names.index(name) for name in names]
    if left := [name for name in kinds if name not in names]:
        notes.append(f"Left out {counted(len(left), 'bad or auxiliary channel')}: {some(left)}.")
    if bad := [name for name in fitted or names if name in info["bads"]]:
        notes.append(f"Used channels that are marked as bad: {some(bad)}. Interpolate them first.")

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        with mne.use_log_level("error"):
            kept = mne.pick_info(info, picks)
            planes = enumerate(maps.reshape(-1, len(picks), len(times)))
            evoked = [mne.EvokedArray(p, kept, times[0], comment=str(i)) for i, p in planes]
            mne.write_evokeds(path, evoked, overwrite=True)

    labels = numbered(conditions) if options.version > 3 and len({*conditions}) > 1 else None
    axes = Axis("epochs", labels), Axis("channel", names), Axis("time", times.tolist())
    return Samples(x[:, picks], notes=notes, header=Header(axes), maps=MapFormat("-ave.fif", save))


def _epochs(epochs: Any) -> tuple[np.ndarray, list[str], list[str]]:
    """Return the epochs' values, the name of each one's event, and no notes."""
    names = {code: name for name, code in epochs.event_id.items()}
    return epochs.get_data(copy=False), [names[code] for code in epochs.events[:, 2]], []


def _responses(held: list[Any], options: ReadOptions) -> tuple[np.ndarray, list[str], list[str]]:
    """Return the evoked responses' values, their conditions, and notes."""
    averages, notes = [evoked for evoked in held if evoked.kind == "average"], []
    if options.version > 3 and 0 < len(averages) < len(held):
        notes.append(f"Left out {counted(len(held) - len(averages), 'standard error')}.")
        held = averages
    first = held[0]
    for evoked in held:
        shifted = abs(evoked.times[0] - first.times[0]) * first.info["sfreq"] > 0.5
        if len(evoked.times) != len(first.times) or (shifted and options.version > 3):
            raise ValueError(
                f"the condition {evoked.comment!r} covers other times than {first.comment!r}. "
                "Crop all to one span."
            )
    return np.array([evoked.data for evoked in held]), [evoked.comment for evoked in held], notes
