"""A scenario's channel file, at the scale that the scenario asks for."""

import math
from dataclasses import replace

from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile, mean_gain_db, split_channel_name
from wpaircomp.record.estimates import load_channels
from wpaircomp.record.notice import Notice, assumed, ignored
from wpaircomp.scenario.schema import Channel
from wpaircomp.wording import option

_LARGEST_CHANGE_DB = 3000  # beyond this, the factor would not fit in a double


def given_channels(section: Channel, notes: list[Notice]) -> ChannelFile | None:
    """One factor scales both directions and every sensor, so their differences stay as they are."""
    if not section.file:
        if section.mean_gain_db is not None:
            raise InputError(
                f"channel.mean_gain_db scales a channel file, but there is none: give {option('--channels')}"
            )
        return None
    given = load_channels(section.file)
    notes += [assumed(given.description)] if split_channel_name(section.file)[2] else []
    notes += map(ignored, given.warnings)
    if section.mean_gain_db is None:
        return given
    stored_db = mean_gain_db(given.uplink)
    change_db = section.mean_gain_db - stored_db
    if abs(change_db) > _LARGEST_CHANGE_DB:
        raise InputError(f"{section.file}: the mean power gain is {stored_db:.0f} dB, which cannot be scaled")
    notes.append(
        assumed(
            f"The channels are scaled by {change_db:+.1f} dB, from a mean power gain of "
            f"{stored_db:.1f} dB to "
            f"{section.mean_gain_db:g} dB."
        )
    )
    factor = math.pow(10, change_db / 20)
    downlink = None if given.downlink is None else factor * given.downlink
    return replace(given, uplink=factor * given.uplink, downlink=downlink)
