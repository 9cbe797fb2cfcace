"""Keep the cluster numbers of an earlier model, whichever start won."""

from dataclasses import replace

from ..._algebra.density import decider
from ..._algebra.labels import matching
from ..._algebra.records import Mixture, Model, map_tensors
from ..._data.source import Source
from ..em.passes import labels_by
from ..prepare.scaling import to_scaled_units


def numbered_like(model: Model, earlier: Model | None, sample: Source) -> Model:
    """Reorder the clusters of a `model` of the presented `sample`, unless labels are known."""
    old, k = model.mixture, model.mixture.weights.shape[1]
    if earlier is None or earlier.mixture.weights.shape[1] != k or sample.per_row.known is not None:
        return model
    before = labels_by(decider(to_scaled_units(earlier, sample.sure_scaling)), sample)[0]
    order = matching(labels_by(decider(model), sample), before, k)[0]
    weights, means, rule = map_tensors(lambda t: t[:, order], (old.weights, old.means, model.rule))
    factors = old.factors if old.shared else tuple(factor[:, order] for factor in old.factors)
    rule = rule and model.rule and rule.referenced_like(model.rule)
    return replace(model, mixture=Mixture(weights, means, factors), rule=rule)
