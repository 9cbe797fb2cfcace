"""The estimators as `torch.nn.Module`s: their arguments, buffers and predictions."""
