"""Messages as each kind of device or server publishes them, after their own documentation."""

import base64
import json
from datetime import UTC, datetime

import codesign as cs

FORMATS = ("plain", "esphome", "zigbee2mqtt", "tts", "chirpstack")


def published(format, design, name, value, time, counter=0, device="ours", session="01"):
    """The topic and the payload. A radio's value is the whole message."""
    if format == "plain":
        start = "plant" if device == "ours" else device
        return f"{start}/{name}", json.dumps({"time": time, "value": value}).encode()
    if format == "esphome":
        return f"{device}/sensor/{name}/state", f"{value:.6f}".encode()
    if format == "zigbee2mqtt":
        body = {name: value, "linkquality": 87, "last_seen": round(1000 * time)}
        return f"zigbee2mqtt/{device}", json.dumps(body).encode()
    data = base64.b64encode(cs.Codec(design).encode(value)).decode()
    date = f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%S.%f}123"
    if format == "tts":
        uplink = {"session_key_id": session, "f_port": 1, "frm_payload": data}
        uplink |= {"received_at": f"{date}Z"} | ({"f_cnt": counter} if counter else {})
        body = {"end_device_ids": {"device_id": device}, "uplink_message": uplink}
        return f"v3/app@ttn/devices/{device}/up", json.dumps(body).encode()
    body = {"time": f"{date}+00:00", "devAddr": session, "fCnt": counter, "fPort": 1, "data": data}
    return f"application/17c8/device/{device}/event/up", json.dumps(body).encode()
