"""Runs the default method with a model other than the shipped one."""

from dataclasses import dataclass, field

from gpuclean.methods.adaptive import Adaptive, model


@dataclass(frozen=True)
class WithModel(Adaptive):
    """The default method with the `trained` model."""

    trained: model.Model = field(kw_only=True)

    @property
    def _model(self) -> model.Model:
        return self.trained
