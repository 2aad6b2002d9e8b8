"""An IIO context: devices, their channels, and the attributes of both, to and from libiio's XML."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from xml.etree import ElementTree

from radio.devices.blocks import VIRTUAL_DESCRIPTION
from radio.errors import SettingError

# libiio validates what it is sent, and complains of a document without a type.
_HEADER = (
    '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context ['
    "<!ELEMENT context (context-attribute*, device*)>"
    "<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>"
    "<!ELEMENT device (channel*, attribute*, buffer-attribute*, debug-attribute*)>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED label CDATA #IMPLIED>"
    "<!ELEMENT channel (scan-element?, attribute*)>"
    "<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ELEMENT scan-element EMPTY><!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    + "".join(
        f"<!ELEMENT {tag} EMPTY><!ATTLIST {tag} name CDATA #REQUIRED value CDATA #IMPLIED>"
        for tag in ("context-attribute", "attribute", "buffer-attribute", "debug-attribute")
    )
    + "]>"
)
_ADDRESSES = ("uri", "ip,ip-addr")  # of whoever made a dump, and nobody's business here

UNREADABLE = "ERROR"
"""A dump's value for an attribute that could not be read."""


@dataclass(eq=False)
class Channel:
    attributes: dict[str, str]
    name: str | None = None
    scan: tuple[int, str] | None = None
    """Its index in a buffer, and its sample format."""


@dataclass(eq=False)
class Device:
    name: str | None
    channels: dict[tuple[str, bool], Channel] = field(default_factory=dict)
    """By id, and whether it is an output."""
    attributes: dict[str, str] = field(default_factory=dict)
    buffer: dict[str, str] = field(default_factory=dict)
    debug: dict[str, str] = field(default_factory=dict)
    label: str | None = None

    @cached_property
    def scan_elements(self) -> int:
        return sum(channel.scan is not None for channel in self.channels.values())


@dataclass(eq=False)
class Context:
    attributes: dict[str, str]
    devices: dict[str, Device]
    """By id."""

    def find(self, name: str) -> Device | None:
        return next((device for device in self.devices.values() if device.name == name), None)

    def to_xml(self, values: bool = False) -> str:
        """What iiod sends has no values, except the context's own."""
        root = ElementTree.Element("context", name="network", description=VIRTUAL_DESCRIPTION)
        _add_attributes(root, "context-attribute", self.attributes, True)
        for identifier, device in self.devices.items():
            _add_device(root, identifier, device, values)
        return _HEADER + ElementTree.tostring(root, encoding="unicode")


def _add(parent: ElementTree.Element, tag: str, **fields: str | None) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, {k: v for k, v in fields.items() if v is not None})


def _add_attributes(parent: ElementTree.Element, tag: str, attributes: dict[str, str], values: bool) -> None:
    for name, value in attributes.items():
        _add(parent, tag, name=name, value=value if values else None)


def _add_device(root: ElementTree.Element, identifier: str, device: Device, values: bool) -> None:
    element = _add(root, "device", id=identifier, name=device.name, label=device.label)
    for (channel_id, output), channel in device.channels.items():
        child = _add(
            element, "channel", id=channel_id, name=channel.name, type="output" if output else "input"
        )
        if channel.scan:
            _add(child, "scan-element", index=str(channel.scan[0]), format=channel.scan[1])
        _add_attributes(child, "attribute", channel.attributes, values)
    _add_attributes(element, "attribute", device.attributes, values)
    _add_attributes(element, "buffer-attribute", device.buffer, values)
    _add_attributes(element, "debug-attribute", device.debug, values)


def _parse_attributes(parent: ElementTree.Element, tag: str) -> dict[str, str]:
    return {child.attrib["name"]: child.get("value", "") for child in parent.findall(tag)}


def _parse_channel(element: ElementTree.Element) -> Channel:
    scan = element.find("scan-element")
    place = None if scan is None else (int(scan.attrib["index"]), scan.attrib["format"])
    return Channel(_parse_attributes(element, "attribute"), element.get("name"), place)


def _parse_device(element: ElementTree.Element) -> Device:
    return Device(
        element.get("name"),
        {(c.attrib["id"], c.get("type") == "output"): _parse_channel(c) for c in element.findall("channel")},
        _parse_attributes(element, "attribute"),
        _parse_attributes(element, "buffer-attribute"),
        _parse_attributes(element, "debug-attribute"),
        element.get("label"),
    )


def parse_context(text: str) -> Context:
    """From a dump, with or without values. A missing value is the empty string."""
    if "<!ENTITY" in text:
        raise SettingError("a context dump may not define XML entities")
    try:
        # The text has been decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
        if root.tag != "context":
            raise SettingError(f"this is no context dump: its root is <{root.tag}>, not <context>")
        devices = {element.attrib["id"]: _parse_device(element) for element in root.findall("device")}
        facts = {k: v for k, v in _parse_attributes(root, "context-attribute").items() if k not in _ADDRESSES}
    except SettingError:
        raise
    except KeyError as error:
        raise SettingError(f"an element of the context dump lacks its {error}") from None
    except (ElementTree.ParseError, ValueError) as error:
        raise SettingError(f"the context dump is not libiio's XML: {error}") from None
    return Context(facts, devices)
