"""When to stop a batched contextual bandit experiment, and what to conclude afterwards."""

import importlib
import importlib.metadata
from typing import TYPE_CHECKING, Any

from jaxstop import bounds
from jaxstop.app.live.analysis import analyze
from jaxstop.app.live.result import Analysis
from jaxstop.backend.runs import run
from jaxstop.base.checks import InputError
from jaxstop.base.component import static
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.estimator import Estimator
from jaxstop.core.model import Model
from jaxstop.core.policies import (
    EXP3,
    UCB,
    EpsilonGreedy,
    Policy,
    Thompson,
    UniformPolicy,
    chance_of_best,
)
from jaxstop.core.problems.environment import Environment
from jaxstop.core.problems.noise import StudentT
from jaxstop.core.problems.problem import Problem
from jaxstop.core.problems.trial import Trial
from jaxstop.core.rules.base import AllOf, AnyOf, Progress, Rule
from jaxstop.core.rules.identification import GLR
from jaxstop.core.rules.online import ExpectedRegret, OpportunityCost, Threshold
from jaxstop.core.rules.predetermined import (
    Fixed,
    PredeterminedOpportunityCost,
    PredeterminedThreshold,
)
from jaxstop.core.rules.trials import Equivalence, Futility, Superiority
from jaxstop.core.schedules import Decay
from jaxstop.core.step.state import Status
from jaxstop.core.step.step import finish, init, propose, step, update
from jaxstop.core.top_two import ExplorationSampling, TopTwo
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.anytime import Anytime
from jaxstop.inference.bols import BOLS
from jaxstop.inference.contrasts import Contrast
from jaxstop.inference.infer import infer
from jaxstop.inference.replay.replay import Replay
from jaxstop.inference.result import Inference
from jaxstop.inference.truncated.truncated import Truncated
from jaxstop.inference.value.in_runs import PolicyValue
from jaxstop.inference.value.result import Evaluation
from jaxstop.inference.wald import Wald
from jaxstop.logs.log import Log
from jaxstop.maths.statistics import Fit
from jaxstop.studies.calibrate.calibrate import calibrate
from jaxstop.studies.calibrate.calibration import Calibration
from jaxstop.studies.certify.certificate import Certificate
from jaxstop.studies.certify.certify import certify
from jaxstop.studies.constants import bound_constants, fit_k_prime
from jaxstop.studies.plan.horizon import plan
from jaxstop.studies.plan.planned_trial import Plan
from jaxstop.studies.side_by_side import Comparison, compare
from jaxstop.studies.simulate import simulate
from jaxstop.studies.simulation import Simulation
from jaxstop.studies.sweep.sweep import sweep
from jaxstop.studies.sweep.sweep_table import Sweep, load_sweep
from jaxstop.studies.tune.objectives import BoundCost, Cost, IfStopped, RegretTarget, SampleBudget
from jaxstop.studies.tune.relaxation import smooth_cost
from jaxstop.studies.tune.tune import tune
from jaxstop.studies.tune.tuning import Tuning
from jaxstop.studies.unit_logs import simulate_log

if TYPE_CHECKING:
    from jaxstop.app.files.designs import load_design
    from jaxstop.app.files.logs import read_log
    from jaxstop.app.files.saved_designs import save_design
    from jaxstop.app.live.applying import apply_policy
    from jaxstop.app.live.evaluating import evaluate
    from jaxstop.app.live.experiment import Experiment
    from jaxstop.app.report.page import save_report

__version__ = importlib.metadata.version("jaxstop")

__all__ = [
    "AIPW",
    "BOLS",
    "EXP3",
    "GLR",
    "UCB",
    "AllOf",
    "Analysis",
    "AnyOf",
    "Anytime",
    "BoundCost",
    "Calibration",
    "Certificate",
    "Comparison",
    "Contrast",
    "Cost",
    "Decay",
    "Design",
    "Environment",
    "EpsilonGreedy",
    "Equivalence",
    "Estimator",
    "Evaluation",
    "ExpectedRegret",
    "Experiment",
    "ExplorationSampling",
    "Figure",
    "Fit",
    "Fixed",
    "Futility",
    "IfStopped",
    "Inference",
    "InputError",
    "Log",
    "Model",
    "OpportunityCost",
    "Plan",
    "Policy",
    "PolicyValue",
    "PredeterminedOpportunityCost",
    "PredeterminedThreshold",
    "Problem",
    "Progress",
    "RegretTarget",
    "Replay",
    "Rule",
    "SampleBudget",
    "Simulation",
    "Status",
    "StudentT",
    "Superiority",
    "Sweep",
    "Thompson",
    "Threshold",
    "TopTwo",
    "Trial",
    "Truncated",
    "Tuning",
    "UniformPolicy",
    "Wald",
    "analyze",
    "apply_policy",
    "bound_constants",
    "bounds",
    "calibrate",
    "certify",
    "chance_of_best",
    "compare",
    "evaluate",
    "finish",
    "fit_k_prime",
    "infer",
    "init",
    "load_design",
    "load_sweep",
    "plan",
    "propose",
    "read_log",
    "run",
    "save_design",
    "save_report",
    "simulate",
    "simulate_log",
    "smooth_cost",
    "static",
    "step",
    "sweep",
    "tune",
    "update",
]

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
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'jaxstop' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxstop.app.{_ON_DEMAND[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
