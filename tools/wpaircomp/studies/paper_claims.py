"""The paper's claims, each judged by a stated rule on measured results.

Differences are paired: both sides see the same channels, and the figure is the median over draws of the
ratio, in dB. That is far steadier than the ratio of two medians. A claim that the draws are too few to
settle is called undecided.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest

from wpaircomp.files.writing import write_csv
from wpaircomp.studies.sweep_results import Results, aligned

BASELINES = ("antenna-selection", "eigenmode", "equal-power")

# Table II of arXiv:1808.04616: server antennas, and the percentage of relaxed solutions of rank one.
PAPER_TABLE = dict(
    zip(range(5, 55, 5), (85.77, 86.03, 86.10, 86.71, 86.96, 87.31, 87.69, 88.15, 88.16, 88.18), strict=True)
)

# The paper gives no threshold. A solution has rank one if its second eigenvalue over its first is below
# the first of these; the others show how much that choice matters.
RANK_THRESHOLDS = (1e-3, 1e-2, 1e-4)
# The paper says "large" and "near-optimal" without figures. These are a factor of two, and 2 %.
_LARGE_DB, _NEAR_OPTIMAL_DB = 3.0, 0.1
_FEWEST_DRAWS = 10  # a bootstrap of fewer gives intervals that are far too narrow
_RESAMPLES = 400  # ten of them lie beyond each end of a 95 % interval

# Shape (points, draws).
_Draws = NDArray[np.float64]
# Shape (1 + resamples, points): a figure as measured, then on each bootstrap resample of the draws.
_Resampled = NDArray[np.float64]


class Claim(NamedTuple):
    """The verdict is "holds", "fails", "undecided", or "measured" for what the paper does not claim."""

    claim: str
    verdict: str
    measured: str


def rank_one_table(results: Results, path: Path) -> list[str]:
    """Write Table II beside the paper's, with exact 95 % intervals, and return it as text."""
    sweep = results.sweep
    rows = []
    for curve in sweep.curves:
        for threshold in RANK_THRESHOLDS:
            for antennas, hits in zip(PAPER_TABLE, _rank_one(results, curve, threshold).sum(-1), strict=True):
                share = (100 * hits / sweep.draws, *_interval(hits, sweep.draws))
                rows.append([antennas, curve, threshold, sweep.draws, *share, PAPER_TABLE[antennas]])
    header = ["antennas", "channels", "threshold", "draws", "rank_one_percent"]
    write_csv(path, [*header, "low_percent", "high_percent", "paper_percent"], rows)
    text = [["N", *map(str, PAPER_TABLE)], ["paper", *(f"{share:.1f}" for share in PAPER_TABLE.values())]]
    for curve in sweep.curves:
        text.append([curve, *(f"{100 * share:.1f}" for share in _rank_one(results, curve).mean(-1))])
    return [f"  Percentage of rank one (eigenvalue ratio below {RANK_THRESHOLDS[0]:g})", *aligned(text)]


def judge_table(results: Results) -> list[Claim]:
    """The claims about Table II, on the stated channels and on zero-mean ones."""
    claims = []
    paper = np.array(list(PAPER_TABLE.values()))
    for curve in results.sweep.curves:
        hits = _rank_one(results, curve).sum(-1)
        share = 100 * hits / results.sweep.draws
        low, high = np.transpose([_interval(count, results.sweep.draws) for count in hits])
        span = f"{share.min():.1f} to {share.max():.1f} %"
        agree = int(((low <= paper) & (paper <= high)).sum())
        claims += [
            Claim(
                f"rank one in over 85 % of draws, channels of {curve}",
                _verdict(holds=(low > 85).all(), fails=(high < 85).any()),
                span,
            ),
            Claim(
                f"the table's percentages, channels of {curve}",
                _verdict(
                    holds=agree >= len(paper) - 2 and (high - low).max() < 5, fails=agree < len(paper) / 2
                ),
                f"{agree} of {len(paper)} lie in their 95 % intervals",
            ),
            _judge_trend(results, curve),
        ]
    return claims


def judge_plot(results: Results) -> list[Claim]:
    """The claims about one of the six plots, and how our schemes compare."""
    curves = list(results.sweep.curves)
    error = {curve: results.of(curve, "error") for curve in curves}
    published = [curve for curve in curves if curve.startswith((*BASELINES, "sdr"))]
    claims = [_judge_slope(curve, error[curve], results.sweep.parameter) for curve in published]
    if results.sweep.parameter == "sensors":
        gain = _paired_db(error[published[0]], error[published[-1]])
        claims.append(Claim("more server antennas help", _above(gain, 0), f"by {_span(gain)}"))
    else:
        claims += _judge_baselines(error)
        gap = _paired_db(*(results.of(curve, "all_beams_error") for curve in ("equal-power", "sdr")))
        claims.append(Claim("equal-power above sdr with all beams counted", "measured", _span(gap)))
    for curve in (curve for curve in curves if curve.startswith("sdr")):
        claims += _judge_designs(results, curve.removeprefix("sdr"))
    return claims


