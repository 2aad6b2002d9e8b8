"""The tones with which sleeping sensors are charged: whether they fit, and which curve they get."""

from typing import Any

from radio.aircomp.charging import even_power_w, tone_choices
from radio.aircomp.settings import LinkSettings
from radio.errors import SettingError
from radio.nodes.server.charging_waveform import check_tones_fit
from radio.power.tones import MAX_TONES, counted_tones, headroom_db_for, multisine_moment
from wpaircomp.errors import InputError
from wpaircomp.record.notice import Notice, assumed
from wpaircomp.scenario.harvester import curve_notice, name_curve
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
        moment, chosen = multisine_moment(tones), sleep.tones == "best"
        if not (chosen and rectifier and rectifier.knows(moment)):
            opening = f"A charging beam {'may have' if chosen else 'has'} {counted_tones(tones)}"
            notices.append(
                curve_notice(rectifier, moment, f"{opening}, with a fourth moment of {moment:.3g}")
            )
    if sleep.charging == "split":
        notices.append(
            assumed("Beams that are sent at once give each sensor another moment, and so another curve.")
        )
    return notices


def describe_waveform(settings: LinkSettings, last_wake: dict[str, Any] | None) -> dict[str, Any] | None:
    """For the summary: the single beams of the charging before that wake. None without a capacitor."""
    if settings.sleep is None or last_wake is None:
        return None
    rectifier, tones = settings.sleep.rectifier, last_wake.get("tones", 1)
    moment = multisine_moment(tones)
    return {
        "tones": tones,
        "fourth_moment": moment,
        "curve": name_curve(rectifier, moment),
        "effect_known": bool(rectifier and rectifier.knows(moment)),
    }
