"""The built-in models by the names that files and the command line use."""

from epicore import models
from epicore.models._builtin import BuiltIn

BY_NAME: dict[str, type[BuiltIn]] = {
    model.name: model for model in (getattr(models, name) for name in models.__all__)
}
