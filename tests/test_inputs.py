"""Whatever pipelines hand over gives the model of the plain tensor, row for row."""

from collections import deque, namedtuple
from collections.abc import Sequence
from dataclasses import make_dataclass

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from oracle import blobs
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from torchdeem import DEEM

X, Y = blobs(60, (4, 5), dtype=torch.float64)
VECTORS = X.flatten(1)
ROWS = [{"label": 0, "age": 1.5, "image": x, "path": "a.png"} for x in X]


def fit(data, **arguments):
    options = {name: arguments.pop(name) for name in ("batch_key", "missing") if name in arguments}
    return DEEM(method="paper", penalty=0.5, random_state=0, **options).fit(data, **arguments)


def assert_as_plain(data, plain=X, **options):
    model, expected = fit(data, **options), fit(plain, **options)
    torch.testing.assert_close(model.means_, expected.means_)
    assert model.labels_.tolist() == model.predict(data).tolist() == expected.labels_.tolist()
    kept = *model.state_dict().values(), vars(model)["labels_"]
    assert all(type(tensor) is torch.Tensor for tensor in kept)


class Column(Sequence):
    def __init__(self, items):
        self.items = items

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


class Items(Column, Dataset):
    pass


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows())


class Converting(DataLoader):
    def __iter__(self):
        return (batch.double() for batch in super().__iter__())


class Tagged(torch.Tensor):
    pass


SAMPLES = {
    "values of a dict": lambda x: dict(enumerate(x.numpy())).values(),
    "deque": deque,
    "column of lists": lambda x: Column(x.tolist()),
    "column of tensors": lambda x: Column(list(x)),
    "series of arrays": lambda x: pd.Series(list(x.numpy()), index=range(60, 0, -1)),
    "series of lists": lambda x: pd.Series(x.tolist()),
    "dataset of lists": lambda x: Items(x.tolist()),
    "dataset of lists and labels": lambda x: Items([(row, 0) for row in x.tolist()]),
    "dataset of dicts": lambda x: Items([{"x": row, "id": 3} for row in x.tolist()]),
    "list of pairs": lambda x: list(zip(x, Y, strict=True)),
    "frame of lists": lambda x: pd.DataFrame({"x": x.tolist()}),
    "arrow table of lists": lambda x: pa.table({"x": x.tolist()}),
    "list of dicts": lambda x: [{"x": row, "text": "a"} for row in x],
    "dict batch": lambda x: {"y": Y, "x": x},
    "loader of lists": lambda x: DataLoader(x.tolist(), 20),
    "loader of lists and labels": lambda x: DataLoader([(row, 0) for row in x.tolist()], 16),
    "loader of dicts of lists": lambda x: DataLoader([{"x": row} for row in x.tolist()], 16),
    "loader that does not stack": lambda x: DataLoader(x, 16, collate_fn=list),
    "loader of pairs": lambda x: DataLoader(TensorDataset(x, Y), 2),
    "shuffling subclass": lambda x: Converting(x, 16, shuffle=True, drop_last=True),
    "column of uneven batches": lambda x: Column(x.split(16)),
    "tensor subclass": lambda x: x.as_subclass(Tagged),
    "loader of a tensor subclass": lambda x: DataLoader(x.as_subclass(Tagged), 16),
}


@pytest.mark.parametrize("plain", [X, VECTORS], ids=["matrices", "vectors"])
@pytest.mark.parametrize("name", SAMPLES)
def test_containers_hold_samples(name, plain):
    assert_as_plain(SAMPLES[name](plain), plain, sample_weight=torch.arange(60.0))


def test_dicts_give_their_one_floating_tensor_or_the_named_entry():
    assert_as_plain(DataLoader(ROWS, 16, shuffle=True))
    two = DataLoader([row | {"mask": row["image"] * 0} for row in ROWS], 16)
    assert_as_plain(two, batch_key="image")
    assert_as_plain(DataLoader(TensorDataset(Y, X), 16), batch_key=1)
    assert_as_plain(TensorDataset(Y, X), batch_key=-1)
    with pytest.raises(TypeError, match=r"several \(\['image', 'mask'\]\).*batch_key"):
        fit(two)
    with pytest.raises(TypeError, match=r"none could.*batch_key"):
        fit({"ids": X.long()})
    with pytest.raises(ValueError, match=r"no entry 'scan'.*'image'"):
        fit(two, batch_key="scan")


@pytest.mark.parametrize("record", [namedtuple, make_dataclass])
def test_the_named_entry_may_be_a_field(record):
    Item = record("Item", ["noise", "image"])
    assert_as_plain([Item(x * 0, x) for x in X], batch_key="image")
    batches = DataLoader(X, 16, collate_fn=lambda rows: Item(X[:16] * 0, torch.stack(rows)))
    assert_as_plain(batches, batch_key="image")


def test_a_tuple_of_like_parts_is_one_sample():
    assert_as_plain([tuple(matrix) for matrix in X])


def test_a_frames_column_of_lists_holds_the_samples():
    frame = pd.DataFrame({"tokens": range(60), "tags": [["a"]] * 60, "x": list(VECTORS.numpy())})
    with pytest.warns(UserWarning, match=r"column 'x'.*\['tokens', 'tags'\] are left out"):
        assert_as_plain(frame, VECTORS)
    frame["other"] = [[0.5, 1.0]] * 60
    assert_as_plain(frame, VECTORS, batch_key="x")
    with pytest.raises(ValueError, match=r"\['x', 'other'\].*batch_key"):
        fit(frame)


