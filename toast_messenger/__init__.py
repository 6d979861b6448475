"""Maximum-likelihood mapmaking for TOAST 3, by the messenger-field method.

The names listed here, their traits, and the modules that define the operators are public.
"""

from .ops.base.solving import Iterate
from .ops.build_templates import BuildTemplates
from .ops.load_volume import LoadVolume
from .ops.mapmaker import MessengerMapMaker
from .ops.solve_templates import SolveTemplates
from .ops.tau import MessengerTau
from .solve.report import Report

__all__ = [
    "BuildTemplates",
    "Iterate",
    "LoadVolume",
    "MessengerMapMaker",
    "MessengerTau",
    "Report",
    "SolveTemplates",
]
