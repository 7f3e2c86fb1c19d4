"""IIO devices with their attributes' values, and the XML in which libiio describes them."""

from dataclasses import dataclass, field
from xml.etree import ElementTree

#: What a board's dump holds for an attribute that cannot be read.
UNREADABLE = "ERROR"

# libiio validates against the document's own grammar: each element's content, and its attributes.
_GRAMMAR = {
    "context": ("(context-attribute | device)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel | attribute | debug-attribute)*", "id name label"),
    "channel": ("(scan-element?, attribute*)", "id type name"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


@dataclass(eq=False)
class Channel:
    """One with an `index` streams samples, of which `bits` count."""

    id: str
    output: bool
    attrs: dict[str, str] = field(default_factory=dict)
    name: str | None = None
    index: int | None = None
    bits: int = 16

    def number(self, attribute: str) -> float:
        return float(self.attrs[attribute].split()[0])


@dataclass(eq=False)
class Device:
    name: str
    channels: list[Channel] = field(default_factory=list)
    attrs: dict[str, str] = field(default_factory=dict)
    debug: dict[str, str] = field(default_factory=dict)
    label: str | None = None

    def channel(self, channel_id: str, output: bool) -> Channel:
        for channel in self.channels:
            if (channel.id, channel.output) == (channel_id, output):
                return channel
        raise KeyError(channel_id)

    @property
    def streaming(self) -> list[Channel]:
        return [channel for channel in self.channels if channel.index is not None]


def to_xml(devices: dict[str, Device], context_attrs: dict[str, str]) -> str:
    """`devices` is keyed by id."""
    add = ElementTree.SubElement
    root = ElementTree.Element("context", name="network", description="isac-testbed emulator")
    for name, value in context_attrs.items():
        add(root, "context-attribute", name=name, value=value)
    for device_id, device in devices.items():
        node = add(root, "device", id=device_id, name=device.name)
        if device.label:
            node.set("label", device.label)
        for channel in device.channels:
            leaf = add(node, "channel", id=channel.id, type="output" if channel.output else "input")
            if channel.name:
                leaf.set("name", channel.name)
            if channel.index is not None:
                layout = f"le:S{channel.bits}/16>>0"
                add(leaf, "scan-element", index=str(channel.index), format=layout)
            for name in channel.attrs:
                add(leaf, "attribute", name=name)
        for tag, names in (("attribute", device.attrs), ("debug-attribute", device.debug)):
            for name in names:
                add(node, tag, name=name)
    grammar = "".join(
        f"<!ELEMENT {tag} {content}>"
        + "".join(f"<!ATTLIST {tag} {name} CDATA #IMPLIED>" for name in names.split())
        for tag, (content, names) in _GRAMMAR.items()
    )
    body = ElementTree.tostring(root, encoding="unicode")
    return f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{grammar}]>{body}'


def from_xml(text: str) -> dict[str, Device]:
    """The devices, by id, of a description that was dumped from a board with its values."""

    def values(node: ElementTree.Element, tag: str) -> dict[str, str]:
        return {leaf.attrib["name"]: leaf.get("value", "0") for leaf in node.findall(tag)}

    def channel(node: ElementTree.Element) -> Channel:
        output = node.get("type") == "output"
        found = Channel(node.attrib["id"], output, values(node, "attribute"), node.get("name"))
        if (scan := node.find("scan-element")) is not None:
            found.index = int(scan.attrib["index"])
            found.bits = int(scan.attrib["format"].partition("/")[0][len("le:S") :])
        return found

    return {
        node.attrib["id"]: Device(
            node.get("name", ""),
            [channel(leaf) for leaf in node.findall("channel")],
            values(node, "attribute"),
            values(node, "debug-attribute"),
            node.get("label"),
        )
        for node in ElementTree.fromstring(text).findall("device")
    }
