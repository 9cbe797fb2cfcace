"""EM: from a batch of starts to a batch of mixtures and rules."""
