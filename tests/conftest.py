import pytest
import torch
from oracle import ESTIMATORS


@pytest.fixture(params=ESTIMATORS)
def kind(request):
    return request.param


@pytest.fixture
def make(kind):
    """Builds each estimator in turn, seeded."""
    return lambda *args, **kwargs: ESTIMATORS[kind](*args, **{"random_state": 0, **kwargs})


@pytest.fixture(scope="session")
def encoder_folder(tmp_path_factory):
    """A tiny ResNet with random weights, as `save_pretrained` writes it."""
    transformers = pytest.importorskip("transformers")
    folder = tmp_path_factory.mktemp("encoder")
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        transformers.ResNetModel(config).save_pretrained(folder)
    settings = '{"size": 16, "image_mean": [0.5, 0.5, 0.5], "image_std": [0.25, 0.25, 0.25]}'
    (folder / "preprocessor_config.json").write_text(settings)
    return folder
