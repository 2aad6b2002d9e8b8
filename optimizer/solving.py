"""The table of schemes, and the entry point that checks arguments and runs one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from types import MappingProxyType

import numpy as np

from optimizer.baselines import solve_antenna_selection, solve_eigenmode, solve_max_snr
from optimizer.design import (
    ALL_BEAMS,
    FIXED_BUDGET,
    OWN_BEAM,
    Design,
    check_design,
    join_designs,
    take_designs,
)
from optimizer.direct import solve_direct
from optimizer.errors import OptimizerError, ProblemError
from optimizer.fixed_budgets import solve_fixed, solve_full_power, solve_truncated_inversion
from optimizer.infeasibility import no_design_error, refuse_defects, unfed_circuits_error
from optimizer.joint import solve_joint
from optimizer.own_beam import energy_links, upkeep_load
from optimizer.own_scheme import OwnScheme, solve_own
from optimizer.problem import OPTIONS, Problem, options_in_use, take_draws
from optimizer.semidefinite import solve_equal_power, solve_sdr


@dataclass(frozen=True)
class Scheme:
    """A scheme's solver, a summary, its energy model, and the `Problem` options that it honours."""

    solver: Callable[[Problem, Design | None, int], Design] = field(repr=False)
    summary: str
    energy_model: str = OWN_BEAM
    options: frozenset[str] = frozenset(OPTIONS)


_POWER_CONTROL = frozenset({"sensor_power_w", "peak_power_w", "estimation_variance"})
_TABLE = {
    "joint": Scheme(solve_joint, "Everything chosen together, counting the energy of all beams.", ALL_BEAMS),
    "direct": Scheme(solve_direct, "The paper's problem minimised directly, with a lower bound."),
    "sdr": Scheme(solve_sdr, "The paper's semidefinite relaxation with Gaussian randomisation."),
    "antenna-selection": Scheme(
        solve_antenna_selection, "Baseline: the strongest antennas of the sum channel."
    ),
    "eigenmode": Scheme(solve_eigenmode, "Baseline: the dominant modes of the sum channel."),
    "equal-power": Scheme(
        solve_equal_power,
        "Baseline: the same power in every beam.",
        options=frozenset(OPTIONS) - {"circuit_power_w", "sensor_power_w"},
    ),
    "max-snr": Scheme(
        solve_max_snr, "Contrast: the highest received SNR.", options=frozenset({"estimation_variance"})
    ),
    "truncated-inversion": Scheme(
        solve_truncated_inversion,
        "Baseline: weak sensors stay silent, and the rest invert.",
        FIXED_BUDGET,
        _POWER_CONTROL,
    ),
    "full-power": Scheme(
        solve_full_power, "Baseline: every sensor spends its whole budget.", FIXED_BUDGET, _POWER_CONTROL
    ),
}
# Those that can transfer power, and those that can work without.
SCHEMES: Mapping[str, Scheme] = MappingProxyType(
    {
        name: replace(about, options=about.options - {"sensor_power_w"})
        for name, about in _TABLE.items()
        if about.energy_model != FIXED_BUDGET
    }
)
FIXED_BUDGET_SCHEMES: Mapping[str, Scheme] = MappingProxyType(
    {
        name: replace(about, energy_model=FIXED_BUDGET)
        for name, about in _TABLE.items()
        if "sensor_power_w" in about.options
    }
)
SCHEME_NAMES = tuple(_TABLE)

# A batch is solved in pieces of about this many channel entries, which bounds the memory in use.
_PIECE_ENTRIES = {"joint": 2**12}
_DEFAULT_PIECE_ENTRIES = 2**15


