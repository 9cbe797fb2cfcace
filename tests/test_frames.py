"""A frame's columns go by name, and scikit-learn's frames and routing work."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
from oracle import blobs
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import torchdeem
from torchdeem import DEEM, metrics

X, Y = (part.numpy() for part in blobs(60, (12,)))
NAMES = list("abcdefghijkl")
FRAME = pd.DataFrame(X, range(100, 160), NAMES)
TURNED = FRAME.iloc[:, ::-1]
KINDS = {
    "pandas": lambda frame: frame,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "polars": lambda frame: pytest.importorskip("polars").from_pandas(frame),
}


@pytest.mark.parametrize("library", KINDS)
def test_columns_are_taken_by_name(library, tmp_path):
    convert, expected = KINDS[library], DEEM(random_state=0).fit(X).transform(X)
    DEEM(random_state=0).fit(convert(FRAME)).save(tmp_path / "model.pt")
    model = torchdeem.load(tmp_path / "model.pt")
    assert model.feature_names_in_.tolist() == NAMES
    pieces = [convert(part) for part in (TURNED[:25], FRAME[25:])]
    for data in (convert(TURNED.assign(note="text")), iter(pieces)):
        np.testing.assert_allclose(model.transform(data), expected, atol=1e-4)
    assert metrics.clustering_error(Y, model.partial_fit(convert(TURNED)).predict(X)) == 0
    assert not hasattr(model.fit(X), "feature_names_in_")


def test_without_all_names_columns_go_in_order_with_a_warning():
    model = DEEM(random_state=0).fit(FRAME)
    with pytest.warns(UserWarning, match=r"lacks the fitted columns \['c'\]"):
        found = model.transform(TURNED.rename(columns={"c": "C"}))
    np.testing.assert_allclose(found, model.transform(X[:, ::-1]), atol=1e-4)


def test_a_fit_to_a_stream_of_frames_follows_the_first():
    class Pieces:
        def __iter__(self):
            return iter([FRAME[:25], TURNED[25:]])

    np.testing.assert_allclose(DEEM().fit(Pieces()).center_, X.mean(0), atol=1e-5)


def test_stability_counts_entries_in_the_models_order():
    model = DEEM(method="paper", penalty=3.0, random_state=0).fit(FRAME)
    used = metrics.stability(model, TURNED, n_resamples=2, random_state=0).per_entry
    deciding = X[Y == 1].mean(0) > 3
    assert used[deciding].min() == 1 > used[deciding[::-1]].min()


@pytest.mark.parametrize("library", [*KINDS, "records"])
def test_covariates_come_in_any_kind_of_frame(library):
    table = pd.DataFrame({"age": np.arange(60.0), "site": ["a", "b", "c"] * 20})
    given = table.to_records(index=False) if library == "records" else KINDS[library](table)
    model = DEEM(random_state=0).fit(X + np.arange(60)[:, None], covariates=given)
    assert model.covariate_names_ == ["age", "site=b", "site=c"]
    np.testing.assert_allclose(model.covariate_effects_[0], 1, atol=0.05)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_scikit_learns_own_checks_of_frames(check):
    getattr(estimator_checks, check)("DEEM", DEEM(random_state=0))


def test_a_cloned_pipeline_gives_a_frame_with_the_index():
    pipeline = make_pipeline(StandardScaler(), DEEM(random_state=0)).set_output(transform="pandas")
    found = clone(pipeline).fit_transform(FRAME)
    assert found.columns.tolist() == ["deem0"] and found.index.equals(FRAME.index)


def test_weights_and_covariates_are_routed():
    weight, age = np.arange(1.0, 61), np.arange(60.0)[:, None]
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(DEEM(random_state=0).set_fit_request(sample_weight=True))
        model = pipeline.fit(X, sample_weight=weight)[0]
        assert model.n_samples_seen_ == weight.sum()
        densities = model.score_samples(X)
        assert pipeline.score(X) == pytest.approx(densities.mean())
        weighted = np.average(densities, weights=weight)
        assert pipeline.score(X, sample_weight=weight) == pytest.approx(weighted)
        if sklearn.__version__.startswith("1.6."):  # Its Pipeline must ask for weights itself.
            pipeline.set_score_request(sample_weight=True)
        search = GridSearchCV(pipeline, {"deem__n_clusters": [1, 2]}, cv=2, error_score="raise")
        assert search.fit(X, sample_weight=weight).best_params_ == {"deem__n_clusters": 2}
        pipeline = make_pipeline(DEEM(random_state=0).set_fit_request(covariates="age"))
        assert metrics.clustering_error(Y, pipeline.fit(X + age, age=age)[0].labels_) == 0


@pytest.mark.parametrize("columns", [1, 3])
def test_a_frame_with_a_series_in_each_cell_is_a_panel(columns):
    X = blobs(dims=(columns, 7))[0].numpy()
    frame = pd.DataFrame({f"dim_{j}": [pd.Series(x[j]) for x in X] for j in range(columns)})
    model = DEEM(random_state=0).fit(frame)
    assert model.means_.shape == (2, columns, 7)
    assert np.array_equal(model.predict(frame), DEEM(random_state=0).fit_predict(X))
    frame.iat[4, 0] = pd.Series(X[4, 0, :5])
    with pytest.raises(ValueError, match="ragged"):
        model.predict(frame)
