"""The contexts of the virtual radios, as they are at power-up. Names are those of the Linux drivers."""

import hashlib

from radio.errors import SettingError
from radio.sim.pluto.context import UNREADABLE, Channel, Context, Device
from radio.sim.pluto.fir import clock_chain

PHYS = ("ad9361-phy", "ad9361-phy-B")
TX_CORES = ("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B")
RX_CORES = ("cf-ad9361-lpc", "cf-ad9361-A")

_BOOT_RATE = "30720000"


def describe_board(name: str, channels: int) -> Context:
    """A Pluto in 1r1t or in 2r2t, or for three or four channels a board of two chips like the FMComms5."""
    if not 1 <= channels <= 4:
        raise SettingError(f"{name} would need {channels} channels, and no such radio has more than 4")
    digest = hashlib.sha256(name.encode()).digest()
    # Each unit leaves the factory believing in a slightly different crystal.
    crystal_hz = 40_000_000 + (digest[-1] - 127) * 2 - 1
    model = "ad9363a" if channels == 1 else "ad9361"
    devices = _devices(channels, crystal_hz)
    facts = {
        "hw_model": f"Virtual {'PlutoSDR Rev.C' if channels <= 2 else 'FMComms5'} ({model.upper()})",
        "hw_serial": digest.hex()[:34],
        "fw_version": "v0.39-virtual",
        "ad9361-phy,model": model,
        "ad9361-phy,xo_correction": str(crystal_hz),
    }
    return Context(facts, {f"iio:device{number}": device for number, device in enumerate(devices)})


def _devices(channels: int, crystal_hz: int) -> list[Device]:
    if channels <= 2:
        tx_core = _tx_core(TX_CORES[0], channels, channels)
        return [_phy(PHYS[0], channels, crystal_hz), tx_core, _rx_core(RX_CORES[0], channels)]
    phys = [_phy(name, 2, crystal_hz) for name in PHYS]
    return [*phys, _tx_core(TX_CORES[0], 4, 2), _tx_core(TX_CORES[1], 0, 2), _rx_core(RX_CORES[1], 4)]


