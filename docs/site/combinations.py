"""Which sensors, budgets and links go together, found by asking for a design of each."""

import warnings

import codesign as cs

PLANT = cs.Plant(A=0.99, Bu=1, C=1, w_max=0.03, v_max=0.01, dt=60)
BUDGETS = {
    "A number, or `Rms`": (0.08, cs.Rms(0.08)),
    "`Within`, for a share": (cs.Within(0.2, share=0.99),),
    "`Within`, always": (cs.Within(0.3),),
    "`Rate`": (cs.Rate(0.1),),
    "`ControlCost`": (cs.ControlCost(20),),
}
LINKS = {
    "Perfect": cs.Link(),
    "`loss`": cs.Link(loss=0.1),
    "`delay`": cs.Link(delay=1),
    "`min_interval`": cs.Link(min_interval=2),
    "`delay`, `min_interval` and `max_slew`": cs.Link(delay=1, min_interval=2, max_slew=0.01),
    "`max_lost` and `max_slew`": cs.Link(max_lost=1, max_slew=0.01),
    "`radio` and `loss`": cs.Link(radio=cs.LoRaWAN(7), loss=0.1),
}
SENSORS = ("deadband", "adaptive", "model")
# Only the kind of promise is wanted, so a simulation may be short.
MAX_STEPS = 200_000


def outcome(budget, link, sensor, reasons):
    """The kind of promise, or the number of the refusal among `reasons`, which it may join."""
    problem = cs.ProblemFile(PLANT, budget, {"seed": 0, "max_steps": MAX_STEPS}, {})
    try:
        # A sensor that keeps a ledger warns that it has no use for max_slew.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return problem.design(link=link, sensor=sensor).promise.kind
    except cs.InputError as error:
        remedy = str(error).rsplit(". ", 1)[-1]
        number, _ = reasons.setdefault(remedy, (len(reasons) + 1, error))
        return f"no ({number})"


def combinations_table():
    reasons, rows = {}, [["Link", "Sensor", *BUDGETS], ["---"] * (len(BUDGETS) + 2)]
    for name, link in LINKS.items():
        for sensor in SENSORS:
            cells = (
                " or ".join(sorted({outcome(budget, link, sensor, reasons) for budget in budgets}))
                for budgets in BUDGETS.values()
            )
            rows.append([name if sensor == SENSORS[0] else "", sensor, *cells])
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    notes = "\n".join(f"{number}. {reason}" for number, reason in reasons.values())
    return f"{table}\n\nA refusal gives a reason such as these.\n\n{notes}"
