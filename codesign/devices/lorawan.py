"""LoRaWAN: the `decodeUplink` with which a network server reads the bytes of `Codec`."""

import json
from pathlib import Path
from string import Template

from ..model.design import Design
from ..model.radio import REGIONS
from ..receiver.codec import FLAG, SILENCE, Codec
from .export import Export, block_comment, promise_warnings

# The Things Stack's limit on a payload formatter.
LONGEST_DECODER = 40 * 1024


def export_decoder(design: Design) -> Export:
    codec, radio, warnings = Codec(design), design.link.radio, promise_warnings(design)
    if design.trigger.grid is None:
        warnings.append(
            "The design has no radio, so it books neither the rounding to these bytes nor the "
            "duty cycle. Design with link=Link(radio=LoRaWAN(sf), loss=...)."
        )
    if too_long := [
        f"{region} at SF{sf}"
        for region, (_, payloads) in REGIONS.items()
        for sf, limit in payloads.items()
        if codec.size > limit and (radio is None or (region, sf) == (radio.region, radio.sf))
    ]:
        warnings.append(f"A message of {codec.size} bytes is too long for {', '.join(too_long)}.")
    numbers = [
        json.dumps(
            {"name": name, "bytes": int(size), "lowest": lowest, "step": step, "top": int(top)}
        )
        for name, (lowest, step, size), top in zip(
            codec._names, codec._grid, codec._tops, strict=True
        )
    ]
    code = Template(Path(__file__).with_suffix(".js.in").read_text("ascii")).substitute(
        numbers="[\n  " + ",\n  ".join(numbers) + "\n]",
        bytes=codec.size,
        silence=SILENCE,
        flag=FLAG,
    )
    if len(code) > LONGEST_DECODER:
        warnings.append("This decoder is longer than the 40 KB that The Things Stack takes.")
    title = "Written by sod-codesign: the uplink decoder for The Things Stack or ChirpStack 4."
    comment = block_comment([title, *(f"Warning: {warning}" for warning in warnings)])
    return Export(f"{comment}\n\n{code}", tuple(warnings))
