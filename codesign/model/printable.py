"""How a result reaches the code that prints it."""


class Printable:
    """A result that prints, and shows in Jupyter, as the tables that `report` lists for it."""

    def __repr__(self) -> str:
        from ..report.results import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from ..report.results import result_html

        return result_html(self)
