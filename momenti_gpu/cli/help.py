"""A command's help: the few flags that most people need, and the rest on request."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

SHOWS_ALL = "momenti.help-all"


def _show_all(context: typer.Context, is_wanted: bool) -> None:
    """Prints the whole help, and ends."""
    if is_wanted:
        context.meta[SHOWS_ALL] = True
        typer.echo(context.get_help())
        raise typer.Exit


HelpAll = Annotated[bool, typer.Option("--help-all", help="Explain every flag.", is_eager=True, callback=_show_all)]


class BriefCommand(TyperCommand):
    """A flag that belongs to a panel is only named, unless all are asked for."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Writes the help of this command."""
        flags: list[Any] = self.params
        for flag in flags:
            flag.metavar = " " if getattr(flag, "is_flag", False) else flag.metavar  # Otherwise it would say <bool>.
        paneled = [flag for flag in flags if getattr(flag, "rich_help_panel", None)]
        if ctx.meta.get(SHOWS_ALL) or not paneled:
            return super().format_help(ctx, formatter)
        epilog, names = self.epilog, ", ".join(max(flag.opts[:2], key=len) for flag in paneled)
        self.epilog = f"--help-all also explains {names}."
        for flag in paneled:
            flag.hidden = True
        try:
            super().format_help(ctx, formatter)
        finally:
            self.epilog = epilog
            for flag in paneled:
                flag.hidden = False
