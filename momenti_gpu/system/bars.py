"""A progress bar, on a terminal or in a notebook."""

from html import escape

from .terminal import in_notebook


class TerminalBar:
    """On standard error."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        columns = progress.SpinnerColumn(), progress.BarColumn(10), progress.TextColumn("{task.description}")
        self._bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._bar.add_task("", total=1)
        self._bar.start()

    def update(self, text: str, share: float) -> None:
        """Shows that this share of the work is done."""
        self._bar.update(self._task, description=text, completed=share)

    def stop(self) -> None:
        """Removes it."""
        self._bar.stop()


class NotebookBar:
    """An output that is updated in place. It needs no widgets, which a notebook may not have."""

    def __init__(self) -> None:
        from IPython.display import display

        self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def update(self, text: str, share: float) -> None:
        """Shows that this share of the work is done."""
        bar = f'<progress value="{share:.3f}" style="vertical-align: middle"></progress> {escape(text)}'
        self._output.update({"text/plain": text, "text/html": bar}, raw=True)

    def stop(self) -> None:
        """Empties it."""
        self._output.update({"text/plain": ""}, raw=True)


def open_bar() -> TerminalBar | NotebookBar:
    """Opens the kind of bar that can be seen here."""
    return NotebookBar() if in_notebook() else TerminalBar()