def test_lists_dicts_and_subclasses_keep_their_graph():
    model, x = fit(X), X.clone().requires_grad_()
    expected = torch.autograd.grad(model.score_samples(x).sum(), x)[0]
    for data in (list(x), {"image": x}, dict(enumerate(x)).values(), x.as_subclass(Tagged)):
        found = torch.autograd.grad(model.score_samples(data).sum(), x, retain_graph=True)[0]
        torch.testing.assert_close(found, expected)
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    for data in (list(x[:3]), {"image": x[:3], "label": Y[:3]}):
        torch.testing.assert_close(compiled(data), model(x[:3]))


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_masked_entries_are_missing():
    hidden = torch.rand(X.shape, generator=torch.Generator().manual_seed(0)) < 0.05
    masked = np.ma.array(X.masked_fill(hidden, 1e9).numpy(), mask=hidden.numpy())
    others = torch.masked.masked_tensor(X, ~hidden), [list(matrix) for matrix in masked]
    for data in (masked, list(masked), Items(list(masked)), *others):
        assert_as_plain(data, X.masked_fill(hidden, torch.nan), missing="impute")
        with pytest.raises(ValueError, match="NaN"):
            fit(data)


def test_a_stream_that_is_read_once_is_predicted_whole():
    model, rows = fit(X), iter(X)
    for stream in (DataLoader(Stream(lambda: rows), 16), iter(X.split(16))):
        assert torch.equal(model.predict(stream), model.labels_)
    with pytest.raises(ValueError, match="NaN"):
        model.predict(iter([X * torch.nan]))


def test_batches_are_not_let_out_of_order():
    class Reversing(DataLoader):  # As workers of uneven speed may.
        def __iter__(self):
            batches = list(super().__iter__())
            return iter(batches if self.in_order else batches[::-1])

    loader = Reversing(X, 16, in_order=False)
    assert_as_plain(loader)
    assert not loader.in_order


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_stream_that_reshuffles_takes_no_per_sample_arguments(noise):
    generator, orders = torch.Generator().manual_seed(0), []

    def rows(shuffle):
        orders.append(torch.randperm(60, generator=generator) if shuffle else torch.arange(60))
        return X[orders[-1]] + noise * torch.randn(X.shape, generator=generator)

    with pytest.warns(UserWarning, match="another order on each pass"):
        model = fit(Stream(lambda: rows(True)))
    assert torch.equal(model.labels_, model.predict(X)[orders[-1]])
    with pytest.raises(ValueError, match=r"known_labels cannot be matched.*change their order"):
        fit(DataLoader(Stream(lambda: rows(True)), 16), known_labels=Y)
    assert torch.equal(fit(Stream(lambda: rows(False)), known_labels=Y).predict(X), Y)


def test_swapping_two_rows_is_noticed():
    order = list(range(60))

    def rows():
        order[40], order[41] = order[41], order[40]
        return X[order]

    with pytest.raises(ValueError, match="change their order"):
        fit(Stream(rows), sample_weight=torch.ones(60))


class Watched:
    """A lazily sliced array that notes how many rows are asked of it."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.asked = array, array.shape, array.dtype, []

    def __getitem__(self, rows):
        self.asked.append(rows.stop - rows.start)
        return self.array[rows]


def test_a_lazily_sliced_array_is_never_read_whole():
    lazy, model = Watched(X.numpy()), DEEM(batch_size=16, random_state=0)
    labels = model.fit_predict(lazy)
    assert isinstance(labels, np.ndarray) and (model.predict(lazy) == labels).all()
    assert max(lazy.asked) == 16
    torch.testing.assert_close(model.means_, DEEM(batch_size=16, random_state=0).fit(X).means_)
    wide = X.long().numpy()
    wide[-1] += 2**30
    assert fit(Watched(wide)).means_.dtype == torch.float64


@pytest.mark.parametrize("mark", ["_FillValue", "missing_value"])
@pytest.mark.parametrize(("dtype", "fill"), [("f4", -999.9), ("i2", -9999)])
def test_hdf5_fill_values_are_missing(tmp_path, dtype, fill, mark):
    stored = (X * 100).numpy().astype(dtype)
    plain = stored.astype("f4")
    stored[::7, 1, 2], plain[::7, 1, 2] = fill, np.nan
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("x", data=stored, chunks=(7, 2, 5), compression="gzip")
        dataset.attrs[mark] = [fill]
        assert_as_plain(dataset, plain, missing="impute")


def test_hugging_face_datasets():
    datasets = pytest.importorskip("datasets")
    table = datasets.Dataset.from_dict({"text": ["a"] * 60, "x": X.tolist(), "y": Y.tolist()})
    tensors = table.with_format("torch", dtype=torch.float64)
    stream = table.to_iterable_dataset()
    for data in (table["x"], tensors["x"], table, stream, stream["x"]):
        assert_as_plain(data)
    assert_as_plain(DataLoader(table, 16, shuffle=True), sample_weight=table["y"])


def test_monai_tensors_and_loaders():
    monai = pytest.importorskip("monai.data")
    assert_as_plain(monai.MetaTensor(X))
    rows = monai.Dataset([row | {"image": monai.MetaTensor(row["image"])} for row in ROWS])
    for loader in (monai.DataLoader, monai.ThreadDataLoader):
        assert_as_plain(loader(rows, batch_size=16, shuffle=True), sample_weight=Y + 1)


def test_dask_keeps_its_mask():
    array = pytest.importorskip("dask.array")
    masked = array.from_array(np.ma.masked_greater(X.numpy(), 7), chunks=16)
    assert_as_plain(masked, X.masked_fill(X > 7, torch.nan), missing="impute")
