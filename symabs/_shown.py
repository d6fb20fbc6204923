"""The hooks through which objects show themselves. `reporting` does the work, and is loaded on first use."""

from typing import Any


class Shown:
    """An object with a display in notebooks."""

    def _repr_markdown_(self) -> str | None:
        from symabs.reporting.displays import display

        return display(self)


class Result(Shown):
    """A result that has a picture and a table as well. docs/notebooks.md says what each holds."""

    def plot(self, ax: Any = None) -> Any:
        """Draw this, and return the Matplotlib axes. With too few axes in `ax`, it draws the first panels."""
        from symabs.reporting.charts import plot

        return plot(self, ax)

    def to_pandas(self) -> Any:
        """This as a DataFrame. It needs pandas."""
        from symabs.reporting.frames import frame

        return frame(self)
