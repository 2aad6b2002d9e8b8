"""The tones with which sleeping sensors are charged: whether they fit, and which curve they get."""

from typing import Any

from radio.aircomp.charging import even_power_w, tone_choices
from radio.aircomp.settings import LinkSettings
from radio.errors import SettingError
from radio.nodes.server.charging_waveform import check_tones_fit
from radio.power.rectifier import Rectifier
from radio.power.tones import MAX_TONES, counted_tones, headroom_db_for, multisine_moment
from wpaircomp.errors import InputError
from wpaircomp.record.notice import Notice, assumed, ignored
from wpaircomp.wording import listed


def waveform_notices(settings: LinkSettings) -> list[Notice]:
    """Tones that do not fit the transmitters are refused."""
    sleep, choices = settings.sleep, tone_choices(settings)
    assert sleep is not None
    try:
        check_tones_fit(choices[-1], even_power_w(settings), settings.peak_w)
    except SettingError as error:
        raise InputError(f"server.tones is {sleep.tones}, but {error}") from None
    rectifier, notices = sleep.rectifier, []
    if sleep.tones == 1 and not (rectifier and rectifier.waveforms):
        return []
    if rectifier and sleep.tones == "best":
        text = f"The server chooses by level among these numbers of tones: {listed(map(str, choices), 16)}."
        if (most := min(max(rectifier.tones), MAX_TONES)) > choices[-1]:
            text += f" More do not fit; {most} need a server.headroom_db of {headroom_db_for(most):g}."
        notices.append(assumed(text))
    for tones in choices:
        moment = multisine_moment(tones)
        whose = f"A charging beam of {counted_tones(tones)}"
        if sleep.tones != "best" or not (rectifier and rectifier.knows(moment)):
            notices.append(curve_notice(rectifier, moment, f"{whose} has a fourth moment of {moment:.3g}"))
    return notices


def curve_notice(rectifier: Rectifier | None, moment: float, opening: str) -> Notice:
    """A note on the curve for that fourth moment, or a warning if none was measured near it."""
    if rectifier and rectifier.knows(moment):
        return assumed(f"{opening}, so it gets {rectifier.name_curve(moment)}.")
    known = [f"{waveform.moment:.3g}" for waveform in rectifier.waveforms] if rectifier else []
    reason = "the rectifier has no curves by tones"
    if known:
        reason = f"the rectifier was measured only at {' to '.join(dict.fromkeys([known[0], known[-1]]))}"
    return ignored(
        f"{opening}. The effect of this waveform is unknown, because {reason}. It gets "
        f"{_name_curve(rectifier, moment)}."
    )


def describe_waveform(settings: LinkSettings, last_wake: dict[str, Any] | None) -> dict[str, Any] | None:
    """For the summary: the single beams of the charging before that wake. None without a capacitor."""
    if settings.sleep is None or last_wake is None:
        return None
    rectifier, tones = settings.sleep.rectifier, last_wake.get("tones", 1)
    moment = multisine_moment(tones)
    return {
        "tones": tones,
        "fourth_moment": moment,
        "curve": _name_curve(rectifier, moment),
        "effect_known": bool(rectifier and rectifier.knows(moment)),
    }


def _name_curve(rectifier: Rectifier | None, moment: float) -> str:
    return rectifier.name_curve(moment) if rectifier else "the linear rectifier's efficiency"
