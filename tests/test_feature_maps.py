"""The built-in feature maps, against computations in NumPy that share no code with them."""

import copy
import itertools
import pickle
import sys

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu

from torchdeem.features import Normalize, Pretrained, RandomKernels, Scattering
from torchdeem.features._order import ordered_modes

MAPS = [Normalize, Scattering, RandomKernels]


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def full_scattering(x):
    """Root mean moduli of whole responses to Gabor wavelets, for x of shape (n, *sizes)."""
    sizes, axes = x.shape[1:], tuple(range(1, x.ndim))
    grid = np.stack(np.meshgrid(*map(np.fft.fftfreq, sizes), indexing="ij"), -1)
    if len(sizes) == 2:
        ways = [(np.cos(turn), np.sin(turn)) for turn in np.arange(6) * np.pi / 6]
    else:
        ways = list(itertools.product((-1, 0, 1), repeat=len(sizes)))[3 ** len(sizes) // 2 + 1 :]
    step, width = (2**-0.5, 0.3) if len(sizes) == 1 else (0.5, 0.4)
    spectrum = np.fft.fftn(x - x.mean(axes, keepdims=True), axes=axes)
    pitch, found = 0.35, []
    while pitch * min(sizes) > 1.5:
        for way in ways:
            offset = (grid - pitch * np.array(way) / np.linalg.norm(way) + 0.5) % 1 - 0.5
            gain = np.exp(-(offset**2).sum(-1) / (2 * (width * pitch) ** 2))
            found.append(np.abs(np.fft.ifftn(spectrum * gain, axes=axes)).mean(axes) ** 0.5)
        pitch *= step
    return np.stack(found, 1)


@pytest.mark.parametrize("sizes", [(200,), (32, 41), (16, 18, 20)])
def test_scattering_matches_the_whole_responses(sizes):
    x = noise(4, *sizes).numpy()
    found = Scattering(range(len(sizes)), cells=1)(x)[:, 1:].numpy()
    expected = full_scattering((x - x.mean()) / np.abs(x - x.mean()).mean())
    np.testing.assert_allclose(found, expected, rtol=0.06)  # Coarse bands are sampled coarsely.
    assert np.abs(found / expected - 1).mean() < 0.005


def test_a_cell_holds_what_happens_in_its_place():
    x = torch.zeros(4, 128)
    for cell in range(4):
        x[cell, 32 * cell + 8 : 32 * cell + 24] = torch.sin(2.2 * torch.arange(16))
    finest = Scattering()(x).view(4, -1, 4)[:, 1]
    assert finest.argmax(1).tolist() == [0, 1, 2, 3]


def test_kernels_match_a_loop_over_convolutions():
    x = noise(5, 3, 40)
    kernels = RandomKernels([1], n_kernels=4).fit(x)
    z = x.numpy() - x.numpy().mean((0, 2), keepdims=True)
    z /= np.abs(z).mean()
    expected = np.empty((5, 6, 4))
    for d, dilation in enumerate(np.geomspace(1, 39 / 8, 6).astype(int)):
        for i, j in np.ndindex(5, 4):
            spread = np.zeros((3, 8 * dilation + 1))
            spread[:, ::dilation] = kernels.weights[d, :, j].view(3, 9)
            assert np.allclose(spread.sum(1), 0) and spread.any(1).sum() == 2
            response = sum(np.correlate(z[i, c], spread[c], "same") for c in range(3))
            expected[i, d, j] = (response > float(kernels.levels[d, j])).mean()
    variances = expected.var(0) + 0.01 * expected.var(0).mean() + 1e-8
    np.testing.assert_allclose(kernels(x), (expected / variances**0.5).reshape(5, -1))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_normalize_matches_numpy_at_any_scale(scale):
    x = noise(6, 3, 4).numpy()
    expected = x / np.linalg.norm(x, axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(Normalize()(torch.tensor(x * scale).float()), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [Scattering, RandomKernels])
def test_units_do_not_matter_and_many_channels_become_few(kind):
    x = noise(10, 20, 32) * torch.linspace(1, 9, 20)[:, None]
    fitted = kind([1], channels=3).fit(x)
    torch.testing.assert_close(kind([1], channels=3)(1e6 * x + 5e7), fitted(x))
    axes = np.linalg.eigh(np.cov(x.transpose(0, 1).flatten(1)))[1][:, ::-1][:, :3]
    cosines = torch.nn.functional.normalize(fitted.mixing).numpy() @ axes
    np.testing.assert_allclose(np.abs(cosines), np.eye(3), atol=1e-6)


@pytest.mark.parametrize("kind", [Normalize, Scattering])
def test_gradients_match_finite_differences(kind):
    x = noise(2, 8, 9).requires_grad_()
    assert torch.autograd.gradcheck(kind(), x, fast_mode=True)


@pytest.mark.parametrize("kind", [Scattering, RandomKernels])
def test_a_wild_sample_teaches_nothing(kind):
    x = noise(12, 32)
    assert torch.equal(kind().fit(torch.cat([x, 1e6 * x[:1]]))(x), kind()(x))


def test_a_blank_sample_has_a_finite_gradient():
    x = torch.zeros(1, 32, dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        fitted = Scattering().fit(noise(8, 32))
    fitted(x).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("kind", MAPS)
def test_a_sample_has_the_same_features_in_any_batch_and_on_any_device(kind):
    x, fitted = noise(12, 10, 30).cumsum(2).float(), kind()
    expected = fitted(x)
    torch.testing.assert_close(torch.cat([fitted(part) for part in x.split(5)]), expected)
    assert fitted(x[:0]).shape == (0, *expected.shape[1:])
    assert fitted(x.index_fill(2, torch.tensor([3]), torch.nan)).isnan().flatten(1).any(1).all()
    with fake_gpu():
        torch.testing.assert_close(kind()(x.to(GPU)).cpu(), expected)


@pytest.mark.parametrize("kind", [Scattering, RandomKernels])
def test_a_new_map_loads_the_state_of_a_fitted_one(kind):
    x = noise(12, 2, 30)
    fitted, fresh = kind().fit(x), kind()
    fresh.load_state_dict(fitted.state_dict())
    assert torch.equal(fresh(3 * x), fitted(3 * x))


def test_ordered_modes_are_told_from_shuffled_ones():
    smooth = noise(60, 20, 3, 24).cumsum(1).cumsum(3)
    shuffle = torch.randperm(20, generator=torch.Generator().manual_seed(0))
    bursts = noise(60, 100) * (noise(60, 10, seed=1) > 1).repeat_interleave(10, 1)
    assert ordered_modes(smooth) == (0, 2) and ordered_modes(smooth[:, shuffle]) == (2,)
    assert ordered_modes(bursts) == (0,)
    assert not any(ordered_modes(noise(30, 12, 300, seed=seed)) for seed in range(20))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: Scattering()(noise(9, 4, 5)), "at least 8 slices"),
        (lambda: RandomKernels([0, 1])(noise(9, 16, 16)), "at most 1"),
        (lambda: Scattering([2])(noise(9, 16, 16)), "cannot run along"),
        (lambda: Scattering().fit(noise(9, 16))(noise(9, 17)), r"fitted to shape \(16,\)"),
        (lambda: RandomKernels().fit(noise(9, 16) / 0), "NaN or inf"),
        (lambda: Scattering(cells=0), "cells is 0"),
        (lambda: Normalize()(noise(9)), r"X\[None\]"),
    ],
)
def test_bad_input_is_explained(work, message):
    with pytest.raises(ValueError, match=message):
        work()


