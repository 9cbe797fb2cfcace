"""Every public name has a docstring with its arguments, its result and an example that runs."""

import doctest
import inspect

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torchdeem
from torchdeem import DEEM, TensorGMM, datasets, features, metrics, nn, plot

MODULES = torchdeem, datasets, features, metrics, nn, plot
NAMES = {"np": np, "torch": torch, "plot": plot}
NAMES |= {name: getattr(module, name) for module in MODULES[:-1] for name in module.__all__}
OWNERS = {
    f"{module.__name__}.{name}": each
    for module in MODULES
    for name in module.__all__
    if callable(each := getattr(module, name))
}


def own_methods(kind):
    """The public methods that torchdeem defines, and that no class of torch's documents."""
    return {
        f"{method.__qualname__}": method
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if name[0] != "_"
        and method.__module__.startswith("torchdeem")
        and "<locals>" not in method.__qualname__
        and not is_described_elsewhere(kind, name)
    }


def is_described_elsewhere(kind, name):
    """As in torch, a class's `Shape` stands for its `forward`."""
    if name == "forward":
        return "Shape:" in kind.__doc__
    others = [base for base in kind.__mro__ if not base.__module__.startswith("torchdeem")]
    return any(hasattr(base, name) for base in others)


METHODS = {
    name: method
    for owner in OWNERS.values()
    if inspect.isclass(owner)
    for name, method in own_methods(owner).items()
}
EVERYTHING = OWNERS | METHODS


@pytest.mark.parametrize("name", EVERYTHING)
def test_arguments_and_results_are_described(name):
    each = EVERYTHING[name]
    text = inspect.getdoc(each)
    if inspect.isclass(each) and issubclass(each, Exception):
        assert text
        return
    signature = inspect.signature(each)
    shared = inspect.signature(DEEM).parameters if each is TensorGMM else ()
    wanted = [p for p in signature.parameters if p not in ("self", "args", "kwargs", *shared)]
    assert [p for p in wanted if f"{p}:" not in text] == []
    if inspect.isfunction(each) and signature.return_annotation not in (None, "None"):
        assert "Returns:" in text
    if inspect.isclass(each) and issubclass(each, torch.nn.Module):
        assert "Shape:" in text or "Returns:" in inspect.getdoc(each.forward)


@pytest.mark.parametrize(
    "name",
    [name for name, each in EVERYTHING.items() if name in OWNERS or ">>>" in (each.__doc__ or "")],
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    each = EVERYTHING[name]
    if each is features.Pretrained:
        pytest.importorskip("transformers")
    names = vars(inspect.getmodule(each)) | NAMES
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(each), names, name, None, None)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    pyplot.close("all")
    assert results.attempted and not results.failed


def test_methods_that_need_a_rule_have_signatures():
    assert list(inspect.signature(DEEM.transform).parameters) == ["self", "X", "covariates"]
    assert list(inspect.signature(DEEM().fit_transform).parameters) == ["X", "y", "fit_arguments"]
    assert not hasattr(TensorGMM(covariance="separate"), "transform")