def check_and_fill_dump(context: Context, name: str, channels: int) -> None:
    """Check a dump, and where it has no values give it those of the like board at power-up."""
    rx_core = context.find(RX_CORES[1]) or context.find(RX_CORES[0])
    if rx_core is None or rx_core.scan_elements not in (2, 4, 8):
        raise SettingError(f"the context dump is not of an AD936x radio: it has no usable {RX_CORES[0]}")
    if rx_core.scan_elements < 2 * channels:
        raise SettingError(
            f"{channels} channels are needed, and the context dump has {rx_core.scan_elements // 2}",
            f"Set channels = {rx_core.scan_elements // 2} for the radios that it describes",
        )
    for model in describe_board(name, rx_core.scan_elements // 2).devices.values():
        device = context.find(str(model.name))
        if device is None or device.scan_elements != model.scan_elements:
            raise SettingError(f"the context dump is not of an AD936x radio: it has no usable {model.name}")
        pairs = [(getattr(device, kind), getattr(model, kind)) for kind in ("attributes", "buffer", "debug")]
        for key, channel in model.channels.items():
            if key not in device.channels:
                raise SettingError(f"the context dump's {model.name} has no channel {key[0]}")
            pairs.append((device.channels[key].attributes, channel.attributes))
        for given, defaults in pairs:
            given |= {key: value for key, value in defaults.items() if given.get(key) == ""}


def _phy(name: str, channels: int, crystal_hz: int) -> Device:
    debug = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0", "direct_reg_access": "0x0"}
    return Device(name, _phy_channels(channels), _phy_attributes(crystal_hz), debug=debug)


def _synthesizer(name: str, frequency_hz: int, lowest_hz: int, is_ad9363: bool) -> Channel:
    span = "325000000 1 3800000000" if is_ad9363 else f"{lowest_hz} 1 6000000000"
    profiles = dict.fromkeys([f"fastlock_{verb}" for verb in ("load", "recall", "save", "store")], "0")
    tuning = {"frequency": str(frequency_hz), "frequency_available": f"[{span}]"}
    return Channel({"external": "0", "powerdown": "0"} | tuning | profiles, name)


def _phy_channels(channels: int) -> dict[tuple[str, bool], Channel]:
    def common(top_bandwidth_hz: int, ports: str) -> dict[str, str]:
        return {
            "filter_fir_en": "0",
            "rf_bandwidth": "18000000",
            "rf_bandwidth_available": f"[200000 1 {top_bandwidth_hz}]",
            "rf_port_select_available": ports,
            "sampling_frequency": _BOOT_RATE,
            "sampling_frequency_available": f"[2083333 1 {61_440_000 // channels}]",
        }

    inputs = common(56_000_000, "A_BALANCED B_BALANCED C_BALANCED") | {
        "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
        **{f"{kind}_tracking_en": "1" for kind in ("bb_dc_offset", "rf_dc_offset", "quadrature")},
    }
    outputs = common(40_000_000, "A B")
    receiver = inputs | {
        "gain_control_mode": "slow_attack",
        "hardwaregain": "71.000000 dB",
        "hardwaregain_available": "[-3 1 71]",
        "rf_port_select": "A_BALANCED",
        "rssi": "100.00 dB",
    }
    transmitter = outputs | {
        "hardwaregain": "-10.000000 dB",
        "hardwaregain_available": "[-89.750000 0.250000 0.000000]",
        "rf_port_select": "A",
        "rssi": "0.00 dB",
    }
    auxiliary = {"raw": "0", "scale": "1.000000"}
    return {
        ("altvoltage0", True): _synthesizer("RX_LO", 2_400_000_000, 70_000_000, channels == 1),
        ("altvoltage1", True): _synthesizer("TX_LO", 2_450_000_000, 46_875_001, channels == 1),
        **{(f"voltage{n}", False): Channel(dict(receiver)) for n in range(channels)},
        **{(f"voltage{n}", True): Channel(dict(transmitter)) for n in range(channels)},
        ("voltage2", False): Channel(inputs | auxiliary | {"offset": "0"}),
        ("voltage2", True): Channel(outputs | auxiliary),
        ("voltage3", True): Channel(outputs | auxiliary),
        ("temp0", False): Channel({"input": "35000"}),
        ("out", False): Channel({"voltage_filter_fir_en": "0"}),
    }


def _phy_attributes(crystal_hz: int) -> dict[str, str]:
    clocks_hz = clock_chain(int(_BOOT_RATE), 1)
    clocks_hz["tx"][1] //= 2  # as the device tree has it
    return {
        "calib_mode": "auto",
        "calib_mode_available": "auto manual manual_tx_quad tx_quad rf_dc_offs rssi_gain_step",
        "ensm_mode": "fdd",
        "ensm_mode_available": "sleep wait alert fdd pinctrl pinctrl_fdd_indep",
        "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
        "trx_rate_governor": "nominal",
        "trx_rate_governor_available": "nominal highest_osr",
        "xo_correction": str(crystal_hz),
        "xo_correction_available": f"[{crystal_hz - 8000} 1 {crystal_hz + 8000}]",
        **path_rates(clocks_hz),
        **{f"dcxo_tune_{size}": UNREADABLE for size in ("coarse", "fine")},
        **{f"dcxo_tune_{size}_available": "[0 0 0]" for size in ("coarse", "fine")},
        **dict.fromkeys(("gain_table_config", "multichip_sync", "rssi_gain_step_error"), UNREADABLE),
    }


def path_rates(clocks_hz: dict[str, list[int]]) -> dict[str, str]:
    """The clock chain, in the six fields that pyadi-iio expects."""
    names = {"rx": "BBPLL ADC R2 R1 RF RXSAMP", "tx": "BBPLL DAC T2 T1 TF TXSAMP"}
    return {
        f"{way}_path_rates": " ".join(
            f"{n}:{hz}" for n, hz in zip(labels.split(), clocks_hz[way], strict=True)
        )
        for way, labels in names.items()
    }


def _core(name: str, channels: int, output: bool, sample_format: str, extra: dict[str, str]) -> Device:
    attributes = extra | {
        "calibphase": "0.000000",
        "calibscale": "1.000000",
        "sampling_frequency": _BOOT_RATE,
        "sampling_frequency_available": f"{_BOOT_RATE} {int(_BOOT_RATE) // 8}",
    }
    parts = {
        (f"voltage{n}", output): Channel(dict(attributes), scan=(n, sample_format))
        for n in range(2 * channels)
    }
    buffer = {"data_available": "0", "length_align_bytes": "8", "watermark": "2048"}
    return Device(name, parts, buffer=buffer, debug={"direct_reg_access": "0x0"})


def _rx_core(name: str, channels: int) -> Device:
    return _core(name, channels, False, "le:S12/16>>0", {"calibbias": "0", "samples_pps": UNREADABLE})


def _tx_core(name: str, channels: int, toned_channels: int) -> Device:
    core = _core(name, channels, True, "le:S16/16>>0", {})
    for number in range(4 * toned_channels):
        part = "IIQQ"[number % 4]
        attributes = {
            "frequency": "9000000",
            "phase": "90000" if part == "I" else "0",
            "raw": "1",
            "sampling_frequency": _BOOT_RATE,
            "scale": "0.000000",
        }
        label = f"TX{number // 4 + 1}_{part}_F{number % 2 + 1}"
        core.channels[f"altvoltage{number}", True] = Channel(attributes, label)
    return core
