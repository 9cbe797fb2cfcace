"""Average rules that BIC cannot tell apart."""

import math

from ..._data.source import Source
from ..._records import Rule
from ..labels import labels_by, matching

HEAT = 20.0  # the difference in BIC at which a rule's weight falls by e
_AGREEMENT = 0.6  # rules that share fewer labels with the best one found other clusters
_VOTES = 0.3  # the weight of rules that an entry needs behind it to stay


def averaged(sample: Source, rules: Rule, values: list[float]) -> Rule:
    """The mean of `rules`, best first, weighted by their BIC `values` and aligned by label."""
    if len(values) == 1:
        return rules
    k, labels = rules.intercept.shape[1], labels_by(rules, sample)
    order = matching(labels, labels[0], k)
    agreement = (order.argsort(1).gather(1, labels) == labels[0]).to(sample.dtype).mean(1)
    shares = rules.intercept.new_tensor([(values[0] - value) / HEAT for value in values])
    shares = shares.masked_fill(agreement < _AGREEMENT, -math.inf).softmax(0)
    coef = rules.coef.take_along_dim(order[..., None], 1)
    votes = shares @ coef.any(1).to(shares.dtype)
    mean = (shares @ coef.flatten(1)).view(1, k, -1) * (votes >= votes.max() * _VOTES)
    return Rule(mean, shares[None] @ rules.intercept.gather(1, order))
