"""What goes wrong with settings, and how a user's own words are shown back."""

_LONGEST_QUOTE = 80


class ConfigError(Exception):
    """Settings that cannot be used. Each of `problems` is one line, and the text is all of them."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


def printable(text: str) -> str:
    """Escape whatever a terminal or a log would act on or hide."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quote(text: str) -> str:
    """Show a user's text inside a message: quoted, printable and short."""
    ellipsis = "..." if len(text) > _LONGEST_QUOTE else ""
    return f"'{printable(text[:_LONGEST_QUOTE])}{ellipsis}'"
