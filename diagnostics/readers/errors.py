class ReadError(ValueError):
    """A file that cannot be understood. The message names the cause and, where there is one, the remedy."""


class TooLarge(ReadError):
    """A file past one of the stated limits."""


def quoted(text: object, most: int = 60) -> str:
    """A piece of the file, short and printable enough for a message."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text)[: most + 1])
    return f'"{shown[:most]}..."' if len(shown) > most else f'"{shown}"'
