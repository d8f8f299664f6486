# isort: skip_file
from . import problems as problems
from .__version__ import __version__ as __version__
from .analysis import (
    Convergence as Convergence,
    MomentBounds as MomentBounds,
    adapt_mesh as adapt_mesh,
    calibrate_scale as calibrate_scale,
    convergence as convergence,
    moment_bounds as moment_bounds,
)
from .assimilation import assimilate as assimilate
from .checks import SolverWarning as SolverWarning
from .data.observations import Observations as Observations
from .data.reading import read_observations as read_observations
from .formats.dose_records import read_doses as read_doses
from .formats.petab.study import read_petab as read_petab
from .formats.sbml.model import read_sbml as read_sbml
from .inference.calibration import calibrate as calibrate
from .inference.likelihoods.likelihood import log_likelihood as log_likelihood
from .inference.model.inverse import InverseProblem as InverseProblem
from .inference.posterior.posterior import Posterior as Posterior
from .inference.samplers.algorithm import MAP as MAP
from .inference.samplers.approximations import Laplace as Laplace, Variational as Variational
from .inference.samplers.nuts import NUTS as NUTS
from .inference.samplers.smc import SMC as SMC
from .methods import (
    DOP853 as DOP853,
    RK4 as RK4,
    Euler as Euler,
    ExplicitRK as ExplicitRK,
    FlowMap as FlowMap,
    Heun as Heun,
    ImplicitEuler as ImplicitEuler,
    ImplicitMidpoint as ImplicitMidpoint,
    Newton as Newton,
    Radau5 as Radau5,
    Rosenbrock as Rosenbrock,
    Tableau as Tableau,
    Tsit5 as Tsit5,
)
from .model.doses import Dose as Dose
from .model.events import Event as Event
from .model.forcing import Forcing as Forcing
from .model.members import PerMember as PerMember
from .model.problem import Problem as Problem
from .noise import (
    Biased as Biased,
    Correlated as Correlated,
    Gaussian as Gaussian,
    LocalError as LocalError,
    Noise as Noise,
    RandomStep as RandomStep,
    StudentT as StudentT,
    Uniform as Uniform,
)
from .results import Ensemble as Ensemble, Summary as Summary
from .simulate import solve as solve, steady_state as steady_state, summarize as summarize
from .stepping.status import Status as Status
