"""The words of the command line. This imports nothing, so that `--help` answers at once."""

METHODS = {
    "euler": "Euler",
    "heun": "Heun",
    "rk4": "RK4",
    "tsit5": "Tsit5",
    "dop853": "DOP853",
    "rosenbrock": "Rosenbrock",
    "implicit-euler": "ImplicitEuler",
    "implicit-midpoint": "ImplicitMidpoint",
    "radau5": "Radau5",
}
NOISES = {
    "local-error": "LocalError",
    "gaussian": "Gaussian",
    "uniform": "Uniform",
    "student-t": "StudentT",
    "biased": "Biased",
    "correlated": "Correlated",
    "random-step": "RandomStep",
    "none": "None",
}
ALGORITHMS = {x.lower(): x for x in ("NUTS", "Laplace", "Variational", "MAP", "SMC")}
# Each ready problem's step, for noises and measurements that need fixed steps. The stiff ones get
# a mesh from `adapt_mesh`.
READY = {
    "cubic": 0.05,
    "fitzhugh_nagumo": 0.1,
    "hires": None,
    "hodgkin_huxley": 0.025,
    "kepler": 0.05,
    "lorenz63": 0.01,
    "lorenz96": 0.01,
    "lotka_volterra": 0.1,
    "robertson": None,
    "sir": 1.0,
    "van_der_pol": 0.1,
}
