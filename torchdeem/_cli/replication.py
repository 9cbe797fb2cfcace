"""A frozen model in a new cohort: `torchdeem predict` with `--reference` or `--adapt`."""

from .. import DEEM, TensorGMM
from .._readers import Samples
from .._readers.wording import some
from ..metrics import replication
from . import verdict
from .results import collected_warnings
from .study import Study

Model = DEEM | TensorGMM


def adapt(model: Model, samples: Samples, study: Study) -> tuple[Model, list[str]]:
    """Return the model with the study's new levels, and a line that names them if there are any."""
    adapted = model.adapted(samples.x, covariates=study.covariates, reference=study.controls)
    if not (
        new := [name for name in adapted.covariate_names_ if name not in model.covariate_names_]
    ):
        return adapted, []
    source = "all samples" if study.controls is None else "the controls"
    return adapted, [f"Estimated the effect of {some(new)} from {source} there."]


def replicate(model: Model, samples: Samples, study: Study, seed: int) -> list[str]:
    """Test the model on the new samples, and return the lines of the verdict."""
    if model.n_clusters_ == 1 and study.controls is None:
        return [f"Verdict: {verdict.one_cluster(model).headline}"]
    given = {"reference": study.controls, "subjects": study.subjects} | study.adjusted
    with collected_warnings() as remarks:
        test = replication(model, samples.x, random_state=seed, **given)
    judged = verdict.too_few(remarks) or verdict.judge(model, test)
    return [f"Verdict: {judged.headline}", "It holds only if the fit saw none of these subjects."]
