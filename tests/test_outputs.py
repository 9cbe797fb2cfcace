"""A run's files replace the earlier ones together, and can be given back to the next run."""

import csv
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from test_cli import QUICK, X, Y, clusters, contents, run, save_table

import torchdeem
from torchdeem._cli import fit
from torchdeem._cli.outputs import write_together
from torchdeem.metrics import clustering_error

OLD = {"a": b"old", "b": b"old"}
NEW = {"a": b"new", "b": b"new", "c": b"new"}
MOVES = range(len(OLD) + len(NEW))


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))


def write(files):
    write_together(
        {Path(name): lambda path, t=text: path.write_bytes(t) for name, text in files.items()}
    )


def disturb(monkeypatch, move, action):
    """Run `action` just before the file move with that number."""
    replace, moves = os.replace, iter(range(100))

    def disturbed(source, target):
        if next(moves) == move:
            action()
        replace(source, target)

    monkeypatch.setattr(os, "replace", disturbed)


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_until_all_files_are_in_place(tmp_path, monkeypatch, move, stop):
    write(OLD)
    disturb(monkeypatch, move, lambda: signal.raise_signal(stop))
    before = signal.signal(stop, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write(NEW)
        assert signal.getsignal(stop) is signal.default_int_handler
    finally:
        signal.signal(stop, before)
    assert contents(tmp_path) == NEW


@pytest.mark.parametrize("move", MOVES)
def test_a_failed_move_brings_the_earlier_files_back(tmp_path, monkeypatch, move):
    def refuse():
        raise PermissionError(13, "Permission denied", "b")

    write(OLD)
    disturb(monkeypatch, move, refuse)
    with pytest.raises(OSError, match="Cannot write b: Permission denied"):
        write(NEW)
    assert contents(tmp_path) == OLD


def test_a_full_disk_is_named_whichever_library_meets_it(tmp_path):
    resource = pytest.importorskip("resource")
    model = torchdeem.DEEM(3, method="paper", penalty=0.3, random_state=0).fit(X)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"File too large: 'alone\.pt'"):
            model.save("alone.pt")
        with pytest.raises(OSError, match=r"Cannot write model\.pt: File too large"):
            write_together({Path("model.pt"): model.save})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == {}


def test_sorted_labels_are_a_start_whatever_their_ids():
    ids = [f"{['+', '-', '=', '@', chr(39), ''][i % 6]}dose {i // 6}" for i in range(60)]
    save_table("x.csv", ids, X)
    assert run(f"fit x.csv -k 3 {QUICK} --out o") == 0
    with open("o/labels.csv", newline="") as file:
        header, *body = csv.reader(file)
    with open("sorted.csv", "w", newline="") as file:
        csv.writer(file).writerows([header, *sorted(body, key=lambda row: row[1])])
    assert run(f"fit x.csv -k 3 {QUICK} --init sorted.csv --out again") == 0
    assert clustering_error(Y, np.array(clusters("again/labels.csv"))) == 0
