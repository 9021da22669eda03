"""The model that users hold: fitting it, its penalised likelihood, its summary and its file."""

from trk_torch.model.trk_model import TRKModel

__all__ = ["TRKModel"]
