"""The command line's arguments."""

import argparse
from importlib.metadata import version

from ..io.device_export import DEVICES
from ..model.promise import METHODS
from ..studies.comparison import NEEDS
from ..synthesis.routes import SEARCHES

EXIT_STATUS = (
    "Exit status: 0 success, 1 the numerics failed, 2 bad input, 3 no threshold meets the budget, "
    "4 the design failed its validation."
)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="sod-codesign",
        description="Find the largest send-on-delta thresholds that keep a remote state estimate "
        "within an error budget. Start with: sod-codesign init",
        epilog=EXIT_STATUS,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {version('sod-codesign')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, epilog=EXIT_STATUS, allow_abbrev=False
        )

    init = command("init", "write a commented problem file that runs as it is")
    design = command("design", "design for a problem file, and validate the result")
    compare = command("compare", "compare every scheme on a problem, at one budget or several")
    replay = command("replay", "run a saved design over a recorded log")
    export = command("export", "write a saved design as C, or as a device's settings")

    init.add_argument("path", nargs="?", default="problem.toml", help="default: %(default)s")
    for study in (design, compare):
        study.add_argument("problem", metavar="PROBLEM.toml", help="the problem file")
        study.add_argument("--seed", type=int, help="for simulations (default: the file's, or 0)")
        study.add_argument("--figure", metavar="FILE", help="save a figure, as .png, .svg or .pdf")
    for use in (replay, export):
        use.add_argument("design", metavar="DESIGN.json", help="a file from design --out")
    for report in (design, compare, replay):
        report.add_argument("--json", action="store_true", help="print one JSON object")

    design.add_argument("--method", choices=METHODS, metavar="M", help=", ".join(METHODS))
    design.add_argument(
        "--rms-max", type=float, metavar="RMS", help="a budget in place of the file's"
    )
    design.add_argument(
        "--mean-step", type=float, nargs="+", metavar="DY", help="each output's mean step"
    )
    design.add_argument("--search", choices=SEARCHES, help="the route to the design")
    design.add_argument("--solver", help="a cvxpy solver, such as CLARABEL or SCS")
    design.add_argument("--out", metavar="DESIGN.json", help="save the design")
    design.add_argument("--no-validate", action="store_true", help="skip the simulation")

    compare.add_argument(
        "--budgets", type=float, nargs="+", metavar="RMS", help="sweep these budgets"
    )
    compare.add_argument(
        "--schemes",
        nargs="+",
        choices=NEEDS,
        metavar="S",
        help=f"from {', '.join(NEEDS)} (default: all, or the first five with --budgets)",
    )

    replay.add_argument("log", metavar="LOG.csv", help="with a column for each output and input")
    replay.add_argument(
        "--column", action="append", default=[], metavar="SIGNAL=COLUMN", help="use another column"
    )
    replay.add_argument("--time", metavar="COLUMN", help="the time column, if it is not recognised")
    replay.add_argument(
        "--decimal", choices=list(".,"), metavar="MARK", help="'.' or ',', if in doubt"
    )

    export.add_argument("--to", choices=("c", *DEVICES), default="c", help="default: %(default)s")
    export.add_argument("--out", metavar="FILE", help="default: standard output")
    export.add_argument("--precision", choices=("float", "double"), help="for C (default: double)")
    export.add_argument("--name", help="for C, the prefix of identifiers (default: sod)")
    export.add_argument(
        "--resolution",
        type=float,
        nargs="+",
        metavar="STEP",
        help="for Zigbee, one raw count's value",
    )
    for limit in ("min", "max"):
        export.add_argument(
            f"--{limit}-seconds",
            type=float,
            metavar="S",
            help=f"a device's {limit}imum report interval",
        )
    return top