def _judge_slope(curve: str, error: _Draws, parameter: str) -> Claim:
    """Holds if the plotted median moves the claimed way overall, and no step clearly goes against it."""
    sign = 1 if parameter == "sensors" else -1
    medians = _medians(10 * np.log10(error))
    overall = medians[:, -1:] - medians[:, :1]
    against = "fails" in (_above(sign * np.diff(medians), 0), _above(sign * overall, 0))
    return Claim(
        f"the error of {curve} {'rises' if sign > 0 else 'falls'} with {parameter}",
        "fails" if against else _above(sign * overall, 0),
        f"{_span(overall)} overall, in steps of {_span(np.diff(medians))}",
    )


def _judge_baselines(error: dict[str, _Draws]) -> list[Claim]:
    gaps = {name: _paired_db(error[name], error["sdr"]) for name in BASELINES}
    classic = np.minimum(gaps["antenna-selection"], gaps["eigenmode"])
    return [
        *(Claim(f"sdr beats {name}", _above(gap, 0), f"by {_span(gap)}") for name, gap in gaps.items()),
        Claim(
            "the gaps to antenna-selection and eigenmode are large",
            _above(classic, _LARGE_DB),
            f"the smaller is {_span(classic)}; large means {_LARGE_DB:g} dB",
        ),
        Claim(
            "the gap to equal-power is relatively narrow",
            _above(classic - gaps["equal-power"], 0),
            f"{_span(gaps['equal-power'])}; narrow means below both other gaps",
        ),
    ]


def _judge_designs(results: Results, suffix: str) -> list[Claim]:
    sdr, direct, joint = (f"{scheme}{suffix}" for scheme in ("sdr", "direct", "joint"))
    # The optimum lies between the bound and `direct`, which is a design that exists.
    bound = results.of(direct, "bound")
    floor = _paired_db(results.of(sdr, "error"), results.of(direct, "error"))
    ceiling = _paired_db(results.of(sdr, "error"), bound)
    counted = results.of(direct, "all_beams_error")
    figures = {
        f"{direct} above its lower bound": _paired_db(results.of(direct, "error"), bound),
        f"{direct} gains from counting all beams": _paired_db(results.of(direct, "error"), counted),
        f"{joint} gains on that by steering for them": _paired_db(counted, results.of(joint, "error")),
    }
    return [
        Claim(
            f"{sdr} is within {_NEAR_OPTIMAL_DB:g} dB of the optimum",
            _verdict(
                holds=_above(-ceiling, -_NEAR_OPTIMAL_DB) == "holds",
                fails=_above(-floor, -_NEAR_OPTIMAL_DB) == "fails",
            ),
            f"{_span(floor)} above direct, {_span(ceiling)} above the bound",
        ),
        *(Claim(what, "measured", _span(x)) for what, x in figures.items()),
    ]


def _judge_trend(results: Results, curve: str) -> Claim:
    """Draws are independent of each other but nested in N, so each draw gives one trend."""
    hits = _rank_one(results, curve).astype(float)
    claim = f"the share grows with N, channels of {curve}"
    if hits.all() and results.sweep.draws >= 10 * _FEWEST_DRAWS:
        return Claim(claim, "fails", "every draw has rank one at every N")
    half = len(hits) // 2
    change = 100 * (hits[half:].mean(0) - hits[:half].mean(0))
    margin = 1.96 * change.std() / np.sqrt(max(len(change) - 1, 1))
    enough = np.count_nonzero(change) >= _FEWEST_DRAWS
    return Claim(
        claim,
        _verdict(holds=enough and change.mean() > margin, fails=enough and change.mean() < -margin),
        f"the larger five arrays differ from the smaller by {change.mean():+.2f} +/- {margin:.2f} points",
    )


def _rank_one(results: Results, curve: str, threshold: float = RANK_THRESHOLDS[0]) -> NDArray[np.bool_]:
    return results.of(curve, "eigenvalue_ratio") < threshold


def _interval(hits: int, draws: int) -> tuple[float, float]:
    low, high = binomtest(int(hits), draws).proportion_ci()
    return 100 * low, 100 * high


def _medians(draws: _Draws) -> _Resampled:
    """Every call resamples alike, so that differences between its results stay paired."""
    count = draws.shape[-1]
    rng = np.random.default_rng(0)
    picks = (rng.integers(count, size=count) for _ in range(_RESAMPLES if count >= _FEWEST_DRAWS else 0))
    median = np.nanmedian if np.isnan(draws).any() else np.median
    return np.array([median(draws, axis=-1), *(median(draws[:, pick], axis=-1) for pick in picks)])


def _paired_db(above: _Draws, below: _Draws) -> _Resampled:
    return _medians(10 * np.log10(above / below))


def _above(figures: _Resampled, threshold: float) -> str:
    """The verdict on "above the threshold at every point", from 95 % bootstrap intervals."""
    if len(figures) == 1:
        return "undecided"
    low, high = np.quantile(figures[1:], [0.025, 0.975], axis=0)
    return _verdict(holds=(low > threshold).all(), fails=(high < threshold).any())


def _span(decibels: _Resampled) -> str:
    low, high = (f"{round(float(x), 2) + 0.0:.2f}" for x in (decibels[0].min(), decibels[0].max()))
    return f"{low} dB" if low == high else f"{low} to {high} dB"


def _verdict(holds: bool | np.bool_, fails: bool | np.bool_) -> str:
    return "holds" if holds else "fails" if fails else "undecided"
