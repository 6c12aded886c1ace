"""When to stop a batched contextual bandit experiment, and what to conclude afterwards."""

# As in JAX itself, ``import name as name`` tells type checkers that the name is public.

import importlib
import importlib.metadata
from typing import TYPE_CHECKING, Any

from jaxstop import bounds as bounds
from jaxstop.app.live.analysis import analyze as analyze
from jaxstop.app.live.result import Analysis as Analysis
from jaxstop.backend.runs import run as run
from jaxstop.base.checks import InputError as InputError
from jaxstop.base.component import static as static
from jaxstop.base.figures import Figure as Figure
from jaxstop.core.design import Design as Design
from jaxstop.core.estimator import Estimator as Estimator
from jaxstop.core.model import Model as Model
from jaxstop.core.policies import EXP3 as EXP3
from jaxstop.core.policies import UCB as UCB
from jaxstop.core.policies import EpsilonGreedy as EpsilonGreedy
from jaxstop.core.policies import Policy as Policy
from jaxstop.core.policies import Thompson as Thompson
from jaxstop.core.policies import UniformPolicy as UniformPolicy
from jaxstop.core.policies import chance_of_best as chance_of_best
from jaxstop.core.problems.environment import Environment as Environment
from jaxstop.core.problems.noise import StudentT as StudentT
from jaxstop.core.problems.problem import Problem as Problem
from jaxstop.core.problems.trial import Trial as Trial
from jaxstop.core.rules.base import AllOf as AllOf
from jaxstop.core.rules.base import AnyOf as AnyOf
from jaxstop.core.rules.base import Progress as Progress
from jaxstop.core.rules.base import Rule as Rule
from jaxstop.core.rules.identification import GLR as GLR
from jaxstop.core.rules.online import ExpectedRegret as ExpectedRegret
from jaxstop.core.rules.online import OpportunityCost as OpportunityCost
from jaxstop.core.rules.online import Threshold as Threshold
from jaxstop.core.rules.predetermined import Fixed as Fixed
from jaxstop.core.rules.predetermined import (
    PredeterminedOpportunityCost as PredeterminedOpportunityCost,
)
from jaxstop.core.rules.predetermined import PredeterminedThreshold as PredeterminedThreshold
from jaxstop.core.rules.trials import Equivalence as Equivalence
from jaxstop.core.rules.trials import Futility as Futility
from jaxstop.core.rules.trials import Superiority as Superiority
from jaxstop.core.schedules import Decay as Decay
from jaxstop.core.step.state import Status as Status
from jaxstop.core.step.step import finish as finish
from jaxstop.core.step.step import init as init
from jaxstop.core.step.step import propose as propose
from jaxstop.core.step.step import step as step
from jaxstop.core.step.step import update as update
from jaxstop.core.top_two import ExplorationSampling as ExplorationSampling
from jaxstop.core.top_two import TopTwo as TopTwo
from jaxstop.inference.aipw.aipw import AIPW as AIPW
from jaxstop.inference.anytime import Anytime as Anytime
from jaxstop.inference.bols import BOLS as BOLS
from jaxstop.inference.contrasts import Contrast as Contrast
from jaxstop.inference.infer import infer as infer
from jaxstop.inference.replay.replay import Replay as Replay
from jaxstop.inference.result import Inference as Inference
from jaxstop.inference.truncated.truncated import Truncated as Truncated
from jaxstop.inference.value.in_runs import PolicyValue as PolicyValue
from jaxstop.inference.value.result import Evaluation as Evaluation
from jaxstop.inference.wald import Wald as Wald
from jaxstop.logs.log import Log as Log
from jaxstop.maths.statistics import Fit as Fit
from jaxstop.studies.calibrate.calibrate import calibrate as calibrate
from jaxstop.studies.calibrate.calibration import Calibration as Calibration
from jaxstop.studies.certify.certificate import Certificate as Certificate
from jaxstop.studies.certify.certify import certify as certify
from jaxstop.studies.constants import bound_constants as bound_constants
from jaxstop.studies.constants import fit_k_prime as fit_k_prime
from jaxstop.studies.plan.horizon import plan as plan
from jaxstop.studies.plan.planned_trial import Plan as Plan
from jaxstop.studies.side_by_side import Comparison as Comparison
from jaxstop.studies.side_by_side import compare as compare
from jaxstop.studies.simulate import simulate as simulate
from jaxstop.studies.simulation import Simulation as Simulation
from jaxstop.studies.sweep.sweep import sweep as sweep
from jaxstop.studies.sweep.sweep_table import Sweep as Sweep
from jaxstop.studies.sweep.sweep_table import load_sweep as load_sweep
from jaxstop.studies.tune.objectives import BoundCost as BoundCost
from jaxstop.studies.tune.objectives import Cost as Cost
from jaxstop.studies.tune.objectives import IfStopped as IfStopped
from jaxstop.studies.tune.objectives import RegretTarget as RegretTarget
from jaxstop.studies.tune.objectives import SampleBudget as SampleBudget
from jaxstop.studies.tune.relaxation import smooth_cost as smooth_cost
from jaxstop.studies.tune.tune import tune as tune
from jaxstop.studies.tune.tuning import Tuning as Tuning
from jaxstop.studies.unit_logs import simulate_log as simulate_log

if TYPE_CHECKING:
    from jaxstop.app.files.designs import load_design as load_design
    from jaxstop.app.files.logs import read_log as read_log
    from jaxstop.app.files.saved_designs import save_design as save_design
    from jaxstop.app.live.applying import apply_policy as apply_policy
    from jaxstop.app.live.evaluating import evaluate as evaluate
    from jaxstop.app.live.experiment import Experiment as Experiment
    from jaxstop.app.report.page import save_report as save_report

__version__ = importlib.metadata.version("jaxstop")

# What reads files is loaded on first use, so that a simulation does not wait for Arrow.
_ON_DEMAND = {
    "Experiment": "live.experiment",
    "apply_policy": "live.applying",
    "evaluate": "live.evaluating",
    "save_report": "report.page",
    "load_design": "files.designs",
    "read_log": "files.logs",
    "save_design": "files.saved_designs",
}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'jaxstop' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxstop.app.{_ON_DEMAND[name]}"), name)


def __dir__() -> list[str]:
    homes = {name: getattr(value, "__module__", "") for name, value in globals().items()}
    return ["bounds", *_ON_DEMAND, *(name for name in homes if homes[name].startswith("jaxstop."))]
