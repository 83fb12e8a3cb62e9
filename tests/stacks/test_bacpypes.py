"""A bacpypes3 device and subscriber, over UDP on loopback, against our simulation."""

import asyncio
import json
import socket

import numpy as np
import pytest
from bacpypes3.app import Application
from bacpypes3.local.analog import AnalogInputObject
from bacpypes3.local.device import DeviceObject
from bacpypes3.local.networkport import NetworkPortObject
from bacpypes3.pdu import Address
from exported import with_trigger
from plants import PAPER

import codesign as cs


def application(instance, *objects):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # With a /32 mask the broadcast address is the device's own.
    address = f"127.0.0.1/32:{port}"
    device = DeviceObject(objectIdentifier=("device", instance), objectName=f"device {instance}")
    network = NetworkPortObject(address, objectIdentifier=("network-port", 1), objectName="port")
    return Application.from_object_list([device, network, *objects]), Address(address)


async def notifications(increment, readings):
    """The step and the value of each notification."""
    point = AnalogInputObject(
        objectIdentifier=("analog-input", 1),
        objectName="level",
        presentValue=readings[0],
        statusFlags=[0, 0, 0, 0],
        covIncrement=increment,
    )
    (device, address), (subscriber, _) = application(1, point), application(2)
    received = []
    try:
        subscribe = subscriber.change_of_value(address, point.objectIdentifier, 1, True, 600)
        async with asyncio.timeout(120), subscribe as subscription:
            for step, reading in enumerate(readings):
                point.presentValue = reading
                # The device answers in order, so this reply comes after any notification.
                await asyncio.sleep(0)
                for _ in range(2):
                    await subscriber.read_property(address, point.objectIdentifier, "object-name")
                while not subscription.queue.empty():
                    name, value = await subscription.get_value()
                    if str(name) == "present-value":
                        received.append((step, float(value)))
    finally:
        device.close()
        subscriber.close()
    return received


@pytest.mark.parametrize("has_ties", [False, True])
def test_bacpypes3_sends_the_messages_of_our_simulation(has_ties):
    design = cs.design_max_delta(PAPER, 0.2)
    walk = np.random.default_rng(0).normal(0, 0.05, 300).cumsum()
    if has_ties:
        design, walk = with_trigger(design, 0.125), np.round(16 * walk) / 16
    readings = np.float32(20 + walk).tolist()
    sensor = cs.OnlineSensor(PAPER, design.trigger)
    expected = [(k, y) for k, y in enumerate(readings) if not np.isnan(sensor.step(y).item())]
    (settings,) = json.loads(cs.export_settings(design, "bacnet").text)["sensors"].values()
    assert 20 < len(expected) < 100
    assert asyncio.run(notifications(settings["COV_Increment"], readings)) == expected
