"""A fitted model in torch alone: solving it, predicting with it, and exporting it."""
