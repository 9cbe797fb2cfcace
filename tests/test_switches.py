"""torch's global switches change no result, and are left as they were found."""

from contextlib import contextmanager

import pytest
import torch
from oracle import blobs
from sklearn.datasets import load_digits
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Subset, TensorDataset

from torchdeem import DEEM

X = blobs(gap=4)[0]
DIGITS = torch.tensor(load_digits(n_class=2).images[:120]).float()
MATMUL = torch.backends.cuda.matmul


@contextmanager
def switched(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


def everything(model, data, x):
    model.fit(data).partial_fit(x)
    trainable, draws = model.to_trainable(), model.sample(3, torch.Generator().manual_seed(0))
    densities = [each.distribution().log_prob(x) for each in (model, trainable)]
    return [model(data), model.score(x), model.predict([]), trainable(x), draws, *densities]


SWITCHES = {
    "autocast": lambda: torch.autocast("cpu"),
    "double": lambda: switched(torch.set_default_dtype, torch.float64, torch.float32),
    "half": lambda: switched(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "device": lambda: switched(torch.set_default_device, "meta", None),
}


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("x", [X, DIGITS], ids=["normal", "real"])
def test_results_are_the_same(make, x):
    loader = DataLoader(Subset(TensorDataset(x), range(len(x))), 32, shuffle=True)
    expected = everything(make(2, max_iter=5), loader, x)
    for name, switch in SWITCHES.items():
        with switch():
            found = everything(make(2, max_iter=5), loader, x)
        torch.testing.assert_close(found, expected, rtol=0, atol=0, msg=name)


class Products(TorchFunctionMode):
    """Notes the precision in force at each matrix product."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in ("matmul", "addmm", "baddbmm", "einsum"):
            self.seen.add(MATMUL.fp32_precision)
        return func(*args, **kwargs or {})


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (MATMUL, "allow_tf32", True),
        (MATMUL, "fp32_precision", "tf32"),
        (torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_tf32_and_autocast_are_on_only_in_the_users_code(owner, name, value):
    seen, usual = set(), getattr(owner, name)

    def collate(rows):
        seen.add((MATMUL.fp32_precision, torch.is_autocast_enabled("cpu")))
        return torch.stack(rows)

    try:
        with switched(lambda v: setattr(owner, name, v), value, usual):
            with torch.autocast("cpu"), Products() as products:
                everything(DEEM(random_state=0), DataLoader(X, 16, collate_fn=collate), X)
            assert (getattr(owner, name), MATMUL.fp32_precision) == (value, "tf32")
        assert MATMUL.fp32_precision != "tf32"
    finally:
        MATMUL.fp32_precision = "none"
    assert products.seen == {"ieee"} and seen == {("tf32", True)}
