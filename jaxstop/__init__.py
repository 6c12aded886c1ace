"""When to stop a batched contextual bandit experiment, and what to conclude afterwards."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxstop import bounds
from jaxstop.checks import InputError
from jaxstop.engine.runs import run
from jaxstop.engine.simulate import Simulation, simulate
from jaxstop.engine.step import Status
from jaxstop.engine.unit_logs import simulate_log
from jaxstop.inference.anytime import Anytime
from jaxstop.inference.bols import BOLS
from jaxstop.inference.calibrate import Calibration, calibrate
from jaxstop.inference.contrasts import Contrast
from jaxstop.inference.infer import Inference, infer
from jaxstop.inference.replay import Replay
from jaxstop.inference.truncated import Truncated
from jaxstop.inference.wald import Wald
from jaxstop.log import Log
from jaxstop.model.design import Design
from jaxstop.model.noise import StudentT
from jaxstop.model.policies import UCB, EpsilonGreedy, Policy, Thompson, UniformPolicy
from jaxstop.model.problems import Problem
from jaxstop.model.schedules import Decay
from jaxstop.model.trial import Trial
from jaxstop.rules.base import AllOf, AnyOf, Progress, Rule
from jaxstop.rules.online import ExpectedRegret, OpportunityCost, Threshold
from jaxstop.rules.predetermined import Fixed, PredeterminedOpportunityCost, PredeterminedThreshold
from jaxstop.statistics import Fit
