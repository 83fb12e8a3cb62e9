"""The OPC UA settings and the export's ramp test, on an asyncua server on loopback."""

import asyncio
import json

from asyncua import Client, Server, ua

import codesign as cs


class Inbox(list):
    def datachange_notification(self, node, value, data):
        self.append(value)


async def notifications(settings, readings):
    """The values that arrive, up to the last reading, which must be a jump."""
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    variable = await server.nodes.objects.add_variable(1, "level", readings[0])
    inbox = Inbox()
    async with (
        asyncio.timeout(60),
        server,
        Client(f"opc.tcp://127.0.0.1:{server.bserver.port}") as client,
    ):
        subscription = await client.create_subscription(settings["publishingInterval"], inbox)
        await subscription.deadband_monitor(
            client.get_node(variable.nodeid),
            settings["deadbandValue"],
            settings["deadbandType"],
            settings["queueSize"],
        )
        for reading in readings[1:]:
            await variable.write_value(reading)
        while readings[-1] not in inbox:
            await asyncio.sleep(0.02)
    return inbox


def test_asyncua_queues_every_jump_and_misses_a_ramp_as_the_export_warns():
    design = cs.design_observer(cs.Plant(A=0.9, C=1, w_rms=1, v_rms=0.1, dt=0.1), 1)
    export = cs.export_settings(design, "opcua")
    (settings,) = json.loads(export.text)["sensors"].values()
    ramp, jumps = [0.3 * k for k in range(21)], [10.0 + 2 * k for k in range(25)]
    assert asyncio.run(notifications(settings, ramp + jumps)) == [0, *jumps]
    assert any("asyncua" in warning and "5 notifications" in warning for warning in export.warnings)
    sensor = cs.OnlineSensor(design.plant, design.trigger)
    assert sum(sensor.step(y).item() > 0 for y in ramp) == 5
