"""A file per command, with its `PURPOSE`, `add_arguments`, and `run`, which returns the status."""

from . import choose, compare, design, estimate, export, init, receive, replay, tune

# In the order of --help.
COMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (tune, init, design, choose, compare, replay, export, estimate, receive)
}