def solve(
    problem: Problem, scheme: str | OwnScheme = "direct", *, warm_start: Design | None = None, seed: int = 0
) -> Design:
    """Choose the energy beams, powers, precoders and aggregator for a problem or a batch.

    Args:
        problem: The channels and limits.
        scheme: A key of `SCHEMES`, or with fixed budgets of `FIXED_BUDGET_SCHEMES`. Or a function
            from a problem of one draw to a `Design`, which is then audited.
        warm_start: An earlier design of the same shape. `direct` and `joint` search from it too;
            the other schemes have no starting point, and only check its shape.
        seed: For the random starting points. The same arguments give the same design.

    Raises:
        ProblemError: The scheme cannot honour an option, or a sensor cannot be served.
        SchemeError: The function raised an exception, or its design is malformed or overspends.
    """
    check_request(problem, scheme)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ProblemError(f"seed must be an integer of 0 or more, not {seed!r}")
    if warm_start is not None:
        check_design(problem, warm_start, "warm_start")
    single = problem.uplink.ndim == 3
    if single:
        problem = take_draws(problem, None)
        warm_start = warm_start and take_designs(warm_start, None)

    # Trial points may overflow or divide by zero. They are rejected, and the result is checked below.
    with np.errstate(all="ignore"):
        refuse_defects(problem)
        design = (
            solve_own(problem, scheme) if callable(scheme) else _built_in(problem, scheme, warm_start, seed)
        )
    return take_designs(design, 0) if single else design


def _built_in(problem: Problem, scheme: str, warm_start: Design | None, seed: int) -> Design:
    if problem.circuit_power_w.any() and SCHEMES[scheme].energy_model == OWN_BEAM:
        starved = upkeep_load(problem, energy_links(problem)) >= 1
        if starved.any():
            raise unfed_circuits_error(problem, starved, "try the scheme 'joint', which counts every beam")
    design = solve_batch(problem, scheme, warm_start, seed)
    if not np.isfinite(design.mse).all():
        raise no_design_error(problem, design)
    return design


def check_request(problem: Problem, scheme: str | OwnScheme) -> None:
    """Refuse an unknown scheme, or one that cannot honour the problem's options."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem must be a Problem, not {type(problem).__name__}")
    check_options(scheme, options_in_use(problem))


def check_options(scheme: str | OwnScheme, options: Sequence[str]) -> None:
    """As `check_request`, given only the names of the options in use."""
    if callable(scheme):
        return  # the audit shows whether it honours them
    if not isinstance(scheme, str) or scheme not in _TABLE:
        raise ProblemError(f"scheme must be one of {', '.join(_TABLE)}, or a function, not {scheme!r}")
    about = _TABLE[scheme]
    if about.energy_model == FIXED_BUDGET and "sensor_power_w" not in options:
        raise ProblemError(f"the scheme {scheme!r} needs fixed budgets; give sensor_power_w")
    refused = [name for name in options if name not in about.options]
    if refused:
        table = FIXED_BUDGET_SCHEMES if "sensor_power_w" in options else SCHEMES
        able = ", ".join(name for name, other in table.items() if other.options >= set(options))
        raise ProblemError(f"the scheme {scheme!r} cannot honour {' or '.join(refused)}; these can: {able}")


def solve_batch(problem: Problem, scheme: str, warm_start: Design | None, seed: int) -> Design:
    """Run a scheme on a screened batch. Draws that it cannot solve get an `mse` that is not finite."""
    solver = _TABLE[scheme].solver
    entries = _PIECE_ENTRIES.get(scheme, _DEFAULT_PIECE_ENTRIES)
    if problem.sensor_power_w is not None:
        # With no beams to count, the two energy models are one.
        solver, entries = solve_fixed if scheme in ("direct", "joint") else solver, _PIECE_ENTRIES["joint"]
    step = max(1, entries // problem.uplink[0].size)
    try:
        if len(problem.uplink) <= step:
            design = solver(problem, warm_start, seed)
        else:
            pieces = [slice(first, first + step) for first in range(0, len(problem.uplink), step)]
            parts = ((take_draws(problem, p), warm_start and take_designs(warm_start, p)) for p in pieces)
            design = join_designs([solver(part, start, seed) for part, start in parts])
    except np.linalg.LinAlgError as error:
        raise OptimizerError(
            f"the scheme {scheme!r} broke down ({error}); check that gains and powers are in range"
        ) from error
    # The bound is for zero forcing, and regularised precoders go far under it.
    return replace(
        design, scheme=scheme, lower_bound=None if problem.precoding == "mmse" else design.lower_bound
    )
