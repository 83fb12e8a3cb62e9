"""Tables for the notebooks."""

from IPython.display import Markdown


def table(header, rows):
    """A Markdown table, with numbers to four digits and a list of them in one cell."""

    def cell(value):
        if isinstance(value, str):
            return value
        return ", ".join(map(cell, value)) if hasattr(value, "__len__") else f"{value:.4g}"

    lines = [header, ["---"] * len(header), *rows]
    return Markdown("\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines))
