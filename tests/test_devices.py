import pytest
import torch
from device_check import GPU, cost_of_an_iteration, fake_gpu
from oracle import blobs
from sklearn.datasets import load_digits
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader

from torchdeem import DEEM
from torchdeem._algebra import impute, linalg
from torchdeem._data import sampling, source, transfer
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
DIGITS = torch.tensor(load_digits(n_class=3).images).float()


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("data", ["normal", "real", "long", "odd"])
def test_nothing_mixes_devices(make, data, monkeypatch):
    monkeypatch.setattr(impute, "_STEPS", 1)  # Further steps repeat the same operations.
    monkeypatch.setattr(impute, "_ROUNDS", 2)
    X = {"real": DIGITS[:150], "long": blobs(60, (130,), k=3)[0]}.get(data, blobs(k=3)[0])
    known, options = None, {}
    if data == "odd":
        X[:, 0] *= 1e5
        X[3] += 1e9
        X[5], X[8, 1, 1] = X[6], torch.nan
        known, options = torch.tensor([0] + [-1] * 79), {"sample_weight": torch.ones(80)}
    with fake_gpu(counting=False):
        X, model = X.to(GPU), make(3, warm_start=True, missing="impute", max_iter=4)
        model.fit(X, known_labels=known, **options).fit(X).partial_fit(X)
        outputs = [model(X), model.predict(X), model.score_samples(X), model.labels_]
        outputs += [*model.sample(3, torch.Generator()), model.to_trainable()(X[:2])]
        assert all(tensor.device == GPU for tensor in (*outputs, *model.buffers()))
        assert model.cpu().predict(X).device == GPU


@pytest.mark.parametrize("fits", [True, False])
def test_host_data_is_uploaded_for_the_fit(make, fits, monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 300)
    monkeypatch.setattr(transfer, "_BLIND_UPLOAD", 2**30 * fits)
    X, y = blobs(700)

    def uploads(data, iterations):
        with fake_gpu(counting=False) as counts:
            model = make(2, device=GPU, max_iter=iterations, tol=0, batch_size=350).fit(data)
            assert model.means_.device == GPU and model.labels_.device == X.device
            assert clustering_error(y, model.labels_) == 0
        return counts.syncs["upload"]

    for data in (X, DataLoader(X, 64)):
        few = uploads(data, 1)
        assert (uploads(data.numpy() if data is X else data, 2) == few) == fits


def test_operations_do_not_grow_with_samples_clusters_or_candidates(make):
    small = cost_of_an_iteration(make(3), blobs(90, k=3)[0])
    large = cost_of_an_iteration(make(6, n_init=4), blobs(900, k=6)[0])
    assert large[0] <= small[0] and max(small[1], large[1]) <= 2


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("arguments", [{}, {"method": "paper", "penalty": 1.0}])
def test_an_iteration_waits_for_the_device_at_most_twice(arguments):
    X = simulate("M3", random_state=0).X
    assert cost_of_an_iteration(DEEM(random_state=0, **arguments), X, tol=1e-12)[1] <= 2


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("real", [False, True])
def test_mps_gets_no_float64_and_no_decomposition(make, real, monkeypatch):
    monkeypatch.setattr(linalg, "_is_mps", lambda device: device == GPU)
    X = (DIGITS[:150] if real else blobs(k=3)[0]).double()

    class NoDoubles(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            assert getattr(result, "dtype", None) != torch.float64 or result.device != GPU, func
            return result

    with fake_gpu() as counts, NoDoubles():
        model = make(3, device=GPU, max_iter=3).fit(X, sample_weight=torch.ones(len(X)))
        assert model.partial_fit(X).score_samples(X).dtype == torch.float64
    assert not {"_linalg_eigh", "linalg_qr", "_linalg_svd"} & counts.ops.keys()


def test_cached_blocks_count_as_free_memory(monkeypatch):
    for name, value in {
        "mem_get_info": (30, 900),
        "memory_reserved": 500,
        "memory_allocated": 230,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    devices = torch.device("cpu"), torch.device("cuda")
    assert transfer.worth_holding(100, *devices) and not transfer.worth_holding(101, *devices)


def test_the_check_notices_mixed_devices():
    with fake_gpu(counting=False):
        here, there = torch.ones(2), torch.ones(2).to(GPU)
        for mix in (there.add, lambda x: torch.cat([x, there]), lambda x: x.add(other=there)):
            with pytest.raises(RuntimeError, match="meets GPU"):
                mix(here)


def test_forward_never_waits_for_the_device():
    X = blobs()[0]
    with fake_gpu() as counts:
        X, model = X.to(GPU), DEEM(random_state=0).fit(X).to(GPU)
        counts.syncs.clear()
        model(X)
    assert counts.syncs.total() == 0 < counts.ops.total()


@needs_cuda
@pytest.mark.parametrize("real", [False, True])
def test_cuda_agrees_with_the_cpu(make, real):
    X = DIGITS if real else blobs(k=3)[0]
    model = make(3).fit(X.cuda())
    assert model.means_.is_cuda and model.predict(X.cuda()).is_cuda
    assert clustering_error(make(3).fit_predict(X), model.labels_) < 0.05


@needs_cuda
def test_cuda_streams_pinned_chunks(make, monkeypatch):
    monkeypatch.setattr(source, "worth_holding", lambda *_: False)
    X, y = blobs(8000)
    assert clustering_error(y, make(2, device="cuda", batch_size=500).fit_predict(X)) == 0
