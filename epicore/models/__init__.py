"""The built-in models. docs/models.md gives their equations and sources."""

from epicore.models._covid_diabetes import CovidDiabetes
from epicore.models._diabetes_lifestyle import DiabetesLifestyle
from epicore.models._morocco_covid import MoroccoCovid
from epicore.models._multi_strain import MultiStrain
from epicore.models._severity_covid import SeverityCovid

__all__ = ["CovidDiabetes", "MoroccoCovid", "SeverityCovid", "DiabetesLifestyle", "MultiStrain"]  # noqa: RUF022
