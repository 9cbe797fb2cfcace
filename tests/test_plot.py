"""The plots show the model's values, for every order."""

import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy.spatial.distance import cdist

from torchdeem import DEEM, NotFittedError, TensorGMM, plot

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fitted(shape, k=3, model=None):
    """Return a model and data whose clusters differ in the first and the last entry."""
    y = torch.arange(90) % k
    x = torch.randn(90, *shape, generator=torch.Generator().manual_seed(0))
    x.view(90, -1)[:, 0] += 8 * (y == 1)
    x.view(90, -1)[:, -1] += 8 * (y == 2)
    return (model or DEEM(k, method="paper", penalty=0.8, init=y)).fit(x), x


def images(figure):
    return [image.get_array().filled(np.nan) for image in figure.axes[0].images]


@pytest.mark.parametrize("shape", [(6,), (1, 6), (3, 4), (4, 2, 5), (2, 4, 3, 5)])
def test_every_plot_draws_into_the_given_axes(shape):
    model, x = fitted(shape)
    figure, axes = pyplot.subplots(1, len(plot.__all__))
    for name, ax in zip(plot.__all__, axes.flat, strict=True):
        data = (x,) if name == "coordinates" else ()
        assert getattr(plot, name)(model, *data, ax=ax) is figure
        assert ax.has_data(), name
    figure.canvas.draw()
    assert len(pyplot.get_fignums()) == 1


def test_vectors_are_lines():
    model, _ = fitted((6,))
    lines = plot.means(model).axes[0].lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], model.means_)


