"""Run a design's receiver on an MQTT broker. It needs paho-mqtt, from the extra "mqtt".

Sensors and inputs publish on TOPIC/NAME, either {"time": SECONDS_SINCE_1970, "value": 21.5} or a
bare number, which is stamped on arrival. In each period the estimate goes to TOPIC.
"""

import argparse
import json
import queue
import sys
import time

import paho.mqtt.client as mqtt

import codesign as cs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("design", help="a file from sod-codesign design --out")
parser.add_argument("--host", default="localhost")
parser.add_argument("--port", type=int, default=1883)
parser.add_argument("--topic", default="plant")
options = parser.parse_args()

design = cs.load_design(options.design)
if design.plant.dt is None:
    parser.error("the design's plant needs dt, its period in seconds")
receiver = cs.StreamEstimator(design)

# paho reconnects and calls these in a thread of its own, so messages cross over in a queue.
inbox = queue.SimpleQueue()
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda *_: client.subscribe(f"{options.topic}/+", qos=1)
client.on_message = lambda _, __, message: inbox.put((time.time(), message))
client.connect(options.host, options.port)
client.loop_start()


def take(arrival, message):
    name, payload = message.topic.rpartition("/")[2], json.loads(message.payload)
    if not isinstance(payload, dict):
        payload = {"time": arrival, "value": payload}
    # A design with a delay is certified for a receiver that does not revise the past.
    used_from = arrival if design.link.delay.any() else None
    if receiver.push(payload["time"], name, payload["value"], arrival=used_from) == "too_late":
        print(f"{name}: a message came too late", file=sys.stderr)


while True:
    time.sleep(design.plant.dt)
    while not inbox.empty():
        arrival, message = inbox.get()
        try:
            take(arrival, message)
        except (KeyError, RecursionError, ValueError) as error:
            print(f"{message.topic!r}: ignored, {error}", file=sys.stderr)
    now = time.time()
    try:
        state = {"time": now, "xhat": receiver.at(now).tolist(), "status": receiver.status(now)}
    except cs.CodesignError as error:
        state = {"time": now, "error": str(error)}
    client.publish(options.topic, json.dumps(state))
