"""MNE's epochs and evoked responses, as (n, channels, times)."""

from pathlib import Path

import numpy as np

from .._extras import require
from .axes import Axis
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
            x = held[0].get_data(copy=False)
        except ValueError:
            held = mne.read_evokeds(path) if mne.what(path) == "evoked" else []
            x = np.array([evoked.data for evoked in held])
    if not held:
        raise ValueError(
            "it holds no epochs and no evoked responses. Cut a recording with mne.Epochs, and "
            "save those."
        )
    info, times = held[0].info, held[0].times
    brain = {*held[0].get_channel_types()} - _AUXILIARY
    fitted = next((a.labels for a in options.model_axes or () if a.name == "channel"), None)
    # All samples need the same channels, so only a lone file in a fit may drop its bad ones.
    dropped = [] if options.whole or fitted else info["bads"]
    kinds = dict(zip(info.ch_names, held[0].get_channel_types(), strict=True))
    names = [n for n, kind in kinds.items() if (kind in brain or not brain) and n not in dropped]
    picks = [info.ch_names.index(name) for name in names]
    notes = []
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

    axes = Axis("epochs"), Axis("channel", names), Axis("time", times.tolist())
    return Samples(x[:, picks], notes=notes, axes=axes, maps=MapFormat("-ave.fif", save))