def test_long_jagged_vectors_are_rows_of_a_heat_map():
    model, _ = fitted((120,), model=DEEM(3, random_state=0))
    model.means_.normal_(generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(images(plot.means(model)), model.means_[None])


def test_matrices_are_panels():
    model, x = fitted((3, 4))
    np.testing.assert_allclose(images(plot.means(model)), model.means_)
    centered = images(plot.means(model, centered=True))
    np.testing.assert_allclose(centered, model.means_ - x.mean(0), atol=1e-4)
    assert 0 < model.support_.sum() < 12
    expected = model.coef_.where(model.support_, torch.nan)
    np.testing.assert_allclose(images(plot.discriminant(model)), expected)
    np.testing.assert_array_equal(images(plot.support(model)), model.support_[None])
    for shown, factor in zip(images(plot.covariances(model)), model.covariances_, strict=True):
        np.testing.assert_allclose(shown, factor / factor.diagonal().max(), rtol=1e-6)


def test_higher_orders_show_the_slices_that_differ():
    model, _ = fitted((2, 4, 3, 5))
    figure = plot.means(model)
    titles = [text.get_text() for text in figure.axes[0].texts]
    panels = dict(zip(titles, images(figure), strict=True))
    np.testing.assert_allclose(panels["cluster 1\n[0, :, 0, :]"], model.means_[1, 0, :, 0, :])
    np.testing.assert_allclose(panels["cluster 2\n[1, :, 2, :]"], model.means_[2, 1, :, 2, :])
    assert "5 of 6 slices" in figure.axes[0].get_title()
    np.testing.assert_array_equal(images(plot.support(model)), model.support_.sum((0, 2))[None])


def test_colour_pictures_are_shown_in_colour():
    x = 100 + 10 * torch.randn(40, 8, 8, 3, generator=torch.Generator().manual_seed(0))
    x[:20, ..., 0] += 100
    model = DEEM(2, method="paper", penalty=1.0, random_state=0).fit(x)
    np.testing.assert_allclose(images(plot.means(model)), model.means_ / 255, rtol=1e-6)


def test_single_entries_of_a_long_mode_stay_visible():
    model, _ = fitted((2, 300), k=2, model=DEEM(2, method="paper", penalty=2.0, random_state=0))
    model.coef_.zero_()[1, 1, 151] = 1
    (shown,) = images(plot.support(model))
    assert shown.shape == (2, 100) and np.argwhere(shown).tolist() == [[1, 50]]


def test_coordinates_are_grouped_by_cluster_or_label():
    model, x = fitted((3, 4))
    scores = model.transform(x)
    for k, dots in enumerate(plot.coordinates(model, x).axes[0].collections):
        np.testing.assert_allclose(dots.get_offsets(), scores[model.labels_ == k], atol=1e-5)
    ax = plot.coordinates(model, x.numpy(), labels=["b"] * 10 + ["a"] * 80).axes[0]
    assert [(c.get_label(), len(c.get_offsets())) for c in ax.collections] == [("a", 80), ("b", 10)]
    with pytest.raises(ValueError, match="2 entries, but X has 90"):
        plot.coordinates(model, x, labels=[0, 1])


def test_many_clusters_get_a_numbered_cell_each_beside_their_kin():
    rng, y = np.random.default_rng(0), np.arange(900) % 30
    means = 20 * rng.normal(size=(3, 40))[np.arange(30) // 10] + 3 * rng.normal(size=(30, 40))
    x = means[y] + rng.normal(size=(900, 40))
    model = TensorGMM(30, init=y).fit(x)
    ax = plot.coordinates(model, x).axes[0]
    assert [text.get_text() for text in ax.texts] == [str(k) for k in range(30)]
    centres = np.array([text.get_position() for text in ax.texts])
    apart = cdist(centres, centres) + 99 * np.eye(30)
    colours = np.array([dots.get_facecolor()[0] for dots in ax.collections])
    assert apart.min() > 0.99 and cdist(colours, colours)[apart < 1.1].min() > 0.1
    assert np.mean(apart.argmin(1) // 10 == np.arange(30) // 10) > 0.8
    for k, dots in enumerate(ax.collections):
        assert np.mean(cdist(dots.get_offsets(), centres).argmin(1) == k) > 0.9
    assert plot.coordinates(model, x, labels=y // 10).axes[0].get_legend() is not None
    assert plot.coordinates(model, x, labels=y + 100).axes[0].texts[3].get_text() == "3\n103"
    dots = plot.coordinates(model, x, layout="plane").axes[0].collections[0]
    np.testing.assert_allclose(dots.get_offsets(), model.transform(x)[y == 0, :2])


def test_a_map_of_two_clusters_and_a_wrong_layout():
    model, x = fitted((3, 4), k=2)
    assert len(plot.coordinates(model, x, layout="map").axes[0].texts) == 2
    with pytest.raises(ValueError, match="layout is 'grid'"):
        plot.coordinates(model, x, layout="grid")


def test_the_hierarchy_names_its_leaves():
    model, _ = fitted((3, 4))
    for names in (list("abc"), np.array(list("abc")), dict(enumerate("abc"))):
        leaves = plot.hierarchy(model, names=names).axes[0].get_yticklabels()
        assert sorted(leaf.get_text()[:4] for leaf in leaves) == ["a  0", "b  1", "c  2"]
    with pytest.raises(ValueError, match="1 entries for 3 clusters"):
        plot.hierarchy(model, names=["a"])
    assert "one cluster" in plot.hierarchy(fitted((3, 4), k=1)[0]).axes[0].texts[0].get_text()


def test_two_clusters_give_a_histogram_of_a_bounded_sample():
    model, x = fitted((3, 4), k=2)
    ax = plot.coordinates(model, x.repeat(100, 1, 1)).axes[0]
    assert sum(bar.get_height() for bar in ax.patches) == 5000
    assert ax.get_title().startswith("5,000 of 9,000")


def test_one_cluster_says_why_there_is_nothing_to_draw():
    model, x = fitted((3, 4), k=1)
    assert "one cluster" in plot.coordinates(model, x).axes[0].texts[0].get_text()
    assert "no discriminant" in plot.discriminant(model).axes[0].texts[0].get_text()


def test_criterion_follows_the_best_fit_and_rings_the_chosen():
    search = DEEM([2, 3], method="paper", penalty=[0.3, 1.0], n_init=2, random_state=0)
    model, _ = fitted((3, 4), model=search)
    lines = {line.get_label(): line for line in plot.criterion(model).axes[0].lines}
    for k in (2, 3):
        for penalty, value in lines[f"K = {k}"].get_xydata():
            tried = [
                c for c in model.candidates_ if (c["n_clusters"], c["penalty"]) == (k, penalty)
            ]
            assert value == min(c["value"] for c in tried)
    (chosen,) = (c for c in model.candidates_ if c["chosen"])
    assert lines["chosen"].get_xydata().tolist() == [[chosen["penalty"], chosen["value"]]]
    with pytest.raises(ValueError, match="bic"):
        plot.criterion(model, name="aic")


def test_other_criteria_are_maximised_and_drawn_apart():
    model, _ = fitted((6,))
    model.candidates_ = [
        dict(n_clusters=k, start="a", penalty=0, shrinkage=0, criterion=c, value=v, chosen=v == 0.7)
        for k, c, v in [(2, "bic", 900), (2, "q", 0.4), (3, "q", 0.2), (3, "q", 0.7)]
    ]
    assert plot.criterion(model).axes[0].lines[0].get_xydata().tolist() == [[2, 0.4], [3, 0.7]]


def test_separate_covariances_have_a_row_each_and_no_discriminant():
    model, _ = fitted((3, 4), k=2, model=TensorGMM(2, covariance="separate", random_state=0))
    last = model.covariances_[1][1]
    shown = images(plot.covariances(model))
    assert len(shown) == 4
    np.testing.assert_allclose(shown[3], last / last.diagonal().max(), rtol=1e-6)
    with pytest.raises(ValueError, match="separate covariances"):
        plot.discriminant(model)


def test_an_unfitted_model_is_refused():
    with pytest.raises(NotFittedError):
        plot.means(DEEM(2))


def test_optional_libraries_load_only_when_used():
    extras = "{'matplotlib', 'PIL', 'h5py', 'nibabel', 'safetensors'}"
    code = f"import sys, torchdeem._cli.main; print(sorted({extras} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_planes_are_shown_as_anatomists_expect_whatever_the_storage():
    from torchdeem._plotting.planes import Layer, draw_planes

    effects = np.full((6, 5, 4), np.nan)
    effects[1, 3, 2] = -2
    affine = np.array([[0, -2.0, 0, 30], [3, 0, 0, -5], [0, 0, 4, 7], [0, 0, 0, 1]])
    mean = np.arange(120.0).reshape(6, 5, 4)
    axes = draw_planes([Layer(mean, effects, np.array([1, 3, 2]), "", "1")], affine, "").axes[:3]
    titles = ["sagittal, x = 24 mm", "coronal, y = -2 mm", "axial, z = 15 mm"]
    assert [ax.get_title() for ax in axes] == titles
    grey, colour = (image.get_array() for image in axes[2].images)
    np.testing.assert_array_equal(grey, mean[:, ::-1, 2])  # Anterior is up, and right is right.
    assert (
        np.argwhere(colour[..., 3]).tolist() == axes[2].lines[0].get_xydata().tolist() == [[1, 1]]
    )
    corners = np.concatenate(axes[2].collections[0].get_segments())
    assert len(corners) == 8 and (np.abs(corners - 1) == 0.5).all()