def test_an_encoder_gives_its_own_embedding_and_is_stored_by_name(encoder_folder):
    import transformers

    pictures = (noise(3, 16, 16, 3) * 60 + 128).clamp(0, 255).float()
    pixels = (pictures.permute(0, 3, 1, 2) / 255 - 0.5) / 0.25
    own = transformers.AutoModel.from_pretrained(encoder_folder)(pixels).pooler_output.flatten(1)
    encoder = Pretrained(encoder_folder).train()
    expected = (own / own.norm(dim=1, keepdim=True)).detach()
    for twin in (encoder, copy.deepcopy(encoder), pickle.loads(pickle.dumps(encoder))):
        torch.testing.assert_close(twin(pictures), expected)
    torch.testing.assert_close(encoder(pictures.permute(0, 3, 1, 2) / 255), expected)
    assert not encoder.state_dict() and encoder(torch.ones(2, 40, 25)).shape == (2, 16)
    with pytest.raises(ValueError, match="grey or RGB"):
        encoder(torch.ones(2, 40))


def test_a_missing_encoder_or_extra_says_how_to_get_it(encoder_folder, tmp_path, monkeypatch):
    with pytest.raises(OSError, match="hf download"):
        Pretrained(tmp_path)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"torchdeem\[pretrained\]"):
        Pretrained(encoder_folder)
